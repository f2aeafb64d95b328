"""SANA, SAN with simultaneous projections: Algorithm 2 of the paper."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsan._jax import trees
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.base import Solver
from jaxsan._solvers.paper.san import SAN
from jaxsan._solvers.paper.state import SANState, check_options, move
from jaxsan._solvers.sampling import Sampler
from jaxsan._stored import stored


@stored
class SANA(SAN):
    """Made by `sana`."""

    name = "sana"
    has_averaging_step = False

    def _draw(self, sampler: Sampler, n: int, count: int) -> tuple[jax.Array, Sampler]:
        return sampling.draw(sampler, n, count, self.sampling)

    def _step(self, problem: Problem, state: SANState, index: jax.Array) -> SANState:
        ridge, j = 1 - 1 / problem.num_examples, jnp.maximum(index, 0)
        # One row has no ridge, and Sherman–Morrison would divide by an unpenalised column's zero.
        linear_solver = "cg" if ridge == 0 and self.linear_solver == "auto" else self.linear_solver
        state = state._replace(table=state.table.visit(j))
        alpha = trees.subtract(state.table.pending, state.shift)
        d, outcome = problem.newton_direction(state.params, j, alpha, ridge, linear_solver)
        state = move(state, self.step_size, (d, trees.scale(-1, d)), index >= 0, outcome)
        # The table's mean fell by γ d / n, so this adds that to every α_i, in O(d).
        return state._replace(shift=state.table_mean)

    def _native_obstacle(self, problem: Problem) -> str | None:
        if problem.num_examples == 1:
            return "the kernel needs at least two rows for sana"
        return super()._native_obstacle(problem)


def sana(
    step_size: ArrayLike = 1.0,
    sampling: str = "uniform",
    linear_solver: str = "auto",
    backend: str = "auto",
) -> Solver:
    """SANA, which keeps mean(α) = 0 at every step, and so has no averaging step.

    Each iteration draws a row j and sets

        d = −((1 − 1/n) I + ∇²f_j(w))⁻¹ (∇f_j(w) − α_j),    w ← w + γ d,
        α_j ← α_j − γ (1 − 1/n) d,    α_i ← α_i + γ d / n  for i ≠ j.

    The iterates are the paper's, at O(d) a step for a GLM where the paper counts O(nd). The
    arguments are those of `san`.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> print(jaxsan.solve(problem, jaxsan.sana()).status)
        converged
    """
    return SANA(*check_options(step_size, sampling, linear_solver), backend=backend)
