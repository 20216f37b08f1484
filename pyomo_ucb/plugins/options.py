"""The options that the plugins take, and the annotated model that they are given."""

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue

from pyomo_ucb import checks
from pyomo_ucb.errors import ModelError, OptionError
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem


class _UnknownOption(OptionError, ValueError):
    """A ValueError too, as a ConfigDict raises."""


def declared(name: str, defaults: dict[str, Any], owner: str) -> ConfigDict:
    config = ConfigDict(name)
    for key, default in defaults.items():
        config.declare(key, ConfigValue(default, description=f"As for {owner}."))
    config.declare("data", ConfigValue(None, description="Observations, instead of the annotation's own."))
    return config


def configured(config: ConfigDict, name: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The values themselves: a ConfigValue would call one that is callable, as a Pyomo component is."""
    given = {**dict((keywords.pop("options", None) or {}).items()), **keywords}
    for key in given.keys() - config.keys():
        raise _UnknownOption(f"{name} has no option {key!r}. {checks.suggestion(key, config.keys())}")
    return {**config.value(), **given}


def annotated_problem(model: Any, data: Any) -> AnnotatedProblem:
    problem = getattr(model, "_ucb_problem", model)
    if not isinstance(problem, AnnotatedProblem):
        raise ModelError("The model is not annotated. Call pyomo_ucb.annotate on it first.")
    return problem if data is None else problem.with_data(data)
