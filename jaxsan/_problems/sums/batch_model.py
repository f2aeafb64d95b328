"""The local model of a batch of sums under an eager `vmap`, where the engine runs in Python.

XLA compiles only the three passes of `TracedModel`, each for a fixed number of members. So members
that have ended take no part in a pass, and data that they share meets them all in one product.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxsan._data.loans import aligned
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import Times
from jaxsan._jax import programs, stacked
from jaxsan._jax.control import LOCKSTEP, Array
from jaxsan._jax.stacked import Stacked
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._problems.sums.sum_model import SumModel
from jaxsan._problems.sums.traced_model import TracedModel

# One call takes as many members as have so many rows in all, within these limits.
_ROWS_OF_CALL, _FEWEST_MEMBERS, _MOST_MEMBERS = 2**16, 8, 128


class BatchModel(SumModel):
    """Of a `FiniteSum` whose arrays are NumPy's, and `Stacked` where the members differ."""

    def __init__(self, problem: FiniteSum, layout: Layout) -> None:
        super().__init__(LOCKSTEP, problem, layout)
        self._problem = jax.tree.map(
            lambda x: x if isinstance(x, Stacked) else jax.device_put(x, may_alias=True), problem
        )
        most = min(max(_ROWS_OF_CALL // self.num_rows, _FEWEST_MEMBERS), _MOST_MEMBERS)
        count = len(stacked.members())
        self._width = -(-count // -(-count // most))

    def prepare(self, needs_many: bool) -> None:
        w = _own(np.zeros(self.num_params, self.dtype))
        self._program(_evaluate, w, None), self._program(_multiply, w, w, None)

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        return Point(*self._call(_evaluate, _own(params), _common(rows)))

    def hessian_at(self, params: Array, rows: Rows | None) -> Times:
        return lambda v: self._call(_multiply, _own(params), _own(v), _common(rows))

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        table = vectors(np.arange(most, dtype=np.int32))
        # Those of a sketch may be shared at first, but not for long enough to earn a program.
        table = table if most == self.num_params else _own(table)
        return self._call(_multiply_many, _own(params), table, _largest(count), _common(rows))[0]

    def _program(self, compute: Callable[..., Any], *arguments: Any) -> Future[Any]:
        leaves, structure = jax.tree.flatten((self._problem, *arguments))
        axes = tuple(0 if isinstance(x, Stacked) else None for x in leaves)
        shapes = (
            jax.ShapeDtypeStruct((self._width, *x.shape), x.dtype) if isinstance(x, Stacked) else x
            for x in leaves
        )
        return programs.compiled(_run, (compute, self._layout, structure, axes), *shapes)

    def _call(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        program, count = self._program(compute, *arguments).result(), len(stacked.members())
        leaves = jax.tree.leaves((self._problem, *arguments))
        places = [x.places() if isinstance(x, Stacked) else None for x in leaves]

        def from_member(first: int) -> list[np.ndarray]:
            chosen = np.minimum(first + np.arange(self._width), count - 1)
            found = program(*map(functools.partial(_gathered, chosen), leaves, places))
            return [np.asarray(x)[: count - first] for x in found]

        parts = programs.each(from_member, range(0, count, self._width))
        return tuple(Stacked(np.concatenate(x)) for x in zip(*parts, strict=True))


def _own(x: Array) -> Stacked:
    return x if isinstance(x, Stacked) else Stacked(stacked.spread(x))


def _largest(count: Array) -> Array:
    return stacked.spread(count).max().astype(np.int32)


def _common(rows: Rows | None) -> Rows | None:
    return None if rows is None else rows._replace(count=_largest(rows.count))


def _gathered(chosen: np.ndarray, x: Array, places: np.ndarray | None) -> Array:
    if not isinstance(x, Stacked):
        return x
    copy = aligned((len(chosen), *x.shape), x.dtype)
    return np.take(x.stored, chosen if places is None else places[chosen], 0, copy, "clip")


def _run(options: tuple[Any, ...], *leaves: Array) -> Any:
    compute, layout, structure, axes = options

    def of_member(*own: Array) -> Any:
        problem, *arguments = structure.unflatten(own)
        return compute(TracedModel(problem, layout), *arguments)

    return jax.vmap(of_member, axes)(*leaves)


def _evaluate(model: TracedModel, w: Array, rows: Rows | None) -> tuple[Array, ...]:
    return model.evaluate_smooth(w, rows)[:5]


def _multiply(model: TracedModel, w: Array, v: Array, rows: Rows | None) -> tuple[Array, ...]:
    return model.hessian_at(w, rows)(v)


def _multiply_many(
    model: TracedModel, w: Array, table: Array, count: Array, rows: Rows
) -> tuple[Array, ...]:
    return (model.multiply_many(w, lambda numbers: table[numbers], count, rows, len(table)),)
