"""The metric M: a positive definite stand-in for the Hessian H.

Negative eigenvalues count by their size, so that a step in the metric always leads downhill.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.inverse import Inverse
from jaxsan._engine.scaling import Scaling
from jaxsan._jax import linalg
from jaxsan._jax.control import FALSE, HOST, Array, Control, integer, single

_REACH = 100  # Where f is nearly straight, a step moves w_k by at most this times 1 + |w_k|.
_DAMPING = 0.25  # Of the most negative eigenvalue. Any share from 0.1 to 2 does about as well.

WEAK = 1e-6
"""An eigenvalue of the scaled H below this may belong to a direction with no effect."""


class Spectrum(NamedTuple):
    """What the convergence test reads from the eigenvalues of a full metric.

    Attributes:
        params: Where the Hessian was formed.
        lowest: The least eigenvalue of the scaled H, whose vector comes first in the metric.
        is_floored: Whether some direction has more of its curvature from the floor than from H.
        has_symmetry, is_degenerate: What `symmetry` has found, if it was asked.
    """

    params: Array
    lowest: Array
    is_floored: Array
    has_symmetry: Array = FALSE
    is_degenerate: Array = FALSE


class Metric(NamedTuple):
    """M⁻¹ = S (rest · I + Vᵀ diag(factors) V) S, for S = diag(scales) and V = `vectors`.

    It is diagonal if it has no vectors, and full if it has one for each parameter. If the
    parameters are (columns, classes), V may be a stack with a matrix on the columns for each class,
    or one for them all.

    Attributes:
        rank: How many of the vectors are in use.
        sqrt_diagonal: Of an estimate of H, from which the rounding error of ∇f follows.
        spectrum: Only if every metric of the run is full, and comes from eigenvalues.
        hessian: H itself, if the plan keeps it, so that each active set can have its own metric.
        definiteness: The least eigenvalue that was seen of the scaled H, over the largest size.
        inverse: If the run has one. While it is in use, it takes the place of M⁻¹ above.
    """

    scales: Array
    vectors: Array
    factors: Array
    rest: Array
    rank: Array
    sqrt_diagonal: Array
    spectrum: Spectrum | None = None
    hessian: Array | None = None
    definiteness: Array = single(0)
    inverse: Inverse | None = None

    @property
    def is_from_secants(self) -> Array:
        return FALSE if self.inverse is None else self.inverse.is_in_use

    @property
    def is_rough(self) -> Array:
        """Whether it is a diagonal or a sketch, and so may miss directions. Not for classes."""
        return (self.rank < len(self.scales)) & ~self.is_from_secants

    def damped(self, control: Control) -> "Metric":
        """For steps where H is indefinite, as in Levenberg and Marquardt's method.

        A curvature far smaller than the most negative one is there by chance, and would send a step
        far out, to where a unit of a network has saturated or a peak has left the data.
        """
        if self.spectrum is None:
            return self
        damping = _DAMPING * control.xp.maximum(-self.spectrum.lowest, 0)
        return self._replace(factors=self.factors / (1 + damping * self.factors))

    def least_eigenvector(self, control: Control) -> Array:
        """Of a full metric. Along it, H has a curvature of ±1."""
        return self.scales * self.vectors[0] * control.xp.sqrt(self.factors[0])

    def solve(self, control: Control, v: Array) -> Array:
        """M⁻¹ v."""
        if (inverse := self.inverse) is None:
            return self._solve(control, v)
        if control.surely(inverse.is_in_use):
            return inverse.solve(control, v)
        return control.when(
            inverse.is_in_use, lambda: inverse.solve(control, v), self._solve(control, v)
        )

    def _solve(self, control: Control, v: Array) -> Array:
        u, dot = self.scales * v, control.dot

        def along() -> Array:
            if self.vectors.shape[-1] == len(u):  # There are no classes.
                vectors = self.vectors.reshape(-1, len(u))
                return dot(self.factors * dot(vectors, u), vectors)
            count, _, width = self.vectors.shape
            rows = u.reshape(width, -1).T.reshape(count, -1, width)
            found = (self.factors * (rows @ self.vectors.mT)) @ self.vectors
            return found.reshape(-1, width).T.ravel()

        return self.scales * (self.rest * u + control.when(self.rank > 0, along, 0 * u))


class Learned(NamedTuple):
    """A new metric, what it hands on to the next, and the passes that it cost."""

    metric: Metric
    scaling: Scaling
    passes: Array


def diagonal(
    control: Control, scales: Array, sqrt_diagonal: Array, shape: tuple[int, ...]
) -> Metric:
    """In a trace it has unused vectors of this `shape`, since all branches must agree on one."""
    xp, dtype = control.xp, scales.dtype
    shape = (0,) * len(shape) if control is HOST else shape
    vectors, factors = xp.zeros(shape, dtype), xp.zeros(shape[-2], dtype)
    return Metric(scales, vectors, factors, dtype.type(1), integer(0), sqrt_diagonal)


def no_metric(control: Control, params: Array, shape: tuple[int, ...]) -> Metric:
    """It stands in where none is needed."""
    zeros = control.xp.zeros_like(params)
    return diagonal(control, zeros, zeros, shape)


def floor_at(params: Array, grad: Array) -> Array:
    """What is added to H's diagonal, so that a step stays finite where H is nearly zero."""
    return abs(grad) / (_REACH * (1 + abs(params)))


def ridge(eps: float) -> float:
    """An eigenvalue of the scaled H below this is lost, if its entries are rounded to `eps`."""
    return eps**0.8


def _inverse_root(control: Control, x: Array) -> Array:
    is_positive = x > control.xp.finfo(x.dtype).tiny
    return is_positive / control.xp.sqrt(control.xp.where(is_positive, x, 1))


def full(
    control: Control, hessian: Array, eps: float, floor: Array, params: Array | None = None
) -> Metric:
    """From H itself, scaled to a unit diagonal, which undoes any units.

    `eps` is the rounding unit of H. It has a `spectrum` if it is told the `params` at which H was
    formed.
    """
    xp = control.xp
    hessian = (hessian + hessian.T) / 2 + xp.diag(floor)
    sizes = xp.maximum(xp.abs(linalg.diagonal(hessian)), floor)
    # At a saddle, such as a product of two zeros, the diagonal alone may be zero.
    scales = _inverse_root(control, xp.where(sizes > 0, sizes, xp.abs(hessian).max(axis=1)))
    # Unless H is semidefinite, a small diagonal entry may sit in a row of large ones.
    scales /= xp.sqrt(xp.maximum(xp.abs(scales[:, None] * hessian * scales).max(axis=1), 1))
    unused = xp.diag((scales == 0).astype(floor.dtype))  # They must not make H seem singular.
    values, vectors = eigenpairs(control, scales[:, None] * hessian * scales + unused)
    factors = 1 / (xp.abs(values) + ridge(eps))
    rest, rank = floor.dtype.type(0), integer(len(floor))
    spectrum = None
    if params is not None:
        of_floor = control.dot(vectors**2, scales * floor * scales)
        is_floored = xp.any(of_floor > xp.maximum(xp.abs(values) / 2, WEAK))
        spectrum = Spectrum(params, values[0], is_floored)
    found = Metric(scales, vectors, factors, rest, rank, xp.sqrt(sizes), spectrum)
    return found._replace(definiteness=_definiteness(values))


def _definiteness(values: Array) -> Array:
    return (values[0] / abs(values).max()).astype(np.float32)


def nystroem(control: Control, scales: Array, sketch: Array, images: Array) -> Metric:
    """A Nyström approximation, from the products of the scaled H with the rows of `sketch`."""
    xp, dot = control.xp, control.dot
    eps, tiny = float(xp.finfo(images.dtype).eps), xp.finfo(images.dtype).tiny
    unit = xp.maximum(xp.abs(images).max(), tiny)  # It keeps the squares in range.
    images = images / unit
    values, vectors = eigenpairs(control, dot(images, sketch.T))
    definiteness = _definiteness(values)
    sizes = xp.abs(values) + ridge(eps) * xp.abs(values).max()
    root = dot(vectors * _inverse_root(control, sizes)[:, None], images)
    # The scaled H is about unit · rootᵀroot. What the sketch misses gets its least eigenvalue.
    values, vectors = eigenpairs(control, dot(root, root.T))
    least = xp.maximum(xp.maximum(values[0], eps**0.7 * values[-1]), tiny**0.5)
    values = xp.maximum(values, least)
    vectors = dot(vectors / xp.sqrt(values)[:, None], root)
    sqrt_diagonal = xp.sqrt((dot(values, vectors**2) + least) * unit) / scales
    factors = 1 / (values + least) - 1 / least
    scales = scales / xp.sqrt(unit)
    found = Metric(scales, vectors, factors, 1 / least, integer(len(sketch)), sqrt_diagonal)
    return found._replace(definiteness=definiteness)


def eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues in increasing order, and the eigenvectors as rows."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, vectors.T


def padded(control: Control, metric: Metric, shape: tuple[int, ...]) -> Metric:
    """In a trace, with vectors of this `shape`, as for `diagonal`."""
    if control is HOST:
        return metric
    xp, more = control.xp, (0, shape[-2] - len(metric.factors))
    vectors = xp.pad(metric.vectors, [(0, 0)] * (metric.vectors.ndim - 2) + [more, (0, 0)])
    return metric._replace(
        vectors=xp.broadcast_to(vectors, shape), factors=xp.pad(metric.factors, more)
    )
