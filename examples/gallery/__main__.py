"""Bring the gallery's pages and the tutorial up to date: python -m examples.gallery [NAME ...]

A script is divided into cells by lines that begin with `# %%`. The Python blocks of its page are those cells, in order,
except the last, which draws the picture. A text block that follows a Python block is what that block prints. If the
text block ends with `...`, it keeps the number of paragraphs that it has.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "docs" / "gallery"
NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py"))
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)


def cells(script: Path) -> list[str]:
    _docstring, *parts = re.split(r"^# %%.*\n", script.read_text("utf-8"), flags=re.MULTILINE)
    return [part.strip() + "\n" for part in parts]


def run(code: str, names: dict) -> str:
    """Run the code among the given names, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def cut_like(shown: str, printed: str) -> str:
    if not shown.endswith("...\n"):
        return printed
    paragraphs = shown.count("\n\n") + 1
    return "\n\n".join(printed.rstrip().split("\n\n")[:paragraphs]) + "\n...\n"


def refreshed(page: str, codes: list[str], names: dict) -> str:
    """The page with these codes as its first Python blocks, and with what each block now prints."""
    waiting = iter(codes)

    def refresh(block: re.Match) -> str:
        code = next(waiting, block["code"])
        printed = run(code, names)
        if block["output"] is None:
            return f"```python\n{code}```\n"
        return f"```python\n{code}```\n\n```text\n{cut_like(block['output'], printed)}```\n"

    return BLOCK.sub(refresh, page)


def gallery_page(name: str, names: dict) -> str:
    """Run a script, and return its page. The picture is saved in the working directory."""
    *shown, picture = cells(Path(__file__).with_name(f"{name}.py"))
    page = refreshed((PAGES / f"{name}.md").read_text("utf-8"), shown, names)
    run(picture, names)
    return page


def update_gallery(name: str) -> None:
    with contextlib.chdir(PAGES):
        page = gallery_page(name, {})
    (PAGES / f"{name}.md").write_text(page, "utf-8")


def update_tutorial() -> None:
    """The tutorial reads files of the repository and writes others, so it runs in a scratch folder."""
    path, model = ROOT / "docs" / "tutorial.md", cells(ROOT / "examples" / "bakery.py")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for folder in ("examples", "scenario_trees"):
            shutil.copytree(ROOT / folder, folder)
        page = refreshed(path.read_text("utf-8"), model, {})
    path.write_text(page, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*NAMES, "tutorial"]:
        if name == "tutorial":
            update_tutorial()
        else:
            update_gallery(name)
