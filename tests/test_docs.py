"""The manual's Python and shell examples run, in order, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from common import ROOT

import pyomo_ucb as ucb

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch, capsys):
    for folder in ("models", "scenario_trees", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(python|sh|text)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            for line in re.findall(r"^(?:mpiexec -n \d+ )?pyomo-ucb (.*)", code.replace("\\\n", ""), re.MULTILINE):
                status, printed, errors = cli(*shlex.split(line, comments=True))
                assert status == 0, errors
        elif code.endswith("\n...\n"):  # the start of what the last example prints
            assert printed.startswith(code.removesuffix("...\n"))
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), (path, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readmes_first_example_runs_from_any_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1], {})
    assert "With 95% confidence" in capsys.readouterr().out


def test_the_notebook(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples" / "tomorrow.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    pages = [
        output["data"].get("text/html", "")
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "data" in output
    ]
    assert "hindsight" in pages[1]
    assert "With 95% confidence, on a day with weekday Saturday" in pages[-1]


def test_the_reference_names_every_export():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in ucb.__all__ if not re.search(rf"\b{name}\b", text)] == []
