import logging
import threading

from pff.writing.lines import QUEUE_LINES, Postman, log


def test_lines_behind_a_blocked_handler_are_dropped_and_counted(monkeypatch):
    postman, freed, written = Postman(), threading.Event(), []
    handler = logging.Handler()
    handler.emit = lambda record: (freed.wait(), written.append(record.getMessage()))
    monkeypatch.setattr(log, "handlers", [handler])
    for number in range(1000):
        postman.say(logging.WARNING, f"{number} %s")
    assert not written and postman.dropped >= 1000 - QUEUE_LINES - 1
    freed.set()
    postman.flush(60)
    assert written[0] == "0 %s" and len(written) + postman.dropped == 1000
