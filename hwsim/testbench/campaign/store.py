"""A campaign's folder: its plan, and one line for each case that has ended."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hwsim.report.files import as_json
from hwsim.testbench.campaign.plan import Plan
from hwsim.testbench.campaign.running import Case
from pff.errors import InputError
from pff.reading.schema import convert
from pff.reading.text import read_text

PLAN, CASES = "plan.json", "cases.jsonl"


def read_plan(folder: Path) -> Plan:
    if not (folder / PLAN).is_file():
        raise InputError(f"{folder} holds no campaign")
    try:
        return convert(msgspec.json.decode(read_text(folder / PLAN)), Plan, folder / PLAN)
    except msgspec.DecodeError as error:
        raise InputError(f"{folder / PLAN} is damaged: {error}") from None


def read_cases(folder: Path) -> dict[int, Case]:
    """A line that a crash cut short is passed over, and its case is run again."""
    cases = {}
    with suppress(FileNotFoundError), (folder / CASES).open("rb") as lines:
        for line in lines:
            with suppress(msgspec.DecodeError, UnicodeError):
                case = msgspec.json.decode(line, type=Case)
                cases[case.case] = case
    return cases


@contextmanager
def opened(folder: Path, plan: Plan) -> Iterator[Callable[[Case], None]]:
    """Begin this plan in a folder, or resume it with any number of runs. Yields a function to keep a case."""
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / PLAN).exists():
        earlier = replace(read_plan(folder), runs=plan.runs)
        if changed := [key for key in Plan.__struct_fields__ if _spelt(earlier, key) != _spelt(plan, key)]:
            raise InputError(
                f"{folder} holds a campaign that differs in its {changed[0]}; choose another --out"
            )
    elif any(path.name != CASES or path.stat().st_size for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty, and holds no campaign; choose another --out")
    with (folder / CASES).open("a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"a campaign is running in {folder} already") from None
        draft = folder / f"{PLAN}.new"
        draft.write_bytes(as_json(plan))
        draft.replace(folder / PLAN)
        if file.tell() and file.seek(-1, 2) >= 0 and file.read(1) != b"\n":
            file.write(b"\n")

        def keep(case: Case) -> None:
            file.write(msgspec.json.encode(case) + b"\n")

        yield keep


def _spelt(plan: Plan, key: str) -> bytes:
    """As JSON, in which the order of the sweeps counts, as it does in numbering the cases."""
    return msgspec.json.encode(getattr(plan, key))
