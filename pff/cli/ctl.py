"""`pff ctl`, `pff watch` and `pff keys`: the operator's commands."""

import json
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pff.cli.recordings import SplitMegabytes, SplitSeconds
from pff.errors import InputError

if TYPE_CHECKING:
    from pff.config import Config

ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", help="Take the endpoint and keys from this configuration.")
]
GAUGE = typer.Argument(help="Its number from 1 in packet order, or its fiducials, as 2-5.")
Vector = tuple[float, float, float]

ctl = typer.Typer(no_args_is_help=True, rich_markup_mode=None)


@ctl.callback()
def options(
    context: typer.Context,
    control: Annotated[str, typer.Option(metavar="EP", help="The loop's control endpoint.")] = "",
    config: ConfigOption = None,
    timeout: Annotated[float, typer.Option(metavar="S", help="How long to wait for the answer.")] = 5.0,
) -> None:
    """Command a running loop. A request is acknowledged with its cycle, or refused with a reason.

    \b
    Example: pff ctl target 0.1 -0.05 1
    """
    context.obj = control, config, timeout


def _ask(context: typer.Context, name: str, **arguments: Any) -> dict[str, Any]:
    from pff.ground.client import Client

    control, path, timeout_s = context.obj
    config = _load(path)
    with Client(control or config.bus.control, config.security, timeout_s) as client:
        reply = client.request(name, **{key: value for key, value in arguments.items() if value is not None})
    if name != "status":
        print(f"{context.info_name}: done at cycle {reply['cycle']}")
    return reply


def _load(path: Path | None) -> "Config":
    from pff.config import Config

    if path is None:
        return Config()
    from pff.configure import load_config

    return load_config(path)


@ctl.command()
def status(
    context: typer.Context,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Show the mode, timing and counts.

    \b
    Example: pff ctl status --json
    """
    from pff.ground.status_text import describe

    found = _ask(context, "status")["status"]
    print(json.dumps(found, indent=2) if as_json else describe(found))


@ctl.command(context_settings={"ignore_unknown_options": True})  # so that -0.05 is a number
def target(context: typer.Context, direction: Annotated[Vector, typer.Argument(metavar="X Y Z")]) -> None:
    """Set the target. It is a direction in the truss frame at the start of the tile.

    \b
    Example: pff ctl target 0.1 -0.05 1
    """
    _ask(context, "set_target", target=direction)


@ctl.command()
def tile(
    context: typer.Context,
    guide1: Annotated[Vector, typer.Option(metavar="X Y Z", help="The first guide star.")],
    guide2: Annotated[Vector, typer.Option(metavar="X Y Z", help="The second guide star.")],
    target: Annotated[Vector | None, typer.Option(metavar="X Y Z", help="By default, unchanged.")] = None,
    roll_axis: Annotated[Vector | None, typer.Option(metavar="X Y Z", help="By default, guide 1.")] = None,
    attitude: Annotated[
        Vector | None,
        typer.Option(metavar="RA DEC PA", help="In degrees: where +z points, and the position angle of +y."),
    ] = None,
) -> None:
    """Begin a tile with new guide stars. The current readings become the reference.

    \b
    Example: pff ctl tile --guide1 0 0.02 1 --guide2 1 -0.03 0
    """
    guides = [guide1, guide2]
    _ask(context, "begin_tile", guide_stars=guides, target=target, roll_axis=roll_axis, attitude_deg=attitude)


@ctl.command()
def baseline(
    context: typer.Context, name: Annotated[str, typer.Argument(help="science or auxiliary")]
) -> None:
    """Choose the baseline whose delay is commanded.

    \b
    Example: pff ctl baseline auxiliary
    """
    _ask(context, "use_baseline", baseline=name)


@ctl.command()
def mask(context: typer.Context, gauge: Annotated[str, GAUGE]) -> None:
    """Solve without a gauge.

    \b
    Example: pff ctl mask 2-5
    """
    _ask(context, "mask", gauge=gauge)


@ctl.command()
def unmask(context: typer.Context, gauge: Annotated[str, GAUGE]) -> None:
    """Use a gauge again.

    \b
    Example: pff ctl unmask 2-5
    """
    _ask(context, "unmask", gauge=gauge)


@ctl.command(context_settings={"ignore_unknown_options": True})
def offset(context: typer.Context, metres: Annotated[float, typer.Argument(metavar="METRES")]) -> None:
    """Move the setpoint by hand. The offset replaces any earlier one, so 0 takes it off.

    \b
    Example: pff ctl offset -12e-6
    """
    _ask(context, "offset", offset_m=metres)


@ctl.command()
def search(
    context: typer.Context,
    metres: Annotated[
        float | None,
        typer.Argument(metavar="[METRES]", help="To each side; by default trim.search_m, or 50e-6."),
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the result, and exit 1 if there is no fringe.")
    ] = False,
) -> None:
    """Look for the science fringe, while the feed-forward goes on.

    \b
    Example: pff ctl search 60e-6 --wait
    """
    _ask(context, "search", search_m=metres)
    if not wait:
        return
    while (trim := (found := _ask(context, "status")["status"])["trim"])["mode"] == "searching":
        time.sleep(0.2)
    if trim["mode"] != "locked":
        print(*found["reasons"] or ["The search ended with no fringe."], sep="\n")
        raise typer.Exit(1)
    print(f"found the fringe at {1e6 * trim['centre_m']:+.3f} µm")


@ctl.command()
def record(
    context: typer.Context,
    file: Annotated[str, typer.Argument(help="On the loop's host, relative to the loop's folder.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier recording.")] = False,
    split_s: SplitSeconds = None,
    split_mb: SplitMegabytes = None,
) -> None:
    """Start recording.

    \b
    Example: pff ctl record /tmp/night.mcap
    """
    reply = _ask(
        context, "start_recording", path=file, overwrite=overwrite, split_s=split_s, split_mb=split_mb
    )
    print(f"recording to {reply['path']}")


def _add_plain(command: str, request: str, summary: str) -> None:
    @ctl.command(command, help=f"{summary}\n\n\b\nExample: pff ctl {command}")
    def send(context: typer.Context) -> None:
        _ask(context, request)


_add_plain("stop-recording", "stop_recording", "Stop recording, and close the file.")
_add_plain("standby", "standby", "Hold the delay line still.")
_add_plain("track", "track", "Follow the target.")
_add_plain("reset", "reset_statistics", "Reset the statistics.")
_add_plain("stop", "stop", "Stop the loop.")


def watch(
    telemetry: Annotated[str, typer.Option(metavar="EP", help="The loop's telemetry endpoint.")] = "",
    config: ConfigOption = None,
    once: Annotated[bool, typer.Option("--once", help="Print one screen and exit.")] = False,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Stop after this long.")] = None,
) -> None:
    """A live dashboard of mode, delay and its error bound, timing, sensors and events. q leaves it.

    \b
    Example: pff watch --telemetry tcp://127.0.0.1:7703
    """
    from pff.ground.watch import show

    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be above 0 s, not {duration:g}")
    loaded = _load(config)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal is put back
    with suppress(KeyboardInterrupt):
        show(telemetry or loaded.bus.telemetry, loaded.security, once, duration)


def keys(names: Annotated[list[Path], typer.Argument(metavar="NAME...")]) -> None:
    """Make CURVE keys: NAME.key to hand out, and NAME.key_secret to keep.

    \b
    Example: pff keys keys/loop keys/instrument keys/operator
    """
    from pff.bus.security import make_keys

    for name in names:
        print(*make_keys(name), sep="\n")
    print("Name them in the [security] section of each configuration.", file=sys.stderr)
