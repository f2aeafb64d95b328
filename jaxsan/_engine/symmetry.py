"""Tells a symmetry of the model from a point at which the model has degenerated.

Both make H singular. With a symmetry, as in a · b, some direction changes no row's term, and that
is so everywhere. On a shoulder or far down a valley, a direction that mattered has ceased to. So a
run remembers the most directions that have ever had an effect: the rank of the rows' gradients.
"""

import numpy as np

from jaxsan._engine.metric import WEAK, Metric, ridge
from jaxsan._engine.model import Function
from jaxsan._engine.rounding import ROUNDING
from jaxsan._jax.control import FALSE, Array

_NO_EFFECT = 1e-10  # Of the largest singular value. The slopes of a symmetry cancel only so far.


def judged(
    model: Function, metric: Metric, slopes: Array, rank: Array, is_first: Array
) -> tuple[Metric, Array]:
    """A full metric with the verdicts of its spectrum, and the highest rank so far.

    `slopes` has a row for each parameter: a sketch of the terms' derivatives in it. `rank` is the
    highest before this point.
    """
    spectrum = metric.spectrum
    assert spectrum is not None
    control, xp, eps = model.control, model.control.xp, model.product_eps
    least = ridge(eps)

    def count(holds: Array) -> Array:
        return holds.sum(dtype=np.int32)

    # Along a direction with no effect, H has only what the residuals leave: little, of either sign.
    little = max(30 * least, WEAK)
    weak = count(metric.factors > 1 / little) + (spectrum.lowest < -little)

    def by_singular_values() -> tuple[Array, Array, Array]:
        units = xp.abs(slopes).max(axis=1, keepdims=True)
        is_used = units > np.finfo(slopes.dtype).tiny
        # A parameter with no effect at all is a matter for the probes, so it gets its own column.
        table = xp.where(is_used, slopes / xp.where(is_used, units, 1), 0)
        table = xp.concatenate([table, xp.diag(1 - is_used[:, 0].astype(slopes.dtype))], axis=1)
        values = xp.linalg.svd(table, compute_uv=False)
        shares = values / values[0]
        own = count(is_used) - count(shares < max(ROUNDING * eps, _NO_EFFECT))
        highest = control.select(is_first, own, xp.maximum(rank, own))
        symmetries = xp.maximum(count(metric.scales != 0) - highest, 0)
        # A row that is fitted exactly has no slope, so a direction is lost only if H agrees.
        is_lost = xp.minimum(count(shares < eps**0.6), weak) > symmetries
        is_indefinite = spectrum.lowest < -xp.where(symmetries > 0, little, least)
        return highest, symmetries > 0, is_lost | is_indefinite

    rank, has_symmetry, is_degenerate = control.when(
        is_first | (weak > 0), by_singular_values, (rank, FALSE, FALSE)
    )
    verdicts = spectrum._replace(has_symmetry=has_symmetry, is_degenerate=is_degenerate)
    return metric._replace(spectrum=verdicts), rank
