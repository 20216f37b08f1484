"""The manual's Python and shell examples run, in order, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from common import ROOT

import pyomo_ucb as ucb

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch):
    for folder in ("models", "scenario_trees", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^(?:mpiexec -n \d+ )?pyomo-ucb (.*)", code.replace("\\\n", ""), re.MULTILINE):
            status, _, errors = cli(*shlex.split(line, comments=True))
            assert status == 0, errors
    links = re.findall(r"\]\(([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_every_export():
    text = "".join((ROOT / "docs" / page).read_text() for page in ("reference.md", "models.md"))
    assert [name for name in ucb.__all__ if not re.search(rf"\b{name}\b", text)] == []
