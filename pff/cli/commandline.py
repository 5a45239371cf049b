"""What the `pff` and `hwsim` commands share: options, and how errors reach the user."""

import io
import sys
from typing import Annotated

import typer

from pff import __version__
from pff.errors import InputError


def application(name: str, summary: str) -> typer.Typer:
    app = typer.Typer(
        name=name,
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help appears sooner
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    def show_version(asked: bool) -> None:
        if asked:
            print(f"{name} {__version__}")
            raise typer.Exit

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        pass

    return app


def launch(app: typer.Typer) -> None:
    """Run a command. Bad input ends in one line and status 2, never in a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal can show µ
    try:
        app(prog_name=app.info.name)
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    print(f"{app.info.name}: {message}", file=sys.stderr)
    sys.exit(2)
