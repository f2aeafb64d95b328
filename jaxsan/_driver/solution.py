"""What `solve` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._jax.trees import PyTree
from jaxsan._solvers.base import State
from jaxsan._stored import stored


@stored
class History(NamedTuple):
    """Entry k is measured after k epochs. Entries after the last epoch are NaN.

    Each array has `max_epochs + 1` entries, but at most 100,001.

    Attributes:
        value: f(w).
        grad_norm: ‖∇f(w)‖.
    """

    value: jax.Array
    grad_norm: jax.Array


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of `solve`: a pytree, so `jit` and `vmap` can return it.

    Attributes:
        params: The last iterate at which the objective and its gradient were finite.
        value: f(params).
        grad_norm: ‖∇f(params)‖.
        tol: The tolerance that applied.
        epochs: The epochs that this call made. What one costs depends on the solver and problem.
        passes: The rows that this call read, over n: for steps, gradients, Hessian products and
            searches. For the other solvers than `adaptive_san`, it leaves out inner iterations and
            the default stop. On a `glm` a Hessian counts as one pass, and the stop's checks as
            none. A solution that an earlier version saved has none.
        history: The value and the gradient norm after each epoch.
        state: The solver's state: `solve(problem, solver, state=state)` resumes from it.
        status_code: `status` as an int32.
        backend: The path that ran the epochs: `"native"` or `"xla"`.
        runaway: After an eager run that found no minimum, the columns whose coefficients grow
            without bound, if it could tell. Of a `finite_sum`, the parameters that do so or in
            which f is flat, in the order of `jax.flatten_util.ravel_pytree`.
    """

    params: PyTree
    value: jax.Array
    grad_norm: jax.Array
    tol: jax.Array
    epochs: jax.Array
    history: History
    state: State = dataclasses.field(repr=False)
    status_code: jax.Array
    backend: str = dataclasses.field(metadata={"static": True})
    runaway: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    passes: jax.Array | None = None

    @property
    def converged(self) -> jax.Array:
        """Whether a minimum was found, with `grad_norm <= tol`."""
        return self.status_code == int(Status.CONVERGED)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of codes when traced or batched. Both compare with `Status`."""
        code = self.status_code
        return code if checks.is_traced(code) or np.ndim(code) else Status(int(code))
