"""Judges the status of a fit of a `finite_sum`, by SciPy in float64, with no use of JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxsan import Status

# A fit is wrong if its predictions are a hundredth of the noise from the minimum's. A mean negative
# log-likelihood is then higher by this much.
_ALLOWED_EXCESS = 0.01**2 / 2
_NO_EFFECT = 1e-9  # A singular value of the rows' scaled gradients, below which f is flat.


class Family(NamedTuple):
    """A kind of model. Its functions take NumPy or jax.numpy, the parameters, and the columns.

    Attributes:
        loss: Of a row.
        term: That, as `finite_sum` takes it.
        residual: If the loss is half its square, or else None.
    """

    name: str
    loss: Callable[..., Any]
    term: Callable[..., Any]
    residual: Callable[..., Any] | None = None


def likelihood(name: str, loss: Callable[..., Any]) -> Family:
    return Family(name, loss, lambda b, row: loss(jnp, b, *row))


def curve(name: str, predict: Callable[..., Any]) -> Family:
    def residual(m: Any, b: Any, *row: Any) -> Any:
        return predict(m, b, *row[:-1]) - row[-1]

    return likelihood(name, lambda *given: residual(*given) ** 2 / 2)._replace(residual=residual)


class Draw(NamedTuple):
    """One problem. `truth` is near its best minimum, unless it `has_none` or has `bounds`.

    `strengths` are those of an L1 term.
    """

    family: Family
    data: tuple[np.ndarray, ...]
    start: np.ndarray
    truth: np.ndarray
    has_none: bool = False
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    strengths: np.ndarray | None = None

    def inside(self, b: np.ndarray) -> np.ndarray:
        return b if self.bounds is None else np.clip(b, *self.bounds)

    def on_rows(self, function: Callable[..., Any], b: np.ndarray) -> np.ndarray:
        return function(np, b, *(x.astype(float) if x.dtype.kind == "f" else x for x in self.data))

    def value(self, b: np.ndarray) -> float:
        value = self.on_rows(self.family.loss, b).mean()
        value += 0 if self.strengths is None else self.strengths @ abs(b)
        return np.nan_to_num(value, nan=np.inf, posinf=np.inf)

    def slopes(self, function: Callable[..., Any], b: np.ndarray) -> np.ndarray:
        """Each row's gradient, by a step along the imaginary axis, which cancels no digits."""
        steps = 1e-30 * np.where(b == 0, 1, abs(b))
        columns = [self.on_rows(function, b + 1j * step).imag for step in np.diag(steps)]
        return np.nan_to_num(np.column_stack(columns) / steps, posinf=0, neginf=0)


def descended(draw: Draw, b: np.ndarray) -> np.ndarray:
    """Where an independent solver ends, from `b`."""
    family, b = draw.family, draw.inside(b)
    if not np.isfinite(draw.value(b)):
        return b
    if draw.bounds is not None:
        return _descended_in_box(draw, b)
    if family.residual is not None:
        return scipy.optimize.least_squares(
            lambda b: draw.on_rows(family.residual, b),
            b,
            lambda b: draw.slopes(family.residual, b),
            x_scale="jac",
            **dict.fromkeys(("ftol", "xtol"), 1e-13),
            gtol=None,
        ).x
    # In these coordinates, the rows' gradients are uncorrelated and of unit size.
    slopes = draw.slopes(family.loss, b)
    sizes = np.maximum(np.sqrt(np.mean(slopes**2, axis=0)), 1e-150)
    _, values, vectors = np.linalg.svd(slopes / sizes / len(slopes) ** 0.5, full_matrices=False)
    basis = vectors.T / np.maximum(values, 1e-7) / sizes[:, None]
    found = scipy.optimize.minimize(
        lambda u: draw.value(b + basis @ u),
        np.zeros(len(values)),
        jac=lambda u: draw.slopes(family.loss, b + basis @ u).mean(axis=0) @ basis,
        method="BFGS",
        options={"gtol": 1e-6, "maxiter": 200},
    )
    return min(b, b + basis @ found.x, key=draw.value)


def _descended_in_box(draw: Draw, b: np.ndarray) -> np.ndarray:
    """By Gauss-Newton or BHHH steps, which SciPy's bounded least squares keeps in one orthant."""
    family, (low, high) = draw.family, draw.bounds
    strengths = 0 * b if draw.strengths is None else draw.strengths
    for _ in range(50):
        grad = draw.slopes(family.loss, b).mean(axis=0)
        root = draw.slopes(family.residual or family.loss, b) / len(draw.data[0]) ** 0.5
        sizes = np.maximum(np.linalg.norm(root, axis=0), 1e-150)
        root = np.vstack([root / sizes, 1e-7 * np.eye(len(b))])
        signs = np.where(b == 0, -np.sign(grad), np.sign(b)) * (strengths > 0)
        ends = (
            np.where(signs > 0, np.maximum(low, 0), low),
            np.where(signs < 0, np.minimum(high, 0), high),
        )
        target = -np.linalg.pinv(root).T @ ((grad + signs * strengths) / sizes)
        unit, moves = np.linalg.norm(target) + 1e-300, ends[0] < ends[1]
        limits, step = [((x - b) * sizes / unit)[moves] for x in ends], 0 * b
        if not (np.isfinite(unit) and moves.any() and np.all(limits[0] < limits[1])):
            break
        step[moves] = scipy.optimize.lsq_linear(root[:, moves], target / unit, limits, "bvls").x
        trials = (np.clip(b + step * unit / sizes * 0.5**k, *ends) for k in range(30))
        if not draw.value(best := min(trials, key=draw.value)) < draw.value(b):
            break
        b = best
    return b


def is_above(draw: Draw, b: np.ndarray, other: np.ndarray) -> bool:
    """By more than is allowed. A curve's noise is at least a few roundings of its targets."""
    high, low, unit = draw.value(b), draw.value(other), 1.0
    if draw.family.residual is not None:
        y = draw.data[-1]
        rounding = max(10 * np.finfo(y.dtype).eps, 1e-11) * np.sqrt(np.mean(y.astype(float) ** 2))
        unit = 2 * low + rounding**2 / (2 * _ALLOWED_EXCESS)
    return not high <= low + _ALLOWED_EXCESS * unit


def _is_flat(draw: Draw, b: np.ndarray) -> bool:
    """Whether a parameter has no effect, or some have grown far along a line that has none."""
    sizes = np.maximum(abs(draw.truth), abs(draw.start))
    is_loose = np.full(len(b), True) if draw.strengths is None else draw.strengths == 0
    if not is_loose.any():  # An L1 term gives each an effect.
        return False

    def effects(b: np.ndarray) -> tuple[np.ndarray, int]:
        slopes = draw.slopes(draw.family.residual or draw.family.loss, b) * np.maximum(
            abs(b), sizes
        )
        slopes = slopes[:, is_loose]
        values = np.linalg.svd(slopes, compute_uv=False)
        return np.linalg.norm(slopes, axis=0), np.sum(values > _NO_EFFECT * values[0])

    (each, rank), (usual, usual_rank) = effects(b), effects(draw.truth)
    return np.any(each <= _NO_EFFECT * usual) or (
        rank < usual_rank and np.any(abs(b) > 100 * sizes)
    )


def fault(draw: Draw, b: np.ndarray, status: Status) -> str:
    """What is untrue of a fit that ended at `b` with this status, or else nothing."""
    if status == Status.CONVERGED and is_above(draw, b, draw.inside(draw.start.astype(float))):
        return "above the start"
    if status == Status.SEPARABLE:
        return "" if draw.has_none else "not separable"
    if status == Status.NEGATIVE_CURVATURE and draw.family.residual is not None:
        return "has a lower bound"
    if status not in (Status.CONVERGED, Status.RUNAWAY, Status.FLAT, Status.STALLED):
        return ""
    if draw.has_none:
        return "has no minimum" * (status == Status.CONVERGED)
    if draw.bounds is not None and not np.array_equal(b, draw.inside(b)):
        return "is out of bounds"
    best = descended(draw, draw.truth)
    if status != Status.CONVERGED:
        is_there = np.allclose(b, best, rtol=1e-3, atol=0) and not is_above(draw, b, best)
        return "is at the minimum" * bool(is_there and not _is_flat(draw, b))
    if is_above(draw, b, descended(draw, b)):
        return "can be lowered"
    return "is on a flat" * bool(is_above(draw, b, best) and _is_flat(draw, b))
