"""The kinds of file that hwsim writes, and what they have in common."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from hwsim.outcome import Outcome
from pff.writing.kinds import Kind, json_with, text_with

_RUN, _SUITE = json_with("", "verdict", "checks", "figures"), json_with("", "version", "passed", "scenarios")
RESULTS = Kind("JSON result from hwsim", lambda path: _RUN.recognises(path) or _SUITE.recognises(path))
FINDINGS = json_with("result from hwsim verify", "side", "passed", "findings")
JUNIT = text_with("JUnit file from hwsim", '<testsuite name="hwsim"', '<testcase classname="hwsim"')
PAGE = text_with("report from hwsim", "<footer>Made by hwsim ", "The instrument is simulated.</footer>")
TRACE = text_with("trace from hwsim", "setpoint_error_m", "beyond_bound")._replace(
    suffixes=(".csv", ".npy", ".npz", ".mcap")
)


def as_json(value: object) -> bytes:
    """Indented, for people to read and compare."""
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def fields_of(outcome: Outcome, *left_out: str) -> dict[str, Any]:
    """For JSON, which never has the trace."""
    fields = msgspec.structs.asdict(outcome)
    return {name: value for name, value in fields.items() if name not in ("trace", *left_out)}


def named_files(settings: object, software: str = "") -> list[Path]:
    """The files that settings or a command line name. They are inputs, though they are opened later."""
    words = list(_texts(msgspec.to_builtins(settings)))
    with suppress(ValueError):  # the rig will say what is wrong with it
        words += shlex.split(software)
    return [Path(word) for word in set(words) if _is_file(word)]


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:  # too long to be a name
        return False
