"""How far a linear model is from its minimum, in terms that no change of units affects.

The distance is what a Newton step does to the margins, and it is measured against the noise of the
data. That is the mean of |φ'| over the mean of φ'': for least squares, the mean absolute residual.
"""

import numpy as np

from jaxsan._engine.accuracy import ACCEPTABLE_ERROR, TYPICAL_ERROR
from jaxsan._engine.rounding import ROUNDING
from jaxsan._jax.control import Array
from jaxsan._jax.linalg import per_row
from jaxsan._problems.linear.margins import Margins

_LARGEST = 1e-3  # The error that is aimed at on any one row, as a share of the noise.
_BOUNDED = 5e-4  # On average, for a bound, which overstates it.
_LONG = 0.1

# If the bound misses by less than this, more steps cost less than an examination. With an L1 term
# the bound is looser, and a step gains more digits.
_WITHIN_REACH, _WITHIN_REACH_IF_NONSMOOTH = 100, 10_000


def bound(rows: Margins, w: Array, grad: Array) -> tuple[Array, Array]:
    """Whether the error is surely within its aim, and whether that is within reach.

    Neither holds unless every column is penalised. The Hessian is then at least the penalty's, once
    the intercept is eliminated. An L1 term or a group lasso limits how far the minimum can lie from
    zero, and so how much f can still fall.
    """
    control, xp, penalty, t = rows.control, rows.control.xp, rows.penalty, rows.at(w)
    slopes, curvatures, _ = rows.terms(t, 1.0)
    curvatures = rows.weighted(rows.over_classes(curvatures))
    slope, curvature = rows.means(xp.abs(rows.weighted(slopes)), curvatures)
    ridges, of_intercept = penalty.curvature(w), 0 * slope
    if rows.problem.intercept:
        # The curvature must last as far as the intercept may have to go, so the end counts too.
        allowed = TYPICAL_ERROR * slope / curvature
        least = rows.least_curvatures(t, -allowed * xp.sign(grad[-1:]))
        exact = rows.class_means(rows.weighted(least))
        of_intercept = xp.max(xp.abs(grad[-1] / exact)) / allowed
        of_intercept = control.select(
            _fixes_intercept(rows, exact.sum(), curvature), of_intercept, w.dtype.type(np.inf)
        )
        means = rows.pulled_back(curvatures) / curvature
        grad, ridges = (grad - per_row(means, grad) * grad[-1:])[:-1], ridges[:-1]
    # Divided first, or the squares of a tiny gradient would underflow.
    aim = _BOUNDED * slope / xp.sqrt(curvature)
    squared, reach = xp.where(ridges > 0, (grad / aim) ** 2 / ridges, np.inf).sum(), _WITHIN_REACH
    if penalty.nonsmooth is not None:
        room = 2 * penalty.nonsmooth.value(w.ravel()) + slope * (slope / curvature)
        thresholds = penalty.nonsmooth.least_slopes(w.ravel()).reshape(w.shape)[: len(grad)]
        excess = xp.where(thresholds > 0, xp.abs(grad) / thresholds, np.inf).max()
        squared = xp.minimum(squared, excess * (room / aim / aim))
        reach = _WITHIN_REACH_IF_NONSMOOTH
    miss = xp.maximum(xp.sqrt(squared), of_intercept)
    return miss <= 1, miss <= reach


def _fixes_intercept(rows: Margins, exact: Array, with_secants: Array) -> Array:
    """Whether the mean curvature fixes an intercept, given the rounding of the mean slope.

    Between two medians of a loss that is nearly |t − y|, even a gradient of zero says nothing.
    """
    return ACCEPTABLE_ERROR * exact >= rows.eps * with_secants


def of_step(rows: Margins, w: Array, step: Array, stiffness: Array) -> tuple[Array, Array]:
    """Whether a Newton step meets the aim, and whether it would change no prediction by much.

    `stiffness` is that of `Rounding`.
    """
    xp, problem, eps, t = rows.control.xp, rows.problem, rows.eps, rows.at(w)
    terms, with_secants = rows.terms(t), rows.over_classes(rows.curvatures(t, 1.0))
    weights, centred = per_row(rows.weighted(with_secants), t), rows.centred(t)
    moves = rows.passes.multiply(rows.centred(step))
    slope, curvature, exact_curvature = rows.means(
        xp.abs(rows.weighted(terms.slopes)), weights, rows.weighted(terms.curvatures)
    )
    shares = weights / (curvature * (t.size // len(t)))
    deviations = xp.abs(centred - rows.class_means(weights * centred) / curvature)
    spread, square = rows.means(shares * deviations, shares * centred**2)

    # An exact fit has no noise, so a little of the margins' own variation is added.
    units = slope / curvature + eps**0.2 * (spread + deviations)
    rounding = ROUNDING * eps * xp.abs(centred)  # That of a shift could be avoided.
    errors = xp.maximum(xp.abs(moves) - rounding, 0)
    relative = xp.where(errors != 0, errors / units, 0)
    is_small = rows.for_all(relative <= _LARGEST) & (
        rows.mean(shares * relative**2) <= TYPICAL_ERROR**2
    )

    # A change of slope is one of prediction. The step counts only if the curvature holds along it.
    changes = rows.hessian_times(terms, moves)
    further = rows.hessian_times(rows.terms(t + moves + xp.sign(moves) * rounding), moves)
    row_holds = xp.abs(further - changes) <= ACCEPTABLE_ERROR * slope
    # The spread of the predictions. That of probabilities is below 1, however far the margins go.
    variation = xp.minimum(curvature * spread, 1) if rows.loss.max_classes else curvature * spread
    allowed = ACCEPTABLE_ERROR * xp.maximum(slope, variation)
    # Where large terms cancel in the margins, their rounding bends f, and the step cannot see it.
    if rows.penalty.is_coupled:  # Its share of the stiffness has no part in the margins.
        stiffness = stiffness - xp.sum(per_row(rows.penalty.coupling_diagonal(), w) * w * w)
    cancelled = xp.maximum(stiffness - 2 * square * curvature, 0)
    blur = eps / 2 * xp.sqrt(cancelled) / xp.sqrt(curvature)
    holds = rows.for_all(row_holds & (terms.curvatures * blur <= allowed))
    if problem.intercept:
        holds &= _fixes_intercept(rows, exact_curvature, curvature)
    if problem.intercept and t.ndim == 1:
        # One row near a kink shortens the step, so f must be seen to rise on both sides.
        shift = 2 * allowed / curvature + rounding
        up, down = rows.means(
            *(rows.weighted(rows.terms(x).slopes) for x in (t + shift, t - shift))
        )
        holds &= (up >= eps * slope) & (-down >= eps * slope)

    row_will_do = xp.abs(changes) <= allowed + terms.curvatures * rounding
    if rows.loss.can_escape is not False:
        # With a free column, a long step on saturated rows may lead to no minimum at all.
        row_will_do &= ~rows.has_free_feature() | (relative <= _LONG)
    is_acceptable = rows.for_all(row_will_do)
    if rows.penalty.nonsmooth is not None and (groups := rows.penalty.nonsmooth.groups) is not None:
        # A group's norm is curved only near it, so a step beyond its size has been cut too short.
        radii, lengths = (groups.polar(x.ravel())[0] for x in (w, step))
        is_acceptable &= xp.all((lengths <= radii) | (radii * groups.strengths == 0))
    return is_small & holds, is_acceptable & holds
