"""Each benchmark adds rows to tables, which are printed at the end in Markdown, ready for docs/timing.md."""

from collections import defaultdict

import pytest

from hwsim.latency.measurement import describe_machine

TABLES = defaultdict(list)


@pytest.fixture
def row():
    """row("Title", {"Column": "cell"})"""
    return lambda title, cells: TABLES[title].append(cells)


@pytest.fixture
def target(row):
    """Note a target, and return whether it is met. Only one that is a ratio of medians may be asserted."""

    def note(what, wanted, measured, met):
        row(
            "Targets",
            {"What": what, "Target": wanted, "Measured": measured, "Met": "yes" if met else "**no**"},
        )
        return met

    return note


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    if TABLES:
        write(f"\n{describe_machine()}")
    for title, rows in TABLES.items():
        write(f"\n### {title}\n\n| {' | '.join(rows[0])} |\n|{'---|' * len(rows[0])}")
        for cells in rows:
            write(f"| {' | '.join(map(str, cells.values()))} |")
