"""Verdicts in words and colours, for the terminal and for CI."""

import os
import re
import sys

from rich.console import Console, RenderableType
from rich.text import Text

from hwsim.judging.units import show
from hwsim.outcome import Check

COLOURS = {
    "pass": "green",
    "inconclusive": "yellow",
    "fail": "bold red",
    "error": "bold magenta",
    "unjudged": "yellow",
}
MARKS = {"pass": "met", "inconclusive": "inconclusive", "fail": "not met", "unjudged": "not judged"}
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")  # to XML, or to a terminal


def printable(text: str) -> str:
    return UNPRINTABLE.sub("\ufffd", text)


def describe(check: Check) -> str:
    bound = f"{check.relation} {show(check.name, check.limit)}"
    if check.verdict == "unjudged":
        return f"{check.name} {bound} not judged: {check.note}"
    if check.value is None or check.value == float("inf"):
        return f"{check.name} must be {bound}, but {check.note}"
    note = f" ({check.note})" if check.note else ""
    return f"{check.name} is {show(check.name, check.value)}, limit {bound}{note}"


def headline(verdict: str, words: str) -> Text:
    return Text(f"{verdict.upper()}: {words}", COLOURS[verdict])


def say(*parts: RenderableType) -> None:
    """Print each part on lines of its own. A reader that leaves early, as `head` does, changes nothing."""
    console = Console(highlight=False)
    with console.capture() as printed:
        for part in parts:
            text = Text(printable(part)) if isinstance(part, str) else part
            console.print(text, soft_wrap=isinstance(text, Text))
    try:
        print(printed.get(), end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
