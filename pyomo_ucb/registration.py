"""Make the plugins known to Pyomo without importing the library behind them."""

import importlib
from typing import Any

from pyomo.core.base.transformation import TransformationFactory
from pyomo.opt import SolverFactory

from pyomo_ucb.launch import import_scipy_alone

_TRANSFORMATIONS = {
    "ucb.saa": "SAA",
    "ucb.smoothed": "Smoothed",
    "ucb.apub": "APUB",
    "ucb.tro": "TRO",
    "ucb.robust_saa": "RobustSAA",
    "ucb.scenario": "ScenarioApproach",
}


class _Placeholder:
    """Stands for a plugin in Pyomo's registry. Its first use imports `plugins/`, which registers the real classes."""

    def __init__(self, factory: Any, name: str) -> None:
        self._factory, self._name = factory, name

    def __call__(self, **keywords: Any) -> Any:
        return self._plugin()(**keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plugin(), name)

    def _plugin(self) -> Any:
        import_scipy_alone()
        importlib.import_module("pyomo_ucb.plugins")
        return self._factory.get_class(self._name)


def register_plugins() -> None:
    _register(SolverFactory, "ucb", "Solve an annotated model under one of pyomo_ucb's formulations.")
    for name, formulation in _TRANSFORMATIONS.items():
        _register(TransformationFactory, name, f"Reformulate an annotated model as {formulation}.")


def _register(factory: Any, name: str, doc: str) -> None:
    if name not in factory:
        factory.register(name, doc=doc)(_Placeholder(factory, name))
