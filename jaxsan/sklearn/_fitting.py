"""One fit of a linear model by the default solver, from NumPy to NumPy."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._driver.solve import explain, solve_quietly
from jaxsan._driver.stopping import DefaultTol
from jaxsan._problems.glm import GLM
from jaxsan._problems.glm_input import glm
from jaxsan._problems.penalties import l2
from jaxsan._solvers.adaptive.solver import adaptive_san
from jaxsan._status import Status
from jaxsan.sklearn._padding import padded

# scikit-learn expects a weight of 2 and a repeated row to give predictions equal to seven digits.
_FLOAT64_TOL = 1e-10

_value = jax.jit(GLM.value)


class Fit(NamedTuple):
    """`coef` is (d,) or (d, classes), and `intercept` is one row of that."""

    coef: np.ndarray
    intercept: np.ndarray
    epochs: int
    status: Status
    grad_norm: float
    tol: float
    message: str


def fit_glm(
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    *,
    alpha: float,
    intercept: bool,
    start: tuple[np.ndarray, np.ndarray] | None,
    seed: int,
    tol: float | None,
    max_epochs: int,
    **loss: Any,
) -> Fit:
    """Fits in the precision of X. `start` is an earlier (coef, intercept); `loss` goes to `glm`."""
    d, is_float64 = X.shape[1], X.dtype == np.float64
    stop = DefaultTol(_FLOAT64_TOL) if tol is None else tol

    with jax.enable_x64(is_float64):
        X = padded(X, intercept)
        rows, columns = X.shape
        # The added rows have no weight, and a target on which the loss is defined.
        added = (0, rows - len(y))
        y, weights = np.pad(y, added, mode="edge"), np.pad(weights, added)
        problem = glm(X, y, penalty=l2(alpha), intercept=intercept, sample_weight=weights, **loss)
        del X

        params = np.zeros(problem.params_shape, problem.dtype)
        if start is not None:
            warm = params.copy()
            warm[:d], warm[columns:] = start
            # On new data the old coefficients may be far off, or overflow the loss.
            if float(_value(problem, warm)) < float(_value(problem, params)):
                params = warm
        key = jax.random.key(seed)
        solution = solve_quietly(
            problem, adaptive_san(), key, params, None, stop, max_epochs, history_limit=1
        )
        message = explain(solution, adaptive_san(), problem)

    status, params = solution.status, np.asarray(solution.params)
    offset = params[-1] if intercept else np.zeros_like(params[-1])
    measured = float(solution.grad_norm), float(solution.tol), message
    return Fit(params[:d].copy(), np.array(offset), int(solution.epochs), status, *measured)
