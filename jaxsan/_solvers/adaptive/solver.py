"""`adaptive_san`: the engine's epochs, and single row steps between them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._engine.plan import MOST_FOR_HESSIAN
from jaxsan._jax import placement, programs
from jaxsan._jax.batching import if_any
from jaxsan._jax.control import HOST, TRACED, TRUE
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.linear.sharing import with_gram
from jaxsan._problems.newton import LINEAR_SOLVERS
from jaxsan._problems.streams.problem import Streamed, check_eager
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
    has_averaging_step = can_shard = can_stream = can_take_nonsmooth = True

    def check_state(self, problem: Problem, state: AdaptiveState) -> None:
        if isinstance(state, AdaptiveState):  # Only the inverse depends on the plan.
            state = state.with_inverse(None)
        super().check_state(problem, state)
        n = problem.num_examples
        if not checks.is_traced(state.num_rows) and (own := int(state.num_rows)) not in (0, n):
            raise ValueError(f"state comes from another problem: it has {own} rows, and this {n}.")

    def backend_for(self, problem: Problem) -> str:
        backend = super().backend_for(problem)
        kind, option, other = "finite_sum", "metric", "linear_solver"
        if problem.part_shapes().has_margins:
            kind, option, other = "glm", other, option
        if (value := getattr(self, option)) != "auto":
            raise ValueError(
                f"{option}={value!r} does not apply to a {kind}. Leave it out, or pass {other}."
            )
        return backend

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
                TRACED, problem, problem.as_params(params), jnp.zeros(2, np.uint32)
            )

        return jax.eval_shape(first, params)

    def _init_on_host(
        self, problem: Problem, key: ArrayLike, params: PyTree | None
    ) -> AdaptiveState | None:
        if not is_on_host(problem, key, params):
            return None
        params, seed = problem.as_params(params), sampling.seed_of(key, np)
        with programs.on_host():
            state = Engine(HOST, self, problem, Layout.of(params)).first_state(params, seed)
        return epochs.from_host(state, problem)

    def _epoch_on_host(self, problem: Problem, state: AdaptiveState) -> AdaptiveState | None:
        if not is_on_host(problem, state):
            return None
        with programs.on_host():
            engine = Engine(HOST, self, problem, Layout.of(state.anchor.params))
            new = engine.one_epoch(epochs.to_host(state), TRUE)
        return epochs.from_host(new, problem)

    def _init(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> AdaptiveState:
        return Engine(TRACED, self, problem, Layout.of(params)).first_state(params, sampler.seed)

    def for_host(self, problem: Problem, fits: int = 1) -> Problem:
        """A bound problem, with what so many eager fits can share, if none is penalised less."""
        if self.metric != "auto":
            return problem
        if isinstance(problem, Streamed):
            return problem.with_gram(fits)
        return with_gram(problem, fits) if isinstance(problem, GLM) else problem

    def _update(
        self, problem: Problem, state: AdaptiveState, index: jax.Array | None
    ) -> AdaptiveState:
        n, steps = problem.num_examples, state.row_steps
        if index is None:  # Each epoch visits the rows in an order of its own.
            shuffle, place = (x.astype(np.uint32) for x in (state.record.age, state.position))
            index = sampling.permute(state.seed, shuffle, place, n).astype(np.int32)
        row, is_row = jnp.clip(index, 0, n - 1), (index != SKIP) & (index < n)
        # With a nonsmooth term a call only counts its row, since a step would land on no kink.
        if problem.is_smooth and isinstance(problem, GLM):
            steps = single_steps.on_linear(problem, state, row, is_row)
        elif problem.is_smooth:
            steps = single_steps.on_any(problem, state, row, is_row, self.linear_solver)
        state = state._replace(row_steps=steps, position=state.position + is_row)
        closes = ((index == n) & (state.position > 0)) | (state.position >= n)
        return if_any(closes, functools.partial(self._epoch, problem), state)

    def _epoch(self, problem: Problem, state: AdaptiveState, active: jax.Array) -> AdaptiveState:
        return Engine(TRACED, self, problem, Layout.of(state.anchor.params)).one_epoch(
            state, active
        )


def is_on_host(problem: Problem, *arguments: object) -> bool:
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

    `update` makes one such step, on a drawn row or on row `index`. An epoch closes after n of them,
    or at `index=n`, and first searches along their mean. `epoch` closes it at once, and takes row
    steps of its own only where they pay. With an L1 term, groups or bounds, `update` only counts a
    row.

    Args:
        metric: For a `glm`. `"full"` forms a d × d matrix, which undoes any correlation of the
            columns. `"diagonal"` keeps O(n + d) numbers, and undoes their scale and centre. With
            either, every epoch opens with row steps. `"auto"` chooses by cost, and is all that a
            `finite_sum` takes.
        linear_solver: For a `finite_sum`: `"hessian"` forms d × d matrices, `"cg"` avoids them,
            and `"auto"` chooses by size and by progress. A `glm` takes only that.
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
