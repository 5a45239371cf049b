"""Every subcommand of `pff`. Each imports what it needs only when it runs, so that help is instant."""

from pff.cli import configuration, ctl, recordings, run, science
from pff.cli.commandline import application

app = application("pff", "Pathlength feed-forward flight software and its ground tools.")
app.command()(run.run)
app.add_typer(ctl.ctl, name="ctl")
app.command()(ctl.watch)
app.command()(recordings.replay)
app.command()(recordings.export)
app.command()(ctl.keys)
app.command()(configuration.init)
app.command()(configuration.check)
app.command()(configuration.guides)
app.command()(science.reduce)
app.command()(science.solve)
app.command()(science.budget)
app.command()(science.terms)
