"""`path`: fits along a grid of penalty strengths, each started from the one before."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike

from jaxsan._analysis import plot, strongest
from jaxsan._core import checks
from jaxsan._core.node import Node, static
from jaxsan._core.status import ConvergenceWarning, Status
from jaxsan._driver.eager import run_in_numpy
from jaxsan._driver.run import MOST_EPOCHS, Origin
from jaxsan._driver.solve import solve_quietly
from jaxsan._jax import memory, placement, programs, trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers.adaptive.solver import AdaptiveSAN, adaptive_san, is_on_host
from jaxsan._solvers.base import Solver
from jaxsan._solvers.sampling import check_key
from jaxsan._stored import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored
class Path(Node):
    """The outcome of `path`: a pytree with one entry for each strength, strongest first.

    Attributes:
        strengths: The grid, (num,).
        params: The fits, along a new leading axis.
        epochs: The epochs of each fit.
        status_code: Each fit's `Status`, as an int32.
    """

    strengths: jax.Array
    params: PyTree
    epochs: jax.Array
    status_code: jax.Array
    has_intercept: bool = static(default=False, repr=False)

    @property
    def converged(self) -> jax.Array:
        """Whether each fit found its minimum."""
        return self.status_code == int(Status.CONVERGED)

    def plot(self, ax: "Axes | None" = None, names: Any = None) -> "Axes":
        """Draws each coefficient against the strength. It needs the `plot` extra.

        Args:
            ax: The Matplotlib axes to draw on. None makes a new figure.
            names: One for each feature. Those of the largest coefficients go in a legend.

        Returns:
            The axes.
        """
        if np.ndim(self.strengths) != 1:
            raise ValueError("This is a batch of paths; index its arrays to plot one.")
        leaves = list(map(np.asarray, jax.tree.leaves(modules.hold(self.params))))
        if len(leaves) == 1 and leaves[0].ndim > 1:
            table = leaves[0][:, : leaves[0].shape[1] - self.has_intercept]
        else:
            table = np.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1)
        return plot.draw_path(ax, np.asarray(self.strengths), table, names)


class SolveOptions(NamedTuple):
    """Those of `solve` that every fit of a path shares."""

    solver: Solver
    key: Any
    tol: Any
    max_epochs: int


class _Fit(NamedTuple):
    strength: jax.Array
    params: PyTree
    epochs: jax.Array
    status_code: jax.Array


def path(
    problem: Problem,
    strengths: npt.ArrayLike | None = None,
    *,
    num: int = 100,
    tol: jax.Array | float | None = None,
    params: PyTree | None = None,
    solver: Solver | None = None,
    key: Any = None,
    max_epochs: int = 1000,
) -> Path:
    """Solves `problem` at many strengths of its penalty, each from the fit before.

    It works under `jit`, `vmap` and `grad`. Called eagerly, it
    issues one `ConvergenceWarning` if any fit falls short.

    Args:
        problem: One with a penalty, whose own strength is replaced. Strengths per feature, and
            those of a sum's terms, keep their proportions, and the grid sets the largest.
        strengths: The grid, of values ≥ 0 in any order. None means a geometric grid. With an L1
            term or a group lasso it runs from the least strength that zeroes every coefficient to
            a thousandth of that. Otherwise it runs from ten times the loss's curvature to 1e-4 of
            that, or to 0.01 / n if that is lower.
        num: The length of the default grid.
        tol: As for `solve`.
        params: The start of the first fit, which a `finite_sum` needs.
        solver: As for `solve`.
        key: As for `solve`.
        max_epochs: The budget of each fit.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(2), [4.0, 1.0], loss="squared", penalty=jaxsan.l1(1.0))
        >>> path = jaxsan.path(problem, num=4)
        >>> print(path.strengths[0], np.count_nonzero(path.params, axis=1))
        2.0 [0 2 2 2]
    """
    check_problem(problem)
    solver = adaptive_san() if solver is None else solver
    result = path_quietly(
        problem, strengths, num, params, SolveOptions(solver, key, tol, max_epochs)
    )
    if not checks.is_traced(result.status_code) and not np.all(result.converged):
        warnings.warn(_explain(result), ConvergenceWarning, stacklevel=2)
    return result


def _explain(result: Path) -> str:
    failed = np.flatnonzero(~np.asarray(result.converged))
    return (
        f"{len(failed)} of the path's {len(result.strengths)} fits did not converge, the first at "
        f"a strength of {result.strengths[failed[0]]:.3g}. "
        + Status(int(result.status_code[failed[0]])).message
    )


@placement.with_standard_arithmetic
def path_quietly(
    problem: Problem,
    strengths: npt.ArrayLike | None,
    num: int,
    params: PyTree | None,
    options: SolveOptions,
) -> Path:
    """`path` without its warning."""
    start = problem.as_params(params)
    count = (
        checks.count("num", num, 1)
        if strengths is None
        else checks.real_array("strengths", strengths).size
    )
    # The fits are held twice while they are stacked.
    memory.check_fits(2 * count * trees.nbytes(start), f"A path of {count:,} fits", "Take fewer.")
    problem = problem.with_snapshots(start)
    origin = modules.without_tracers(start)
    if strengths is None:
        first, grid = _default_grid(problem, options, origin, num)
    else:
        grid = checked_grid("strengths", strengths, trees.dtype(start), "or None")
    solver, is_quick = options.solver, False
    if isinstance(solver, AdaptiveSAN) and is_on_host(problem, options, grid, origin):
        problem, is_quick = _shared(problem, solver, grid), isinstance(problem, GLM)
    if strengths is not None:  # This fit checks the options.
        first = _fitter(problem, options)(grid[0], origin)
    with programs.on_host() if is_quick else contextlib.nullcontext():
        fit = (_quick_fitter if is_quick else _fitter)(problem, options)
        # A line through the last two fits could leave the domain of the user's own function.
        fits = _follow(fit, first, grid, problem.is_convex)
    has_intercept = getattr(problem.part_shapes(), "intercept", False)
    return Path(grid, modules.restore(fits.params, start), *fits[2:], has_intercept)


@placement.with_standard_arithmetic
def default_strengths(
    problem: Problem, num: int, options: SolveOptions
) -> tuple[PyTree, jax.Array]:
    """The first fit and the grid, as `path_quietly` would choose them for a GLM."""
    first, grid = _default_grid(problem, options, problem.as_params(None), num)
    return first.params, grid


def _fitter(problem: Problem, options: SolveOptions) -> Callable[[jax.Array, PyTree], _Fit]:
    with_strength, (solver, key, tol, max_epochs) = _rescaler(problem), options

    def fit(strength: jax.Array, params: PyTree) -> _Fit:
        given = with_strength(strength)
        found = solve_quietly(given, solver, key, params, None, tol, max_epochs, history_limit=1)
        return _Fit(strength, modules.hold(found.params), found.epochs, found.status_code)

    return fit


def _shared(problem: Problem, solver: AdaptiveSAN, grid: jax.Array) -> Problem:
    """With what all the eager fits on the grid can share."""
    weakest, penalty = _rescaler(solver._bind(problem))(grid[-1]), problem.get_penalty()
    assert penalty is not None
    return solver.for_host(weakest, len(grid)).with_penalty(penalty)


def _quick_fitter(problem: Problem, options: SolveOptions) -> Callable[[jax.Array, PyTree], _Fit]:
    """The same for an eager `glm`, in which `solve`'s checks would cost more than a warm fit."""
    with_strength, (solver, key, tol, max_epochs) = _rescaler(problem), options
    assert isinstance(solver, AdaptiveSAN)
    origin, most = Origin(check_key(key), None, None, tol), min(max_epochs, MOST_EPOCHS)

    def fit(strength: jax.Array, params: PyTree) -> _Fit:
        run = run_in_numpy(solver, with_strength(strength), origin._replace(params=params), most)
        return _Fit(strength, run.verdict.params, run.epochs, run.verdict.status)

    return fit


def checked_grid(name: str, values: npt.ArrayLike, dtype: DTypeLike, otherwise: str) -> Any:
    """`values`, strongest first."""
    grid = checks.real_array(name, values)
    if grid.ndim != 1 or not grid.size:
        fault = "is empty" if grid.size == 0 else f"has shape {grid.shape}"
        raise ValueError(f"{name} {fault}; pass a vector of one strength or more, {otherwise}.")
    grid = checks.non_negative(name, grid.astype(dtype))
    return _module_for(grid).sort(grid)[::-1]


def _module_for(tree: PyTree) -> ModuleType:
    """NumPy where it can serve, since it compiles nothing."""
    return jnp if checks.is_traced(tree) else np


def _on_host(tree: PyTree) -> PyTree:
    return tree if checks.is_traced(tree) else jax.tree.map(np.asarray, tree)


def _rescaler(problem: Problem) -> Callable[[Any], Problem]:
    """Maps a number to the problem whose largest strength is that."""
    if (penalty := problem.get_penalty()) is None:
        raise ValueError("problem has no penalty to vary; pass one to finite_sum, such as l2(1.0).")
    given, xp = _on_host(penalty.strength), _module_for(penalty.strength)
    largest = xp.max(xp.stack([xp.max(x) for x in jax.tree.leaves(given)]))
    is_zero = largest == 0
    shares = jax.tree.map(lambda x: (x + is_zero) / (largest + is_zero), given)

    def with_strength(strength: Any) -> Problem:
        scaled = trees.scale(strength, shares)
        return problem.with_penalty(dataclasses.replace(penalty, strength=scaled))

    return with_strength


def _default_grid(
    problem: Problem, options: SolveOptions, start: PyTree, num: int
) -> tuple[_Fit, jax.Array]:
    """The first fit, and the grid."""
    num, with_strength = checks.count("num", num, 1), _rescaler(problem)
    dtype, bare, fit = trees.dtype(start), with_strength(0.0), _fitter(problem, options)
    penalty: Any = with_strength(1.0).get_penalty()
    if not penalty.is_smooth:
        unit, is_exact = strongest.nonsmooth_part(penalty)
        unit_problem, layout = problem.with_penalty(unit), trees.Layout.of(start)
        start = layout.tree(strongest.measured(unit_problem, start, strongest.emptied))
        # The smooth terms of a sum are left out of the fit in which all that can be is zero.
        nonsmooth_terms = problem if len(penalty.terms) == 1 else unit_problem
        # Solved at the exact threshold, a coefficient could come out as rounding error, not zero.
        null = _fitter(nonsmooth_terms, options)(np.sqrt(np.finfo(dtype).max), start)
        top = _on_host(strongest.measured(unit_problem, null.params, strongest.zeroing_strength))
        span, xp = strongest.SPARSE_RANGE, _module_for((top, is_exact))
        if nonsmooth_terms is problem:
            first = fit(xp.where(is_exact, null.strength, top), null.params)
        else:
            first = fit(top := top * (1 + 2 * np.finfo(dtype).eps ** 0.5), null.params)
    else:
        rough = fit(_on_host(strongest.measured(bare, start, strongest.stiff_strength)), start)
        top = _on_host(strongest.measured(bare, rough.params, strongest.stiff_strength))
        weakest = 0.01 / _on_host(problem.weight_sum())
        span = _module_for((top, weakest)).minimum(strongest.SMOOTH_RANGE, weakest / top)
        first = fit(top, rough.params)
    grid = (top * span ** np.linspace(0, 1, num)).astype(dtype)
    return first._replace(strength=grid[0]), grid


def _follow(
    fit: Callable[[jax.Array, PyTree], _Fit], first: _Fit, grid: jax.Array, may_extrapolate: bool
) -> _Fit:
    """All the fits, stacked. Python loops where it can, so that Ctrl-C is seen."""

    def step(known: tuple[_Fit, _Fit], strength: jax.Array) -> tuple[tuple[_Fit, _Fit], _Fit]:
        start = _extrapolated(*known, strength) if may_extrapolate else known[1].params
        new = _on_host(fit(strength, start))
        return (known[1], new), new

    if checks.is_traced((first, grid)):
        rest = jax.lax.scan(step, (first, first), grid[1:])[1]
        return jax.tree.map(lambda x, xs: jnp.concatenate([jnp.asarray(x)[None], xs]), first, rest)
    fits = [_on_host(first)]
    for strength in grid[1:]:
        fits.append(step((fits[max(len(fits) - 2, 0)], fits[-1]), strength)[1])
    return jax.tree.map(lambda *xs: np.stack(xs), *fits)


def _extrapolated(older: _Fit, last: _Fit, strength: jax.Array) -> PyTree:
    """Along the line through two fits, for at most their distance. No coefficient crosses zero."""
    xp, gap = _module_for((older, last, strength)), older.strength - last.strength
    is_sound = (older.status_code == 0) & (last.status_code == 0) & (gap > 0)
    length = xp.minimum((last.strength - strength) / xp.where(is_sound, gap, np.inf), 1)
    new: Any = last.params
    guess = new + length * (new - older.params)
    return xp.where(xp.sign(guess) == xp.sign(new), guess, 0).astype(new.dtype)
