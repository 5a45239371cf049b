"""The manual's commands and code, run as it shows them."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from typer.main import get_command

import hwsim.cli
import pff.cli.commands
from tests.processes import PATIENCE_S

ROOT, BIN = Path(__file__).parents[2], Path(sys.executable).parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PROGRAMS = {"pff": get_command(pff.cli.commands.app), "hwsim": get_command(hwsim.cli.app)}


def blocks(page):
    """Each fenced block's language and text, with the prose before it."""
    parts = re.split(r"^```(\w*)\n(.*?)^```$", page.read_text(), flags=re.M | re.S)
    return list(zip(parts[1::3], parts[2::3], parts[0::3], strict=False))


def shell(script, folder):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "XDG_RUNTIME_DIR": str(folder)}
    with (
        (folder / "said").open("w") as said,
        subprocess.Popen(
            ["bash", "-ec", script], cwd=folder, env=environment, stdout=said, stderr=said, process_group=0
        ) as process,
    ):
        try:
            return process.wait(5 * PATIENCE_S), (folder / "said").read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_the_readme_demo(short_path):
    assert blocks(PAGES[0])[0][1].startswith("make demo ")
    _, said = shell(f"make -f '{ROOT}/Makefile' --assume-old=.venv/product BIN='{BIN}' demo", short_path)
    # On the clock the verdict depends on the host, but the delay error does not.
    figures = json.loads((short_path / "out/demo.json").read_text())["figures"]
    assert figures["frames"] == 10_000, said
    assert figures["error_rms_m"] < 3e-9
    assert "<svg" in (short_path / "out/demo.html").read_text()


def test_the_tutorial_commands(short_path):
    script = ""
    for language, text, before in blocks(ROOT / "docs/tutorial.md"):
        if language == "toml":
            (short_path / re.findall(r"this as\s`(.+?)`", before)[-1]).write_text(text)
        elif language == "sh":
            script += text
    status, said = shell(script, short_path)
    assert status == 0, said
    for promised in ("exit status 1", "error_max_m", "mask: done at cycle", "masked", "they differ"):
        assert promised in said
    assert "delay_m" in (short_path / "night.csv").read_text().partition("\n")[0]
    assert (short_path / "nominal.html").exists()


def test_the_tutorial_code_prints_what_it_shows(capsys):
    found = blocks(ROOT / "docs/tutorial.md")
    examples = [(block[1], found[index + 1][1]) for index, block in enumerate(found) if block[0] == "python"]
    assert examples
    for code, shown in examples:
        exec(code, {})
        assert capsys.readouterr().out == shown


def parse(line):
    """Check a command line's names and options, and run nothing."""
    program, *words = shlex.split(re.split(r" (?:\|\||&|>)", line)[0], comments=True)
    command = PROGRAMS[program]
    while hasattr(command, "commands"):
        name = next(word for word in words if word in command.commands)
        command, words = command.commands[name], words[words.index(name) + 1 :]
    command.make_parser(command.context_class(command, **command.context_settings)).parse_args(words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_only_to_what_exists_and_shows_real_options(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
    for language, text, _ in blocks(page):
        for line in re.findall(r"^(?:pff|hwsim) .*", text * (language == "sh"), re.M):
            parse(line)


def test_every_command_has_a_real_example():
    commands = [command for program in PROGRAMS.values() for command in program.commands.values()]
    for command in [*commands, *PROGRAMS["pff"].commands["ctl"].commands.values()]:
        examples = re.findall(r"(?:Example: |^ +)((?:pff|hwsim) .*)", command.help, re.M)
        assert examples, command.name
        for line in examples:
            parse(line)


@pytest.mark.parametrize("program", PROGRAMS)
def test_help_loads_no_heavy_library(program):
    command = [sys.executable, "-X", "importtime", "-m", program, "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Example: " in done.stdout
    assert not re.findall(r"\| +(numpy|numba|zmq|scipy|matplotlib)$", done.stderr, re.M)


@pytest.mark.parametrize("package", [pff, hwsim])
def test_the_public_names_load_and_are_listed(package):
    promise = (ROOT / "docs/architecture.md").read_text().partition("## The public")[2].partition("\n## ")[0]
    for name in package.__all__:
        assert getattr(package, name)
        assert f"`{name}`" in promise
