"""A run's state on disk: a zip of NumPy arrays with no pickle, replaced atomically by rank 0."""

import os
import time
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import DataError, OptionError
from pyomo_ucb.files import check_writable, replacing
from pyomo_ucb.methods.run.reordering import State, as_start, reordered
from pyomo_ucb.program.hashes.identity import digest, fine_print, fingerprint
from pyomo_ucb.program.hashes.named_identity import named_identity, template_identity
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.units import units_of

__all__ = ["UNSAVED", "Checkpoint", "FinePrint", "Identity", "Section", "State"]

FORMAT, VERSION = "pyomo_ucb checkpoint", 3
# The hashes by position that each format holds. Format 3 also has one by name, and the first stage's names.
_HASHES = {1: ("identity",), 2: ("identity", "fine_print"), 3: ("identity", "fine_print", "template")}
_REMEDY = "Delete it to start afresh, or name another file."


@dataclass(frozen=True)
class FinePrint:
    """Something that defines a computation, and that format 1 left out of its hash."""

    parts: list[Any]
    outdates: bool = False  # whether what format 1 stored for this call is no longer what it computes


class Identity:
    """What is being computed: programs, arrays, `FinePrint` and objects with a faithful repr. Collective."""

    def __init__(self, parts: list[Any]) -> None:
        self.programs = [part for part in parts if isinstance(part, Program)]
        self._main = [part for part in parts if not isinstance(part, FinePrint)]
        self._fine = [part for part in parts if isinstance(part, FinePrint)]
        self.outline = digest(fingerprint(part) if isinstance(part, Program) else part for part in self._main)

    @cached_property
    def header(self) -> State:
        """What a checkpoint stores of it."""
        others = [each for part in self._fine for each in part.parts]
        by_name = [digest(named_identity(part)) if isinstance(part, Program) else part for part in self._main]
        return {
            "identity": self.outline,
            "fine_print": digest([*self._programs_fine_print, *others]),
            "template": digest(each for program in self.programs for each in template_identity(program)),
            "by_name": digest([*by_name, *others]),
            "first_stage": np.array(self.programs[0].first.names if self.programs else (), dtype=str),
        }

    @cached_property
    def _programs_fine_print(self) -> list[Any]:
        return [each for program in self.programs for each in fine_print(program)]

    @cached_property
    def suits_format_1(self) -> bool:
        """Whether the outline says everything, and the numbers are of sizes that format 1's proofs handled."""
        are_usual = [units_of(program).is_usual for program in self.programs]
        return all(are_usual) and not self._programs_fine_print and not any(part.outdates for part in self._fine)


class Checkpoint:
    """The states of a run's steps. Rank 0 holds them."""

    def __init__(
        self, path: str | os.PathLike[str], identity: Identity, comm: Comm, note: Callable[[str], None]
    ) -> None:
        self.path, self.comm, self._note = Path(path), comm, note
        self._programs, self._header = identity.programs, identity.header
        self._suits_format_1 = identity.suits_format_1
        self.states: dict[str, State] = {}
        self._reordered: set[str] = set()  # the keys of states that were saved with the variables in another order
        self._steps = 0
        self._next_write = 0.0
        if comm.rank == 0:
            check_writable(self.path, "checkpoint")
            if self.path.exists():
                self._read()
        comm.broadcast(None)  # a refusal reaches every rank before any work starts

    def section(self, kind: str, program: Program | None = None) -> "Section":
        """The next step's part. A step that solves nothing but a `program` of the identity says so.

        Other steps may depend on the order of the variables, as drawn scenarios do, and so cannot be reordered.
        """
        self._steps += 1
        if not any(program is each for each in self._programs):
            for key in [key for key in self._reordered if key.split()[0] == str(self._steps)]:
                self.states[key] = as_start(self.states[key])
        return Section(self, f"{self._steps} {kind}".rstrip())

    def _read(self) -> None:
        version, header, arrays = self._contents()
        for key, value in arrays.items():
            section, _, name = key.rpartition("/")
            self.states.setdefault(section, {})[name] = value.item() if value.ndim == 0 else value
        if all(header[name] == self._header[name] for name in _HASHES[version]):
            if version == 1 and not self._suits_format_1:
                self.states = {key: as_start(state) for key, state in self.states.items()}
        elif header.get("by_name") == self._header["by_name"]:
            places = {name: at for at, name in enumerate(header["first_stage"])}
            old_places = np.array([places[name] for name in self._header["first_stage"]], dtype=int)
            self.states = {key: reordered(state, old_places) for key, state in self.states.items()}
            self._reordered = set(self.states)
        else:
            raise DataError(f"The checkpoint {self.path} is of another problem, data or formulation. {_REMEDY}")

    def _contents(self) -> tuple[int, State, dict[str, Any]]:
        """The file's format, what it says of its problem, and the arrays of its states."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            with np.load(self.path, allow_pickle=False) as stored:
                arrays = {key: stored[key] for key in stored if "/" in key}
                header = {key: stored[key].tolist() for key in stored if "/" not in key}
            version = header["version"]
            if header["format"] != FORMAT:
                raise ValueError("it is of another kind")
            if version > VERSION:
                raise DataError(
                    f"The checkpoint {self.path} has format {version}, newer than this release's {VERSION}. "
                    "Upgrade pyomo_ucb to resume it."
                )
            if header["entries"] != len(arrays) or not header.keys() >= set(_HASHES[version]):
                raise ValueError("its contents are incomplete")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(f"{self.path} is damaged, or is not a checkpoint ({error}). {_REMEDY}") from None
        return version, header, arrays

    def write(self, key: str, state: Callable[[], State], force: bool) -> None:
        began = time.monotonic()
        if self.comm.rank != 0 or (began < self._next_write and not force):
            return
        self.states[key] = state()
        self._reordered.discard(key)
        # A later run would take this file for one in its own order, and so could not tell what is unsafe to keep.
        states = {step: as_start(each) if self._is_unchecked(step) else each for step, each in self.states.items()}
        arrays = {f"{step}/{name}": value for step, each in states.items() for name, value in each.items()}
        try:
            with replacing(self.path) as file:
                np.savez(file, format=FORMAT, version=VERSION, entries=len(arrays), **self._header, **arrays)
        except OptionError as error:
            self._note(f"The checkpoint could not always be written, and the solve went on without it. {error}")
        spent = time.monotonic() - began
        # A slow write is repeated seldom enough to take a tenth of the run at most.
        self._next_write = time.monotonic() + 9 * spent if spent > 0.05 else 0.0

    def _is_unchecked(self, key: str) -> bool:
        """Whether it is a reordered state of a step that this run has not yet reached."""
        return key in self._reordered and int(key.split()[0]) > self._steps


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
        """A decision, where that is all that can be kept of the saved state. Collective."""
        return self._stored().get("start")

    def _stored(self) -> State:
        store = self._store
        return {} if store is None else store.comm.broadcast(store.states.get(self._key, {}))

    def save(self, state: Callable[[], State], force: bool = False) -> None:
        """`state` is called on rank 0 only, and only if it is time to write the file. Not collective."""
        if self._store is not None:
            self._store.write(self._key, state, force)


UNSAVED = Section(None, "")
