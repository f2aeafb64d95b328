"""`adaptive_san` on a `finite_sum`: the engine's epoch, and SAN's step on a row that is given."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan import _hashing, _placement, _programs, _trees
from jaxsan._batching import if_any, select
from jaxsan._engine import epoch, plan, stop
from jaxsan._engine.control import HOST, TRACED, Array, Control
from jaxsan._engine.model import LocalModel
from jaxsan._engine.scaling import PROBES
from jaxsan._problems.base import Problem
from jaxsan._problems.sums.local_model import local_model
from jaxsan._solvers.adaptive import safeguard, sum_state
from jaxsan._solvers.adaptive.state import share
from jaxsan._solvers.adaptive.sum_state import RowSteps, SumState
from jaxsan._solvers.base import SKIP
from jaxsan._status import Status
from jaxsan._trees import Layout, PyTree


class Engine(NamedTuple):
    """The engine, set up for one problem."""

    model: LocalModel
    plan: plan.Plan
    layout: Layout

    @classmethod
    def of(cls, control: Control, problem: Problem, params: PyTree, linear_solver: str) -> "Engine":
        layout = Layout.of(params)
        model = local_model(control, problem, layout)
        chosen = plan.plan(model, linear_solver)
        model.prepare(needs_many=chosen.is_always_full)
        return cls(model, chosen, layout)

    def first_state(self, params: PyTree, seed: Array) -> SumState:
        control = self.model.control
        anchor = self.model.evaluate(self.layout.flat(control.xp, params), None)
        state = sum_state.unmeasured(control, params, seed)
        return state._replace(anchor=anchor._replace(params=params))

    def epoch(
        self,
        state: SumState,
        is_active: Array,
        goal: stop.Goal | None = None,
        is_measured: Array = np.True_,
        epochs_left: Array = 2,
    ) -> tuple[SumState, epoch.Outcome]:
        """One epoch, which searches along the row steps' proposal first.

        Without a `goal` it takes all its steps. On the host it overwrites the state's secants.
        """
        model, layout, steps = self.model, self.layout, state.row_steps
        control, xp = model.control, model.control.xp
        anchor = state.anchor._replace(params=layout.flat(xp, state.anchor.params))
        proposal = layout.flat(xp, steps.average)
        request = epoch.Request(anchor, is_measured, proposal, epochs_left, is_active)
        goal = stop.Goal(model.dtype.type(0), None) if goal is None else goal
        end, memory = epoch.epoch(
            model, self.plan, goal, state.seed, request, state.record, state.memory
        )
        damping = control.when(
            xp.any(proposal != 0) | steps.has_failed,
            lambda: safeguard.adapted(steps.damping, end.kept, steps.has_failed, xp),
            steps.damping,
        )
        params = layout.tree(end.end.params)
        fresh = sum_state.no_steps(control, params, damping.astype(model.dtype))
        state = state._replace(
            anchor=end.end._replace(params=params),
            row_steps=control.select(end.has_stepped, fresh, steps),
            memory=memory,
            record=end.record,
            status=control.select(state.status == Status.RUNNING, end.failure, state.status),
        )
        return state, end


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """A trial step may overflow, which the search expects, and undoes. Passes are compiled."""
    with (
        _programs.with_the_cores(),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def to_host(state: SumState) -> SumState:
    """A copy, which the engine may write to. Its scalars are NumPy's, which are quicker."""
    fields = (jax.tree.map(lambda x: np.array(x)[()], field) for field in state)
    return SumState(*fields)


def from_host(state: SumState, problem: Problem) -> SumState:
    """Only the parameters become JAX's arrays. Moving the rest would slow a small fit."""
    state = jax.tree.map(np.asarray, state)
    params = jax.device_put(state.anchor.params, _placement.home(problem))
    return state._replace(anchor=state.anchor._replace(params=params))


def epoch_on_host(problem: Problem, state: SumState, linear_solver: str) -> SumState:
    with on_host():
        engine = Engine.of(HOST, problem, state.anchor.params, linear_solver)
        return from_host(engine.epoch(to_host(state), np.True_)[0], problem)


def init_on_host(problem: Problem, seed: Array, params: PyTree, linear_solver: str) -> SumState:
    with on_host():
        engine = Engine.of(HOST, problem, params, linear_solver)
        return from_host(engine.first_state(params, seed), problem)


def update(problem: Problem, state: SumState, index: Array | None, linear_solver: str) -> SumState:
    """A step on row `index`. With no index, the steps are the epoch's own and wait for its end."""
    n, engine = problem.num_examples, Engine.of(TRACED, problem, state.anchor.params, linear_solver)
    position, closes = state.position + 1, np.False_
    if index is not None:
        is_row = (index != SKIP) & (index < n)
        steps = _row_step(engine, problem, state, jnp.clip(index, 0, n - 1), is_row, linear_solver)
        state, position = state._replace(row_steps=steps), state.position + is_row
        closes = (index == n) & (position > 0)
    closes |= position >= n
    state = state._replace(position=jnp.where(closes, 0, position))
    return if_any(closes, lambda state, closes: engine.epoch(state, closes)[0], state)


def _row_step(
    engine: Engine,
    problem: Problem,
    state: SumState,
    index: Array,
    is_due: Array,
    linear_solver: str,
) -> RowSteps:
    """w += d, where (μ I + ∇²f_j(w)) d = α_j − ∇f_j(w) and α_j = ∇f_j(anchor) − ∇f(anchor).

    Learning a metric would cost far more than one row's step, so a multiple of I stands in.
    """
    anchor, old = state.anchor, state.row_steps
    scale = TRACED.when(is_due & (old.scale == 0), lambda: _scale(engine, state), old.scale)
    alpha = _trees.subtract(problem.row_grad(anchor.params, index), engine.layout.tree(anchor.grad))
    ridge = old.damping * scale
    step, status = problem.newton_direction(state.params, index, alpha, ridge, linear_solver)
    has_failed = old.has_failed | (is_due & ((status != Status.RUNNING) | ~_trees.all_finite(step)))
    step = select(is_due & ~has_failed, step, _trees.zeros_like(step))
    weight = share(state.position, problem.num_examples, ridge.dtype)
    total, average = (
        _trees.add_scaled(old.total, 1, step),
        _trees.add_scaled(old.average, weight, step),
    )
    return RowSteps(total, average, scale, old.damping, has_failed)


def _scale(engine: Engine, state: SumState) -> Array:
    """Twice the trace of ∇²f, from random signs. It is proportional to f, as μ must be."""
    model, w = engine.model, engine.layout.flat(jnp, state.anchor.params)
    places = jnp.arange(model.num_params, dtype=np.uint32)
    signs = _hashing.sign_rows(state.seed, jnp.arange(PROBES), places, model.dtype)
    trace = jnp.mean(
        lax.map(lambda v: jnp.abs(TRACED.dot(v, model.multiply(w, v, None)[0])), signs)
    )
    # Where f is straight at the anchor, a step is about as long as the anchor itself.
    secant = _trees.norm(state.anchor.grad) / (1 + _trees.norm(w))
    scale = jnp.where(jnp.isfinite(trace), jnp.maximum(2 * trace, secant), secant)
    return jnp.maximum(scale, jnp.finfo(scale.dtype).tiny ** 0.5)
