"""An independent float64 solve of a raw problem with an L1 term.

It is a proximal Newton method whose steps come from their duals, by SciPy's bounded least squares.
"""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from benchmarks.trust import raw_problems
from benchmarks.trust.raw_problems import POWERS, Raw


def losses_of(loss: str, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    if loss == "multinomial":
        return scipy.special.logsumexp(t - np.sum(t * y, axis=1, keepdims=True), axis=1)
    if loss in POWERS:
        up, down = 2 - POWERS[loss], POWERS[loss] - 1
        rising = np.exp(up * t) / up if up else t
        return (rising + y * (np.exp(-down * t) / down if down else -t))[:, 0]
    if loss in ("logistic", "proportions"):
        return (y * np.logaddexp(0, -t) + (1 - y) * np.logaddexp(0, t))[:, 0]
    return ((t - y) ** 2 / (2 if loss == "squared" else 1 + np.hypot(1, t - y)))[:, 0]


def optimum(raw: Raw, params: Any) -> np.ndarray:
    """The predictions at the lower of two descents: from a constant model, and from `params`."""
    used, y = raw.weights > 0, raw_problems.observed(raw)
    centre = raw.X[used].mean(axis=0)
    sizes = np.linalg.norm(raw.X[used] - centre, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    whole = np.c_[(raw.X - centre) / sizes, np.ones(len(y))]
    A, y, s, k = whole[used], y[used], raw.weights[used] / raw.weights.sum(), y.shape[1]
    limits = np.repeat(np.r_[raw.strength * raw.l1_ratio / sizes, 0], k)
    ridges = np.repeat(np.r_[raw.strength * (1 - raw.l1_ratio) / sizes**2, 0], k)

    def value(u: np.ndarray) -> float:
        losses = losses_of(raw.loss, A @ u.reshape(-1, k), y)
        return np.nan_to_num(s @ losses + limits @ abs(u) + ridges @ u**2 / 2, nan=np.inf)

    def step(u: np.ndarray, width: float) -> np.ndarray:
        slopes, hessians = raw_problems.terms(raw.loss, A @ u.reshape(-1, k), y, width)
        grad = (A.T @ (s[:, None] * slopes)).ravel() + ridges * u
        H = np.einsum("i,ia,ice,ib->acbe", s, A, hessians, A, optimize=True).reshape(u.size, -1)
        H += np.diag(ridges)
        unit = 1 / np.sqrt(np.diag(H) + 1e-12 * H[-1, -1] + 1e-300)
        values, vectors = np.linalg.eigh(unit[:, None] * H * unit)
        roots = np.sqrt(np.maximum(values, 1e-13))
        inverse, held = (vectors / roots).T, limits > 0
        target = (vectors * roots).T @ (u / unit) - inverse @ (unit * grad)
        scale, bound = np.linalg.norm(target) + 1e-300, (limits * unit)[held]
        dual = scipy.optimize.lsq_linear(
            inverse[:, held], target / scale, (-bound / scale, bound / scale), "bvls", tol=1e-14
        )
        # The dual gives the face. The step on it is solved apart, which keeps more digits.
        signs = np.zeros(u.size)
        signs[held] = dual.active_mask
        face, move = ~held | (signs != 0), -u
        rhs = -(grad + signs * limits + H[:, ~face] @ move[~face])[face] * unit[face]
        system = (unit[:, None] * H * unit)[np.ix_(face, face)] + 1e-13 * np.eye(face.sum())
        move[face] = unit[face] * np.linalg.solve(system, rhs)
        return move

    def descend(u: np.ndarray, widths: list[float]) -> np.ndarray:
        for width in widths:
            for _ in range(100):
                move = step(u, width)
                best = min((u + move * 0.5**i for i in range(40)), key=value)
                if not value(best) < value(u):
                    break
                u = best
        return u

    given = np.asarray(params, float).reshape(-1, k)
    given = np.r_[given[:-1] * sizes[:, None], given[-1:] + centre @ given[:-1]].ravel()
    level, widths = raw_problems.beginning(raw)
    constant = np.r_[np.zeros(len(given) - k), np.full(k, level)]
    with np.errstate(all="ignore"):
        u = min(descend(constant, widths), descend(np.nan_to_num(given), [1.0]), key=value)
        return raw_problems.mean(raw.loss, whole @ u.reshape(-1, k))
