"""Runs a linear model's own code on every row of a stream, in one read.

Such code takes a few means over the rows, and later ones may depend on the first, which are scales.
So the chunks are told the sample's means, and their own parts are added up for the result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsan._jax.control import HOST
from jaxsan._jax.trees import PyTree
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.streams.parts import LinearPart
from jaxsan._problems.streams.problem import Streamed

T = TypeVar("T")


class _Relay:
    """Stands in for one part of a problem, where that asks what all the parts make of a number."""

    def __init__(self, part: GLM, answers: list[object]) -> None:
        self._part, self._answers, self.asked = part, iter(answers), list[Any]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._part, name)

    def device_mean(self, own: PyTree) -> PyTree:
        self.asked.append(own)
        answer = next(self._answers, own)
        return jax.tree.map(lambda x, y: np.asarray(y, x.dtype)[()], own, answer)

    device_max = device_mean  # It is asked of booleans, whose mean is zero only if all are false.


def on_all_rows(problem: Streamed, compute: Callable[[LinearPart], T]) -> T:
    """`compute` must ask for the same means in the same order, whatever the rows."""

    def run(part: GLM, answers: list[Any]) -> tuple[T, list[Any]]:
        relay: Any = _Relay(part, answers)
        return compute(LinearPart(HOST, relay)), relay.asked

    estimates = run(problem.sample, [])[1]
    return run(problem.sample, problem.mean(lambda part: run(part, estimates)[1]))[0]
