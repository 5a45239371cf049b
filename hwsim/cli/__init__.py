"""The `hwsim` command. Each subcommand imports what it needs only when it runs, so that help is instant."""

from pff.commandline import application, launch

app = application("hwsim", "A simulated interferometer, and a testbench for its flight software.")


def main() -> None:
    launch(app)
