"""`solve`: the one entry point that runs a solver to its tolerance."""

import warnings
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._core.status import NO_MINIMUM, ConvergenceWarning, Status
from jaxsan._core.types import AnyArray
from jaxsan._driver import eager, implicit, loop
from jaxsan._driver.messages import explain
from jaxsan._driver.progress import ProgressBar
from jaxsan._driver.run import MOST_EPOCHS, Callback, DefaultTol, Origin, Run, tol_of
from jaxsan._driver.solution import History, Solution
from jaxsan._jax import placement, programs
from jaxsan._jax.control import Array
from jaxsan._jax.trees import PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers.adaptive.solver import adaptive_san
from jaxsan._solvers.base import Solver, State, params_shapes
from jaxsan._solvers.sampling import check_key

_HISTORY_LIMIT = 100_001


def solve(
    problem: Problem,
    solver: Solver | None = None,
    key: AnyArray | None = None,
    params: PyTree | None = None,
    state: State | None = None,
    tol: Array | float | None = None,
    max_epochs: int = 1000,
    *,
    max_passes: Array | float | None = None,
    callback: Callable[[Solution], bool | None] | None = None,
    progress: bool = False,
) -> Solution:
    """Runs epochs until the minimum is found, or the norm of the full gradient is at most `tol`.

    It works under `jit` and `vmap`, where only `solution.status` can report a failure. Called
    eagerly it also issues a `ConvergenceWarning`, and Ctrl-C stops it.

    `solution.params` and `solution.value` can be differentiated in anything that the problem holds
    or closes over, by the implicit function theorem.

    Args:
        problem: From `glm` or `finite_sum`.
        solver: None means `adaptive_san()`.
        key: A JAX random key. None means `jax.random.key(0)`.
        params: The start. A GLM starts at zero by default; a `finite_sum` needs one, which may
            be an equinox or flax module.
        state: A state to resume from, in place of `params`. It carries its own random stream, so
            `key` is not used.
        tol: The Euclidean norm to reach. None means 1e-6 (1e-5 in float32, or the gradient's
            rounding error if that is larger), and also a test of the answer itself that does not
            depend on the units of the data.
        max_epochs: The budget of this call. Static under `jit`.
        max_passes: A budget in work, as `solution.passes` counts it. The epoch that spends it is
            the last, and may go over by the cost of its metric and its test. The status is then
            `MAX_EPOCHS`.
        callback: In an eager call, it gets the solution so far after each epoch, and may keep it.
            If it returns True the run ends as `STOPPED`, with no warning.
        progress: Whether to show a progress bar (the `progress` extra).

    Examples:
        >>> import jax, numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> print(jax.vmap(lambda key: jaxsan.solve(problem, key=key))(keys).converged)
        [ True  True  True]
    """
    solver = adaptive_san() if solver is None else solver
    given = problem, solver, key, params, state, tol, max_epochs
    solution = solve_quietly(*given, max_passes=max_passes, callback=callback, progress=progress)
    is_known = not checks.is_traced((solution.status_code, solution.grad_norm))
    if is_known and solution.status not in (Status.CONVERGED, Status.STOPPED):
        message = f"{solver.name} {explain(solution, solver, problem, max_epochs)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


@placement.beside_problem
def solve_quietly(
    problem: Problem,
    solver: Solver,
    key: AnyArray | None,
    params: PyTree | None,
    state: State | None,
    tol: Array | float | DefaultTol | None,
    max_epochs: int,
    *,
    max_passes: Array | float | None = None,
    callback: Callable[[Solution], bool | None] | None = None,
    progress: bool = False,
    history_limit: int = _HISTORY_LIMIT,
) -> Solution:
    """`solve` without its warning, which no filter can hold back safely among threads."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver is {solver!r}; pass one such as jaxsan.san(), with the brackets.")
    problem = solver._bind(problem)
    max_epochs = min(checks.count("max_epochs", max_epochs, 0), MOST_EPOCHS)
    if tol is not None and not isinstance(tol, DefaultTol):
        tol = checks.scalar("tol", tol, lambda x: x >= 0, "it must be at least 0")
    if max_passes is not None:
        max_passes = checks.scalar(
            "max_passes", max_passes, lambda x: x >= 0, "it must be at least 0"
        )
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback is {callback!r}; pass a function callback(solution).")
    if state is not None:
        if params is not None:
            raise ValueError("Both params and state were given; a state has its own params.")
        solver.check_state(problem, state)

    length = min(max_epochs + 1, history_limit)
    padded = max(1024, 1 << (length - 1).bit_length())  # Most budgets share one compilation.
    if state is None:
        params = problem.default_params(np) if params is None else problem.as_params(params)
    start = params if state is None else params_shapes(state)
    problem = problem.with_snapshots(start)
    origin = Origin(check_key(key), modules.without_tracers(params), state, tol, max_passes)

    def solution_of(run: Run) -> Solution:
        return _solution(run, length, problem, start)

    watch = None if callback is None else lambda run: bool(callback(solution_of(run)))
    return solution_of(_run(solver, problem, origin, padded, max_epochs, progress, watch))


def _run(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: int,
    progress: bool,
    callback: Callback | None,
) -> Run:
    """Chooses between NumPy and a trace."""
    bar = ProgressBar(max_epochs) if progress else None
    given = solver, problem, origin
    budget = history_length, max_epochs, bar.report if bar else None
    try:
        if run := eager.run_on_host(*given, *budget, callback):
            return run
        if not (checks.is_traced(given) or placement.is_under_jit()):
            return eager.run_compiled(*given, *budget, callback)
        if callback is not None:
            raise ValueError(
                "callback needs an eager call, and this one is under jit, vmap or grad. For a "
                "budget there, pass max_passes. Or call solver.epoch in a loop of your own."
            )
        # The epochs are never differentiated. Under an eager `grad`, that leaves plain arrays.
        solver, constant, origin = implicit.without_derivatives(given)
        run = eager.run_on_host(solver, constant, origin, *budget, None)
        run = run or loop.run_to_end(solver, constant.specialised(), origin, *budget)
        return implicit.with_derivatives(run, problem)
    finally:
        if bar and not placement.is_under_jit():
            bar.close()


def _summary(xp: ModuleType, run: Run, length: int, has_nans: bool) -> tuple[History, Array]:
    """The history, and the tolerance to report."""
    is_known = xp.arange(length, dtype=run.epochs.dtype) <= run.epochs
    known = xp.where(is_known, run.history[:length].T, np.nan if has_nans else np.inf)
    return History(*known), tol_of(xp, run)


# An eager `vmap` would otherwise compile each of its operations.
_traced_summary = programs.jit(_summary, static_argnames=("xp", "length", "has_nans"))


def _solution(run: Run, length: int, problem: Problem, start: PyTree) -> Solution:
    params, state, runaway = run.verdict.params, run.state, []
    run = run._replace(state=None, notes=None, verdict=run.verdict._replace(params=None))
    if checks.is_traced(run):  # `debug_nans` would take a padding of NaN for a fault.
        history, tol = _traced_summary(jnp, run, length, not jax.debug_nans.value)
    else:
        if isinstance(run.history, jax.Array):
            run = jax.tree.map(lambda x: np.asarray(x)[()], run)
        history, tol = _summary(np, run, length, has_nans=True)
        if run.verdict.status in NO_MINIMUM:
            runaway = _culprits(problem.part_shapes(), run.verdict.culprits)
    return Solution(
        params=modules.restore(params, start),
        value=run.verdict.value,
        grad_norm=run.verdict.grad_norm,
        tol=tol,
        epochs=run.epochs,
        history=history,
        state=state,
        status_code=run.verdict.status,
        backend=problem.backend,
        runaway=tuple(runaway),
        passes=run.passes,
    )


def _culprits(part: Problem, mask: Array) -> list[int]:
    """Those of a `glm` are its features, whatever the class."""
    if isinstance(part, GLM):
        mask = mask.reshape(part.matrix.shape[1], -1).any(axis=1)[: part.num_features]
    return np.flatnonzero(mask).tolist()
