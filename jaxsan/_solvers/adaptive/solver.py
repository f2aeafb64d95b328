"""`adaptive_san`: epochs of row steps from an anchor, each closed by the safeguard.

`glm_epoch`, `newton_epoch` and `lasso_epoch` say how an epoch on a GLM opens, steps and closes.
This file strings them together, for single steps and for whole epochs alike. `sums` runs any other
problem, on the engine.
"""

from collections.abc import Callable
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan import _checks, _trees
from jaxsan._batching import batch_max, if_any, select
from jaxsan._engine.control import TRACED
from jaxsan._node import static
from jaxsan._problems.base import Problem
from jaxsan._problems.glm import GLM
from jaxsan._problems.newton import LINEAR_SOLVERS
from jaxsan._solvers.adaptive import (
    METRICS,
    glm_epoch,
    lasso_epoch,
    metrics,
    newton_epoch,
    safeguard,
    sums,
)
from jaxsan._solvers.adaptive.state import Anchor, Closing, GLMState, Work
from jaxsan._solvers.base import SKIP, Solver
from jaxsan._solvers.sampling import Sampler, seed_of
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored
from jaxsan._trees import PyTree

# A failed step only raises the damping. The run ends when failures keep coming nonetheless.
_FAILURE_LIMIT, _FAILURE_FADING = 6.0, 0.25


class _Epochs(Protocol):
    """What each of those three modules defines."""

    per_row_leaves: Callable[..., Any]
    check_fits: Callable[..., jax.Array]
    start: Callable[..., tuple[Anchor, Work]]
    restart: Callable[..., tuple[Anchor, Work]]
    open_epoch: Callable[..., Work]
    step: Callable[..., Work]
    steps: Callable[..., Work]
    close_epoch: Callable[..., Closing]


@stored
class AdaptiveSAN(Solver[Any]):
    """Made by `adaptive_san`."""

    metric: str = static()
    linear_solver: str = static()

    name = "adaptive_san"
    has_averaging_step = True
    can_shard = can_take_l1 = True

    def _uses_engine(self, problem: Problem) -> bool:
        return not problem.part_shapes().has_margins

    def _engine(self, problem: Problem, params: PyTree) -> sums.Engine:
        return sums.Engine.of(TRACED, problem, params, self.linear_solver)

    def _init_on_host(self, problem: Problem, key: Any, params: PyTree) -> Any:
        return sums.init_on_host(problem, seed_of(key, np), params, self.linear_solver)

    def _epoch_on_host(self, problem: Problem, state: Any) -> Any:
        return sums.epoch_on_host(problem, state, self.linear_solver)

    def _epochs_of(self, problem: Problem) -> _Epochs:
        if problem.has_l1:
            return cast(_Epochs, lasso_epoch)
        is_newton = self.metric == "auto" and newton_epoch.is_cheapest(cast(GLM, problem))
        return cast(_Epochs, newton_epoch if is_newton else glm_epoch)

    def _is_light(self, problem: Problem) -> bool:
        return problem.has_margins and self._epochs_of(problem) is newton_epoch

    def _native_obstacle(self, problem: Problem) -> str | None:
        return problem.native_obstacle()

    def _if_slow(self, problem: Problem) -> str:
        if not problem.has_margins:
            return "A function with kinks, such as ReLU or abs, must be made smooth."
        is_diagonal = metrics.choose(cast(GLM, problem), self.metric) is metrics.Diagonal
        return 'On correlated columns, metric="full" needs fewer epochs.' * (
            is_diagonal and self._epochs_of(problem) is glm_epoch
        )

    def _on_devices(self, problem: Problem, fun: Any, arguments: Any, is_state: bool = True) -> Any:
        """Runs `fun(part, *arguments)`, which gives a state, on each part of `problem`."""
        part = problem.part_shapes()
        work = self._epochs_of(part).per_row_leaves(part, self.metric)
        state: GLMState = GLMState._make(work if f == "work" else False for f in GLMState._fields)
        return problem.on_devices(fun, arguments, (state if is_state else False, False), state)

    def _init(self, problem: Problem, sampler: Sampler, params: PyTree) -> Any:
        if self._uses_engine(problem):
            return self._engine(problem, params).first_state(params, sampler.seed)
        if problem.is_sharded:
            return self._on_devices(problem, self._init, (sampler, params), is_state=False)
        epochs = self._epochs_of(problem)
        sampler = sampler._replace(seed=epochs.check_fits(problem, self.metric, sampler.seed))
        anchor, work = epochs.start(problem, params, sampler.seed, self.metric)
        return _first_state(anchor, work, sampler, code(Status.RUNNING))

    def _resume(self, problem: Problem, state: GLMState) -> GLMState:
        if problem.is_sharded:
            return self._on_devices(problem, lambda p, s, _: self._resume(p, s), (state, ()))
        anchor, work = self._epochs_of(problem).restart(problem, state)
        old, close = state.anchor, jnp.finfo(anchor.value.dtype).eps ** 0.5
        same = jnp.abs(anchor.value - old.value) <= close * jnp.abs(old.value)
        same &= _trees.norm(_trees.subtract(anchor.grad, old.grad)) <= close * _trees.norm(old.grad)
        return select(
            same,
            state._replace(anchor=anchor),
            _first_state(anchor, work, state.sampler, state.status),
        )

    def _passes_in_epoch(self) -> int:
        return 3  # Its steps or its Hessian, the margins of its proposal, and the next gradient.

    def _measure(self, problem: Problem, state: GLMState) -> Any:
        return state.anchor

    def _update(self, problem: Problem, state: Any, index: jax.Array | None) -> Any:
        if self._uses_engine(problem):
            return sums.update(problem, state, index, self.linear_solver)
        n, epochs = problem.num_examples, self._epochs_of(problem)
        taken = jnp.ones((), bool) if index is None else (index != SKIP) & (index < n)
        row = None if index is None else jnp.clip(index, 0, n - 1)
        state = _open(epochs, problem, state, taken)
        work = epochs.step(problem, state, row, taken, self.linear_solver)
        state = state._replace(work=work, position=state.position + taken.astype(jnp.int32))
        closing = state.position == n
        if index is not None:
            closing |= (index == n) & (state.position > 0)
        return _close(epochs, problem, state, closing)

    def _epoch(self, problem: Problem, state: Any, active: jax.Array) -> Any:
        if self._uses_engine(problem):
            return self._engine(problem, state.anchor.params).epoch(state, active)[0]
        if problem.is_sharded:
            return self._on_devices(problem, self._epoch, (state, active))
        n, epochs = problem.num_examples, self._epochs_of(problem)
        state = state._replace(status=epochs.check_fits(problem, self.metric, state.status))

        # One turn, or two if `update` has left the state inside an epoch.
        def turn(carry: tuple[GLMState, jax.Array]) -> tuple[GLMState, jax.Array]:
            state, remaining = carry
            count = jnp.minimum(remaining, n - state.position)
            state = _open(epochs, problem, state, count > 0)
            work = epochs.steps(problem, state, count, self.linear_solver)
            state = state._replace(work=work, position=state.position + count)
            return _close(epochs, problem, state, state.position == n), remaining - count

        remaining = jnp.where(active, n, 0).astype(jnp.int32)
        return lax.while_loop(lambda c: batch_max(c[1] > 0), turn, (state, remaining))[0]


def _first_state(anchor: Anchor, work: Work, sampler: Sampler, status: jax.Array) -> GLMState:
    move, one = _trees.zeros_like(anchor.params), jnp.ones_like(anchor.value)
    return GLMState(anchor, move, one, 0 * one, jnp.int32(0), work, sampler, status)


def _open(epochs: _Epochs, problem: Problem, state: GLMState, stepping: jax.Array) -> GLMState:
    opening = stepping & (state.position == 0)

    def run(work: Work, opening: jax.Array) -> Work:
        return epochs.open_epoch(problem, state._replace(work=work), opening)

    return state._replace(work=if_any(opening, run, state.work))


def _close(epochs: _Epochs, problem: Problem, state: GLMState, closing: jax.Array) -> GLMState:
    def run(state: GLMState, closing: jax.Array) -> GLMState:
        end = epochs.close_epoch(problem, state, closing)
        failed = end.fault != Status.RUNNING
        fault = flag(end.fault, end.outcome.concave, Status.NEGATIVE_CURVATURE)
        is_failure = fault != Status.RUNNING
        recent_failures = jnp.maximum(
            state.recent_failures + jnp.where(is_failure, 1, -_FAILURE_FADING), 0
        )
        # An infinite value is a step too far, and is undone. A NaN is a fault in the function.
        status = flag(state.status, end.outcome.saw_nan, Status.DIVERGED)
        closed = GLMState(
            anchor=end.anchor,
            move=end.move,
            damping=safeguard.adapted(state.damping, end.outcome.coefficients[0] / end.aim, failed),
            recent_failures=recent_failures.astype(state.recent_failures.dtype),
            position=jnp.zeros_like(state.position),
            work=end.work,
            sampler=state.sampler._replace(lap=state.sampler.lap + 1),
            status=flag(status, recent_failures > _FAILURE_LIMIT, fault),
        )
        return select(closing, closed, state)

    return if_any(closing, run, state)


def adaptive_san(
    metric: str = "auto", linear_solver: str = "auto", backend: str = "auto"
) -> Solver:
    """SAN with a metric learned from the data and a safeguard: the default, with nothing to tune.

    For a GLM one slope β_j stands for α_j, and D is a multiple of the inverse Hessian. An epoch
    starts at an anchor w₀ with β = φ'(X w₀), and for each row of a shuffle it sets

        w ← w − D ∇f(w₀),    δ = (φ'(a_j·w) − β_j) / (1 + φ''(a_j·w) · a_jᵀD a_j),
        w ← w − δ D a_j,     β_j ← β_j + δ.

    The safeguard then takes as much of the epoch as lowers f, and adapts the size of D. On XLA the
    same step is taken on blocks of rows. Where forming the Hessian is cheaper than the row steps,
    an epoch is one Newton step on all rows. With an L1 term it is a proximal one, and `metric` is
    not used.

    On a `finite_sum`, an epoch searches along SAN's steps first: those that `update` has made on
    given rows, or with very many rows, those on blocks that open the first epoch. It then learns a
    metric from Hessian-vector products, and takes quasi-Newton steps in it on all rows. The paper's
    theorem does not cover this method.

    An epoch closes after n row steps, or at `update(problem, state, index=n)`.

    Args:
        metric: For a GLM. `"full"` keeps a d × d matrix and a float32 copy of X, and undoes any
            correlation of the columns. `"diagonal"` keeps O(n + d) numbers, undoes their scale and
            centre, and steps in O(entries of the row). `"auto"` chooses by cost, between these
            and a Newton step on all rows.
        linear_solver: For a `finite_sum`: `"hessian"` forms d × d matrices, `"cg"` avoids them,
            and `"auto"` chooses by size and by progress.
        backend: `"native"`, `"xla"`, or `"auto"` for the kernel wherever it can run.

    Examples:
        >>> import numpy as np, jaxsan
        >>> X = np.array([[1e4, 0.001], [2e4, 0.003], [3e4, 0.002], [5e4, 0.001]])
        >>> problem = jaxsan.glm(X, [0, 1, 0, 1], intercept=True)
        >>> print(jaxsan.solve(problem, jaxsan.adaptive_san()).status)
        converged
    """
    return AdaptiveSAN(
        _checks.option("metric", metric, METRICS),
        _checks.option("linear_solver", linear_solver, LINEAR_SOLVERS),
        backend=backend,
    )
