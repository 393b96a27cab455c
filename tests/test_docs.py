"""Every example in the manual runs, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from qec_torch.cli.main import commands

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def with_blocks(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@with_blocks("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    source = "\n".join(blocks(page, "python"))
    if page.name == "README.md":
        # As a script with no __main__ guard, which is how people paste it.
        (tmp_path / "example.py").write_text(source, "utf-8")
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, "example.py"], cwd=tmp_path, env=environment, check=True)
    else:
        monkeypatch.chdir(tmp_path)
        exec(compile(source, str(page), "exec"), {"__name__": "example"})


@with_blocks("sh")
def test_commands_are_accepted(page):
    """Parsed and not run, since many take minutes or need a user's files."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program.endswith("qec-torch"):
            commands.commands[arguments[0]].make_context(arguments[0], arguments[1:])
        elif program == "make":
            assert all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in arguments)
        elif program.endswith("python") and arguments[0].endswith(".py"):
            assert (ROOT / arguments[0]).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text("utf-8"))
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
