"""The `pff` command, and what `hwsim` shares with it."""

import signal
import sys

STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def main() -> None:
    # A signal that comes while `pff run` is still being loaded waits for its handler, and stops it cleanly.
    held = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS if sys.argv[1:2] == ["run"] else ())
    try:
        from pff.cli.commandline import launch
        from pff.cli.commands import app  # only now, since hwsim imports this package too

        launch(app)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, held)
