"""The private parts of Pyomo's solver interfaces, through which a solver is stopped and its answer checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.tempfiles import TempfileManager
from pyomo.opt import OptSolver

_Wrapper = Callable[..., Any]


def held_model(interface: Any) -> Any:
    """The model inside a solver that is a library; else None."""
    return getattr(interface, "_solver_model", None)


def held_constraint(interface: Any, constraint: Any) -> Any:
    """What a persistent solver calls this constraint."""
    return interface._pyomo_con_to_solver_con_map[constraint]


def log_of(interface: Any) -> str:
    """What a solver that is a program printed in its last solve."""
    return getattr(interface, "_log", None) or ""


def command_of(interface: Any) -> list[str]:
    """The words with which a solver's program was last started."""
    return [str(word) for word in getattr(getattr(interface, "_command", None), "cmd", None) or ()]


@contextmanager
def start_intercepted(interface: Any, launch: _Wrapper, create: _Wrapper, fill: _Wrapper) -> Iterator[None]:
    """Pass this one interface's last step before its solve through a wrapper, as `wrapper(method, ...)`.

    `launch` is for a solver that is a program, `create` for a library whose model the interface does not keep, and
    `fill` for one whose empty model it makes during the solve.
    """
    steps = {"create_command_line": launch, "_create_solver_model": create, "add_block": fill}
    name = next((name for name in steps if hasattr(interface, name)), None)
    if name is None:
        yield
        return
    method = getattr(interface, name)
    setattr(interface, name, lambda *arguments: steps[name](method, *arguments))
    try:
        yield
    finally:
        delattr(interface, name)


@contextmanager
def no_files_left() -> Iterator[None]:
    """Pyomo deletes its files only after a solve that ends well."""
    depth = len(TempfileManager._context_stack)
    try:
        yield
    except BaseException:
        while len(TempfileManager._context_stack) > depth:
            TempfileManager.pop()
        raise


def parsed_options(text: str) -> dict[str, Any]:
    """Options written as "gap=1e-4 method=lshaped"."""
    return OptSolver._options_string_to_dict(text)


def key_by_name(results: Any, solution: Any) -> None:
    """Say that these results, and this solution in them, name their variables without a map of symbols."""
    vars(results).update(_smap=None, _smap_id=None)
    solution._cuid = False
