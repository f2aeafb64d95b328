"""Fits of a linear model by the default solver, from NumPy to NumPy."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._analysis.path import SolveOptions, default_strengths, path_quietly
from jaxsan._core.status import Status
from jaxsan._core.types import AnyArray, HostMatrix
from jaxsan._driver.messages import explain
from jaxsan._driver.run import DefaultTol
from jaxsan._driver.solve import solve_quietly
from jaxsan._jax import devices, programs
from jaxsan._jax.control import HOST, from_numpy
from jaxsan._jax.trees import PyTree
from jaxsan._problems.linear import sharing
from jaxsan._problems.linear.arguments import glm
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.penalties import elastic_net, l2
from jaxsan._solvers.adaptive.solver import adaptive_san
from jaxsan._solvers.sampling import key_words

# scikit-learn expects a weight of 2 and a repeated row to give predictions equal to seven digits.
_FLOAT64_TOL = 1e-11


class Task(NamedTuple):
    """Checked data.

    Attributes:
        loss: The arguments of `glm` that name it, or None if there is nothing to fit.
        classes, kept: A classifier's labels, and which of them the loss has.
        offset: Added to the margins, or None.
    """

    X: HostMatrix
    y: np.ndarray
    weights: np.ndarray
    loss: dict[str, Any] | None
    classes: Any = None
    kept: Any = None
    offset: AnyArray | None = None

    def of_rows(self, rows: np.ndarray, weights: np.ndarray) -> "Task":
        offset = None if self.offset is None else self.offset[rows]
        return self._replace(X=self.X[rows], y=self.y[rows], weights=weights, offset=offset)


class Options(NamedTuple):
    """`factors` multiplies a strength. It and both `bounds` are scalars, or one per feature."""

    l1_ratio: float
    intercept: bool
    seed: int
    tol: float | None
    max_epochs: int
    bounds: tuple[PyTree, PyTree] | None = None
    factors: Any = 1.0
    default_tol: float = _FLOAT64_TOL

    @property
    def largest_factor(self) -> float:
        """A path's grid is of the largest strength, and that of an estimator leaves this out."""
        return float(np.max(self.factors))


class Fit(NamedTuple):
    """`coef` is (d,) or (d, classes), and `intercept` is one row of that."""

    coef: np.ndarray
    intercept: np.ndarray
    is_nonsmooth: bool
    epochs: int
    status: Status
    message: str


_NOTHING = Fit(np.zeros(0), np.zeros(0), False, 0, Status.CONVERGED, "")


@contextlib.contextmanager
def _beside_numpy(task: Task) -> Iterator[None]:
    """An estimator fits on the CPU, where its data is, and in the precision of X."""
    with devices.on_cpu(), jax.enable_x64(task.X.dtype == np.float64):
        yield


def _problem(task: Task, alpha: np.ndarray | float, options: Options) -> GLM:
    alpha = alpha * options.factors
    penalty = elastic_net(alpha, options.l1_ratio) if options.l1_ratio else l2(alpha)
    weights = None if (task.weights == 1).all() else task.weights
    given = {"intercept": options.intercept, "bounds": options.bounds, **(task.loss or {})}
    return glm(task.X, task.y, penalty=penalty, sample_weight=weights, offset=task.offset, **given)


def _fit(
    task: Task, problem: GLM, params: PyTree, epochs: jax.Array | int, status: Status, message: str
) -> Fit:
    params = np.asarray(params)
    intercept = np.array(params[-1] if problem.intercept else np.zeros_like(params[-1]))
    coef = params[: task.X.shape[1]].copy()
    return Fit(coef, intercept, not problem.is_smooth, int(epochs), status, message)


def fit_glm(
    task: Task,
    alpha: np.ndarray | float,
    options: Options,
    start: tuple[np.ndarray, np.ndarray] | None,
) -> Fit:
    """`start` is an earlier (coef, intercept)."""
    if task.loss is None:
        return _NOTHING
    with _beside_numpy(task):
        problem = _problem(task, alpha, options)
        solver, key = adaptive_san(), key_words(options.seed)
        params = np.zeros(problem.params_shape)
        if start is not None:
            warm = params.copy()
            warm[: problem.num_features], warm[problem.num_features :] = start
            # On new data the old coefficients may be far off, or overflow the loss.
            values = [solver.init(problem, key, w).anchor.value for w in (warm, params)]
            params = warm if values[0] < values[1] else params
        found = solve_quietly(
            problem,
            solver,
            key,
            params,
            None,
            _final_tol(options),
            options.max_epochs,
            history_limit=1,
        )
        message = explain(found, solver, problem, options.max_epochs)
    return _fit(task, problem, found.params, found.epochs, found.status, message)


class Whole(NamedTuple):
    """The task of all the rows, and its problem, whose X and Gram matrix the folds can share."""

    task: Task
    problem: GLM | None

    @classmethod
    def of(cls, task: Task, alphas: np.ndarray, folds: int, options: Options) -> "Whole":
        if task.loss is None:
            return cls(task, None)
        with _beside_numpy(task):
            weakest = adaptive_san()._bind(_problem(task, alphas[-1] or 1.0, options))
            return cls(task, sharing.with_gram(weakest, folds * len(alphas)))

    def problem_of(self, fold: Task, options: Options) -> GLM:
        """A fold has the same rows with other weights, but it may have lost a class."""
        if self.problem is None or not np.array_equal(fold.kept, self.task.kept):
            return _problem(fold, 1.0, options)
        only_drops_rows = np.array_equal(fold.weights, self.task.weights * (fold.weights > 0))
        return sharing.reweighted(self.problem, fold.weights, only_drops_rows)


def fit_path(whole: Whole, task: Task, alphas: np.ndarray, options: Options) -> list[Fit]:
    """A fit of one fold for each of `alphas`, which are in decreasing order."""
    if task.loss is None:
        return [_NOTHING] * len(alphas)
    with _beside_numpy(task):
        problem = whole.problem_of(task, options)
        grid = alphas * options.largest_factor
        path = path_quietly(problem, grid, len(grid), None, _of_solve(options, options.tol))
    statuses = [Status(int(code)) for code in path.status_code]
    each = zip(np.asarray(path.params), path.epochs, statuses, strict=True)
    return [_fit(task, problem, w, epochs, status, status.message) for w, epochs, status in each]


def default_alphas(task: Task, num: int, options: Options) -> tuple[np.ndarray, float, float]:
    """The grid that `path` would choose, and the loss's mean slope and curvature at its top."""
    with _beside_numpy(task), programs.on_host():
        problem = _problem(task, 1.0, options)
        top, grid = default_strengths(problem, num, _of_solve(options, _final_tol(options)))
        rows = Margins(HOST, adaptive_san()._bind(problem.with_snapshots(top)))
        slopes, curvatures, _ = rows.terms(rows.at(from_numpy(np.asarray(top))), 1.0)
        slope, curvature = (rows.weighted(abs(x)).mean() for x in (slopes, curvatures))
    return np.asarray(grid) / options.largest_factor, float(slope), float(curvature)


def total_losses(task: Task, fits: list[Fit], options: Options) -> np.ndarray:
    """Half the weighted deviance on the rows of `task`."""
    if task.loss is None or not task.weights.any():
        return np.zeros(len(fits))
    with _beside_numpy(task), programs.on_host():
        problem = _problem(task, 0.0, options._replace(intercept=True))
        rows = Margins(HOST, adaptive_san()._bind(problem.with_snapshots(None)))
        each = (from_numpy(np.concatenate([x.coef, x.intercept[None]])) for x in fits)
        means = [rows.sweep(w)[0][0] for w in each]
    least = np.sum(task.weights * problem.loss.least(task.y.astype(float)))
    return np.array(means, float) * task.weights.sum() - least


def _final_tol(options: Options) -> float | DefaultTol:
    """For a fit that the estimator's coefficients depend on. One that is only scored needs less."""
    return DefaultTol(options.default_tol) if options.tol is None else options.tol


def _of_solve(options: Options, tol: float | DefaultTol | None) -> SolveOptions:
    return SolveOptions(adaptive_san(), key_words(options.seed), tol, options.max_epochs)
