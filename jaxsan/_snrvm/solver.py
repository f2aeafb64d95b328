"""SNRVM, Sketched Newton–Raphson with a variable metric."""

import functools
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import Node
from jaxsan._core.status import ConvergenceWarning, Status, code, flag
from jaxsan._jax import programs, trees
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._snrvm import projection
from jaxsan._snrvm.distributions import Distribution, check_distribution
from jaxsan._snrvm.results import MESSAGES, Root, SNRVMState
from jaxsan._snrvm.system import System, as_point, as_system, num_equations, system_with_snapshots
from jaxsan._solvers import sampling
from jaxsan._solvers.paper.state import check_step_size

_CHUNK_SECONDS = 0.1  # Compiled code cannot be interrupted, so an eager solve returns this often.


class SNRVM(Node):
    """Made by `snrvm`."""

    distribution: Distribution
    step_size: jax.Array | float

    def init(self, F: System, x: PyTree, key: jax.Array | None = None) -> SNRVMState:
        """The state at the start `x`. No key means `jax.random.key(0)`."""
        x = as_point("x", x)
        return _init(self, system_with_snapshots(as_system(F), x), x, sampling.check_key(key))

    def update(
        self, F: System, state: SNRVMState, index: npt.ArrayLike | None = None
    ) -> SNRVMState:
        """One iteration, on a drawn outcome or on outcome `index` of a finite distribution.

        A step that fails, or whose traced index is out of range, is skipped and sets the status.
        """
        F = as_system(F)
        _check_state(state)
        if index is not None:
            index = check_index(index, self.distribution.num_outcomes(F, state.x))
        return _warn_of_failure(state, _update(self, F, state, index))

    def epoch(self, F: System, state: SNRVMState) -> SNRVMState:
        """⌈m / τ⌉ iterations, or n with the distributions of SAN, SANA and SAN-id."""
        _check_state(state)
        return _warn_of_failure(state, _epoch(*self._with_snapshots(as_system(F), state.x), state))

    def _with_snapshots(self, F: System, x: PyTree) -> tuple["SNRVM", System]:
        """The solver and the system, with the user's functions as they behave at this moment."""
        system = system_with_snapshots(F, x)
        return SNRVM(self.distribution.with_snapshots(F, x, system), self.step_size), system

    def solve(
        self,
        F: System,
        x: PyTree,
        key: jax.Array | None = None,
        tol: ArrayLike | None = None,
        max_epochs: int = 1000,
    ) -> Root:
        """Runs epochs from `x` until ‖F(x)‖ ≤ `tol`, a step fails or the budget is spent.

        No `tol` means 1e-6 in float64 and 1e-4 in float32. Called eagerly, it warns if it has
        not converged.
        """
        F, max_epochs = as_system(F), checks.count("max_epochs", max_epochs, 0)
        x = as_point("x", x)
        solver, F = self._with_snapshots(F, x)
        state = _init(solver, F, x, sampling.check_key(key))
        if tol is None:
            tol = 1e-6 if trees.dtype(state.x).itemsize == 8 else 1e-4
        tol = checks.scalar("tol", tol, lambda t: (t >= 0) & (t < np.inf), "it must be >= 0")
        root = _start(F, state, tol, max_epochs)
        if checks.is_traced((solver, F, root)):
            return _advance(solver, F, root, max_epochs)
        chunk = 1
        while root.status is Status.RUNNING:
            began = time.monotonic()
            limit = min(int(root.epochs) + chunk, max_epochs)
            root = jax.block_until_ready(_advance(solver, F, root, limit))
            chunk *= 2 if time.monotonic() - began < _CHUNK_SECONDS else 1
        if not root.converged:
            warnings.warn(root.message, ConvergenceWarning, stacklevel=2)
        return root


def check_index(index: Any, count: int | None) -> Any:
    if count is None:
        raise ValueError("index is given, but the distribution is not finite; leave it out.")
    return checks.index(index, count, f"0 to {count - 1}")


def _check_state(state: object) -> None:
    if not isinstance(state, SNRVMState):
        raise TypeError(f"state is a {type(state).__name__}; pass one from snrvm(...).init.")


def _warn_of_failure(old: SNRVMState, new: SNRVMState) -> SNRVMState:
    if not checks.is_traced(new.status) and (status := int(new.status)) != int(old.status):
        warnings.warn(MESSAGES[Status(status)], ConvergenceWarning, stacklevel=3)
    return new


def _is_valid(solver: SNRVM) -> jax.Array:
    """False if a traced option was out of range, and so became NaN."""
    leaves = jax.tree.leaves(solver, is_leaf=closures.is_snapshot)
    options = [x for x in leaves if not closures.is_snapshot(x)]  # A function may mention NaN.
    return ~jnp.any(jnp.array([jnp.isnan(x).any() for x in options]))


@programs.jit
def _init(solver: SNRVM, F: System, x: PyTree, key: jax.Array) -> SNRVMState:
    num_equations(F, x)
    solver.distribution.num_outcomes(F, x)
    valid = _is_valid(solver) & trees.all_finite((x, F(x)))
    status = flag(code(Status.RUNNING), ~valid, Status.INVALID_INPUT)
    return SNRVMState(x, sampling.start(key), status)


@programs.jit
def _update(solver: SNRVM, F: System, state: SNRVMState, index: jax.Array | None) -> SNRVMState:
    x, sampler, status = state
    valid = _is_valid(solver)
    if index is None:
        draw, sampler = solver.distribution.draw(F, x, sampler)
    else:
        # A wider integer must be compared before it is narrowed, and a narrower one after.
        index = index if index.dtype.itemsize > 4 else index.astype(jnp.int32)
        valid &= (index >= 0) & (index < (solver.distribution.num_outcomes(F, x) or 0))
        draw = jnp.where(valid, index, 0).astype(jnp.int32)
    direction, outcome = projection.direction(F, x, solver.distribution.pair(F, x, draw))
    moved = trees.add_scaled(x, solver.step_size, direction)
    outcome = flag(outcome, ~trees.all_finite(moved), Status.DIVERGED)
    outcome = jnp.where(valid, outcome, code(Status.INVALID_INPUT))
    taken = outcome == int(Status.RUNNING)
    return SNRVMState(select(taken, moved, x), sampler, flag(status, ~taken, outcome))


@programs.jit
def _epoch(solver: SNRVM, F: System, state: SNRVMState) -> SNRVMState:
    length = solver.distribution.epoch_length(F, state.x)
    return lax.scan(lambda s, _: (_update(solver, F, s, None), None), state, length=length)[0]


def _judged(
    F: System, state: SNRVMState, epochs: jax.Array, history: jax.Array, tol: jax.Array
) -> Root:
    norm = trees.norm(F(state.x)).astype(history.dtype)
    invalid = jnp.isnan(tol) | (state.status == int(Status.INVALID_INPUT))
    status = flag(code(Status.RUNNING), invalid, Status.INVALID_INPUT)
    status = flag(status, norm <= tol, Status.CONVERGED)
    status = flag(status, state.status != int(Status.RUNNING), state.status)
    status = flag(status, ~jnp.isfinite(norm), Status.DIVERGED)
    status = flag(status, epochs == len(history) - 1, Status.MAX_EPOCHS)
    return Root(state, norm, epochs, history.at[epochs].set(norm), tol, status)


@functools.partial(programs.jit, static_argnames="max_epochs")
def _start(F: System, state: SNRVMState, tol: ArrayLike, max_epochs: int) -> Root:
    dtype = trees.dtype((state.x, jax.eval_shape(F, state.x)))
    history = jnp.full(max_epochs + 1, jnp.nan, dtype)
    return _judged(F, state, jnp.zeros((), jnp.int32), history, jnp.asarray(tol, dtype))


@programs.jit
def _advance(solver: SNRVM, F: System, root: Root, limit: jax.Array) -> Root:
    return lax.while_loop(
        lambda r: (r.status_code == int(Status.RUNNING)) & (r.epochs < limit),
        lambda r: _judged(F, _epoch(solver, F, r.state), r.epochs + 1, r.history, r.tol),
        root,
    )


def snrvm(distribution: Distribution, step_size: ArrayLike = 1.0) -> SNRVM:
    """Sketched Newton–Raphson with a variable metric, for any smooth system F(x) = 0.

    Each iteration draws a sketch S and a metric W, and moves towards the nearest point, in that
    metric, that solves the sketched Newton system. With J the Jacobian of F at x:

        x ← x − γ W⁻¹JᵀS (SᵀJ W⁻¹JᵀS)† SᵀF(x).

    A sketch of τ equations costs one evaluation of F and τ VJPs; J is never formed. x and F(x)
    are pytrees of floats, of any sizes p and m. The result has `init(F, x, key)`,
    `update(F, state, index)`, `epoch(F, state)` and `solve(F, x, key, tol, max_epochs)`.
    All but `update` trace F at each call: they see the present values of what it reads, and new
    values compile nothing.

    Contradictory equations are solved in the least-squares sense. There is no line search, so far
    from a zero, lower `step_size`.

    Args:
        distribution: From `jaxsan.sketches`.
        step_size: The relaxation γ, in (0, 2).

    Examples:
        >>> import jax.numpy as jnp, jaxsan
        >>> def F(x):
        ...     return jnp.array([x @ x - 25, x[1] - x[0] - 1])
        >>> root = jaxsan.snrvm(jaxsan.sketches.row_blocks()).solve(F, jnp.ones(2))
        >>> print(root.status, root.x.round(2))
        converged [3. 4.]
    """
    check_distribution(distribution)
    return SNRVM(distribution, check_step_size(step_size))
