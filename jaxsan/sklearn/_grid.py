"""The strengths that cross-validation tries, and its choice among them."""

import numpy as np
import scipy.sparse

from jaxsan.sklearn._fitting import Options, Task, default_alphas

# The weakest penalty of a default grid takes about this share off the effect of any column.
_SHRINKAGE = 0.01

# A score is still rising at the end of a grid, if its last tenfold brings this share of its range.
_STILL_RISING = 1e-3


def default_grid(task: Task, num: int, options: Options) -> np.ndarray:
    """That of `path`, which suits the largest column, stretched to suit the smallest too."""
    if task.loss is None:
        return np.ones(num)
    grid, slope, curvature = default_alphas(task, num, options)
    ends = [grid[-1], np.inf if task.classes is None else 1 / task.weights.sum()]
    # With more columns than rows, so weak a penalty would only interpolate, and take long.
    if task.X.shape[1] < len(task.y):
        unit, ratio = _smallest_unit(task), options.l1_ratio
        ends += [_SHRINKAGE * unit * slope / ratio] if ratio > 0 else []
        ends += [_SHRINKAGE * unit**2 * curvature / (1 - ratio)] if ratio < 1 else []
    # At the threshold itself, a coefficient could come out as rounding error, and not as zero.
    top = float(grid[0]) * (1 + 2 * np.finfo(grid.dtype).eps ** 0.5)
    return np.geomspace(top, min(end for end in ends if end > 0), num)


def _smallest_unit(task: Task) -> float:
    """A quarter of a column's range. Its deviation would make a rare dummy seem tiny."""
    X = task.X if task.weights.all() else task.X[task.weights > 0]
    ranges = X.max(axis=0) - X.min(axis=0)
    ranges = np.asarray(ranges.toarray() if scipy.sparse.issparse(ranges) else ranges, float)
    return np.min(ranges, where=ranges > 0, initial=np.inf) / 4


def best(means: np.ndarray) -> tuple[int, int]:
    """Of scores that are equal but for rounding, the one with the strongest penalty."""
    if np.isnan(means).all():
        raise ValueError("Every mean score is NaN; check that scoring is defined on the folds.")
    is_best = np.isclose(means, np.nanmax(means), rtol=1e-12, atol=0)
    place, ratio = np.argwhere(is_best.T)[0]
    return ratio, place


def rises_at(end: int, grid: np.ndarray, means: np.ndarray) -> bool:
    """Whether the best score is at this end, 0 or −1, and a better one may well lie beyond it."""
    known = np.isfinite(means)
    if not (known[end] and means[end] == means[known].max() and grid[end] > 0):
        return False
    distances = np.abs(np.log10(np.maximum(grid, np.finfo(float).tiny) / grid[end]))
    if not (others := known & (distances > 0)).any():
        return False
    near = np.argmin(np.where(others, np.abs(distances - 1), np.inf))
    return means[end] - means[near] > _STILL_RISING * np.ptp(means[known])
