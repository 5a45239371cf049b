"""The `pff` command. Each subcommand imports what it needs only when it runs, so that help is instant."""

from pff.commandline import application, launch

app = application("pff", "Pathlength feed-forward flight software and its ground tools.")


def main() -> None:
    launch(app)
