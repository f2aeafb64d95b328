"""The paper's SAN as an optax gradient transformation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.status import Status, code, flag
from jaxsan._jax import programs, trees
from jaxsan._jax.batching import select
from jaxsan._jax.placement import with_standard_arithmetic
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.newton import LINEAR_SOLVERS, solve_damped
from jaxsan._solvers import table
from jaxsan._solvers.minibatches.chain import Watch
from jaxsan._stored import UNSET, stored
from jaxsan.optax import _call

# How many times the usual size of f_j counts as blown up. Rows that are a little too long make a
# run overshoot for a while and then settle.
_BLOW_UP = 20


@stored
class SANOptState(NamedTuple):
    """The state of `jaxsan.optax.san`. It stores α_i as table_i − shift.

    Attributes:
        table: One entry per index, shaped like the parameters, in at least float32.
        table_mean: The mean of the entries.
        shift: What is subtracted from every entry to give α_i.
        since_averaging: The steps taken since the last averaging.
        skipped: How many steps failed, and so changed nothing.
        status: `Status.RUNNING`, or the first fault, as an int32: why a step failed, that the run
            is blowing up, or that the rest of the chain keeps it from the minimum.
        largest_grad, watch: What that last test compares with. They are not public.
    """

    table: table.Table
    table_mean: PyTree
    shift: PyTree
    since_averaging: jax.Array
    skipped: jax.Array
    status: jax.Array
    largest_grad: jax.Array = UNSET
    watch: Watch = UNSET


def san(
    num_examples: int, step_size: ArrayLike = 1.0, linear_solver: str = "auto"
) -> optax.GradientTransformationExtraArgs:
    """The Stochastic Average Newton method, for minimising (1/n) Σ f_j(w) in an optax loop.

    Call `update(grads, state, params, index=j, value_fn=f, **extra)`, where `grads` is ∇f_j(w)
    and `f(params, ...)` is f_j(w), penalty included. `f` gets those keywords among `index` and
    `extra` that its signature names, or all of them if it has `**kwargs`. Then

        d = −(I + ∇²f_j(w))⁻¹ (∇f_j(w) − α_j),    α_j ← α_j − γ d,

    and the update is γ d. It carries its sign: add it with `optax.apply_updates`. Every n-th
    step also averages, α_i ← α_i − γ·mean(α) for all i.

    A step that fails gives a zero update, and sets `status` and `skipped` in the state. A run
    that is blowing up, as on unscaled columns, sets `status` to `DIVERGED` and keeps stepping.
    So does a chain that flips the updates. One that discards them gives `LOST_UPDATES`, and one
    that changes `grads`, as `MultiSteps` does, gives `WRONG_GRADIENT`. Outside `jit`, the first
    fault also warns.

    Args:
        num_examples: n, the number of indices. An index stands for one example or one fixed
            mini-batch. The state holds n copies of the parameters.
        step_size: The relaxation γ, in [0, 2). Zero is for the ends of a schedule.
        linear_solver: `"hessian"` or `"cg"`. `"auto"` chooses by the number of parameters.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsan, optax
        >>> points = jnp.array([0.0, 1.0, 5.0])
        >>> def loss(w, index):
        ...     return 0.5 * (w - points[index]) ** 2
        >>> optimizer = jaxsan.optax.san(num_examples=3)
        >>> @jax.jit
        ... def step(w, state, j):
        ...     grads = jax.grad(loss)(w, j)
        ...     updates, state = optimizer.update(grads, state, w, index=j, value_fn=loss)
        ...     return optax.apply_updates(w, updates), state
        >>> w = jnp.zeros(())
        >>> state = optimizer.init(w)
        >>> for j in [0, 1, 2] * 30:
        ...     w, state = step(w, state, j)
        >>> print(f"{w:.3f}")
        2.000
    """
    n = _call.check_num_examples(num_examples)
    needs = "the relaxation γ must be in [0, 2)"
    step_size = checks.scalar("step_size", step_size, lambda x: (x >= 0) & (x < 2), needs)
    checks.option("linear_solver", linear_solver, LINEAR_SOLVERS)

    def init(params: PyTree) -> SANOptState:
        if _call.is_placeholder(params):
            zero: Any = jnp.zeros((), jnp.int32)
            return SANOptState(table.Table(params, zero, params), params, params, *[zero] * 5)
        return _initial_state(_call.known_count(n), _call.widened(_call.check_params(params)))

    @with_standard_arithmetic
    def update(
        updates: PyTree, state: SANOptState, params: PyTree | None = None, **extra_args: Any
    ) -> tuple[PyTree, SANOptState]:
        _call.check_kind("san", state, SANOptState)
        fun, params, index = _call.checked(
            "san", updates, params, extra_args, state.table.num_rows, needs_index=True
        )
        assert index is not None
        _call.check_made_for(state.shift, params, state.table.num_rows, n)
        point = _call.widened(params)
        # Leaves of several precisions share one Newton system, which is solved in the widest.
        with jax.numpy_dtype_promotion("standard"):
            own = jax.value_and_grad(fun)(point)
            step, new = _step(fun, updates, own, state, point, index, step_size, linear_solver)
            eps, grads = float(trees.precision(params).eps), _call.cast_like(updates, point)
            seen = jax.lax.stop_gradient((grads, own[1], point, step))
            status, largest, watch = _watched(new.status, new.largest_grad, new.watch, *seen, eps)
            new = new._replace(status=status, largest_grad=largest, watch=watch)
        _call.warn_of_change(state.status, new.status)
        return _call.cast_like(step, params), new

    return optax.GradientTransformationExtraArgs(init, update)


def _initial_state(n: int, params: PyTree) -> SANOptState:
    table.check_fits(jax.lax.stop_gradient(jax.tree.leaves(params)[0]), n, params)
    layout = Layout.of(params)
    # No two fields share an array: a buffer cannot be donated twice.
    return SANOptState(
        table=table.zeros(n, params),
        table_mean=trees.zeros_like(params),
        shift=trees.zeros_like(params),
        since_averaging=jnp.zeros((), jnp.int32),
        skipped=jnp.zeros((), jnp.int32),
        status=code(Status.RUNNING),
        largest_grad=jnp.zeros((), layout.dtype),
        watch=Watch.start(jnp, layout),
    )


def _step(
    fun: Callable[[PyTree], jax.Array],
    grads: PyTree,
    own: tuple[jax.Array, PyTree],
    state: SANOptState,
    params: PyTree,
    index: jax.Array,
    step_size: ArrayLike,
    linear_solver: str,
) -> tuple[PyTree, SANOptState]:
    """A row step, followed by the averaging step if it is the n-th.

    `own` is the value of `fun` and its gradient, which only the alarm reads.
    """
    n = state.table.num_rows
    valid = (index >= 0) & (index < n) & jnp.isfinite(step_size)
    entries = state.table.visit(jnp.clip(index, 0, n - 1))
    alpha = trees.subtract(entries.pending, state.shift)
    residual = trees.subtract(alpha, _call.cast_like(grads, params))
    direction, solved = solve_damped(fun, params, residual, 1.0, linear_solver)

    outcome = flag(code(Status.RUNNING), ~valid, Status.INVALID_INPUT)
    outcome = flag(outcome, solved != Status.RUNNING, solved)
    outcome = flag(outcome, ~trees.all_finite(direction), Status.DIVERGED)
    taken = outcome == Status.RUNNING
    step = select(taken, trees.scale(step_size, direction), trees.zeros_like(direction))
    # Each step was subtracted from one entry, so the table's sum leads back to the start.
    start = trees.add_scaled(params, n, state.table_mean)
    # (I + ∇²f_j) step = γ residual gives the curvature along the step with no further product.
    stiffness = step_size * trees.vdot(step, residual)
    blown = _is_blowing_up(fun, *jax.lax.stop_gradient((params, own, start, step, stiffness)))
    outcome = flag(outcome, blown, Status.DIVERGED)
    entries, mean = entries.add_to_pending(state.table_mean, -1, step)

    # The paper averages at random, once in n row steps on average. A count needs no key.
    steps = state.since_averaging + taken.astype(jnp.int32)
    averaged = trees.add_scaled(state.shift, step_size, trees.subtract(mean, state.shift))
    return step, state._replace(
        table=entries,
        table_mean=mean,
        shift=select(steps == n, averaged, state.shift),
        since_averaging=steps % n,
        skipped=jnp.where(taken, state.skipped, optax.safe_increment(state.skipped)),
        status=flag(state.status, outcome != Status.RUNNING, outcome),
    )


@functools.partial(programs.jit, static_argnames="eps")
def _watched(
    status: jax.Array,
    largest_grad: jax.Array,
    watch: Watch,
    given: PyTree,
    own: PyTree,
    params: PyTree,
    step: PyTree,
    eps: float,
) -> tuple[jax.Array, jax.Array, Watch]:
    """Every α_j must follow its own gradient and the whole step, so no leaf can be frozen."""
    layout = Layout.of(params)
    w, update = layout.flat(jnp, params), layout.flat(jnp, step)
    gradients = watch.compare_gradients(given, own, params, largest_grad, eps, may_freeze=False)
    updates = watch.compare_updates(w, eps)
    updates = updates._replace(is_lost=updates.is_lost | updates.is_held.any())
    watch = watch.following(w, update, gradients, updates, ~gradients.agree)
    return watch.flagged(status), gradients.largest_grad, watch


@jax.debug_nans(False)  # The probes may leave the domain of f_j. A NaN there raises no alarm.
def _is_blowing_up(
    fun: Callable[[PyTree], jax.Array],
    params: PyTree,
    own: tuple[jax.Array, PyTree],
    start: PyTree,
    step: PyTree,
    stiffness: jax.Array,
) -> jax.Array:
    """Whether the step overshoots by far, from a point that is already far worse than the start.

    The state has no room for a history, so one step must show it. A large f_j alone does not: the
    start may be far, or the row an outlier. `stiffness` is stepᵀ(I + ∇²f_j) step.
    """

    def along_step(point: PyTree) -> tuple[jax.Array, jax.Array]:
        value, grad = jax.value_and_grad(fun)(point)  # A `custom_vjp` has no forward mode.
        return value, trees.vdot(grad, step)

    value, slope = own[0], trees.vdot(own[1], step)
    next_value, next_slope = along_step(trees.add_scaled(params, 1, step))
    # What Newton's quadratic model of f_j missed, beyond rounding.
    excess = next_value - value - slope - (stiffness - trees.vdot(step, step)) / 2
    excess -= 4 * jnp.finfo(value.dtype).eps * abs(value)

    def is_far_worse() -> jax.Array:
        (at_zero, _), (_, curvature) = jax.jvp(along_step, (trees.zeros_like(params),), (step,))
        # f_j(0) may vanish by chance. The height over which f_j bends to these slopes does not.
        steepest = jnp.maximum(abs(slope), abs(next_slope))
        newton_fall = steepest * (steepest / abs(curvature))
        # A row that zero already fits, such as a target of 0, says little about the others' size.
        usual = jnp.where(
            abs(at_zero) < newton_fall / 100, 1000 * newton_fall, abs(at_zero) + newton_fall
        )
        at_start = fun(start)
        is_huge = jnp.minimum(excess, value - at_zero) > _BLOW_UP * usual
        return is_huge & (value - at_start > abs(at_start))

    overshoots = excess > stiffness / 2  # More than all that the model promised to gain.
    if checks.is_traced(overshoots):
        return jax.lax.cond(overshoots, is_far_worse, lambda: jnp.zeros((), bool))
    return is_far_worse() if overshoots else overshoots  # An eager cond compiles at every call.
