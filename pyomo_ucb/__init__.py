"""Data-driven two-stage stochastic programs in Pyomo, with a statistical bound on what the decision will cost.

The public names are listed in `__init__.pyi`. Each is imported when it is first used (Scientific Python's SPEC 1).
"""

import lazy_loader

from pyomo_ucb.launch import import_scipy_alone
from pyomo_ucb.registration import register_plugins

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ and name != "__version__":
        import_scipy_alone()
    return _load(name)


register_plugins()
