"""What is convex and not smooth in a problem: an L1 term, the norms of groups, and bounds.

These are the engine's `Nonsmooth` and `GroupHessian`. All arrays are flat.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsan._jax.control import Array
from jaxsan._jax.linalg import segment_sums

# The radius of a group that enters is a guess. It must be too small, or the step could lead uphill.
_CAUTION = 0.1


class Groups(NamedTuple):
    """Σ λ_g ‖w_g‖. For each coordinate, its group's number, and its group's λ or zero."""

    labels: Array
    strengths: Array

    @classmethod
    def of(cls, labels: Array, strengths: Array) -> "Groups":
        """λ_g is the mean of its members' strengths times √|g|. A label of −1 is no group."""
        xp, is_member = strengths.__array_namespace__(), labels >= 0
        groups = cls(xp.where(is_member, labels, len(labels)), strengths)
        sizes = groups.total(xp.ones_like(strengths))
        return groups._replace(strengths=is_member * groups.total(strengths) / xp.sqrt(sizes))

    def total(self, x: Array) -> Array:
        """For each coordinate, the sum of x over its group."""
        return segment_sums(x, self.labels, len(x) + 1)[self.labels]

    def polar(self, x: Array) -> tuple[Array, Array]:
        """Each group's norm, and x over it. No square underflows, and no derivative is NaN."""
        xp, unit = x.__array_namespace__(), self.total(abs(x))
        is_zero = unit == 0
        x = x / xp.where(is_zero, 1, unit)
        root = xp.sqrt(xp.where(is_zero, 1, self.total(x * x)))
        return unit * root, x / root


class Nonsmooth(NamedTuple):
    """Σ thresholds_k |w_k|, plus the groups' norms, within low ≤ w ≤ high. Each may be None."""

    thresholds: Array | None = None
    groups: Groups | None = None
    bounds: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls, terms: Iterable[tuple[Array, Array | None]], bounds: tuple[Array, Array] | None
    ) -> "Nonsmooth | None":
        """From each term's strengths and its labels, which an L1 term has not. None if smooth."""
        thresholds = groups = None
        for strengths, labels in terms:
            if labels is not None:
                groups = Groups.of(labels, strengths)
            else:
                thresholds = strengths if thresholds is None else thresholds + strengths
        found = cls(thresholds, groups, bounds)
        return None if all(x is None for x in found) else found

    def value(self, w: Array) -> Array:
        total = w.dtype.type(0)
        if self.thresholds is not None:
            total += (self.thresholds * abs(w)).sum()
        if self.groups is not None:
            total += (self.groups.strengths * w * self.groups.polar(w)[1]).sum()
        if self.bounds is not None:  # Traced ones may be crossed or NaN.
            is_valid = (self.bounds[0] <= self.bounds[1]).all()
            total = w.__array_namespace__().where(is_valid, total, np.nan)[()]
        return total

    def subgradient(self, w: Array, grad: Array) -> Array:
        xp, (thresholds, groups, bounds) = grad.__array_namespace__(), self
        if groups is not None:
            radii, units = groups.polar(w)
            grad = grad + groups.strengths * units
        if thresholds is not None:
            # With no threshold a zero is no kink, and the slope passes through with its derivative.
            at_zero = xp.where(abs(grad) <= thresholds, grad, thresholds * xp.sign(grad))
            grad = grad - xp.where((w == 0) & (thresholds > 0), at_zero, -thresholds * xp.sign(w))
        if bounds is not None:
            is_barred = ((w <= bounds[0]) & (grad > 0)) | ((w >= bounds[1]) & (grad < 0))
            grad = xp.where(is_barred, 0, grad)
        if groups is not None:
            pulls, units = groups.polar(grad)
            shrunk = xp.maximum(pulls - groups.strengths, 0) * units
            grad = xp.where((radii == 0) & (groups.strengths > 0), shrunk, grad)
        return grad

    def smooth_box(self, w: Array, subgradient: Array) -> tuple[Array, Array]:
        xp, (thresholds, groups, bounds) = w.__array_namespace__(), self
        low, high = (xp.full_like(w, x) for x in (-np.inf, np.inf)) if bounds is None else bounds
        is_still = subgradient == 0
        is_held = is_still & ((w <= low) | (w >= high))
        if thresholds is not None:
            side, has_kink = xp.where(w == 0, -subgradient, w), thresholds > 0
            low = xp.where(has_kink & (side >= 0), xp.maximum(low, 0), low)
            high = xp.where(has_kink & (side <= 0), xp.minimum(high, 0), high)
        if groups is not None:
            is_held |= (groups.strengths > 0) & (groups.total(abs(w) + abs(subgradient)) == 0)
        return xp.where(is_held, w, low), xp.where(is_held, w, high)

    def group_hessian(
        self, w: Array, subgradient: Array, sqrt_diagonal: Array
    ) -> "GroupHessian | None":
        if (groups := self.groups) is None:
            return None
        xp = w.__array_namespace__()
        (radii, units), (pulls, ways) = groups.polar(w), groups.polar(-subgradient)
        is_entering = (radii == 0) & (pulls > 0) & (groups.strengths > 0)
        units = xp.where(is_entering, ways, units)
        # The step of one such group alone is at least this long, and they may have to share it.
        root, count = groups.total(abs(units) * sqrt_diagonal), xp.sum(is_entering * units * units)
        guess = _CAUTION * pulls / root / root / xp.maximum(count, 1)
        reckoned = xp.where(is_entering, guess, radii)
        stiffness = xp.where(reckoned > 0, groups.strengths / reckoned, 0)
        return GroupHessian(groups, units, radii, reckoned, stiffness)

    def together(self, pulls: Array) -> Array:
        if self.groups is None:
            return pulls
        return pulls + (self.groups.strengths > 0) * (self.groups.total(pulls) - pulls)

    def inside(self, w: Array) -> Array:
        """On a bound the result is that bound itself, and so has its derivative."""
        if self.bounds is None:
            return w
        xp, (low, high) = w.__array_namespace__(), self.bounds
        return xp.where(w <= low, low, xp.where(w >= high, high, w))

    def least_slopes(self, like: Array) -> Array:
        """With these, a subgradient s has s·w ≤ max(|s_k| / slopes_k) · `value(w)` for any w."""
        slopes = 0 * like if self.thresholds is None else self.thresholds
        if self.groups is None:
            return slopes
        return slopes + self.groups.strengths / self.groups.total(0 * like + 1) ** 0.5

    def unopposed(self, v: Array) -> Array:
        xp = v.__array_namespace__()
        is_open = self.least_slopes(xp.zeros_like(v)) == 0
        if self.bounds is not None:
            is_open &= xp.where(v > 0, self.bounds[1], -self.bounds[0]) == np.inf
        return xp.where(is_open, v, 0)


class GroupHessian(NamedTuple):
    """The norm of a group is straight along its unit vector u, and has λ / ‖w_g‖ across it.

    Attributes:
        radii: ‖w_g‖.
        reckoned: The same, but a guess for a group that is about to leave zero along `units`.
        stiffness: λ over that.
    """

    groups: Groups
    units: Array
    radii: Array
    reckoned: Array
    stiffness: Array

    def times(self, v: Array) -> Array:
        return self.stiffness * (v - self.units * self.groups.total(self.units * v))

    def diagonal(self) -> Array:
        return self.stiffness * abs(1 - self.units * self.units)

    def blocks(self, classes: int) -> Array:
        xp = self.units.__array_namespace__()
        each = self.groups.labels, self.units, self.stiffness
        labels, units, stiffness = (x.reshape(-1, classes).T[:, :, None] for x in each)
        along = xp.where(labels == labels.mT, units * units.mT, 0)
        return stiffness * (xp.eye(units.shape[1], dtype=units.dtype) - along)

    def reach(self, step: Array, low: Array, high: Array) -> Array:
        xp, radial = step.__array_namespace__(), self.groups.total(self.units * step)
        is_barred = self.groups.total(((low > 0) | (high < 0)).astype(step.dtype)) > 0
        reach = xp.where((radial < 0) & ~is_barred, self.radii / -radial, np.inf)
        reach = xp.where((self.radii == 0) & (radial < self.reckoned / 2), 0, reach)
        return xp.where(self.groups.strengths > 0, reach, np.inf)

    def excess(self, move: Array) -> Array:
        xp, radial = move.__array_namespace__(), self.groups.total(self.units * move)
        along, across = self.radii + radial, self.groups.polar(move - radial * self.units)[0]
        radii = xp.hypot(along, across)
        # The first form is the same difference, with no digits cancelled.
        excess = xp.where(along > 0, across * (across / (radii + along)), radii - along)
        return xp.sum(self.groups.strengths * self.units * self.units * excess)
