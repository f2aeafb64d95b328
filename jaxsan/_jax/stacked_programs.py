"""Calls a function of JAX on `Stacked` arrays, as a small program for a fixed number of members."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxsan._jax import programs, stacked
from jaxsan._jax.memory import aligned
from jaxsan._jax.stacked import Stacked

# One call takes as many members as have so many rows in all, within these limits.
_ROWS_OF_CALL, _FEWEST_MEMBERS, _MOST_MEMBERS = 2**16, 8, 128


class StackedPrograms:
    """For the members now at work, or later for any of them, which each have `num_rows` rows."""

    def __init__(self, num_rows: int) -> None:
        most = min(max(_ROWS_OF_CALL // num_rows, _FEWEST_MEMBERS), _MOST_MEMBERS)
        count = len(stacked.members())
        self._width = -(-count // -(-count // most))

    def compiled(self, fun: Callable[..., Any], options: Hashable, *arguments: Any) -> Future[Any]:
        """As `programs.compiled`. Some of the arguments must be `Stacked`."""
        leaves, structure = jax.tree.flatten(arguments)
        axes = tuple(0 if isinstance(x, Stacked) else None for x in leaves)
        shapes = (
            jax.ShapeDtypeStruct((self._width, *x.shape), x.dtype) if isinstance(x, Stacked) else x
            for x in leaves
        )
        return programs.compiled(_mapped, (fun, options, structure, axes), *shapes)

    def call(self, fun: Callable[..., Any], options: Hashable, *arguments: Any) -> Any:
        """`fun(options, *arguments)` for the members at work."""
        program, count = self.compiled(fun, options, *arguments).result(), len(stacked.members())
        leaves = jax.tree.leaves(arguments)
        places = [x.places() if isinstance(x, Stacked) else None for x in leaves]

        def from_member(first: int) -> Any:
            chosen = np.minimum(first + np.arange(self._width), count - 1)
            found = program(*map(functools.partial(_gathered, chosen), leaves, places))
            return jax.tree.map(lambda x: np.asarray(x)[: count - first], found)

        parts = programs.each(from_member, range(0, count, self._width))
        return jax.tree.map(lambda *x: Stacked(np.concatenate(x)), *parts)


def _gathered(chosen: np.ndarray, x: Any, places: np.ndarray | None) -> Any:
    if not isinstance(x, Stacked):
        return x
    copy = aligned((len(chosen), *x.shape), x.dtype)
    return np.take(x.stored, chosen if places is None else places[chosen], 0, copy, "clip")


def _mapped(given: tuple[Any, ...], *leaves: Any) -> Any:
    fun, options, structure, axes = given
    return jax.vmap(lambda *own: fun(options, *structure.unflatten(own)), axes)(*leaves)
