"""A Pyomo data file as an editor may have saved it. Pyomo's own parser takes only plain text."""

import codecs
import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

_MARKS = ((codecs.BOM_UTF8, "utf-8-sig"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def plain_text(path: Path) -> str | None:
    """The text of a file that is not plain UTF-8; None for one that Pyomo can read as it is."""
    content = path.read_bytes()
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    try:
        content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
    return None


@contextlib.contextmanager
def plain_copy(path: Path) -> Iterator[Path]:
    """The file itself, or a passing copy that Pyomo can read."""
    suffix = path.suffix.lower()
    text = plain_text(path) if suffix in (".dat", ".json", ".yaml", ".yml") else None
    if text is None and suffix == path.suffix:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + suffix)
        copy.write_bytes(path.read_bytes() if text is None else text.encode())
        yield copy
