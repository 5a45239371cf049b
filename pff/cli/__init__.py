"""The `pff` command, and what `hwsim` shares with it."""


def main() -> None:
    from pff.cli.commandline import launch
    from pff.cli.commands import app  # only now, since hwsim imports this package too

    launch(app)
