"""Bounds, groups and a singular matrix for a raw problem, and an independent float64 solve of it.

That is Newton's method on norms whose corners are rounded less and less, with each step held
within the bounds by SciPy's bounded least squares.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxsan
from benchmarks.trust import raw_lasso, raw_problems
from benchmarks.trust.raw_problems import Raw

NAMES = ("bounds", "groups", "matrix", "several")


class Structure(NamedTuple):
    """What is added to a raw problem's own penalty. Each part may be None.

    Attributes:
        groups: A label for each column, of which −1 is none.
        root: D, for the penalty ½ ‖D w‖².
    """

    name: str
    bounds: tuple[np.ndarray, np.ndarray] | None
    groups: np.ndarray | None
    strength: float
    root: np.ndarray | None
    is_sparse: bool

    def penalty(self, own: Any) -> Any:
        if self.groups is not None:
            own += jaxsan.group_lasso(self.strength, [None if x < 0 else x for x in self.groups])
        if self.root is not None:
            matrix = self.root.T @ self.root
            own += jaxsan.quadratic(
                1.0, scipy.sparse.csr_array(matrix) if self.is_sparse else matrix
            )
        return own


def draw(seed: int, raw: Raw) -> Structure:
    """Each part is in units in which it matters."""
    rng, d = np.random.default_rng([seed, 1]), raw.X.shape[1]
    name = NAMES[rng.integers(len(NAMES))]
    has = {x: name == x or (name == "several" and rng.random() < 0.7) for x in NAMES}
    # The unit of a constant column is its value.
    deviations = np.where(np.ptp(raw.X, axis=0) > 0, raw.X.std(axis=0), abs(raw.X[0]))
    deviations = np.where(deviations > 0, deviations, 1)
    level = np.nan_to_num(raw_problems.beginning(raw)[0], neginf=0)  # There may be no events.
    y = raw_problems.observed(raw)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(raw_problems.terms(raw.loss, 0 * y + level, y, 1)[0][:, 0])
    margin = (raw.y.std() or 1) if raw.loss in ("squared", "pseudo_huber") else 1
    slope, bounds, groups, strength, root = slopes.std() or 1, None, None, 0.0, None
    if has["bounds"]:  # Each end is absent, zero, or near a coefficient's size.
        ends = np.sort(rng.normal(0, 0.3, (2, d)), axis=0) * margin / deviations
        ends = np.where(
            rng.random((2, d)) < 0.4, [np.minimum(ends[1], 0), np.maximum(ends[1], 0)], ends
        )
        ends = np.sort(ends, axis=0).astype(raw.dtype).astype(float)
        bounds = tuple(np.where(rng.random((2, d)) < 0.5, [[-np.inf], [np.inf]], ends))
    if has["groups"]:
        groups = rng.integers(-1, 1 + d // 4, d)
        groups[0] = 0
        top = slope * rng.choice(deviations) / 3
        strength = float(raw.dtype(top * 10 ** rng.uniform(-3, 0.3)))
    if has["matrix"]:  # Powers of two keep it exactly singular.
        size = np.sqrt(slope / margin * 10 ** rng.uniform(-4, 1))
        root = np.diff(np.eye(d), rng.integers(1, 3), axis=0) * 2 ** np.round(
            np.log2(size * deviations)
        )
    return Structure(name, bounds, groups, strength, root, bool(rng.random() < 0.5))


def has_minimum(raw: Raw, structure: Structure) -> bool:
    d, used = raw.X.shape[1], raw.weights > 0
    centred = raw.X - raw.X[used][0]
    centred -= centred[used].mean(axis=0)
    sizes = np.linalg.norm(centred[used], axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    low, high = structure.bounds or np.full((2, d), [[-np.inf], [np.inf]])
    is_free = np.full(d, raw.strength == 0) & (high - low == np.inf)
    is_free &= structure.groups is None or structure.groups < 0
    directions, limits = (
        np.eye(d)[:, is_free],
        np.c_[-1.0 * (low == -np.inf), high == np.inf][is_free],
    )
    if structure.root is not None and is_free.any():
        own = np.linalg.norm(structure.root, axis=0)
        null = scipy.linalg.null_space((structure.root / own)[:, is_free])
        directions = directions @ null * (sizes / own)[:, None]
        directions /= np.linalg.norm(directions, axis=0)
        limits = np.tile([-1.0, 1.0], (null.shape[1], 1))
    free = np.c_[centred / sizes @ directions, np.full(len(centred), used.sum() ** -0.5)]
    return raw_problems.has_minimum(raw, free, np.r_[limits, [[-1, 1]]])


class _Objective:
    """In coordinates u, in which the columns are centred and of unit norm."""

    def __init__(self, raw: Raw, structure: Structure) -> None:
        used, y, d = raw.weights > 0, raw_problems.observed(raw), raw.X.shape[1]
        self.centre = raw.X[used].mean(axis=0)
        sizes = np.linalg.norm(raw.X[used] - self.centre, axis=0)
        self.sizes = np.where(sizes > 0, sizes, 1)
        self.whole = np.c_[(raw.X - self.centre) / self.sizes, np.ones(len(y))]
        self.loss, self.A, self.y, self.k = raw.loss, self.whole[used], y[used], y.shape[1]
        self.shares = raw.weights[used] / raw.weights.sum()
        to_w = np.kron(np.c_[np.diag(1 / self.sizes), np.zeros(d)], np.eye(self.k))
        self.root = (raw.strength * (1 - raw.l1_ratio)) ** 0.5 * to_w
        if structure.root is not None:
            self.root = np.r_[self.root, np.kron(structure.root, np.eye(self.k)) @ to_w]
        # Each norm is that of a matrix times u.
        self.norms = [raw.strength * raw.l1_ratio * row[None] for row in to_w if raw.l1_ratio]
        labels = np.repeat([] if structure.groups is None else structure.groups, self.k)
        for members in (labels == x for x in set(labels) - {-1}):
            self.norms.append(structure.strength * members.sum() ** 0.5 * to_w[members])
        low, high = structure.bounds or np.full((2, d), [[-np.inf], [np.inf]])
        self.low = np.repeat(np.r_[low * self.sizes, -np.inf], self.k)
        self.high = np.repeat(np.r_[high * self.sizes, np.inf], self.k)
        self.nearest = np.clip(0, self.low, self.high)
        self.least = [np.linalg.norm(x @ self.nearest) for x in self.norms]

    def value(self, u: np.ndarray, corner: float = 0) -> float:
        losses = raw_lasso.losses_of(self.loss, self.A @ u.reshape(-1, self.k), self.y)
        # A bound may hold a norm or a square so high that it would hide the rest.
        norms = sum(
            np.hypot(np.linalg.norm(x @ u), corner) - least
            for x, least in zip(self.norms, self.least, strict=True)
        )
        squares = (self.root @ (u - self.nearest)) @ (self.root @ (u + self.nearest))
        return np.nan_to_num(self.shares @ losses + squares / 2 + norms, nan=np.inf)

    def step(self, u: np.ndarray, corner: float) -> np.ndarray:
        A, s = self.A, self.shares
        slopes, hessians = raw_problems.terms(self.loss, A @ u.reshape(-1, self.k), self.y, 1.0)
        grad = (A.T @ (s[:, None] * slopes)).ravel() + self.root.T @ (self.root @ u)
        H = np.einsum("i,ia,ice,ib->acbe", s, A, hessians, A, optimize=True).reshape(u.size, -1)
        H += self.root.T @ self.root
        for x in self.norms:
            norm = np.hypot(np.linalg.norm(x @ u), corner)
            pull = x.T @ (x @ u / norm)
            grad, H = grad + pull, H + (x.T @ x - np.outer(pull, pull)) / norm
        unit = 1 / np.sqrt(abs(np.diag(H)) + 1e-12 * H[-1, -1] + 1e-300)
        # The default driver fails on a few of these, whose entries span hundreds of decades.
        values, vectors = scipy.linalg.eigh(np.nan_to_num(unit[:, None] * H * unit), driver="ev")
        roots = np.sqrt(np.maximum(values, 1e-13))
        target = -(vectors / roots).T @ (unit * grad)
        unit, step = unit * (size := np.linalg.norm(target) + 1e-300), 0 * u
        low, high = (self.low - u) / unit, (self.high - u) / unit
        if np.isfinite(size):
            moves, root = low < high, (vectors * roots).T
            limits = low[moves], high[moves]
            step[moves] = scipy.optimize.lsq_linear(
                root[:, moves], target / size, limits, "bvls", 1e-14
            ).x
        return unit * step

    def descended(self, u: np.ndarray, corners: np.ndarray) -> np.ndarray:
        for corner in corners:
            for _ in range(30):
                step, before = self.step(u, corner), self.value(u, corner)
                trials = (np.clip(u + step * 0.5**i, self.low, self.high) for i in range(40))
                new = next((x for x in trials if self.value(x, corner) < before), u)
                u, gain = new, before - self.value(new, corner)
                if not gain > corner / 1000:
                    break
        return u


def error(raw: Raw, structure: Structure, params: Any) -> float:
    """`raw_problems.error` against a descent from `params`, or inf if there is no minimum."""
    if not has_minimum(raw, structure):
        return np.inf
    f, w = _Objective(raw, structure), np.asarray(params, float).reshape(raw.X.shape[1] + 1, -1)
    given = np.r_[w[:-1] * f.sizes[:, None], w[-1:] + f.centre @ w[:-1]].ravel()
    if np.any((given < f.low) | (given > f.high)):
        return 1e300
    with np.errstate(all="ignore"):
        t = f.A @ given.reshape(-1, f.k)
        slopes = raw_problems.terms(raw.loss, t, f.y, 1.0)[0]
        noise = (
            f.shares
            @ abs(slopes[:, 0])
            * (np.std(t - f.y) if raw.loss in ("squared", "pseudo_huber") else 1)
        )
        corners = noise * 10.0 ** np.arange(-4 if f.norms else -12, -13, -2)
        best = min(given, f.descended(given, corners), key=f.value)
        predictions = raw_problems.mean(raw.loss, f.whole @ best.reshape(-1, f.k))
        return np.nan_to_num(raw_problems.error(raw, params, predictions), nan=1e300)
