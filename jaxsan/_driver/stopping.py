"""The stop for the paper's methods and their rivals, whose epochs are not the engine's.

It looks at the full gradient, and never at the size of a step. With no `tol` from the user a small
gradient is not enough, and the engine then examines the point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.status import NO_MINIMUM, Status, flag
from jaxsan._driver.run import Run, Verdict
from jaxsan._engine import inspection, stop
from jaxsan._engine.newton import ROUNDING
from jaxsan._jax import trees
from jaxsan._jax.batching import batch_max, select
from jaxsan._jax.control import TRACED, Array, Control, norm
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model

_DEFAULT_TOL = {64: 1e-6, 32: 1e-5}

# Epochs without a new best gradient norm before rounding is suspected. The estimate of the rounding
# error is on the high side, so only the default in float32, which often needs it, is quick.
_PATIENCE, _PATIENCE_IN_FLOAT32 = 6, 2

# On ill-conditioned data a solver ends above that estimate. After this many epochs without a new
# best, the default allows it a quarter of the digits.
_LONG_PATIENCE = 20

# Examinations in which the decrement fails to halve, before an acceptable point is taken, and
# before rounding is blamed for one that is not.
_SETTLED, _STUCK = 3, 8


class DefaultTol(NamedTuple):
    """Asks for the default test, with another tolerance for the gradient in float64."""

    in_float64: float


class Watch(NamedTuple):
    """What the stop carries from epoch to epoch.

    Attributes:
        judged_epoch: The last one that it has seen.
        best_grad_norm, stalled_epochs: The record, and the epochs that have not improved it.
        is_at_floor: Whether the gradient is rounding error.
        is_due, next_epoch: Whether the run waits for `examine`, and the earliest epoch of the next.
        best_decrement, stalls: The record of the examinations, and how many have not improved it.
    """

    judged_epoch: Array
    best_grad_norm: Array
    stalled_epochs: Array
    is_at_floor: Array
    is_due: Array
    next_epoch: Array
    best_decrement: Array
    stalls: Array


def is_default(tol: object) -> bool:
    return tol is None or isinstance(tol, DefaultTol)


def undecided(control: Control, params: PyTree, tol: Any) -> Verdict:
    xp, layout, size = control.xp, Layout.of(params), None
    if is_default(tol):
        bits = max(32, trees.precision(params).bits)
        tol = tol.in_float64 if tol is not None and bits == 64 else _DEFAULT_TOL[bits]
        start = layout.flat(xp, params)
        # XLA would work out the norm of a constant start while compiling, which takes seconds.
        size = norm(control, lax.optimization_barrier(start) if control is TRACED else start)
    inf, tol = layout.dtype.type(np.inf), xp.asarray(tol, layout.dtype)[()]
    return Verdict(
        params, inf, inf, tol, np.int32(Status.RUNNING), size, xp.zeros(layout.size, bool)
    )


def applied(control: Control, tol: Array, grad_norm: Array, status: Array) -> Array:
    """The tolerance to report. The default gives way to rounding."""
    return control.select(status == Status.CONVERGED, control.xp.maximum(tol, grad_norm), tol)


def first_watch(verdict: Verdict) -> Watch:
    zero, no, inf = np.int32(0), np.False_, verdict.value
    return Watch(zero - 1, inf, zero, no, no, zero, inf, zero)


def can_go_on(run: Run) -> Array:
    return (run.verdict.status == Status.RUNNING) & ~run.watch.is_due


def judge(problem: Problem, run: Run, max_epochs: Array) -> Run:
    """Measures f and ∇f at the run's iterate, and decides on it, unless that has been done."""
    old, watch, epochs, step_status = run.verdict, run.watch, run.epochs, run.state.status
    params, tol, tests_answer = run.state.params, old.tol, old.start_size is not None
    value, grad = problem.evaluate(params)
    # In one pass over both, the norm is NaN if the parameters are not finite.
    grad_norm = trees.norm(trees.add_scaled(grad, 0, params))
    value, grad_norm = value.astype(tol.dtype), grad_norm.astype(tol.dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm)
    improved = grad_norm < 0.9 * watch.best_grad_norm
    stalled = jnp.where(improved, 0, watch.stalled_epochs + 1)

    invalid = (step_status == Status.INVALID_INPUT) | jnp.isnan(tol) | (~finite & (epochs == 0))
    status = flag(old.status, invalid, Status.INVALID_INPUT)
    status = flag(status, step_status != Status.RUNNING, step_status)
    status = flag(status, ~finite, Status.DIVERGED)

    is_quick = tests_answer and trees.precision(params).bits < 64
    suspected = stalled >= (_PATIENCE_IN_FLOAT32 if is_quick else _PATIENCE)
    # With all of `tol`, a slow solver would seem to be at the floor just before it converged.
    beyond = jnp.where(grad_norm > tol, tol / 2, 0)
    is_lenient = tests_answer and stalled >= _LONG_PATIENCE
    at_floor = _is_rounding_error(problem, params, grad, beyond, suspected, is_lenient)
    is_due = ((grad_norm <= tol) | at_floor) & (epochs >= watch.next_epoch) | (epochs >= max_epochs)
    if not tests_answer:
        status = flag(status, grad_norm <= tol, Status.CONVERGED)
        status = flag(status, at_floor, Status.PRECISION_LIMIT)
        status = flag(status, epochs >= max_epochs, Status.MAX_EPOCHS)

    kept = select(finite | (epochs == 0), (params, value, grad_norm), old[:3])
    best = jnp.where(improved, grad_norm, watch.best_grad_norm)
    new = Watch(epochs, best, stalled, at_floor, is_due & (status == Status.RUNNING), *watch[5:])
    is_new = can_go_on(run) & (watch.judged_epoch < epochs)
    verdict, watch = select(is_new, (Verdict(*kept, tol, status, *old[5:]), new), (old, watch))
    history = run.history.at[epochs].set(jnp.stack([value, grad_norm]), mode="drop")
    return run._replace(verdict=verdict, watch=watch, history=history)


def _is_rounding_error(
    problem: Problem,
    params: PyTree,
    grad: PyTree,
    beyond: Array,
    suspected: Array,
    is_lenient: Array,
) -> Array:
    """Whether the gradient is rounding error, but for `beyond`. It costs a pass, if `suspected`."""

    def check() -> jax.Array:
        # Entry by entry: the rounding error of a large column must not excuse a small one.
        eps = float(trees.precision(params).eps)
        unit = ROUNDING * jnp.where(is_lenient, eps**0.75, eps)
        scale = problem.gradient_scale(params)
        excess = jax.tree.map(lambda g, s: jnp.maximum(abs(g) - unit * s, 0), grad, scale)
        return (trees.norm(excess) <= beyond) & jnp.isfinite(trees.norm(scale))

    return suspected & lax.cond(batch_max(suspected), check, lambda: False)


def examine(control: Control, problem: Problem, run: Run, max_epochs: Array) -> Run:
    """Decides by a Newton step, where that is due. It costs several epochs."""
    (params, _, grad_norm, tol, status, size, _), watch = run.verdict, run.watch
    layout, epochs = Layout.of(params), watch.judged_epoch
    model = local_model(control, problem, layout)
    end = inspection.examine(model, layout.flat(control.xp, params), size)
    found, is_met = end.examination, (grad_norm <= tol) | watch.is_at_floor

    improved, is_last = found.decrement < watch.best_decrement / 2, epochs >= max_epochs
    stalls = control.select(improved, np.int32(0), watch.stalls + 1)
    is_taken = found.is_small | (found.is_acceptable & ((stalls >= _SETTLED) | is_last))
    for holds, verdict in [  # The last that holds is the verdict.
        (is_last, Status.MAX_EPOCHS),
        (watch.is_at_floor & (stalls >= _STUCK), Status.PRECISION_LIMIT),
        (is_met & is_taken, Status.CONVERGED),
        *((is_met & (end.status == fault), fault) for fault in NO_MINIMUM),
        (found.has_no_minimum, Status.SEPARABLE),
    ]:
        status = control.select(holds, np.int32(verdict), status)
    tol = applied(control, tol, grad_norm, status)
    best = control.select(improved, found.decrement, watch.best_decrement)
    new = (
        run.verdict._replace(tol=tol, status=status, runaway=found.runaway),
        watch._replace(
            is_due=np.False_,
            next_epoch=epochs + 1 + epochs // 16,
            best_decrement=best,
            stalls=stalls,
        ),
    )
    verdict, watch = control.select(watch.is_due, new, (run.verdict, watch))
    return run._replace(verdict=verdict, watch=watch)


def concluded(problem: Problem, verdict: Verdict) -> Verdict:
    """A user's `tol` pays for no examination, but the fit itself may show that it has run away."""
    if verdict.start_size is not None or not problem.has_margins:
        return verdict
    model = local_model(TRACED, problem, Layout.of(verdict.params))
    status = stop.unless_separated(
        model.control, verdict.status, lambda: model.is_separated_by(verdict.params)
    )
    return verdict._replace(status=status)
