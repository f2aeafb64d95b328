"""`adaptive_san`: the engine's epochs, and single row steps between them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._engine.plan import MOST_FOR_HESSIAN
from jaxsan._jax import placement, programs
from jaxsan._jax.batching import batch_max, if_any
from jaxsan._jax.control import HOST, TRACED
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.newton import LINEAR_SOLVERS
from jaxsan._problems.streams.problem import check_eager
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import METRICS, epochs, single_steps
from jaxsan._solvers.adaptive.epochs import Engine
from jaxsan._solvers.adaptive.state import AdaptiveState
from jaxsan._solvers.base import SKIP, Solver
from jaxsan._stored import stored


@stored
class AdaptiveSAN(Solver[AdaptiveState]):
    """Made by `adaptive_san`."""

    metric: str = static()
    linear_solver: str = static()

    name = "adaptive_san"
    has_averaging_step = can_shard = can_stream = can_take_kinks = True

    def check_state(self, problem: Problem, state: AdaptiveState) -> None:
        super().check_state(problem, state)
        n = problem.num_examples
        if not checks.is_traced(state.num_rows) and (own := int(state.num_rows)) not in (0, n):
            raise ValueError(f"state comes from another problem: it has {own} rows, and this {n}.")

    def _native_obstacle(self, problem: Problem) -> str | None:
        return problem.native_obstacle()

    def _if_slow(self, problem: Problem) -> str:
        if not isinstance(problem, GLM):
            return "A function with kinks, such as ReLU or abs, must be made smooth."
        is_rough = self.metric == "diagonal" or problem.matrix.shape[1] > MOST_FOR_HESSIAN
        advice = 'On correlated columns, metric="full" needs fewer epochs.'
        return advice * (is_rough and self.metric != "full")

    def _state_shapes(self, problem: Problem, params: PyTree | None) -> AdaptiveState:
        def first(params: PyTree | None) -> AdaptiveState:
            return epochs.unmeasured(
                TRACED, problem, problem.as_params(params), np.zeros(2, np.uint32)
            )

        return jax.eval_shape(first, params)

    def _init_on_host(self, problem: Problem, key: ArrayLike, params: PyTree | None) -> Any:
        if not is_on_host(problem, key, params):
            return None
        params, seed = problem.as_params(params), sampling.seed_of(key, np)
        with programs.on_host():
            state = Engine(HOST, self, problem, params).first_state(params, seed)
        return epochs.from_host(state, problem)

    def _epoch_on_host(self, problem: Problem, state: AdaptiveState) -> Any:
        if not is_on_host(problem, state) or (problem.has_margins and state.position):
            return None
        with programs.on_host():
            engine = Engine(HOST, self, problem, state.anchor.params)
            new = engine.epoch(epochs.to_host(state), np.True_)[0]
        return epochs.from_host(new._replace(position=state.position), problem)

    def _init(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> AdaptiveState:
        return Engine(TRACED, self, problem, params).first_state(params, sampler.seed)

    def _update(
        self, problem: Problem, state: AdaptiveState, index: jax.Array | None
    ) -> AdaptiveState:
        n, engine = problem.num_examples, Engine(TRACED, self, problem, state.anchor.params)
        if index is None:
            state, closes = self._on_drawn_row(problem, state, jnp.ones((), bool)), np.False_
        else:
            row, is_row = jnp.clip(index, 0, n - 1), (index != SKIP) & (index < n)
            steps = state.row_steps
            # With kinks a call only counts its row, since a step would land on none of them.
            if problem.is_smooth and isinstance(problem, GLM):
                steps = single_steps.on_linear(problem, state, row, is_row, counts=True)
            elif problem.is_smooth:
                steps = single_steps.on_any(problem, state, row, is_row, self.linear_solver)
            state = state._replace(row_steps=steps, position=state.position + is_row)
            closes = (index == n) & (state.position > 0)

        def close(state: AdaptiveState, closes: jax.Array) -> AdaptiveState:
            state = engine.epoch(state, closes)[0]
            return state._replace(position=jnp.where(closes, 0, state.position))

        return if_any(closes | (state.position >= n), close, state)

    def _on_drawn_row(self, problem: Problem, state: AdaptiveState, is_due: Any) -> AdaptiveState:
        """The epoch's own steps are made at its end. Until then, a cheap one moves the iterate."""
        if isinstance(problem, GLM) and problem.is_smooth:
            lap, place = (x.astype(np.uint32) for x in (state.record.age, state.position))
            row = sampling.permute(state.seed, lap, place, problem.num_examples).astype(np.int32)
            state = state._replace(
                row_steps=single_steps.on_linear(problem, state, row, is_due, False)
            )
        return state._replace(position=state.position + is_due)

    def _epoch(self, problem: Problem, state: AdaptiveState, active: jax.Array) -> AdaptiveState:
        new = Engine(TRACED, self, problem, state.anchor.params).epoch(state, active)[0]
        # From within an epoch, n updates end as far within the next.
        return lax.while_loop(
            lambda s: batch_max(s.position < state.position),
            lambda s: self._on_drawn_row(problem, s, s.position < state.position),
            new,
        )


def is_on_host(problem: Problem, *arguments: Any) -> bool:
    """Whether the engine can run from Python. On a stream it must, and anything else raises."""
    if problem.is_streamed:
        check_eager((problem, arguments))
        return True
    return not problem.is_sharded and placement.is_on_host((problem, arguments))


def adaptive_san(
    metric: str = "auto", linear_solver: str = "auto", backend: str = "auto"
) -> Solver:
    """SAN with a metric learned from the data and a safeguard: the default, with nothing to tune.

    An epoch searches along a move that SAN's steps propose, builds a metric that stands in for the
    Hessian, and takes Newton's or quasi-Newton steps in it on all rows. The shape of the problem
    decides which of these it needs. The paper's theorem does not cover this method.

    On a wide `glm`, one slope β_j stands for α_j, and D is a diagonal metric. From an anchor w₀
    with β = φ'(X w₀), the step on row j is

        w ← w − D ∇f(w₀),    δ = (φ'(a_j·w) − β_j) / (1 + φ''(a_j·w) · a_jᵀD a_j),
        w ← w − δ D a_j,     β_j ← β_j + δ.

    `update(..., index=j)` makes one such step. An epoch closes after n of them, or at `index=n`,
    and first searches along their mean. With no `index`, a step moves a `glm`'s iterate but has no
    say in where the epoch ends, so n calls equal one `epoch`. On a `finite_sum` with no `index`, or
    with an L1 term, groups or bounds, a call only counts a row.

    Args:
        metric: For a `glm`. `"full"` forms a d × d matrix, which undoes any correlation of the
            columns. `"diagonal"` keeps O(n + d) numbers, and undoes their scale and centre. With
            either, every epoch opens with row steps. `"auto"` chooses by cost.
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
        checks.option("metric", metric, METRICS),
        checks.option("linear_solver", linear_solver, LINEAR_SOLVERS),
        backend=backend,
    )
