"""SAN-id: SAN's projection in the identity metric, from the paper's appendix."""

from typing import Any

import jax
from jax.typing import ArrayLike

from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers.base import Solver
from jaxsan._solvers.paper.san import SAN, check_probability
from jaxsan._solvers.paper.state import check_options
from jaxsan._stored import stored


@stored
class SANId(SAN):
    """Made by `san_id`."""

    name = "san_id"

    def _project(self, problem: Problem, params: PyTree, j: jax.Array, alpha: PyTree) -> Any:
        return problem.euclidean_moves(params, j, alpha, self.linear_solver)

    def _native_obstacle(self, problem: Problem) -> str:
        return f"the kernel does not implement {self.name}"


def san_id(
    step_size: ArrayLike = 1.0,
    averaging_probability: jax.Array | float | None = None,
    sampling: str = "uniform",
    linear_solver: str = "auto",
    backend: str = "auto",
) -> Solver:
    """SAN without its variable metric: the paper's ablation, and much slower than `san`.

    It draws and averages as `san` does, but a row step moves to the nearest point in the
    Euclidean norm. With H = ∇²f_j(w):

        u = (I + H²)⁻¹ (α_j − ∇f_j(w)),    w ← w + γ H u,    α_j ← α_j − γ u.

    For a GLM that costs O(d). The arguments are the first five of `san`, and it runs on the XLA
    back end only. Its fixed point is right, but it nearly stalls: across a_j the only curvature is
    the penalty λ, so w moves by λ times that part of the residual.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> solver = jaxsan.san_id()
        >>> state = solver.update(problem, solver.init(problem), index=1)
        >>> print(f"{state.params[1]:.4f} {state.alphas[1, 1]:.4f}")
        0.2000 -0.4000
    """
    options = check_options(step_size, sampling, linear_solver)
    return SANId(*options, check_probability(averaging_probability), backend=backend)
