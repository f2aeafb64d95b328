"""Native or XLA: the inner loops that have two implementations.

A solver chooses once, and hands on a problem that carries the choice. An inner loop is written in
JAX where it is used. `_native/loops.py` holds the kernel's twin of each, and nothing else calls
the kernel.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

BACKENDS = ("auto", "native", "xla")

_TWINS: dict[Any, Any] = {}


def inner_loop(in_jax: F) -> F:
    """Marks a method of a problem, or a function of a `problem`, that the kernel also has."""
    names = list(inspect.signature(in_jax).parameters)
    place = names.index("problem") if "problem" in names else 0

    @functools.wraps(in_jax)
    def run(*arguments: Any) -> Any:
        if arguments[place].backend != "native":
            return in_jax(*arguments)
        importlib.import_module("jaxsan._native.loops")
        return _TWINS[run](*arguments)

    return cast(F, run)


def twin_of(loop: Callable[..., Any]) -> Callable[[F], F]:
    """Marks the kernel's implementation of an `inner_loop`."""
    return lambda native: _TWINS.setdefault(loop, native)
