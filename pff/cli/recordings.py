"""`pff replay` and `pff export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pff.errors import InputError

File = Annotated[Path, typer.Argument(help="A recording made by `pff run --record`.")]
SplitSeconds = Annotated[
    float | None, typer.Option(metavar="S", help="Record to numbered files of at most this length.")
]
SplitMegabytes = Annotated[
    float | None, typer.Option(metavar="MB", help="Record to numbered files of at most this size.")
]
FORMATS = ("csv", "npy", "mcap")


def replay(
    file: File,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; repeatable.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", help="Use this configuration, not the recorded one.")
    ] = None,
) -> None:
    """Rerun a recording. Exits 0 only if it holds commands and every one matches to the bit.

    A recording by another revision of the cycle passes if the estimates agree to 1 pm wherever both are good.

    \b
    Example: pff replay run.mcap --set predictor.lead_s=0.001
    """
    from pff.configure import load_config
    from pff.core import REVISION
    from pff.recording.comparison import Comparison, changes, with_settings
    from pff.recording.reader import Recording

    recording, comparison = Recording(file), Comparison()
    changed = with_settings(load_config(config) if config else recording.config, settings or [])
    for change in changes(recording.config, changed):
        print(change)
    same = recording.header.revision == REVISION
    if not same:
        print(
            f"recorded by revision {recording.header.revision} of the cycle; replayed by revision {REVISION}"
        )
    for block, replayed in recording.replays(changed):
        comparison.add(block.commands, replayed)
    print(comparison.describe())
    if comparison.out_of_step:
        print(f"{comparison.out_of_step} follow a loss, so until a snapshot only their estimates can agree")
    if comparison.out_of_step or not same:
        print(comparison.agreement.describe())
    for note in recording.notes():
        print(note)
    if recording.damaged:
        raise InputError(f"{file} is damaged; all that could be replayed was compared")
    raise typer.Exit(0 if (comparison.identical if same else comparison.agreement.holds) else 1)


def export(
    file: File,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default beside the recording; - for stdout."),
    ] = None,
    form: Annotated[
        str, typer.Option("--format", metavar="csv|npy|mcap", help="By default the output's suffix, or csv.")
    ] = "",
    table: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="commands (the default), metrology, guide, science, actions or events."
        ),
    ] = "",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
) -> None:
    """Convert a recording to CSV, a NumPy array, or MCAP with every row as a JSON message.

    \b
    Example: pff export run.mcap -o run.npy
    """
    from pff.reading.schema import nearest
    from pff.recording.export import TABLES, held, write_csv, write_mcap, write_npy
    from pff.recording.reader import Recording
    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs
    from pff.writing.whole import whole

    form = (form or (output and output.suffix[1:]) or "csv").lower()
    for what, word, known in (("format", form, FORMATS), ("table", table or TABLES[0], TABLES)):
        if word not in known:
            raise InputError(f"unknown {what} {word!r}; {nearest(word, list(known))}")
    recording = Recording(file)
    if table and not held(recording, [table]):
        raise InputError(f"{file} has format 1, which holds no {table}")
    output = output or file.with_name(
        ".".join(filter(None, [file.stem, table, form.replace("mcap", "json.mcap")]))
    )
    piped = str(output) == "-"
    if piped and form != "csv":
        raise InputError("only CSV can go to standard output")
    check_outputs([(None if piped else output, KEPT)], [file], overwrite)
    with open(sys.stdout.fileno(), "wb", closefd=False) if piped else whole(output) as stream:
        if form == "mcap":
            write_mcap(recording, [table] if table else held(recording, TABLES), stream)
        else:
            (write_csv if form == "csv" else write_npy)(recording, table or TABLES[0], stream)
    for note in recording.notes():
        print(f"pff: {note}", file=sys.stderr)
    if not piped:
        print(f"wrote {output}")
    if recording.damaged:
        raise InputError(f"{file} is damaged; all that could be read was exported")
