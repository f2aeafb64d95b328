"""A lasso path on 1,000 × 500, whose neighbouring columns have a correlation of 0.9."""

import sys
import warnings
from functools import partial

import numpy as np
from sklearn.linear_model import lasso_path

import jaxsan
from benchmarks import common

_ROWS, _COLUMNS, _CORRELATION = 1000, 500, 0.9


def data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(_ROWS, _COLUMNS))
    for k in range(1, _COLUMNS):
        X[:, k] = _CORRELATION * X[:, k - 1] + (1 - _CORRELATION**2) ** 0.5 * X[:, k]
    w = rng.normal(size=_COLUMNS) * (rng.random(_COLUMNS) < 0.1)
    return X, X @ w + rng.normal(size=_ROWS)


def race(X: np.ndarray, y: np.ndarray) -> bool:
    """On the grid that both would choose. The peer also runs with a `tol` nearer our accuracy."""
    grid = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 1e-3, 100)

    def ours() -> np.ndarray:
        problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l1(1.0))
        return jaxsan.path(problem, grid).params

    def theirs(tol: float) -> np.ndarray:
        return lasso_path(X, y, alphas=grid, tol=tol, max_iter=10_000)[1].T

    def values(fits: np.ndarray) -> np.ndarray:
        fits = np.asarray(fits, float)
        return np.mean((fits @ X.T - y) ** 2, axis=1) / 2 + grid * np.abs(fits).sum(axis=1)

    runs = {"jaxsan": ours} | {f"lasso_path, tol={t}": partial(theirs, t) for t in (1e-4, 1e-6)}
    first, times = common.seconds(ours), common.best_in_turns(list(runs.values()))
    reached = np.array([values(run()) for run in runs.values()])
    excesses = np.max(reached / reached.min(axis=0) - 1, axis=1)
    for name, time, excess in zip(runs, times, excesses, strict=True):
        print(f"{name}: {time:.2f} s, and at most {excess:.0e} above the least objective")
    claim = f"in {X.dtype} the path is no slower than lasso_path (first call {first:.2f} s)"
    return common.verdict(claim, times[0] <= times[1])


def main() -> bool:
    common.set_up(needs_data=False)
    warnings.filterwarnings("ignore", module="sklearn")
    X, y = data()
    return all([race(X.astype(dtype), y.astype(dtype)) for dtype in (np.float64, np.float32)])


if __name__ == "__main__":
    sys.exit(not main())
