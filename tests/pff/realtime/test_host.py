import json
import os
import subprocess
import sys

import pytest

from pff.config import Host
from pff.realtime import host

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="host tuning is for Linux")

SCRIPT = """
import json, os, resource, sys
from pathlib import Path
from pff.config import Host
from pff.realtime import host

if sys.argv[2] == "ordinary":
    resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (65536, 65536))
    if os.getuid() == 0:
        os.setuid(65534)
asked = Host(**json.loads(sys.argv[1]))
context, settings = host.tuned_context(asked)
settings += host.tune_thread(asked)
bytearray(50_000_000)
pinned = {(task / "comm").read_text().strip(): sorted(os.sched_getaffinity(int(task.name)))
          for task in Path("/proc/self/task").iterdir()}
print(json.dumps([{s.name: s.obtained for s in settings}, host.advice(settings), pinned]))
"""


def tune(user, **asked):
    command = [sys.executable, "-c", SCRIPT, json.dumps(asked), user]
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout)


def test_settings_are_read_back_from_the_right_threads():
    first, last = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
    obtained, advice, pinned = tune("as is", cpu=first, io_cpu=last, timer_slack_ns=1234)
    assert (obtained, advice) == ({"cpu": first, "io_cpu": last, "timer_slack_ns": 1234}, None)
    assert [cores for name, cores in pinned.items() if "IO" in name] == [[last]]


def test_an_ordinary_user_is_refused_and_advised_in_one_line():
    obtained, advice, _ = tune("ordinary", priority=50, io_priority=40, lock_memory=True, io_cpu=1000)
    assert (obtained["priority"], obtained["io_priority"], obtained["lock_memory"]) == (0, 0, False)
    assert obtained["io_cpu"] != 1000
    assert "ulimit -r" in advice and "ulimit -l" in advice and "\n" not in advice


def test_a_real_time_thread_has_no_timer_slack_to_report(monkeypatch):
    monkeypatch.setattr(host, "_set_timer_slack", lambda _: 0)
    for policy, names in ((os.SCHED_FIFO, []), (os.SCHED_OTHER, ["timer_slack_ns"])):
        monkeypatch.setattr(os, "sched_getscheduler", lambda _, policy=policy: policy)
        assert [setting.name for setting in host.tune_thread(Host())] == names
