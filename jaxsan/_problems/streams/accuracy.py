"""A linear model's test of a Newton step, on every row of a stream, in one read.

The test takes a few means over the rows, and later ones depend on the first, which are scales. So
the chunks are told the sample's means, and their own parts are added up for the verdict.
"""

from typing import Any

import numpy as np

from jaxsan._jax.control import HOST, Array
from jaxsan._problems.linear import accuracy
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.streams.problem import Streamed


class _Relay:
    """Stands in for one part of a problem, where that asks what all the parts make of a number."""

    def __init__(self, part: GLM, answers: list[Array]) -> None:
        self._part, self._answers, self.asked = part, iter(answers), list[Array]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._part, name)

    def device_mean(self, x: Array) -> Array:
        self.asked.append(x)
        return np.asarray(next(self._answers, x), x.dtype)[()]

    device_max = device_mean  # It is asked of booleans, whose mean is zero only if all are false.


def of_step(problem: Streamed, w: Array, step: Array, stiffness: Array) -> tuple[Array, Array]:
    """As `accuracy.of_step` is in memory."""

    def test(part: GLM, answers: list[Array]) -> tuple[tuple[Array, Array], list[Array]]:
        rows, shape = Margins(HOST, part), part.params_shape
        rows.problem = relay = _Relay(part, answers)  # type: ignore[assignment]
        return accuracy.of_step(rows, w.reshape(shape), step.reshape(shape), stiffness), relay.asked

    estimates = test(problem.sample, [])[1]
    return test(problem.sample, problem.mean(lambda part: test(part, estimates)[1]))[0]
