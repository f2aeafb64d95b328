"""Checks the `bounds` of `glm` and `finite_sum`."""

import functools
import numbers
from typing import Any

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._core.types import AnyArray
from jaxsan._data import labels
from jaxsan._jax.trees import PyTree
from jaxsan._problems.penalties import checked_tree

NAMES, ENDS = ("bounds[0]", "bounds[1]"), (-np.inf, np.inf)


def checked(bounds: object) -> tuple[PyTree, PyTree] | None:
    """(low, high), with infinities in place of None. It is None if there is no bound at all."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise TypeError(
            f"bounds is {bounds!r:.60}; pass a pair (low, high), such as (0, None). Each may have "
            "a value for every coefficient."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    low, high = (_checked_end(*x) for x in zip(NAMES, bounds, ENDS, strict=True))
    if checks.is_traced((low, high)) or len({jax.tree.structure(x) for x in (low, high)}) > 1:
        return low, high
    for (path, x), y in zip(jax.tree.leaves_with_path(low), jax.tree.leaves(high), strict=True):
        if not (np.ndim(x) and np.ndim(y)) or np.shape(x) == np.shape(y):
            check_order(x, y, jax.tree_util.keystr(path))
    return low, high


def refuse_pairs(bounds: object) -> None:
    """For two coefficients, SciPy's list of a (low, high) for each looks just like our form.

    Only a tuple of lists or arrays is surely ours. Anything else must mean one thing.
    """
    if not isinstance(bounds, tuple | list | np.ndarray) or checks.is_traced(bounds):
        return
    is_ours = isinstance(bounds, tuple) and not any(isinstance(x, tuple) for x in bounds)
    if is_ours or [_is_pair(x) for x in bounds] != [True, True]:
        return
    table = np.array(bounds, float)
    table[np.isinf(table)] = np.nan  # As None has become.
    (a, b), (c, d) = table
    if not (a > b or c > d or np.array_equal(table, table.T, equal_nan=True)):
        ends = np.where(np.isnan(table), None, table)  # type: ignore[call-overload]
        raise ValueError(
            "bounds may be (low, high), or a pair for each of two coefficients as in SciPy. For "
            f"the first, pass {tuple(ends.tolist())}. "
            f"For the second, pass {tuple(ends.T.tolist())}."
        )


def _is_pair(x: Any) -> bool:
    if isinstance(x, np.ndarray):
        return x.shape == (2,)
    return type(x) in (tuple, list) and len(x) == 2 and all(y is None or _is_number(y) for y in x)


def _is_number(x: object) -> bool:
    return isinstance(x, numbers.Real) or getattr(x, "shape", None) == ()


def _checked_end(name: str, tree: PyTree, end: float) -> PyTree:
    def check(name: str, x: object) -> jax.Array:
        if type(x) is np.ndarray and x.dtype == object:
            x = np.where(np.equal(x, None), end, x)  # type: ignore[call-overload]
        array = checks.real_array(name, x) * 1.0
        needs = f"it must be a number, or None or {end} for no bound"
        return checks.require(name, array, lambda x: (x == x) & (x != -end), needs)

    tree = labels.keeping_labels(tree)
    filled = jax.tree.map(lambda x: end if x is None else x, tree, is_leaf=lambda x: x is None)
    return checked_tree(name, filled, check)


def check_order(low: AnyArray, high: AnyArray, place: str = "") -> None:
    """Traced bounds cannot raise. `solve` then reports invalid input."""
    if checks.is_traced((low, high)):
        return
    low, high = np.broadcast_arrays(low, high)
    if (is_crossed := low > high).any():
        at = np.unravel_index(np.argmax(is_crossed), low.shape)
        place += functools.reduce(lambda text, k: f"{text}[{k}]", at, "")
        raise ValueError(
            f"The bounds cross{f' at {place}' * bool(place)}: low is {low[at]:g}, and high is "
            f"{high[at]:g}. Pass (low, high) with low <= high."
        )


def in_precision(
    bounds: tuple[PyTree, PyTree] | None, dtype: np.dtype
) -> tuple[PyTree, PyTree] | None:
    """A copy. A bound beyond the range of `dtype` is none."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: x.astype(dtype), bounds)
