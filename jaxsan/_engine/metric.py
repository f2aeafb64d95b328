"""The metric M: a positive definite stand-in for the Hessian H.

Negative eigenvalues count by their size, so that a step in the metric always leads downhill.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._jax.control import HOST, TRACED, Array, Control

_REACH = 100  # Where f is nearly straight, a step moves w_k by at most this times 1 + |w_k|.


class Metric(NamedTuple):
    """M⁻¹ = S (rest · I + Vᵀ diag(factors) V) S, for S = diag(scales) and V = `vectors`.

    It is diagonal if it has no vectors, and full if it has one for each parameter. If the
    parameters are (columns, classes), V may be a stack with a matrix on the columns for each class,
    or one for them all.

    Attributes:
        rank: How many of the vectors are in use.
        roots: Of an estimate of H's diagonal, from which the stop knows the rounding error of ∇f.
        lowest: If it is full, the least eigenvalue of the scaled H, whose vector comes first.
        health: What `symmetry.judge` has said of it, if that was asked.
        hessian: H itself, if the plan keeps it, so that each face can have a metric of its own.
    """

    scales: Array
    vectors: Array
    factors: Array
    rest: Array
    rank: Array
    roots: Array
    lowest: Array = np.float32(1)
    health: Array = np.int32(0)
    hessian: Array = None

    def bend(self, control: Control) -> Array:
        """A direction along which H has a curvature of −1, or zero if none is known."""

        def found() -> Array:
            return self.scales * self.vectors[0] * control.xp.sqrt(self.factors[0])

        return control.when(self.lowest < -ridge(self.scales.dtype), found, 0 * self.scales)

    def solve(self, control: Control, v: Array) -> Array:
        """M⁻¹ v."""
        u, dot = self.scales * v, control.dot

        def along() -> Array:
            if self.vectors.ndim == 2:
                return dot(self.factors * dot(self.vectors, u), self.vectors)
            count, _, width = self.vectors.shape
            rows = u.reshape(width, -1).T.reshape(count, -1, width)
            found = (self.factors * (rows @ self.vectors.mT)) @ self.vectors
            return found.reshape(-1, width).T.ravel()

        return self.scales * (self.rest * u + control.when(self.rank > 0, along, 0 * u))


def diagonal(control: Control, scales: Array, roots: Array, room: tuple[int, ...]) -> Metric:
    """With `room` for vectors, since a traced program has one shape for all its metrics."""
    xp, zero = control.xp, scales.dtype.type(0)
    room = room if control is TRACED else (0,) * len(room)
    vectors, factors = xp.zeros(room, zero.dtype), xp.zeros(room[-2], zero.dtype)
    return Metric(scales, vectors, factors, zero + 1, np.int32(0), roots)


def floor_at(params: Array, grad: Array) -> Array:
    """What is added to H's diagonal, so that a step stays finite where H is nearly zero."""
    return abs(grad) / (_REACH * (1 + abs(params)))


def ridge(dtype: np.dtype) -> float:
    """An eigenvalue of the scaled H below this is lost in rounding."""
    return float(np.finfo(dtype).eps) ** 0.8


def _inverse_root(control: Control, x: Array) -> Array:
    is_positive = x > control.xp.finfo(x.dtype).tiny
    return is_positive / control.xp.sqrt(control.xp.where(is_positive, x, 1))


def full(control: Control, hessian: Array, floor: Array) -> Metric:
    """From H itself, scaled to a unit diagonal, which undoes any units."""
    xp = control.xp
    hessian = (hessian + hessian.T) / 2 + xp.diag(floor)
    sizes = xp.maximum(xp.abs(xp.diagonal(hessian)), floor)
    # At a saddle, such as a product of two zeros, the diagonal alone may be zero.
    scales = _inverse_root(control, xp.where(sizes > 0, sizes, xp.abs(hessian).max(axis=1)))
    # Unless H is semidefinite, a small diagonal entry may sit in a row of large ones.
    scales /= xp.sqrt(xp.maximum(xp.abs(scales[:, None] * hessian * scales).max(axis=1), 1))
    unused = xp.diag((scales == 0).astype(floor.dtype))  # They must not make H seem singular.
    values, vectors = _eigenpairs(control, scales[:, None] * hessian * scales + unused)
    factors = 1 / (xp.abs(values) + ridge(floor.dtype))
    rest, rank = floor.dtype.type(0), np.int32(len(floor))
    return Metric(
        scales, vectors, factors, rest, rank, xp.sqrt(sizes), values[0].astype(np.float32)
    )


def nystroem(control: Control, scales: Array, sketch: Array, images: Array) -> Metric:
    """A Nyström approximation, from the products of the scaled H with the rows of `sketch`."""
    xp, dot = control.xp, control.dot
    eps, tiny = float(xp.finfo(images.dtype).eps), xp.finfo(images.dtype).tiny
    unit = xp.maximum(xp.abs(images).max(), tiny)  # It keeps the squares in range.
    images = images / unit
    values, vectors = _eigenpairs(control, dot(images, sketch.T))
    sizes = xp.abs(values) + ridge(images.dtype) * xp.abs(values).max()
    root = dot(vectors * _inverse_root(control, sizes)[:, None], images)
    # The scaled H is about unit · rootᵀroot. What the sketch misses gets its least eigenvalue.
    values, vectors = _eigenpairs(control, dot(root, root.T))
    least = xp.maximum(xp.maximum(values[0], eps**0.7 * values[-1]), tiny**0.5)
    values = xp.maximum(values, least)
    vectors = dot(vectors / xp.sqrt(values)[:, None], root)
    roots = xp.sqrt((dot(values, vectors**2) + least) * unit) / scales
    factors = 1 / (values + least) - 1 / least
    scales = scales / xp.sqrt(unit)
    return Metric(scales, vectors, factors, 1 / least, np.int32(len(sketch)), roots)


def _eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues in increasing order, and the eigenvectors as rows."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, vectors.T


def padded(control: Control, metric: Metric, room: tuple[int, ...]) -> Metric:
    """With vectors of the shape `room`. Unless it is traced, their number stays as it is."""
    if control is HOST:
        return metric
    xp, (vectors, factors) = control.xp, metric[1:3]
    if control is TRACED:
        more = (0, room[-2] - len(factors))
        vectors = xp.pad(vectors, [(0, 0)] * (vectors.ndim - 2) + [more, (0, 0)])
        factors = xp.pad(factors, more)
    vectors = xp.broadcast_to(vectors, (*room[:-2], len(factors), room[-1]))
    return metric._replace(vectors=vectors, factors=factors)
