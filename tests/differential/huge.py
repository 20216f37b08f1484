"""The models of `numbers`, each with a first-stage switch whose M is from 1e10 to 1e12."""

import functools

from differential import numbers


class HugeModel(numbers.HardModel):
    SWITCHED_ROWS = (1, 2)
    EXPONENTS = (10, 11, 12)
    HAS_M_IN_SIDES = False  # once such a row is rescaled, its side has lost the digits that the oracle keeps


check = functools.partial(numbers.check, family=HugeModel)
