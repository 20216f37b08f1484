"""A copy of a model in which its rules can be run again without touching anything of the user's.

Pyomo's own copy shares every function with the original, and a function may reach the user's model, lists and
random generators through its closure or its module. So the user's functions, classes and modules are copied too,
and all lead to the copy. Installed libraries are shared.
"""

import builtins
import contextlib
import copy
import functools
import io
import itertools
import os
import random
import site
import sys
import sysconfig
import types
import weakref
from abc import ABCMeta
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import numpy as np
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.pyomoobject import PyomoObject

from pyomo_ucb.inputs.models.rewriting.cloning import cloned, fill_expressions, reserve_expressions

_INSTALLED = tuple({sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()})
_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)
_CACHED = type(functools.cache(len))
# What `deepcopy` shares with the original, though it may lead to the user's objects.
_CODE = (
    types.FunctionType, types.MethodType, types.BuiltinMethodType, types.ModuleType, type, functools.partial, _CACHED,
    weakref.ref,
)  # fmt: skip


class Sandbox:
    """`model` is the copy, and `own(thing)` the counterpart of any other object."""

    def __init__(self, model: Any) -> None:
        self._rewinds: list[Callable[[], None]] = []
        self._copies = cloned(model.model())[1]
        self._copies.pop("__block_scope__", None)  # from now on, other models that a rule uses are copied too
        self._builtins = vars(builtins) | {"print": lambda *_, **__: None, "open": _open, "__import__": self._import}
        self._adopt(list(self._copies.items()))
        self.model = self.own(model)

    def own(self, thing: Any) -> Any:
        """Its copy. An iterator that cannot be copied becomes None, and any other such object is shared."""
        if id(thing) in self._copies:
            return self._copies[id(thing)]
        if _is_code(thing):
            return self._own_code(thing)
        known = len(self._copies)
        try:
            nodes = reserve_expressions(thing, self._copies)
            made = copy.deepcopy(thing, self._copies)
            fill_expressions(nodes, self._copies)
        except Exception:
            while len(self._copies) > known:
                self._copies.popitem()
            return self._piece_by_piece(thing)
        self._adopt(list(itertools.islice(reversed(self._copies.items()), len(self._copies) - known)))
        return self._with_own_code(made) if type(made) is tuple else made

    def rewind(self) -> None:
        """Put each random generator back, so that a rule draws the same numbers in each run."""
        for rewind in self._rewinds:
            rewind()

    def _keep(self, original: Any, made: Any) -> Any:
        self._copies[id(original)] = made
        self._copies.setdefault(id(self._copies), []).append(original)  # as deepcopy does, so that its id stays taken
        return made

    def _piece_by_piece(self, thing: Any) -> Any:
        """For an object with a part that `deepcopy` refuses, such as a lock or a module."""
        if isinstance(thing, dict):
            made = self._keep(thing, copy.copy(thing))
            made.clear()
            made.update((self.own(key), self.own(value)) for key, value in thing.items())
        elif type(thing) is list:
            made = self._keep(thing, [])
            made.extend(map(self.own, thing))
        elif type(thing) is tuple:
            made = tuple(map(self.own, thing))
        elif isinstance(thing, io.IOBase) and not thing.closed and thing.writable():
            made = io.StringIO() if isinstance(thing, io.TextIOBase) else io.BytesIO()
        else:
            try:
                made = self._keep(thing, copy.copy(thing))
            except Exception:  # a generator or a file would be used up; a lock or a database would not
                return None if isinstance(thing, Iterator) else thing
            if made is not thing:
                self._rebind(made, self.own)
        return made

    def _adopt(self, new: Iterable[tuple[Any, Any]]) -> None:
        """Make these fresh copies, each with its original's id, refer to copies of the code that they hold."""
        for key, made in new:
            kind: Any = type(made)
            if _may_hold_code(kind) and key not in (id(made), id(self._copies)) and not isinstance(key, str):
                with contextlib.suppress(Exception):  # an object that refuses to be changed
                    self._adopt_one(made)

    def _adopt_one(self, made: Any) -> None:
        if isinstance(made, _GENERATORS):
            self._rewinds.append(_rewinder(made))
        elif isinstance(made, dict):
            for name in [name for name, each in made.items() if _holds_code(each)]:
                made[name] = self._with_own_code(made[name])
        elif isinstance(made, list) and any(map(_holds_code, made)):
            made[:] = map(self._with_own_code, made)
        if type(made) not in (dict, list):
            self._rebind(made, self._with_own_code)

    def _with_own_code(self, value: Any) -> Any:
        if type(value) is tuple and _holds_code(value):
            return tuple(map(self._with_own_code, value))
        return self.own(value) if _is_code(value) else value

    def _rebind(self, made: Any, replacement: Callable[[Any], Any]) -> None:
        """Replace the attributes of a fresh copy, and its class."""
        fields = getattr(made, "__dict__", {})
        fields.update({name: replacement(value) for name, value in fields.items()})
        if isinstance(made, InitializerBase):
            made.__setstate__([replacement(value) for value in made.__getstate__()])
        if _is_users_class(type(made)):
            with contextlib.suppress(TypeError):
                object.__setattr__(made, "__class__", self.own(type(made)))

    def _own_code(self, code: Any) -> Any:
        if isinstance(code, types.FunctionType):
            return self._own_function(code)
        if isinstance(code, types.ModuleType):
            return self._own_module(code)
        if isinstance(code, type):
            return self._own_class(code) if _is_users_class(code) else code
        if isinstance(code, weakref.ref):  # those between Pyomo's components already lead to copies
            return code if id(code()) not in self._copies else weakref.ref(self.own(code()))
        made: Any
        if isinstance(code, _CACHED):
            made = functools.cache(self.own(code.__wrapped__))
        elif isinstance(code, functools.partial):
            keywords = {name: self.own(value) for name, value in code.keywords.items()}
            made = functools.partial(self.own(code.func), *map(self.own, code.args), **keywords)
        elif isinstance(code, types.MethodType):
            made = types.MethodType(self.own(code.__func__), self.own(code.__self__))
        elif code.__self__ is None or isinstance(code.__self__, types.ModuleType):
            return code
        else:  # a method of a built-in type, such as a list's `append`
            made = getattr(self.own(code.__self__), code.__name__, None)
        return self._made(code, made)

    def _made(self, original: Any, made: Any) -> Any:
        self._keep(made, made)  # it may be met again inside another copy
        return self._keep(original, made)

    def _own_function(self, function: Any) -> Any:
        if not function.__closure__ and not self._is_users(function.__globals__):
            return function
        cells = function.__closure__ or ()
        new = [cell for cell in cells if id(cell) not in self._copies]  # two functions may share a variable
        closure = tuple(self._copies.get(id(cell)) or self._keep(cell, types.CellType()) for cell in cells)
        made = types.FunctionType(function.__code__, self._namespace(function.__globals__), closure=closure)
        self._made(function, made)
        for cell in new:
            with contextlib.suppress(ValueError):  # the variable has been deleted
                self._copies[id(cell)].cell_contents = self.own(cell.cell_contents)
        made.__defaults__ = tuple(map(self.own, function.__defaults__ or ()))
        made.__kwdefaults__ = {name: self.own(value) for name, value in (function.__kwdefaults__ or {}).items()}
        vars(made).update({name: self.own(value) for name, value in vars(function).items()})
        return made

    def _is_users(self, namespace: dict[str, Any]) -> bool:
        """Whether these globals are those of a script, or of an installed module that holds a part of the model."""
        if not _is_installed(namespace):
            return True
        return any(isinstance(each, PyomoObject) and id(each) in self._copies for each in list(namespace.values()))

    def _namespace(self, namespace: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(self._copies.get(id(namespace)), _Namespace):
            if isinstance(namespace, _Namespace) or not self._is_users(namespace):
                return namespace
            self._keep(namespace, _Namespace(namespace, self.own, self._builtins))
        return self._copies[id(namespace)]

    def _own_module(self, module: Any) -> Any:
        namespace = self._namespace(vars(module))
        if namespace is not vars(module):
            return self._made(module, _Module(namespace.__getitem__, namespace.__setitem__))
        if module.__name__.partition(".")[0] not in ("random", "numpy", "scipy"):
            return module

        def member(name: str) -> Any:
            """The library's own, unless it draws from a global generator."""
            if module is np.random and hasattr(np.random.RandomState, name):
                return getattr(self.own(cast(Any, np.random.rand).__self__), name)
            found = getattr(module, name)
            draws = isinstance(getattr(found, "__self__", None), _GENERATORS) or hasattr(found, "random_state")
            return self.own(found) if draws or isinstance(found, types.ModuleType) else found

        return self._made(module, _Module(functools.cache(member), lambda *_: None))

    def _own_class(self, kind: type) -> type:
        bases = tuple(map(self.own, kind.__bases__))
        if id(kind) in self._copies:  # a base class has led back to it
            return self._copies[id(kind)]
        members = {name: each for name, each in vars(kind).items() if name not in ("__dict__", "__weakref__")}
        try:
            made = self._made(kind, type(kind)(kind.__name__, bases, members))
        except Exception:
            return self._keep(kind, kind)
        for name, member in members.items():
            if isinstance(member, staticmethod | classmethod):
                setattr(made, name, type(member)(self.own(member.__func__)))
            elif isinstance(member, property):
                setattr(made, name, property(*map(self.own, (member.fget, member.fset, member.fdel))))
            elif _is_code(member) or not name.startswith(("__", "_abc_")):
                setattr(made, name, self.own(member))
        return made

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        return self.own(builtins.__import__(*arguments, **keywords))


class _Namespace(dict[str, Any]):
    """A module's globals, each copied when it is first used."""

    def __init__(self, original: dict[str, Any], own: Callable[[Any], Any], built_in: dict[str, Any]) -> None:
        super().__init__(__builtins__=built_in)
        self.update((name, original[name]) for name in ("__name__", "__package__", "__spec__") if name in original)
        self._original, self._own = original, own

    def __missing__(self, name: str) -> Any:
        self[name] = self._own(self._original[name])
        return self[name]


class _Module:
    """Stands for a module whose attributes are got and set by these two functions."""

    def __init__(self, get: Callable[[str], Any], put: Callable[[str, Any], None]) -> None:
        vars(self).update(_get=get, _put=put)

    def __getattr__(self, name: str) -> Any:
        try:
            return self._get(name)
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self._put(name, value)


def _open(file: Any, mode: str = "r", *arguments: Any, **keywords: Any) -> Any:
    """What a rule writes is thrown away."""
    if set(mode) & set("wax+"):
        file, mode = os.devnull, mode.replace("x", "w")
    return open(file, mode, *arguments, **keywords)


def _rewinder(generator: Any) -> Callable[[], None]:
    if isinstance(generator, random.Random):
        return functools.partial(generator.setstate, generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return functools.partial(generator.set_state, generator.get_state())
    return functools.partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)


def _is_code(thing: Any) -> bool:
    return issubclass(type(thing), _CODE)


def _holds_code(thing: Any) -> bool:
    return any(map(_holds_code, thing)) if type(thing) is tuple else _is_code(thing)


def _is_installed(namespace: dict[str, Any]) -> bool:
    if namespace.get("__name__") == "__main__":
        return False
    top = str(namespace.get("__name__")).partition(".")[0]
    file = namespace.get("__file__")
    is_library = top in ("pyomo", "pyomo_ucb") or (file is None and top in sys.stdlib_module_names)
    return is_library or str(file).startswith(_INSTALLED)


def _is_users_class(kind: type) -> bool:
    """Whether it is an ordinary class from outside the libraries. Pyomo knows its components by their classes."""
    module = sys.modules.get(kind.__module__)
    is_ordinary = type(kind) in (type, ABCMeta) and "__slots__" not in vars(kind)
    is_users = module is None or not _is_installed(vars(module))
    return is_ordinary and is_users and not issubclass(kind, PyomoObject | BaseException)


@functools.lru_cache(maxsize=1024)
def _may_hold_code(kind: type) -> bool:
    is_container = issubclass(kind, (InitializerBase, dict, list, *_GENERATORS)) or kind.__dictoffset__ != 0
    return is_container and not issubclass(kind, _CODE)
