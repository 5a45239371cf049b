"""A campaign's folder: its plan, and one line for each case that has ended."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from hwsim.report.files import PAGE, as_json
from hwsim.testbench.campaign.plan import Plan
from hwsim.testbench.campaign.running import Case
from pff.errors import InputError
from pff.reading.schema import convert
from pff.reading.text import read_text
from pff.writing.kinds import KEPT, json_with, text_with
from pff.writing.outputs import check_outputs
from pff.writing.whole import write_whole

PLAN, CASES = "plan.json", "cases.jsonl"
SUMMARY, TABLE, REPORT = "summary.json", "cases.csv", "report.html"
REPORTS = {
    SUMMARY: json_with("summary of a campaign", "verdicts", "failure_rate_below", "worst"),
    TABLE: text_with("table of a campaign's cases", "case,seed,", ",verdict,failed,error"),
    REPORT: PAGE,
}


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
def opened(folder: Path, plan: Plan, inputs: list[Path], overwrite: bool) -> Iterator[Callable[[Case], None]]:
    """Begin this plan in a folder, or resume it with any number of runs. Yields a function to keep a case."""
    folder.mkdir(parents=True, exist_ok=True)
    obstacle = _obstacle(folder, plan)
    if obstacle and not overwrite:
        raise InputError(f"{obstacle}; choose another --out, or add --overwrite")
    check_outputs([(folder / name, KEPT) for name in (PLAN, CASES)], inputs, overwrite=True)
    check_outputs([(folder / name, kind) for name, kind in REPORTS.items()], inputs, overwrite)
    with (folder / CASES).open("a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"a campaign is running in {folder} already") from None
        if obstacle:
            file.truncate(file.seek(0))
        write_whole(folder / PLAN, as_json(plan))
        if file.tell() and file.seek(-1, 2) >= 0 and file.read(1) != b"\n":
            file.write(b"\n")

        def keep(case: Case) -> None:
            file.write(msgspec.json.encode(case) + b"\n")

        yield keep


def _obstacle(folder: Path, plan: Plan) -> str:
    """What the folder holds that is not an earlier part of this campaign."""
    if not (folder / PLAN).exists():
        others = any(path.name != CASES or path.stat().st_size for path in folder.iterdir())
        return f"{folder} is not empty, and holds no campaign" if others else ""
    try:
        earlier = replace(read_plan(folder), runs=plan.runs)
    except InputError as error:
        return str(error)
    changed = [key for key in Plan.__struct_fields__ if _spelt(earlier, key) != _spelt(plan, key)]
    return f"{folder} holds a campaign that differs in its {changed[0]}" if changed else ""


def _spelt(plan: Plan, key: str) -> bytes:
    """As JSON, in which the order of the sweeps counts, as it does in numbering the cases."""
    return msgspec.json.encode(getattr(plan, key))
