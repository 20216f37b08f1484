"""A template in which some Params are given their values later, so that a model is compiled once for all periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, Ints, edited
from pyomo_ucb.errors import DataError
from pyomo_ucb.program.batch import Batch, FirstStage, Varying
from pyomo_ucb.program.coefficients import Coefficient, CoefficientMap, Number, call
from pyomo_ucb.program.template import Template, first_stage_rows, shared_technology


class ParametricTemplate:
    """Only the first `width` columns of `template` are uncertain. The others are known before the decision.

    `at` gives the template that compiling the model with those values would: a constraint or a cost that holds only
    known values and first-stage variables belongs to the first stage.
    """

    def __init__(self, template: Template, width: int) -> None:
        self._template, self._width = template, width
        moves = first_stage_rows(_Substitution(template, width).outline())
        self._scenario = _Substitution(template.select(np.flatnonzero(~moves)), width)
        self._moved = _Substitution(template.select(np.flatnonzero(moves), np.arange(0)), width)
        self._outline = self._with_moved(self._moved.outline())

    def at(self, values: Floats) -> Template:
        """The template of the uncertain columns alone, with these values for the known ones."""
        point = np.concatenate([np.zeros(self._width), values])
        pattern, first = self._scenario.pattern(point), self._first_stage(point)
        if self._scenario.changes("first_cost", "constant"):
            costs, constant = pattern.first_cost, pattern.constant
            first = replace(first, cost=first.cost + _certain(costs), constant=first.constant + _certain(constant)[0])
            pattern = replace(pattern, first_cost=_zeroed(costs), constant=_zeroed(constant))
        columns = self._template.columns[: self._width]
        return replace(self._template, first=first, pattern=pattern, maps=self._scenario.maps(point), columns=columns)

    def _first_stage(self, point: Floats) -> FirstStage:
        own = self._template.first
        if len(self._outline.row_names) == len(own.row_names):
            return own
        moved = self._moved.pattern(point)
        if self._moved.changes("technology"):
            return self._with_moved(moved)
        lower = np.concatenate([own.row_lower, moved.row_lower.base])
        upper = np.concatenate([own.row_upper, moved.row_upper.base])
        return replace(self._outline, row_lower=lower, row_upper=upper)

    def _with_moved(self, moved: Batch) -> FirstStage:
        sides = moved.row_lower.base, moved.row_upper.base
        return self._template.first.with_rows(shared_technology(moved), *sides, moved.row_names)


def _certain(part: Varying) -> Floats:
    return np.where(part.mask(), 0.0, part.base)


def _zeroed(part: Varying) -> Varying:
    return replace(part, base=part.base - _certain(part))


class _Substitution:
    """A template's coefficients, parted into those that the known columns settle and those that stay uncertain."""

    def __init__(self, template: Template, width: int) -> None:
        self._template, self._width = template, width
        self._settled: dict[str, tuple[Ints, CoefficientMap]] = {}  # by field: their positions, and their values
        self._mixed: dict[str, list[Coefficient]] = {}  # the uncertain ones, in a field where some hold known columns
        self._maps: dict[str, CoefficientMap] = {}
        fields: dict[str, Any] = {}
        for name, own in template.maps.items():
            part: Varying = getattr(template.pattern, name)
            is_settled = np.array([_is_known(each, width) for each in own.coefficients], dtype=bool)
            settled = [own.coefficients[at] for at in np.flatnonzero(is_settled)]
            uncertain = [own.coefficients[at] for at in np.flatnonzero(~is_settled)]
            fields[name] = Varying(part.base, part.index[~is_settled], part.values[:, ~is_settled])
            if settled:
                self._settled[name] = part.index[is_settled], CoefficientMap(settled, len(template.columns))
            if any(max(each.columns()) >= width for each in uncertain):
                self._mixed[name] = uncertain
            else:
                self._maps[name] = CoefficientMap(uncertain, width)
        self._pattern = replace(template.pattern, **fields)

    def changes(self, *fields: str) -> bool:
        return any(name in self._settled for name in fields)

    def outline(self) -> Batch:
        """The pattern with 1 for each settled coefficient, so that none is lost for being 0 in some period."""
        return self._filled({name: np.ones(len(places)) for name, (places, _) in self._settled.items()})

    def pattern(self, point: Floats) -> Batch:
        return self._filled({name: self._values(name, point) for name in self._settled})

    def _values(self, name: str, point: Floats) -> Floats:
        settled = self._settled[name][1]
        values = settled(point[None])[0]
        for at in np.flatnonzero(~np.isfinite(values)):
            columns = sorted(settled.coefficients[at].columns())
            said = " and ".join(f"{self._template.columns[column]} = {point[column]:g}" for column in columns)
            raise DataError(f"With {said}, the model divides by zero or leaves a function's domain. Check the value.")
        return values

    def _filled(self, values: dict[str, Floats]) -> Batch:
        fields: dict[str, Any] = {}
        for name, (places, _) in self._settled.items():
            part = getattr(self._pattern, name)
            fields[name] = Varying(edited(part.base, places, values[name]), part.index, part.values)
        return replace(self._pattern, **fields) if fields else self._pattern

    def maps(self, point: Floats) -> dict[str, CoefficientMap]:
        maps = dict(self._maps)
        for name, coefficients in self._mixed.items():
            substitutes = [_as_coefficient(substituted(each, point, self._width)) for each in coefficients]
            maps[name] = CoefficientMap(substitutes, self._width)
        return {name: maps[name] for name in self._template.maps}


def _is_known(coefficient: Coefficient, width: int) -> bool:
    return all(column >= width for column in coefficient.columns())


def _as_coefficient(number: Number) -> Coefficient:
    return number if isinstance(number, Coefficient) else Coefficient(number, {})


def substituted(number: Number, point: Floats, width: int) -> Number:
    """`number`, with each column from `width` on replaced by its value in `point`."""
    if not isinstance(number, Coefficient):
        return number
    if _is_known(number, width):
        with np.errstate(all="ignore"):
            return float(number.at(point[None], {})[0])
    total: Number = number.constant
    for atom, slope in number.slopes.items():
        if isinstance(atom, int):
            total = total + slope * (Coefficient.column(atom) if atom < width else float(point[atom]))
            continue
        arguments = [substituted(each, point, width) for each in atom.arguments]
        if atom.function is np.multiply:  # a known price times an uncertain demand is affine again
            total = total + slope * (arguments[0] * arguments[1])
        else:  # what was an array of values stays one, as a Param's rule expects
            pairs = zip(atom.arguments, arguments, strict=True)
            kept = [_as_coefficient(new) if isinstance(old, Coefficient) else new for old, new in pairs]
            total = total + slope * call(atom.function, *kept)
    return total
