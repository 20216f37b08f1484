"""A program's scenarios as a table to fit, and the program whose scenarios are drawn from the fit."""

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.errors import DataError, ModelError
from pyomo_ucb.fitting.distribution import FEWEST_ROWS, Distribution, fit_distribution
from pyomo_ucb.program.batch import FIELDS
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.data.keys import has_keys, is_built
from pyomo_ucb.program.data.observations import Support
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.template import describe


def default_count(observations: int) -> int:
    """How many scenarios to draw."""
    return 512 if observations <= 64 else 1024


class NothingToFit(Exception):
    """Its text says why, as a sentence."""


class Fit(ABC):
    """The numbers that differ between a program's scenarios, and their distribution. The same on every rank."""

    subject: str  # what was fitted, with a place for the number of scenarios
    rows: Floats
    names: list[str]
    support: Support | None = None
    at_least: Floats | None = None
    has_copies = False

    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def distribution(self) -> Distribution:
        return fit_distribution(self.rows, self.support, self.names, self.at_least, self.has_copies)

    def draws(self, count: int, seed: int) -> Floats:
        """Rank 0's, so that rounding cannot make the ranks differ. Collective."""
        return self.program.comm.broadcast(self.distribution.draw(count, seed))

    @abstractmethod
    def program_at(self, points: Floats) -> Program:
        """The model with a scenario for each of these rows, all equally likely. Collective."""

    def shown(self, points: Floats) -> Floats:
        """The rows as the user knows them."""
        return points


class _OfObservations(Fit):
    subject = "the {:,} observations"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.rows, self.names, self.support = program.data, list(program.columns), program.support
        if (recorded := program.recorded) is not None:
            self.at_least = np.where(recorded.censored, recorded.values, np.nan)

    def draws(self, count: int, seed: int) -> Floats:
        """Without any at which a coefficient has no value, as by a division by zero."""
        points = super().draws(count, seed)
        template = self.program.linear().template if self.program.is_linear else None
        for part in template.maps.values() if template else ():
            if part.curved:
                points = points[np.isfinite(part(points)).all(axis=1)]
        if not len(points):
            raise NothingToFit("The model has no value at the drawn scenarios.")
        return points

    def program_at(self, points: Floats) -> Program:
        return self.program.at(points)


class _OfCoefficients(Fit):
    """For a model that hides its data. Coefficients that are never positive are fitted with their sign turned."""

    subject = "the coefficients of the {:,} given scenarios"
    has_copies = True

    def __init__(self, program: LinearProgram) -> None:
        super().__init__(program)
        self._whole = whole = program.opened().serial()
        self._places: dict[str, Ints] = {}
        self.names, blocks, offsets = [], [], []
        for name in FIELDS:
            part = getattr(whole.batch, name)
            varied = np.flatnonzero((part.values != part.values[0]).any(axis=0))
            if len(varied) and (name == "integer" or not np.isfinite(part.values[:, varied]).all()):
                raise NothingToFit("The scenarios differ in their variables or constraints, and not only in numbers.")
            self._places[name] = varied
            self.names += [describe(whole.batch, whole.first.names, name, at) for at in part.index[varied]]
            blocks.append(part.values[:, varied])
            shared = {"first_cost": whole.first.cost, "constant": np.array([whole.first.constant])}.get(name)
            offsets.append(np.zeros(len(varied)) if shared is None else shared[part.index[varied]])
        self._offsets = np.concatenate(offsets)  # what the first stage holds of each cost
        rows = np.hstack(blocks) + self._offsets
        self._signs = np.where((rows <= 0).all(axis=0), -1.0, 1.0)
        self.rows = rows * self._signs + 0.0

    def shown(self, points: Floats) -> Floats:
        return points * self._signs + 0.0

    def program_at(self, points: Floats) -> Program:
        comm, whole = self.program.comm, self._whole
        owned = comm.share(len(points))
        values = self.shown(points[owned.start : owned.stop]) - self._offsets
        batch, start = whole.batch.take(np.zeros(len(owned), dtype=int)), 0
        for name, varied in self._places.items():
            getattr(batch, name).values[:, varied] = values[:, start : start + len(varied)]
            start += len(varied)
        return LinearProgram(
            **{name: getattr(whole, name) for name in _kept_fields()},
            comm=comm,
            probabilities=np.full(len(points), 1 / len(points)),
            arrays=batch,
        )


def _kept_fields() -> set[str]:
    """Those of a program that describe its model, and not its scenarios."""
    of_scenarios = {"comm", "probabilities", "observations", "columns", "support", "names", "label", "arrays"}
    return {part.name for part in fields(Program) if part.init} - of_scenarios


@once_a_program
def fit_of(program: Program) -> Fit:
    """Raises NothingToFit. Collective."""
    if program.is_enumerated or not program.equally_likely:
        raise NothingToFit("The scenarios have stated probabilities, and so are the distribution itself.")
    if len(program) < FEWEST_ROWS:
        raise NothingToFit(f"A fit needs at least {FEWEST_ROWS} observations, and there are {len(program)}.")
    if program.observations is not None and not has_keys(program):
        fit: Fit = _OfObservations(program)
    elif program.is_linear:
        fit = _OfCoefficients(program.linear())
    else:
        raise NothingToFit("The model is nonlinear and hides its data: name the Params that hold them in uncertain=.")
    if not (fit.rows != fit.rows[0]).any():
        raise NothingToFit("All the observations are the same.")
    return fit


def with_draws(program: Program, count: int, seed: int) -> tuple[Fit, Floats, Program]:
    """The fit; so many draws from it; and the program of the observations and then the draws.

    Raises NothingToFit. Collective.
    """
    fit = fit_of(program)
    draws = fit.draws(count, seed)
    try:
        with program.comm.guard():
            both = fit.program_at(np.vstack([fit.rows, draws]))
    except (ModelError, DataError) as error:
        if not is_built(program):
            raise NothingToFit(f"The model cannot take the drawn scenarios. {error}") from None
        fit = _OfCoefficients(program.linear())  # a builder that takes only the rows which it knows
        draws = fit.draws(count, seed)
        both = fit.program_at(np.vstack([fit.rows, draws]))
    observed = len(program)

    def label(scenario: int) -> str:
        return program.name(scenario) if scenario < observed else f"fitted scenario {scenario - observed}"

    return fit, draws, replace(both, label=label)
