"""What MkDocs needs beyond the pages: the README, the API reference, the linked source files, and mathematics."""

import html
import os
import re
from pathlib import Path

from griffe import Extension
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import pyomo_ucb

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
TOP_PAGES = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")  # the path of a relative link
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    for name, path in TOP_PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    for target in linked_files():
        files.append(File.generated(config, place_in_site(target), abs_src_path=str(target)))
    files.append(File.generated(config, "api.md", content=api_reference()))
    return files


def linked_files():
    """The files outside docs/ that a page links to. One that is missing is left for MkDocs to report."""
    pages = [*DOCS.rglob("*.md"), *TOP_PAGES.values()]
    targets = {(page.parent / link).resolve() for page in pages for link in LINK.findall(page.read_text("utf-8"))}
    return sorted(each for each in targets - set(pages) if each.is_file() and not each.is_relative_to(DOCS))


def place_in_site(target):
    for name, path in TOP_PAGES.items():
        if target == path:
            return name
    if target.is_relative_to(DOCS):
        return target.relative_to(DOCS).as_posix()
    return f"repository/{target.relative_to(ROOT).as_posix()}"


def api_reference():
    names = [name for name in pyomo_ucb.__all__ if name not in ("__version__", "input_uncertainty")]
    names += [f"input_uncertainty.{name}" for name in pyomo_ucb.input_uncertainty.__all__]
    names.sort(key=lambda name: ("." in name, name[0].isupper(), name.lower()))
    return "\n\n".join(["# API", *(f"::: pyomo_ucb.{name}" for name in names)])


class ExamplesAsCode(Extension):
    """Only a docstring's section named "Examples" is drawn as code. Elsewhere, Markdown takes >>> for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_page_markdown(markdown, page, config, files):
    """The pages' links are written for the repository. Point them at the same files in the site."""
    if page.file.abs_src_path is None:
        return markdown
    folder, here = Path(page.file.abs_src_path).parent, Path(page.file.src_uri).parent

    def in_site(link):
        return Path(os.path.relpath(place_in_site((folder / link[0]).resolve()), here)).as_posix()

    return LINK.sub(in_site, markdown)


def on_page_content(content, page, config, files):
    """Turn LaTeX into MathML, which browsers draw without a script."""

    def as_mathml(formula):
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, content)
