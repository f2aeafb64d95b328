"""What SAG and SVRG share: a step size that defaults to 1/L_max."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers.base import S
from jaxsan._solvers.baselines.incremental import IncrementalSolver


class FirstOrderSolver(IncrementalSolver[S]):
    """A method whose state has `default_step`, because finding L_max takes a pass."""

    step_size: jax.Array | float | None

    def _default_step(self, problem: Problem, params: PyTree) -> jax.Array:
        """1/L_max, or 0 where there is no L_max and the step size is given."""
        if part := problem.unbounded_part():
            if self.step_size is None:
                raise ValueError(
                    f"step_size is None, which means 1/L_max, but {part} has no known bound on "
                    f"its curvature. Pass {self.name}(step_size=...), about 1 over the largest "
                    "curvature of any term."
                )
            return jnp.zeros((), trees.dtype(params))
        l_max = problem.max_curvature()
        return 1 / jnp.where(l_max == 0, 1, l_max)

    def _step_size(self, state: Any) -> jax.Array | float:
        return state.default_step if self.step_size is None else self.step_size

    def _resume(self, problem: Problem, state: S) -> S:
        return state._replace(default_step=self._default_step(problem, state.params))

    def _native_obstacle(self, problem: Problem) -> str | None:
        return problem.native_obstacle(self.name)


def check_step_size(step_size: ArrayLike | None) -> jax.Array | float | None:
    return None if step_size is None else checks.positive("step_size", step_size)
