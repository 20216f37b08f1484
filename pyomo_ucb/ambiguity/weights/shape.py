"""The shapes of TRO, and the one method that a reweighting shape has to provide."""

from abc import abstractmethod
from typing import Any

import numpy as np

from pyomo_ucb.ambiguity.base import Form, WeightSet
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.checks import KeywordsChecked, user_code
from pyomo_ucb.errors import OptionError


class AnyShape(metaclass=KeywordsChecked):
    """A set of distributions around the data."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


class Shape(AnyShape):
    """The base of the shapes for `TRO` that only reweight the observations. Subclass it to write your own.

    A subclass needs one method, `worst_case`. It then works with every model and every method.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> import numpy as np
        >>> class TenthOnTheWorst(ucb.Shape):
        ...     def worst_case(self, costs, probabilities):
        ...         return 0.9 * probabilities + 0.1 * np.eye(len(costs))[costs.argmax()]
        >>> ucb.solve(newsvendor(), ucb.TRO(1, TenthOnTheWorst())).status
        'optimal'
    """

    _form: Form = "cuts"

    @abstractmethod
    def worst_case(self, costs: Floats, probabilities: Floats) -> Floats:
        """Find the weights in the set that make the mean cost highest.

        The set must be convex, and must not depend on `costs`.

        Args:
            costs: Each scenario's cost. A maximiser's profits arrive negated.
            probabilities: Each scenario's probability.

        Returns:
            A weight for each scenario. They sum to 1.
        """

    def _bound(self, model: Model, costs: Affine, probabilities: Floats) -> Affine:
        raise OptionError(f"{type(self).__name__} cannot be written as a Pyomo model. Solve it with pyomo_ucb.solve.")


class Around(WeightSet):
    """A shape around given probabilities. What a user's shape returns is checked."""

    def __init__(self, shape: Shape, probabilities: Floats) -> None:
        self._shape, self._total = shape, float(probabilities.sum())
        self._probabilities = probabilities / self._total
        self._probabilities.flags.writeable = False
        self.form = shape._form

    def worst_case(self, costs: Floats) -> Floats:
        name = f"{type(self._shape).__name__}.worst_case"
        with user_code(name):
            returned: Any = self._shape.worst_case(costs.copy(), self._probabilities)
            weights = np.array(returned, dtype=float)
        if weights.shape != costs.shape or not (weights.min() >= -1e-9 and abs(weights.sum() - 1) <= 1e-7):
            raise OptionError(f"{name} must return {len(costs)} weights, none negative, that sum to 1.")
        return self._total * np.maximum(weights, 0.0)

    def bound(self, model: Model, costs: Affine) -> Affine:
        return self._total * self._shape._bound(model, costs, self._probabilities)
