import sys
import threading
import time

import pytest

from hwsim.links import process
from hwsim.links.process import Process, Transcript
from hwsim.outcome import SoftwareError


def crash_of(child):
    try:
        with pytest.raises(SoftwareError) as crash:
            for _ in range(6000):
                child.check()
                time.sleep(0.01)
    finally:
        child.end(patience_s=0)
    return str(crash.value)


def test_a_crash_shows_twenty_lines_and_keeps_them_all():
    transcript = Transcript()
    said = crash_of(Process([sys.executable, "-c", "print(*range(100), sep='\\n'); exit(3)"], transcript))
    assert said.split()[-21:] == ["words:", *map(str, range(80, 100))] and "status 3" in said
    assert transcript.text().split() == [*map(str, range(100))]


def test_a_flood_of_output_keeps_both_its_ends(monkeypatch):
    monkeypatch.setattr(process, "KEPT_BYTES", 100)
    transcript = Transcript()
    for number in range(1000):
        transcript.add(b"%d\n" % number)
    text = transcript.text()
    assert text.startswith("0\n1\n") and text.endswith("998\n999\n") and "left out" in text[:300]


def test_software_outlives_the_thread_that_started_it():
    children, words = [], ["sh", "-c", "exec >&- 2>&-; sleep 0.3"]
    worker = threading.Thread(target=lambda: children.append(Process(words)))
    worker.start()
    worker.join()
    assert "status 0" in crash_of(children[0])
