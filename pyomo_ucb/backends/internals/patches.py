"""The changes to the process that no library offers a way around.

Each is in place only while a call needs it, and acts only on the thread that made that call. `sys.stdout`, the
logging levels and the recursion limit are never touched.
"""

import builtins
import contextlib
import functools
import gc
import io
import logging
import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tee import capture_output
from pyomo.common.timing import TicTocTimer

_lock = threading.RLock()
_users: dict[Hashable, int] = {}  # by change: the calls that need it now
_made: dict[Hashable, tuple[Any, ExitStack]] = {}  # what the change yielded, and what undoes it
_set_up = threading.RLock()
_thread = threading.local()


@contextmanager
def _shared(key: Hashable, change: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
    """The first call to need a change makes it, and the last undoes it, in whatever order their threads end."""
    with _lock:
        if key not in _users:
            undo = ExitStack()
            _made[key] = undo.enter_context(change()), undo
        _users[key] = _users.get(key, 0) + 1
    try:
        yield _made[key][0]
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _made.pop(key)[1].close()


def _wrappers(key: Hashable) -> list[Callable[..., Any]]:
    """This thread's."""
    return vars(_thread).setdefault("wrappers", {}).setdefault(key, [])


@contextmanager
def _dispatching(owner: Any, name: str) -> Iterator[None]:
    original = getattr(owner, name)

    @functools.wraps(original, updated=())
    def dispatch(*arguments: Any, **keywords: Any) -> Any:
        function = original
        for wrapper in _wrappers((owner, name)):
            function = functools.partial(wrapper, function)
        return function(*arguments, **keywords)

    setattr(owner, name, dispatch)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def _wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Within it, this thread's calls of `owner.name` go to `wrapper(original, ...)`. Other threads' do not."""
    wrappers = _wrappers((owner, name))
    with _shared((owner, name), lambda: _dispatching(owner, name)):
        wrappers.append(wrapper)
        try:
            yield
        finally:
            wrappers.pop()


def params_intercepted(construct: Callable[[Any, Any, Callable[[Any], None]], None]) -> AbstractContextManager[None]:
    """Have `construct(param, data, proceed)` construct each Param of a block. It must call `proceed(data)`.

    A Param that a user's file or a Block's rule declares cannot be reached before its first use in any other way.
    """

    def wrapper(original: Callable[..., None], param: Any, data: Any = None) -> None:
        if param.is_constructed() or param.parent_block() is None:
            original(param, data)
        else:
            construct(param, data, functools.partial(original, param))

    return _wrapped(pyo.Param, "construct", wrapper)


def imports_intercepted(wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Send import statements to `wrapper(original, ...)`, which can supply a module without registering it."""
    return _wrapped(builtins, "__import__", wrapper)


def timers_silenced() -> AbstractContextManager[None]:
    """mpi-sppy prints its banner and its progress through a Pyomo timer, and has no option against that."""
    return _wrapped(TicTocTimer, "toc", lambda *_, **__: 0.0)


def cplex_signals_left_alone() -> AbstractContextManager[None]:
    """CPLEX installs its own handler of Ctrl-C for each solve, which would keep the signal from the run."""
    import cplex

    return _wrapped(cplex._internal._procedural, "SigIntHandler", lambda _: contextlib.nullcontext())


def setting_up_a_solver() -> AbstractContextManager[Any]:
    """Pyomo captures the output for a moment, to hide a licence's banner. Two captures at once would not unwind."""
    return _set_up


class Captures:
    """Pyomo hides a solver's log by capturing the whole process's output, even that of other threads.

    A solver that its options have silenced needs no capture, and gets none. Any other has its captures ended by
    `release` if it is abandoned.
    """

    def __init__(self, is_needed: bool) -> None:
        self._is_needed, self._begun = is_needed, list[Any]()

    def controlled(self) -> AbstractContextManager[None]:
        """To be entered in the solver's thread."""
        return _wrapped(capture_output, "__enter__", self._begin)

    def _begin(self, original: Callable[[Any], Any], capture: Any) -> Any:
        with _lock:
            if not self._is_needed:
                return io.StringIO()  # to leave a capture that was never entered does nothing
            self._begun.append(capture)
            return original(capture)

    def release(self) -> None:
        with _lock:
            self._is_needed = False
            while self._begun:
                with contextlib.suppress(RuntimeError):  # Pyomo raises it after it has restored the streams
                    self._begun.pop().reset()


@contextmanager
def logs_silenced() -> Iterator[None]:
    """Drop what this thread logs, up to errors. Pyomo logs each fault before it raises it."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread or record.levelno > logging.ERROR

    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    handlers = {each for logger in loggers for each in getattr(logger, "handlers", ())}
    handlers.update(filter(None, [logging.lastResort]))
    with _lock:  # each gets a new list, since another thread may be going through the old one
        for handler in handlers:
            handler.filters = [*handler.filters, passes]
    try:
        yield
    finally:
        with _lock:
            for handler in handlers:
                handler.filters = [each for each in handler.filters if each is not passes]


class _WhereSilenced(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return getattr(_thread, "silences", 0) > 0


class _AnyWarningOfASilencedThread(Warning, metaclass=_WhereSilenced):
    pass


@contextmanager
def warnings_silenced() -> Iterator[None]:
    """Ignore this thread's warnings. `warnings.catch_warnings` would ignore every thread's, and may never end."""
    ignoring = ("ignore", None, _AnyWarningOfASilencedThread, None, 0)
    with _lock:
        filters: Any = warnings.filters
        filters.insert(0, ignoring)
    _thread.silences = getattr(_thread, "silences", 0) + 1
    try:
        yield
    finally:
        _thread.silences -= 1
        with _lock, contextlib.suppress(ValueError):  # the filters have been reset
            filters.remove(ignoring)


def importable(folder: Path) -> AbstractContextManager[None]:
    """Let a user's file import its neighbours. Other threads see the folder too, after all of their own."""

    @contextmanager
    def appended() -> Iterator[None]:
        is_new = str(folder) not in sys.path
        sys.path.extend([str(folder)] * is_new)
        try:
            yield
        finally:
            if is_new and str(folder) in sys.path:
                sys.path.remove(str(folder))

    return _shared(folder, appended)


def collector_paused() -> AbstractContextManager[bool]:
    """Pause the garbage collector for all threads, as Pyomo does while it builds a model. Yields whether it was on."""

    @contextmanager
    def paused() -> Iterator[bool]:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield was_enabled
        finally:
            if was_enabled:
                gc.enable()

    return _shared(gc, paused)
