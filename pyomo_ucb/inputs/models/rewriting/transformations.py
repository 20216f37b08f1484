"""Apply Pyomo's own transformations to a copy of a model that needs them."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_ucb.backends.internals.patches import logs_silenced
from pyomo_ucb.errors import Error, ModelError
from pyomo_ucb.inputs.models.parts import Contents, NeedsRewritingError, contents
from pyomo_ucb.inputs.models.rewriting.big_m import big_ms, bound_what_is_implied
from pyomo_ucb.inputs.models.rewriting.cloning import cloned
from pyomo_ucb.inputs.models.rewriting.sos import rewrite_sos

_STEPS = (
    ("Arc", "network.expand_arcs"),
    ("PiecewiseLinearFunction", "contrib.piecewise.inner_repn_gdp"),
    ("Complementarity", "mpec.simple_disjunction"),
)


class Readable(NamedTuple):
    """A model of ordinary constraints. If it is a copy, `copies` leads from the id of each original part to its own."""

    model: Any
    parts: Contents
    copies: dict[Any, Any] | None = None

    def own(self, originals: Sequence[Any]) -> list[Any]:
        return list(originals) if self.copies is None else [self.copies[id(each)] for each in originals]


def readable(model: Any, varying: Sequence[Any] = (), *, in_place: bool = False) -> Readable:
    """The model itself if it can be read, or else a rewritten copy, valid at any values of the `varying` Params."""
    try:
        return Readable(model, contents(model))
    except NeedsRewritingError:
        copies = None
    if not in_place:
        model, copies = cloned(model)
        varying = [copies[id(param)] for param in varying]
    with _explained():
        _rewrite(model, set(map(id, varying)))
    return Readable(model, contents(model), copies)


def _active(model: Any, kind: str) -> list[Any]:
    kinds = model.collect_ctypes(active=True, descend_into=_containers())
    wanted = tuple(each for each in kinds if each.__name__ == kind)
    return list(model.component_data_objects(wanted, active=True, descend_into=_containers())) if wanted else []


def _containers() -> tuple[Any, ...]:
    from pyomo.gdp import Disjunct

    return pyo.Block, Disjunct


def _rewrite(model: Any, varying: set[int]) -> None:
    for kind, name in _STEPS:
        if found := _active(model, kind):
            pyo.TransformationFactory(name).apply_to(model)
            for part in found:  # a function that no expression uses is left as it was
                if kind == "PiecewiseLinearFunction":
                    part.deactivate()
    if _active(model, "LogicalConstraint"):
        targets = [model, *_active(model, "Disjunct")]
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model, targets=targets)
    ordered_sets, disjuncts = _active(model, "SOSConstraint"), _active(model, "Disjunct")
    bound_what_is_implied(model, ordered_sets, disjuncts, varying)
    for ordered_set in ordered_sets:
        rewrite_sos(ordered_set)
    if _active(model, "Disjunction"):
        pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=big_ms(disjuncts, varying) or None)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Turn a transformation's failure into a refusal, and keep its advice on the copy out of the user's log."""
    try:
        with logs_silenced():
            yield
    except Error:
        raise
    except Exception as error:
        said = " ".join(str(error).split())
        raise ModelError(
            f"Pyomo could not rewrite the model with ordinary constraints: {said} Give every variable in a "
            "disjunction both bounds, or transform the model yourself in a function given to from_builder."
        ) from error
