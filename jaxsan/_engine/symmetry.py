"""Tells a symmetry of the model from a point at which the model has degenerated.

Both make H singular. With a symmetry, as in a · b, some direction changes no row's term, and that
is so everywhere. On a shoulder or far down a valley, a direction that mattered has ceased to.

Such a run ends as `RUNAWAY` if ‖w‖ has grown tenfold, and otherwise as `FLAT`, or in float32 as
`PRECISION_LIMIT`.
"""

import numpy as np

from jaxsan._engine.metric import Metric, ridge
from jaxsan._engine.newton import ROUNDING
from jaxsan._jax.control import Array, Control

SOUND, SYMMETRIC, UNRESOLVED, DEGENERATE = map(np.int32, range(4))
"""H tells where the minimum is; it does up to a symmetry; it would with more digits; it cannot."""

_NO_EFFECT = 1e-10  # Of the largest. The derivatives of a symmetry may cancel only so far.
_LITTLE = 1e-6  # An eigenvalue of the scaled H.


def judge(control: Control, slopes: Array, learned: Metric, rank: Array) -> tuple[Array, Array]:
    """The health of a full metric, and the most directions with an effect at any point so far.

    `slopes` has a row for each parameter: a sketch of the terms' derivatives in it. `rank` is
    that count before this point.
    """
    xp, eps = control.xp, float(np.finfo(slopes.dtype).eps)
    units = xp.abs(slopes).max(axis=1, keepdims=True)
    is_used = units > np.finfo(slopes.dtype).tiny
    # A parameter with no effect at all is a matter for `looks`, so it gets a column of its own.
    table = xp.where(is_used, slopes / xp.where(is_used, units, 1), 0)
    table = xp.concatenate([table, xp.diag(1 - is_used[:, 0].astype(slopes.dtype))], axis=1)
    values = xp.linalg.svd(table, compute_uv=False)

    def count(holds: Array) -> Array:
        return holds.sum(dtype=np.int32)

    shares, least = values / values[0], ridge(slopes.dtype)
    rank = xp.maximum(rank, count(is_used) - count(shares < max(ROUNDING * eps, _NO_EFFECT)))
    symmetries = xp.maximum(count(learned.scales != 0) - rank, 0)
    # A row that is fitted exactly has no slope, so a direction is lost only if H agrees. Along it,
    # H has only what the residuals leave: little, or of either sign.
    little = max(30 * least, _LITTLE)
    weak = count(learned.factors > 1 / little) + (learned.lowest < -little)
    is_lost = xp.minimum(count(shares < eps**0.6), weak) > symmetries
    singular = count(learned.factors > 1 / (2 * least))
    health = control.select(symmetries > 0, SYMMETRIC, SOUND)
    health = control.select(singular > symmetries, UNRESOLVED, health)
    is_indefinite = (learned.lowest < -least) & (symmetries == 0)
    return control.select(is_lost | is_indefinite, DEGENERATE, health), rank
