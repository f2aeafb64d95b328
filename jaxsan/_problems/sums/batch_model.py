"""The local model of a batch of sums under an eager `vmap`, where the engine runs in Python.

XLA compiles only the three passes of `TracedModel`, each for a fixed number of members. So members
that have ended take no part in a pass, and data that they share meets them all in one product.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import Times
from jaxsan._jax import stacked
from jaxsan._jax.control import LOCKSTEP, Array
from jaxsan._jax.stacked import Stacked, own
from jaxsan._jax.stacked_programs import StackedPrograms
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._problems.sums.sum_model import SumModel
from jaxsan._problems.sums.traced_model import TracedModel


class BatchModel(SumModel):
    """Of a `FiniteSum` whose arrays are NumPy's, and `Stacked` where the members differ."""

    def __init__(self, problem: FiniteSum, layout: Layout) -> None:
        super().__init__(LOCKSTEP, problem, layout)
        self._problem = jax.tree.map(
            lambda x: x if isinstance(x, Stacked) else jax.device_put(x, may_alias=True), problem
        )
        self._programs = StackedPrograms(self.num_rows)

    def prepare(self, needs_many: bool) -> None:
        w = own(np.zeros(self.num_params, self.dtype))
        self._programs.compiled(_run, (_evaluate, self._layout), self._problem, w, None)
        self._programs.compiled(_run, (_multiply, self._layout), self._problem, w, w, None)

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        return self._call(_evaluate, own(params), _common(rows))

    def hessian_at(self, params: Array, rows: Rows | None) -> Times:
        return lambda v: self._call(_multiply, own(params), own(v), _common(rows))

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        table = vectors(np.arange(most, dtype=np.int32))
        # Those of a sketch may be shared at first, but not for long enough to earn a program.
        table = table if most == self.num_params else own(table)
        return self._call(_multiply_many, own(params), table, _largest(count), _common(rows))

    def _call(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        return self._programs.call(_run, (compute, self._layout), self._problem, *arguments)


def _largest(count: Array) -> Array:
    return stacked.spread(count).max().astype(np.int32)


def _common(rows: Rows | None) -> Rows | None:
    return None if rows is None else rows._replace(count=_largest(rows.count))


def _run(options: tuple[Any, ...], problem: FiniteSum, *arguments: Any) -> Any:
    compute, layout = options
    return compute(TracedModel(problem, layout), *arguments)


def _evaluate(model: TracedModel, w: Array, rows: Rows | None) -> Point:
    return model.evaluate_smooth(w, rows)


def _multiply(model: TracedModel, w: Array, v: Array, rows: Rows | None) -> tuple[Array, ...]:
    return model.hessian_at(w, rows)(v)


def _multiply_many(model: TracedModel, w: Array, table: Array, count: Array, rows: Rows) -> Array:
    return model.multiply_many(w, lambda numbers: table[numbers], count, rows, len(table))
