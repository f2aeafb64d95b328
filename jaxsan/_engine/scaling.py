"""The scales of the parameters: the diagonal part of a metric, from products with random signs."""

import math
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import Function
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer
from jaxsan._stored import stored

PROBES = 4  # Products with random signs, which estimate the size of each row of H.
_EVEN = 3.0  # The rows count as balanced once they are within e³ of the typical one.
_DOMINANT = 0.85  # In a table of effects, the diagonal entry is over this share of a typical row.
_ALIKE = math.log(1e3)  # Scales within this of the typical one share the same units.
_SPREAD = 1.0  # The rows of an array, or its columns, count as unlike if their scales span over e.
_SLOW = 0.25  # The share of the gradient that a slow epoch leaves.


@stored
class Scaling(NamedTuple):
    """What one metric hands on to the next.

    Attributes:
        scales: With these on both sides, the rows of H have a size near 1.
        is_table: Whether H was nearly diagonal at the start, as when the parameters are looked up
            in tables. The scales alone then make it nearly the identity.
        is_balanced: Whether any other H gets them too. They undo unlike units, but they also
            spread the eigenvalues that an L2 penalty holds together, which may cost more.
        rank: The most directions that have had an effect on the terms, for `symmetry`.
    """

    scales: Array
    is_table: Array
    is_balanced: Array
    rank: Array = integer(0)


def rebalanced(
    model: Function, old: Scaling, probes: Array, images: Array, is_first: Array
) -> tuple[Scaling, Array]:
    """From the products of the scaled H with `probes`. Also whether another round is needed."""
    control, xp = model.control, model.control.xp
    sizes = xp.abs(images).sum(axis=0) / PROBES
    is_seen = sizes > xp.finfo(sizes.dtype).tiny
    sizes, seen = xp.where(is_seen, sizes, 1), xp.maximum(is_seen.sum(dtype=sizes.dtype), 1)
    logs = xp.log(sizes)
    logs = xp.where(is_seen, logs, logs.sum() / seen)
    # Against its own probe, a row's diagonal entry adds up, and the others cancel.
    shares = probes * images / sizes
    dominance = shares.sum() / (PROBES * seen)
    first = dominance > _DOMINANT, TRUE if model.looks_up else FALSE
    is_table, is_balanced = control.select(is_first, first, (old.is_table, old.is_balanced))
    # One round is enough for a row that is mostly its diagonal entry.
    is_uneven = xp.any((xp.abs(logs - logs.mean()) > _EVEN) & (shares.min(axis=0) < 0.5))
    return Scaling(old.scales * xp.exp(-logs / 2), is_table, is_balanced, old.rank), is_uneven


def switched_if_slow(scaling: Scaling, is_due: Array, gradient_left: Array) -> Scaling:
    """Nothing tells beforehand whether balanced scales help, so a slow run tries both kinds."""
    return scaling._replace(is_balanced=scaling.is_balanced ^ (is_due & (gradient_left > _SLOW)))


def in_use(model: Function, scaling: Scaling) -> Array:
    """The scales of the metric. Those that must be in other units are always kept."""
    control, xp, logs = model.control, model.control.xp, model.control.xp.log(scaling.scales)

    base = control.when(
        scaling.is_balanced, lambda: pooled(control, logs, model.shapes), 0 * logs + logs.mean()
    )
    shared = xp.minimum(xp.maximum(logs - base, -_ALIKE), _ALIKE)
    return control.select(scaling.is_table, scaling.scales, xp.exp(logs - shared))


def pooled(control: Control, logs: Array, shapes: tuple[tuple[int, ...], ...]) -> Array:
    """The logarithms of each array's scales, as an effect of its rows plus one of its columns.

    This averages out the noise of the probes. It also keeps the classes of a softmax alike, without
    which steps would stray along the shift of all classes, which only a penalty sees.
    """
    arrays = control.xp.split(logs, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return control.xp.concatenate([_pooled(*x) for x in zip(arrays, shapes, strict=True)])


def _pooled(logs: Array, shape: tuple[int, ...]) -> Array:
    if len(shape) < 2 or len(logs) in (0, *shape):
        return logs
    table = logs.reshape(-1, shape[-1])
    total = 0 * table + table.mean()
    for axis in (0, 1):
        effect = table.mean(axis=axis, keepdims=True) - table.mean()
        total += effect * (effect.max() - effect.min() > _SPREAD)
    return total.ravel()
