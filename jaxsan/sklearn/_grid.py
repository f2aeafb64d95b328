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
        units, ratio = _units(task), options.l1_ratio
        with np.errstate(divide="ignore"):
            ends += [_SHRINKAGE * slope * np.min(units / (ratio * options.factors))]
            ends += [_SHRINKAGE * curvature * np.min(units**2 / ((1 - ratio) * options.factors))]
    # At the threshold itself, a coefficient could come out as rounding error, and not as zero.
    top = float(grid[0]) * (1 + 2 * np.finfo(grid.dtype).eps ** 0.5)
    return np.geomspace(top, min(end for end in ends if end > 0), num)


def _units(task: Task) -> np.ndarray:
    """A quarter of each column's range, or inf. Its deviation would make a rare dummy seem tiny."""
    X = task.X if task.weights.all() else task.X[task.weights > 0]
    ranges = X.max(axis=0) - X.min(axis=0)
    ranges = np.asarray(ranges.toarray() if scipy.sparse.issparse(ranges) else ranges, float)
    return np.where(ranges > 0, ranges / 4, np.inf).ravel()


def best(means: np.ndarray) -> tuple[int, int]:
    """Of scores that are equal but for rounding, the one with the strongest penalty."""
    if np.isnan(means).all():
        raise ValueError("Every mean score is NaN; check that scoring is defined on the folds.")
    is_best = np.isclose(means, np.nanmax(means), rtol=1e-12, atol=0)
    place, ratio = np.argwhere(is_best.T)[0]
    return ratio, place


def standard_errors(merits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the weighted mean over the folds of `merits`, which is (strengths, folds)."""
    counts = (weights > 0) & ~np.isnan(merits).all(axis=0)
    merits, shares = merits[:, counts], weights[counts] / weights[counts].sum()
    variances = (merits - (merits @ shares)[:, None]) ** 2 @ shares
    return np.sqrt(variances / max(counts.sum() - 1, 1))


def within_one_error(means: np.ndarray, errors: np.ndarray, best: int) -> int:
    """The strongest penalty whose score is within a standard error of the best."""
    return int(np.argmax((means >= means[best] - errors[best]) | (np.arange(len(means)) == best)))


def rises_at(end: int, grid: np.ndarray, means: np.ndarray, perfect: float) -> bool:
    """Whether the best score is at this end, 0 or −1, and a better one may well lie beyond it.

    None is better than the `perfect` one.
    """
    known = np.isfinite(means)
    if not (known[end] and means[end] == means[known].max() and grid[end] > 0):
        return False
    distances = np.abs(np.log10(np.maximum(grid, np.finfo(float).tiny) / grid[end]))
    if not (others := known & (distances > 0)).any():
        return False
    near = np.argmin(np.where(others, np.abs(distances - 1), np.inf))
    return min(means[end] - means[near], abs(perfect - means[end])) > _STILL_RISING * np.ptp(
        means[known]
    )
