"""What `snrvm` returns."""

from typing import Any, NamedTuple

import jax

from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._jax.trees import PyTree
from jaxsan._solvers import sampling
from jaxsan._stored import stored

# `Status.message` speaks of gradients and of the solvers for finite sums.
MESSAGES = {
    Status.CONVERGED: "The norm of F reached the tolerance.",
    Status.MAX_EPOCHS: (
        "The budget of epochs was spent before the norm of F reached the tolerance. Raise "
        "max_epochs or the size of the sketch. If the norm has stopped falling, F may have no "
        "zero nearby, or tol may be below its rounding error."
    ),
    Status.DIVERGED: (
        "F, its derivative or a step became NaN or infinite. Lower step_size, or start nearer to "
        "a zero."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: x or F(x) is not finite at the start, or a traced value is out of "
        "range (step_size, tol, an index, the probabilities or the metric)."
    ),
    Status.NEGATIVE_CURVATURE: (
        "A metric was not positive definite, and its step was skipped. For the distributions of "
        "SAN and SANA, every f_i must be strictly convex: penalise all parameters."
    ),
}


@stored
class SNRVMState(NamedTuple):
    """The state of `snrvm`.

    Attributes:
        x: The iterate.
        sampler: The position in the random stream.
        status: `Status.RUNNING`, or the first failure of a step, as an int32.
    """

    x: PyTree
    sampler: sampling.Sampler
    status: jax.Array


@stored
class Root(NamedTuple):
    """The result of `snrvm(...).solve`.

    Attributes:
        state: The last state.
        residual_norm: ‖F(x)‖.
        epochs: How many epochs ran.
        history: ‖F‖ at the start and after each epoch, padded with NaN to `max_epochs` + 1.
        tol: The tolerance that was used.
        status_code: The status, as an int32.
    """

    state: SNRVMState
    residual_norm: jax.Array
    epochs: jax.Array
    history: jax.Array
    tol: jax.Array
    status_code: jax.Array

    @property
    def x(self) -> PyTree:
        """The last iterate."""
        return self.state.x

    @property
    def converged(self) -> jax.Array:
        """Whether ‖F(x)‖ ≤ tol."""
        return self.status_code == int(Status.CONVERGED)

    @property
    def status(self) -> Any:
        """A `Status`, or its codes if traced or batched."""
        is_one = not checks.is_traced(self.status_code) and self.status_code.ndim == 0
        return Status(int(self.status_code)) if is_one else self.status_code

    @property
    def message(self) -> str:
        """What happened to one run, and what to try."""
        return MESSAGES[Status(int(self.status_code))]
