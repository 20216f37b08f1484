"""Pyomo data files as an editor may have saved them. Pyomo's own reader takes only plain text in the locale."""

import codecs
import json
import re
import tempfile
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_ucb.backends.internals import data_commands
from pyomo_ucb.backends.internals.patches import logs_silenced
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import read_bytes

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
QUOTED_OR_COMMENT = r"""\#[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'"""
_BLANKS = re.compile(rf"({QUOTED_OR_COMMENT})|[^\S\n]|[\x1a\ufeff\u200b]", re.DOTALL)
_MASK = re.compile(r"_U([0-9A-F]{6})_")


def read_data_files(model: Any, paths: Iterable[Path], prepare: Callable[[str], str] = str) -> Any:
    """A DataPortal with the data of these files for an abstract model. `prepare` may rewrite a `.dat` file's text."""
    portal = pyo.DataPortal(model=model)
    for path in paths:
        try:
            with logs_silenced():
                if path.suffix.lower() == ".dat":
                    _load_commands(portal, model, path, prepare)
                else:
                    _load_other(portal, path)
        except DataError:
            raise
        except Exception as error:
            said = _unmasked(" ".join(str(error).split()))[:300]
            raise DataError(f"Pyomo cannot read {path} as this model's data: {said}") from None
    return portal


def _text(path: Path) -> str:
    content = read_bytes(path)
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _load_commands(
    portal: Any, model: Any, path: Path, prepare: Callable[[str], str], namespace: str | None = None
) -> None:
    text = _BLANKS.sub(lambda found: found[1] or " ", _text(path))
    for own_namespace, commands in data_commands.parse(prepare(_masked(text, path)) + "\n").items():
        for command in _unmasked(commands):
            if command[0] in ("include", "load"):
                command[1] = str(_beside(path, command[1].strip('"')))
            if command[0] == "include":
                _load_commands(portal, model, Path(command[1]), prepare, own_namespace or namespace)
            else:
                data_commands.apply(command, own_namespace or namespace, portal, model, str(path))


def _beside(path: Path, name: str) -> Path:
    """The file that `path` refers to: in the working directory, where Pyomo looks, or else beside it."""
    return path.parent / name if not Path(name).exists() and (path.parent / name).exists() else Path(name)


def _masked(text: str, path: Path) -> str:
    """The text in ASCII. Pyomo's parser takes other letters only between quotes."""

    def mask(found: re.Match[str]) -> str:
        if found[1] is None and unicodedata.category(found[0])[0] not in "LM":
            line = text.count("\n", 0, found.start()) + 1
            raise DataError(
                f"{path}, line {line}: the character {found[0]!r} cannot be read. Write numbers with plain digits "
                "and signs, and put a label that holds it between straight quotes."
            )
        return found[1] or f"_U{ord(found[0]):06X}_"

    return text if text.isascii() else re.sub(rf"({QUOTED_OR_COMMENT})|[^\x00-\x7f]", mask, text, flags=re.DOTALL)


def _unmasked(parsed: Any) -> Any:
    if isinstance(parsed, list | tuple):
        return type(parsed)(map(_unmasked, parsed))
    if isinstance(parsed, dict):
        return {_unmasked(key): _unmasked(value) for key, value in parsed.items()}
    return _MASK.sub(lambda found: chr(int(found[1], 16)), parsed) if isinstance(parsed, str) else parsed


def _load_other(portal: Any, path: Path) -> None:
    """A JSON or YAML file, through a copy that Pyomo can read."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        content = json.dumps(json.loads(_text(path))).encode()
    else:
        content = _text(path).encode() if suffix in (".yaml", ".yml") else read_bytes(path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + suffix)
        copy.write_bytes(content)
        portal.load(filename=str(copy))
