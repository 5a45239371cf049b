"""The `hwsim` command. Each subcommand imports what it needs only when it runs, so that help is instant."""

from hwsim.cli.campaign import campaign
from hwsim.cli.interrupts import raise_on_signals
from hwsim.cli.latency import latency
from hwsim.cli.run import init, run, serve
from hwsim.cli.science import reproduce, survey
from hwsim.cli.test import test
from hwsim.cli.verify import verify
from pff.cli.commandline import application, launch

app = application("hwsim", "A simulated interferometer, and a testbench for its flight software.")
app.command()(run)
app.command()(serve)
app.command()(init)
app.command()(test)
app.command()(verify)
app.command()(campaign)
app.command()(reproduce)
app.command()(survey)
app.command()(latency)


def main() -> None:
    raise_on_signals()
    launch(app)
