"""SVRG, the stochastic variance-reduced gradient method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._core.node import Node, static
from jaxsan._core.status import Status, code
from jaxsan._jax import trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers import sampling
from jaxsan._solvers.base import SKIP, Solver
from jaxsan._solvers.baselines.first_order import FirstOrderSolver, check_step_size
from jaxsan._stored import stored


@stored
class Cycle(Node):
    """A place among the 2n iterations of an outer loop.

    Attributes:
        position: From −n to −1 the iterations pay for a snapshot; from 0 to n − 1 they step.
        rows: n. Nothing else in the state would tell a problem with other rows apart.
    """

    position: jax.Array
    rows: int = static()

    def after(self, count: jax.Array | float) -> "Cycle":
        n = self.rows
        wraps = self.position >= n - count
        return Cycle(jnp.where(wraps, self.position - n - n, self.position) + count, n)


@stored
class SVRGState(NamedTuple):
    """The state of `svrg`.

    Attributes:
        params: The iterate w.
        snapshot: The iterate w̃ at the start of the latest inner loop.
        snapshot_grad: ∇f(w̃), or zero before the first snapshot.
        cycle: The place in the outer loop.
        default_step: 1/L_max.
        sampler: The position in the random stream.
        status: `Status.RUNNING`, or the first failure of a step, as an int32.
    """

    params: PyTree
    snapshot: PyTree
    snapshot_grad: PyTree
    cycle: Cycle
    default_step: jax.Array
    sampler: sampling.Sampler
    status: jax.Array


def _with_snapshot(problem: Problem, state: SVRGState, point: PyTree, due: jax.Array) -> SVRGState:
    def take(old: tuple[jax.Array, jax.Array], due: jax.Array) -> tuple[jax.Array, jax.Array]:
        return select(due, (point, problem.evaluate(point)[1]), old)

    snapshot, grad = if_any(due, take, (state.snapshot, state.snapshot_grad))
    return state._replace(snapshot=snapshot, snapshot_grad=grad)


@stored
class SVRG(FirstOrderSolver[SVRGState]):
    """Made by `svrg`."""

    name = "svrg"

    def _start(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> SVRGState:
        n, zero = problem.num_examples, trees.zeros_like(params)
        cycle, step = Cycle(jnp.int32(-n), n), self._default_step(problem, params)
        return SVRGState(params, zero, zero, cycle, step, sampler, code(Status.RUNNING))

    def _resume(self, problem: Problem, state: SVRGState) -> SVRGState:
        state = _with_snapshot(problem, state, state.snapshot, state.cycle.position >= 0)
        return super()._resume(problem, state)

    def _step(self, problem: Problem, state: SVRGState, index: jax.Array) -> SVRGState:
        now, then = (problem.row_grad(w, index) for w in (state.params, state.snapshot))
        grad = trees.add_scaled(state.snapshot_grad, 1, trees.subtract(now, then))
        params = trees.add_scaled(state.params, -self._step_size(state), grad)
        return state._replace(params=params)

    def _update(self, problem: Problem, state: SVRGState, index: jax.Array | None) -> SVRGState:
        if index is not None:
            due = (index != SKIP) & (state.cycle.position < 0)
            state = _with_snapshot(problem.on_backend("xla"), state, state.params, due)
            cycle = state.cycle.after(jnp.where(due, -state.cycle.position, 0))
            state = state._replace(cycle=cycle)
        return super()._update(problem, state, index)

    def _run(self, problem: Problem, state: SVRGState, indices: jax.Array) -> SVRGState:
        active, count, first = indices[0] != SKIP, len(indices), state.cycle.position
        # w rests while a snapshot is paid for, so the last of those iterations can take all of it.
        due = active & (first < 0) & (first >= -count)
        state = _with_snapshot(problem, state, state.params, due)
        places = first + jnp.arange(count, dtype=jnp.int32)
        indices = jnp.where((places >= 0) & (places < problem.num_examples), indices, SKIP)

        def steps(params: PyTree, _: jax.Array) -> PyTree:
            return self._inner_steps(problem, state._replace(params=params), indices)

        return state._replace(
            params=if_any(active & (first > -count), steps, state.params),
            cycle=select(active, state.cycle.after(count), state.cycle),
        )

    def _inner_steps(self, problem: Problem, state: SVRGState, indices: jax.Array) -> PyTree:
        if not (isinstance(problem, GLM) and problem.backend == "native"):
            return super()._run(problem, state, indices).params
        inputs, step = (state.snapshot, state.snapshot_grad), self._step_size(state)
        return problem.native_steps("svrg_steps", indices, step, inputs, in_place=[state.params])[0]


def svrg(step_size: jax.Array | float | None = None, backend: str = "auto") -> Solver:
    """The stochastic variance-reduced gradient method, as the paper runs it against SAN.

    It takes a snapshot w̃ = w with its full gradient, and then n inner steps on drawn rows j:

        w ← w − γ (∇f_j(w) − ∇f_j(w̃) + ∇f(w̃)).

    An epoch is an effective pass, so epochs alternate: a snapshot, which leaves w as it is, and
    then the inner steps. Likewise a snapshot uses up n calls of `update`. But `update` with an
    `index` is always an inner step, and first takes the snapshot if one is due. The state is O(d).

    Args:
        step_size: γ > 0. None means 1/L_max, where L_max bounds the curvature of every term. A
            `finite_sum`, the Poisson loss and custom functions have no such bound, and need γ.
        backend: `"native"`, `"xla"`, or `"auto"` for the kernel wherever it can run.

    Examples:
        >>> import numpy as np, jaxsan
        >>> solution = jaxsan.solve(jaxsan.glm(np.eye(4), [0, 1, 0, 1]), jaxsan.svrg())
        >>> print(solution.status, solution.epochs % 2)
        converged 0

    References:
        Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
        Reduction", NeurIPS 2013.
    """
    return SVRG(check_step_size(step_size), backend=backend)
