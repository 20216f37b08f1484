"""What was recorded of observations in which some values had to be imputed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Recorded:
    """N observations of d entries, before imputation.

    Attributes:
        values: the numbers in the table. They are NaN where a value is missing.
        censored: where a number is only a lower bound, as the sales of a period that sold out are for its demand.
        features: by name, a value for each observation, or an N×d array with one for each entry.
        support: the lower and upper ends within which imputed values must lie.
    """

    values: Floats
    censored: Bools
    features: Mapping[str, Any] = field(default_factory=dict)
    support: tuple[Any, Any] = (-np.inf, np.inf)

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values)

    @property
    def imputed(self) -> Bools:
        """Where the true value is not known."""
        return self.missing | self.censored

    def take(self, chosen: Any) -> "Recorded":
        """Only the observations that a slice or an array of indices selects."""
        features = {name: values[chosen] for name, values in self.features.items()}
        return replace(self, values=self.values[chosen], censored=self.censored[chosen], features=features)
