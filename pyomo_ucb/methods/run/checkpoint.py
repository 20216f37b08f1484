"""A run's state on disk: a zip of NumPy arrays with no pickle, replaced atomically by rank 0."""

import os
import time
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import DataError
from pyomo_ucb.files import check_writable, replacing
from pyomo_ucb.program.identity import digest, fine_print, fingerprint
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of

FORMAT, VERSION = "pyomo_ucb checkpoint", 2
State = dict[str, Any]  # names to arrays, numbers or strings


@dataclass(frozen=True)
class FinePrint:
    """Something that defines a computation, and that format 1 left out of its hash."""

    parts: list[Any]
    outdates: bool = False  # whether what format 1 stored for this call is no longer what it computes


@dataclass(frozen=True)
class Identity:
    """Two hashes of what is being computed. Format 1 has only the first."""

    outline: str
    fine_print: str
    is_plain: bool  # whether the outline says everything, and the numbers are of sizes that format 1's proofs handled

    @staticmethod
    def of(parts: list[Any]) -> "Identity":
        """Of programs, arrays, `FinePrint` and objects with a faithful repr. Collective."""
        programs = [part for part in parts if isinstance(part, Program)]
        outline = [fingerprint(p) if isinstance(p, Program) else p for p in parts if not isinstance(p, FinePrint)]
        of_programs = [each for program in programs for each in fine_print(program)]
        of_others = [each for part in parts if isinstance(part, FinePrint) for each in part.parts]
        is_outdated = any(isinstance(part, FinePrint) and part.outdates for part in parts)
        is_plain = not (of_programs or is_outdated) and all([units_of(program).is_usual for program in programs])  # noqa: C419
        return Identity(digest(outline), digest([*of_programs, *of_others]), is_plain)


class Checkpoint:
    """The states of a run's steps. Rank 0 holds them."""

    def __init__(self, path: str | os.PathLike[str], identity: Identity, comm: Comm) -> None:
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
        return Section(self, f"{self._steps} {kind}".rstrip())

    def _read(self) -> None:
        remedy = "Delete it to start afresh, or name another file."
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            with np.load(self.path, allow_pickle=False) as stored:
                arrays = dict(stored)
            kind, version, identity = (arrays.pop(key).item() for key in ("format", "version", "identity"))
            fine = arrays.pop("fine_print").item() if version == VERSION else None
            if kind != FORMAT or (version <= VERSION and int(arrays.pop("entries")) != len(arrays)):
                raise ValueError("its contents are incomplete")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(f"{self.path} is damaged, or is not a checkpoint ({error}). {remedy}") from None
        if version > VERSION:
            raise DataError(
                f"The checkpoint {self.path} has format {version}, newer than this release's {VERSION}. "
                "Upgrade pyomo_ucb to resume it."
            )
        if identity != self._identity.outline or fine not in (None, self._identity.fine_print):
            raise DataError(f"The checkpoint {self.path} is of another problem, data or formulation. {remedy}")
        for key, value in arrays.items():
            section, _, name = key.rpartition("/")
            self.states.setdefault(section, {})[name] = value.item() if value.ndim == 0 else value
        if version == 1 and not self._identity.is_plain:  # its decisions are good starts, but nothing is proved
            self.states = {key: {"start": state["x"]} for key, state in self.states.items() if len(state.get("x", ()))}

    def write(self, key: str, state: Callable[[], State], force: bool) -> None:
        began = time.monotonic()
        if self.comm.rank != 0 or (began < self._next_write and not force):
            return
        self.states[key] = state()
        arrays = {f"{step}/{name}": value for step, each in self.states.items() for name, value in each.items()}
        hashes: State = {"identity": self._identity.outline, "fine_print": self._identity.fine_print}
        with replacing(self.path) as file:
            np.savez(file, format=FORMAT, version=VERSION, entries=len(arrays), **hashes, **arrays)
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
        state = self._stored()
        return {} if "start" in state else state

    def start(self) -> Floats | None:
        """A decision, where that is all that can be kept of an older format's state. Collective."""
        return self._stored().get("start")

    def _stored(self) -> State:
        store = self._store
        return {} if store is None else store.comm.broadcast(store.states.get(self._key, {}))

    def save(self, state: Callable[[], State], force: bool = False) -> None:
        """`state` is called on rank 0 only, and only if the file is due for writing. Not collective."""
        if self._store is not None:
            self._store.write(self._key, state, force)


UNSAVED = Section(None, "")
