"""Read files within the size limit, and write them so that a reader never sees half of one."""

import gzip
import io
import os
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pyomo_ucb import limits
from pyomo_ucb.errors import DataError, OptionError

_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The file's content; unpacked, if it is gzipped."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > limits.FILE_BYTES else _read_limited(file)
        if content[:2] == b"\x1f\x8b":
            content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path.") from None
    if max(size, len(content)) > limits.FILE_BYTES:
        raise DataError(f"{path} is past the limit of {limits.FILE_BYTES // 2**20} MB. Use a smaller file.")
    return content


def _read_limited(file: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while content.tell() <= limits.FILE_BYTES and (chunk := file.read(2**22)):
        content.write(chunk)
    return content.getvalue()


def check_writable(path: str | os.PathLike[str], what: str = "output") -> None:
    """Raise OptionError unless `replacing` could write the file."""
    target = Path(path)
    try:
        if target.is_dir():
            raise IsADirectoryError(21, "it is a folder")
        if not _is_device(target):
            # One try. Where it cannot write, Python's tempfile goes on trying other names on Windows.
            draft = _draft_of(target.resolve())
            draft.touch()
            draft.unlink()
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(13, "it is read-only")
    except OSError as error:
        raise _unwritable(target, what, error) from None


def check_suffix(path: str | os.PathLike[str], is_workbook: bool) -> None:
    """Excel will not open a file whose name says another format than it holds."""
    suffix = Path(path).suffix.lower()
    if is_workbook and suffix in {".csv", ".json", ".html", *_WORKBOOK_SUFFIXES} - {".xlsx"}:
        raise OptionError(f"{path} would hold an Excel workbook. End its name with .xlsx.")
    if not is_workbook and suffix in _WORKBOOK_SUFFIXES:
        raise OptionError(f"{path} would hold text under a workbook's name. For a workbook, use to_excel or --xlsx.")


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _draft_of(target: Path) -> Path:
    """A hidden file beside the target, with a short name that no other process or thread uses."""
    return target.with_name(f".{target.name[:40]}.{os.getpid()}.{threading.get_native_id()}.part")


def _unwritable(path: Path, what: str, error: OSError) -> OptionError:
    return OptionError(f"Cannot write the {what} file {path}: {error.strerror}. Choose another path.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` once it is complete."""
    target = Path(path)
    try:
        if _is_device(target):
            with open(target, "wb") as file:
                yield file
            return
        target = target.resolve()
        draft = _draft_of(target)
        try:
            with open(draft, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(target, "output", error) from None
