"""Pages from templates. Every value is escaped, so users' text stays text."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from hwsim.judging.units import show
from hwsim.report.terminal import MARKS
from pff import __version__


def render(template: str, /, **values: Any) -> str:
    """A template of hwsim/report/templates. It extends page.html, and fills the blocks `title` and `body`."""
    environment = Environment(
        loader=PackageLoader("hwsim.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared = {"show": show, "marks": MARKS, "version": __version__}
    page = environment.get_template(template).render(shared | values)
    return page.encode(errors="replace").decode()  # a file's name can hold bytes that are not text
