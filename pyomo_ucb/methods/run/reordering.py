"""A saved state, for a problem that has been built again with its first-stage variables in another order."""

from typing import Any

import numpy as np

from pyomo_ucb.arrays import Ints

State = dict[str, Any]  # names to arrays, numbers or strings

# Arrays whose last axis begins with an entry for each first-stage variable.
_BY_VARIABLE = ("x", "start", "centre", "scale", "multipliers", "points")
# What a state may hold beside those, since it does not depend on the order.
_WITHOUT_ORDER = {
    *("bound", "gap", "method", "iterations"),
    *("weights", "targets", "rho", "sigma", "width", "cost_width", "stalled", "starts"),  # progressive hedging
    *("radius", "relaxed", "groups", "clusters", "priced", "unit", "entries", "lower", "upper", "ages"),  # L-shaped
}


def reordered(state: State, old_places: Ints) -> State:
    """`old_places[i]` is where variable i was when the state was saved.

    Of a state that holds anything else that has an order, only the decision is kept.
    """
    moved = dict(state)
    for name in _BY_VARIABLE:
        if np.size(state.get(name, ())):
            moved[name] = state[name].copy()
            moved[name][..., : len(old_places)] = state[name][..., old_places]
    if "columns" in state:
        moved |= _cuts(state, old_places)
    is_known = set(state) <= {*_BY_VARIABLE, *_WITHOUT_ORDER, "columns"}
    return moved if is_known else as_start(moved)


def as_start(state: State) -> State:
    """The state's decision alone, which is a good start but proves nothing."""
    x: Any = state.get("start", state.get("x", ()))
    return {"start": x} if len(x) else {}


def _cuts(state: State, old_places: Ints) -> State:
    """The L-shaped master's cuts. Those of several clusters are dropped, as clusters are numbered by the order."""
    if state["clusters"] > 1:
        nothing = {name: state[name][:0] for name in ("entries", "columns", "lower", "upper", "ages")}
        return {**nothing, "starts": state["starts"][:1], "priced": False}
    new_places, columns = np.argsort(old_places), state["columns"].copy()
    is_variable = columns < len(old_places)
    columns[is_variable] = new_places[columns[is_variable]]
    return {"columns": columns}
