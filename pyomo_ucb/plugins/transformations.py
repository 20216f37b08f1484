"""The `ucb.*` transformations."""

from dataclasses import MISSING, fields
from typing import Any

import pyomo.environ as pyo

from pyomo_ucb.errors import OptionError
from pyomo_ucb.formulations.apub import APUB
from pyomo_ucb.formulations.constraints.scenario import ScenarioApproach
from pyomo_ucb.formulations.robust_saa.formulation import RobustSAA
from pyomo_ucb.formulations.saa import SAA
from pyomo_ucb.formulations.smoothed import Smoothed
from pyomo_ucb.formulations.tro import TRO
from pyomo_ucb.inputs.models.rewriting import cloned
from pyomo_ucb.plugins.options import annotated_problem, configured, declared
from pyomo_ucb.plugins.pyomo_model import reformulate


def _register(name: str, kind: Any) -> None:
    defaults = {part.name: None if part.default is MISSING else part.default for part in fields(kind)}

    @pyo.TransformationFactory.register(name, doc=f"Reformulate an annotated model as {kind.__name__}.")
    class Reformulation(pyo.Transformation):
        CONFIG = declared(name, defaults, kind.__name__)

        def _apply_to(self, model: Any, **keywords: Any) -> None:
            if "certify" in keywords:
                raise OptionError(
                    f"{name} writes one model, but a certificate takes several solves. Pass certify to "
                    "SolverFactory('ucb').solve, with the formulation."
                )
            options = configured(self.CONFIG, name, keywords)
            data = options.pop("data")
            annotated_problem(model, None)
            reformulate(annotated_problem(cloned(model, annotated=True)[0], data), kind(**options), model)


for _name, _kind in {
    "saa": SAA,
    "smoothed": Smoothed,
    "apub": APUB,
    "tro": TRO,
    "robust_saa": RobustSAA,
    "scenario": ScenarioApproach,
}.items():
    _register(f"ucb.{_name}", _kind)
