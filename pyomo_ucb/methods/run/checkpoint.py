"""A run's state on disk: a zip of NumPy arrays with no pickle, replaced atomically by rank 0."""

import os
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import check_writable, replacing

FORMAT, VERSION = "pyomo_ucb checkpoint", 1
State = dict[str, Any]  # names to arrays, numbers or strings


class Checkpoint:
    """The states of a run's steps. Rank 0 holds them; `identity` is a hash of what is being computed."""

    def __init__(self, path: str | os.PathLike[str], identity: str, comm: Comm) -> None:
        self.path, self.comm, self._identity = Path(path), comm, identity
        self.states: dict[str, State] = {}
        self._steps = 0
        self._next_write = 0.0
        if comm.rank == 0:
            check_writable(self.path, "checkpoint")
            if self.path.exists():
                self._read()
        comm.broadcast(None)  # a refusal reaches every rank before any work starts

    def section(self, kind: str) -> "Section":
        self._steps += 1
        return Section(self, f"{self._steps} {kind}")

    def _read(self) -> None:
        remedy = "Delete it to start afresh, or name another file."
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            with np.load(self.path, allow_pickle=False) as stored:
                arrays = dict(stored)
            kind, version, identity = (arrays.pop(key).item() for key in ("format", "version", "identity"))
            if kind != FORMAT or int(arrays.pop("entries")) != len(arrays):
                raise ValueError("its contents are incomplete")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(f"{self.path} is damaged, or is not a checkpoint ({error}). {remedy}") from None
        if version > VERSION:
            raise DataError(
                f"The checkpoint {self.path} has format {version}, newer than this release's {VERSION}. "
                "Upgrade pyomo_ucb to resume it."
            )
        if identity != self._identity:
            raise DataError(f"The checkpoint {self.path} is of another problem, data or formulation. {remedy}")
        for key, value in arrays.items():
            section, _, name = key.rpartition("/")
            self.states.setdefault(section, {})[name] = value.item() if value.ndim == 0 else value

    def write(self, key: str, state: Callable[[], State], force: bool) -> None:
        began = time.monotonic()
        if self.comm.rank != 0 or (began < self._next_write and not force):
            return
        self.states[key] = state()
        arrays = {f"{step}/{name}": value for step, each in self.states.items() for name, value in each.items()}
        with replacing(self.path) as file:
            np.savez(file, format=FORMAT, version=VERSION, identity=self._identity, entries=len(arrays), **arrays)
        spent = time.monotonic() - began
        # A slow write is repeated seldom enough to take a tenth of the run at most.
        self._next_write = time.monotonic() + 9 * spent if spent > 0.05 else 0.0


class Section:
    """One step's part of a checkpoint; does nothing where the run has none."""

    def __init__(self, store: Checkpoint | None, key: str) -> None:
        self._store, self._key = store, key

    def part(self, name: str) -> "Section":
        return Section(self._store, f"{self._key} {name}")

    def load(self) -> State:
        """What this step last saved, on every rank; empty if nothing. Collective."""
        store = self._store
        return {} if store is None else store.comm.broadcast(store.states.get(self._key, {}))

    def save(self, state: Callable[[], State], force: bool = False) -> None:
        """`state` is called on rank 0 only, and only if the file is due for writing. Not collective."""
        if self._store is not None:
            self._store.write(self._key, state, force)


UNSAVED = Section(None, "")
