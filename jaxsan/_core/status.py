"""Outcomes that are reported as values, because compiled code cannot raise."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._stored import stored


class ConvergenceWarning(UserWarning):
    """A run that was called eagerly ended without reaching its tolerance."""


@stored
class Status(enum.IntEnum):
    """How a run stands. Compiled code holds it as an int32; `Status(code)` decodes it.

    Examples:
        >>> import jaxsan
        >>> jaxsan.Status(0).message
        'The gradient norm reached the tolerance.'
    """

    # The numbers are stored in checkpoints: never change one.
    CONVERGED = 0
    RUNNING = 1
    MAX_EPOCHS = 2
    DIVERGED = 3
    PRECISION_LIMIT = 4
    INVALID_INPUT = 5
    NEGATIVE_CURVATURE = 6
    CG_FAILED = 7
    SEPARABLE = 8
    WRONG_GRADIENT = 9
    UNEVEN_EPOCHS = 10
    RUNAWAY = 11
    FLAT = 12
    STALLED = 13
    LOST_UPDATES = 14
    STOPPED = 15
    NOISELESS = 16

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


NO_MINIMUM = Status.SEPARABLE, Status.RUNAWAY, Status.FLAT
"""The run has come to rest at a point that is none."""

_MESSAGES = {
    Status.CONVERGED: "The gradient norm reached the tolerance.",
    Status.RUNNING: "No step has failed.",
    Status.MAX_EPOCHS: (
        "The budget of epochs was spent before the fit passed its test. Raise max_epochs or resume "
        "from solution.state."
    ),
    Status.DIVERGED: (
        "The run diverged: the objective or its gradient became NaN or infinite, or is "
        "blowing up. With adaptive_san, make your own function return inf, not NaN, outside its "
        "domain: such a step is then undone. With the paper's methods and jaxsan.optax.san, fix "
        "the scaling of the columns, check that the loss is finite everywhere, lower step_size, "
        "or switch to adaptive_san. In optax, nothing after the optimiser may flip its sign."
    ),
    Status.PRECISION_LIMIT: (
        "The gradient is down to rounding error, so the tolerance, or the minimum itself, is out "
        "of reach at this precision. Centre and scale the columns, raise tol, or use float64 data "
        "with jax_enable_x64 on (with it off, JAX rounds float64 input to float32)."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: f or its gradient is not finite at the start, or a traced value is "
        "out of range (NaN or inf in the data or the start, wrong labels, a negative weight, "
        "strength or tol, a step_size, probability or index). Check the start; outside jit and "
        "vmap, the others raise an error that names them."
    ),
    Status.NEGATIVE_CURVATURE: (
        "A Newton system was not positive definite: some f_i has negative curvature, and its step "
        "was skipped. Use a convex loss, or a stronger penalty. With adaptive_san, f may have "
        "no lower bound."
    ),
    Status.CG_FAILED: (
        "Conjugate gradients did not converge on a Newton system, and its step was skipped. "
        'Fix the scaling of the parameters, or pass linear_solver="hessian".'
    ),
    Status.SEPARABLE: (
        "There is no minimum: some parameters with no penalty grow without bound. The classes are "
        "separable, wholly or in part, or a group has no events. Use a penalty with a positive "
        "strength, or drop or merge the columns or classes concerned."
    ),
    Status.WRONG_GRADIENT: (
        "grads is not the gradient of value_fn. adaptive_san then minimises value_fn, and "
        "jaxsan.optax.san may miss the minimum. Give both the same batch, penalty and mean, and "
        "clip after the optimiser. Only adaptive_san works with MultiSteps and optax.freeze."
    ),
    Status.UNEVEN_EPOCHS: (
        "Some index never comes up, so the epoch never ends. num_examples must be the number of "
        "batches. Or leave out index."
    ),
    Status.RUNAWAY: (
        "There is no minimum nearby: f levels out while some parameters grow without bound. If "
        "they stand for probabilities or weights that tend to 0, as in many a mixture or hidden "
        "Markov model, f has its infimum and the fit is usable. For a curve, start nearer to the "
        "answer. If classes do not overlap or a group has no events, use a penalty or a simpler "
        "model."
    ),
    Status.FLAT: (
        "The gradient vanishes, but f is flat in some parameters, or this is a saddle. A sigmoid "
        "may be saturated, a peak may lie outside the data, or two parts may have merged. Start "
        "where the model overlaps the data with unlike parts, or centre and scale the inputs."
    ),
    Status.STALLED: (
        "f cannot be lowered from here, though its gradient is not small. A function with kinks, "
        "such as ReLU or abs, must be made smooth. A gradient that is NaN close by, as that of "
        "0 ** 0.9 is, also bars the way: guard such rows with jnp.where. Or try another start."
    ),
    Status.LOST_UPDATES: (
        "The parameters do not move by their updates: apply them with optax.apply_updates. After "
        "jaxsan.optax.san, nothing may discard a part of them, as optax.freeze does. Use "
        "adaptive_san, or put the frozen parameters under jax.lax.stop_gradient in the loss."
    ),
    Status.STOPPED: "The callback ended the run. To go on, resume from solution.state.",
    Status.NOISELESS: (
        "The fit is usable: what is left of f is negligible beside it, as when the data has no "
        "noise. It has not passed the test of a minimum, since f still falls slowly. To go on, "
        "resume from solution.state with tol=0 and a budget in max_passes."
    ),
}


def code(status: Status) -> jax.Array:
    """The status as compiled code holds it."""
    return jnp.asarray(int(status), jnp.int32)


def codes(*statuses: Status) -> list[np.int32]:
    """The same, as constants that NumPy and JAX both take."""
    return [np.int32(status) for status in statuses]


def flag(current: jax.Array, condition: jax.Array, status: Status | jax.Array) -> jax.Array:
    """Sets `status` where `condition` holds, unless an earlier outcome is already recorded."""
    new = code(status) if isinstance(status, Status) else status
    return jnp.where((current == int(Status.RUNNING)) & condition, new, current)
