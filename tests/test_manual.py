"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
import shlex

import pytest
import typer.main
from typer.testing import CliRunner

import dolfrac
from dolfrac.cli.main import app

from helpers import MESHES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page, folder, monkeypatch):
    (folder / "meshes").symlink_to(MESHES)
    monkeypatch.chdir(folder)
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["dolfrac"]:
            # --json would take over the process's standard output; the command-line tests cover it.
            result = CliRunner().invoke(app, [word for word in words[1:] if word != "--json"], catch_exceptions=False)
            assert result.exit_code == 0 and result.stdout, line
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_flag_and_every_public_name():
    flags, names = ((ROOT / "docs" / page).read_text() for page in ("cli.md", "api.md"))
    for name, command in typer.main.get_command(app).commands.items():
        assert f"dolfrac {name}" in flags
        assert [parameter.opts[0] for parameter in command.params if f"`{parameter.opts[0]}" not in flags] == []
    assert [name for name in (*dolfrac.__all__, *dolfrac.quantum.__all__) if f"`{name}" not in names] == []
    assert all(getattr(dolfrac, name) for name in dolfrac.__all__)
