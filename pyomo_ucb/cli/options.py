"""From the flags' values to formulations and to the options of a run."""

import re
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.weights.divergence import KINDS, PhiDivergence
from pyomo_ucb.ambiguity.weights.tails import CVaR, TotalVariation, WorstCase
from pyomo_ucb.cli.flags import Arguments, flat, given, numbers
from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.apub import APUB
from pyomo_ucb.formulations.base import Formulation
from pyomo_ucb.formulations.betting import BettingUCB
from pyomo_ucb.formulations.constraints.scenario import ScenarioApproach
from pyomo_ucb.formulations.constraints.validated import Validated
from pyomo_ucb.formulations.hoeffding import HoeffdingUCB
from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.smoothed import Smoothed
from pyomo_ucb.formulations.tro import TRO, MeanInterval, MeanVariance, Wasserstein
from pyomo_ucb.inputs.tables import read_matrix
from pyomo_ucb.methods.run.options import Options

FORMULATIONS: dict[str, Any] = {
    "saa": SAA, "apub": APUB, "tro": TRO, "robust-saa": RobustSAA, "hoeffding": HoeffdingUCB,
    "betting": BettingUCB, "scenario": ScenarioApproach, "validated": Validated, "smoothed": Smoothed,
}  # fmt: skip
SHAPES: dict[str, Any] = {
    "total-variation": TotalVariation, **dict.fromkeys((*KINDS, "phi"), PhiDivergence), "cvar": CVaR,
    "worst-case": WorstCase, "wasserstein": Wasserstein, "mean-variance": MeanVariance, "mean-interval": MeanInterval,
}  # fmt: skip


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(text.lower(), text)


def run_options(arguments: Arguments) -> Arguments:
    options = given(arguments, *(part.name for part in fields(Options)))
    if "solver_options" in options:
        options["solver_options"] = {name: _typed(value) for name, value in options["solver_options"]}
    return options


def _lookup(what: str, name: str, kinds: dict[str, Any]) -> str:
    """By its own name or its class's, however that is punctuated."""
    spellings = (
        {kind.__name__: key for key, kind in kinds.items()} | {"tv": "total-variation"} | {key: key for key in kinds}
    )
    plain = {re.sub("[-_]", "", spelling.lower()): key for spelling, key in spellings.items() if key in kinds}
    key = plain.get(re.sub("[-_]", "", name.lower()), name)
    checks.choice(what, key, kinds)
    return key


def _built(kind: Any, label: str, values: Arguments, used: set[str]) -> Any:
    names = [part.name for part in fields(kind)]
    for part in fields(kind):
        if part.default is MISSING and part.name not in values:
            raise OptionError(f"{label} needs --{part.name}.")
    used.update(names)
    return kind(**given(values, *names))


def _points(texts: list[str], width: int) -> Any:
    try:
        points = flat(map(numbers, texts))
    except ValueError:
        return read_matrix(texts[0])
    return np.reshape(points, (-1, width)) if len(points) % width == 0 else points


def formulation_of(name: str, arguments: Arguments, used: set[str], width: int) -> Formulation:
    """`used` gains the flags that it takes. `width` is the number of uncertain entries."""
    name, values = _lookup("formulation", name, FORMULATIONS), dict(arguments)
    if "points" in values:
        values["points"] = _points(values["points"], width)
    if "mesh" in values:
        values["mesh"] = flat(values["mesh"])
    if "anchor" in values:
        values["anchor"] = dict(values["anchor"])
    if name == "tro" and "shape" in values:
        shape = _lookup("shape", values["shape"], SHAPES)
        if shape == "phi" and "divergence" in values:
            values["kind"] = values["divergence"]
            used.add("divergence")
        values |= {"kind": shape} if shape in KINDS else {}
        values["shape"] = _built(SHAPES[shape], f"--shape {shape}", values, used)
    return _built(FORMULATIONS[name], f"--formulation {name}", values, used)


def refuse_unused(arguments: Arguments, used: set[str], names: list[str]) -> None:
    takers = {part.name: kind.__name__ for kind in (*SHAPES.values(), *FORMULATIONS.values()) for part in fields(kind)}
    for flag in sorted(takers.keys() & arguments.keys() - used - {"seed"}):
        raise OptionError(
            f"--{flag.replace('_', '-')} does not apply to {' or '.join(names)}: it is an option of, for example, "
            f"{takers[flag]}. Leave it out, or choose another --formulation or --shape."
        )
