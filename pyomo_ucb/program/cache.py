"""How the solves of one program share their work."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Whatever was made for one program: evaluators with their bases, cuts, pieces. A copy of it starts empty."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, computed once."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def borrow(self, other: "Cache", *keys: tuple[Any, tuple[Any, ...]]) -> None:
        """Take what these `once_a_program` functions, with these arguments, have made for an equal program."""
        self._made |= {key: other._made[key] for key in keys if key in other._made}

    def clear(self) -> None:
        self._made.clear()


def once_a_program(function: Callable[..., T]) -> Callable[..., T]:
    """Keep the result of `function(program, *arguments)` in that program's cache."""

    @functools.wraps(function)
    def kept(program: Any, *arguments: Hashable) -> T:
        return program.cache.get((kept, arguments), lambda: function(program, *arguments))

    return kept
