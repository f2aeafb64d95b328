"""Random raw problems, and an independent float64 Newton solve of each."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

LOSSES = ("logistic", "squared", "pseudo_huber", "poisson", "multinomial")
POWERS = {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}  # Of the losses with a log link.
# From this seed on, the pairs of a loss and an L1 ratio are these.
LATER_SEEDS, _MORE = 2000, ("gamma", "tweedie", "proportions")
_LATER = [(x, 0.0) for x in _MORE] + [(x, r) for x in (*LOSSES, *_MORE) for r in (1.0, 0.5)]
MIXED_SEEDS = 4000  # From here on, they are both those and the earlier ones.
SHAPES = ((60, 4), (400, 12))
CLASSES = 3


class Raw(NamedTuple):
    """A problem with an intercept. X, y and the weights are float64 copies of what is solved."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    strength: float
    l1_ratio: float
    loss: str
    dtype: type
    is_sparse: bool
    traits: str


def family(seed: int) -> tuple[str, float, int]:
    """The loss, the L1 ratio, and one of eight choices of precision, layout and shape."""
    pairs = _LATER if seed >= LATER_SEEDS else [(x, 0.0) for x in LOSSES]
    pairs = _LATER + [(x, 0.0) for x in LOSSES] if seed >= MIXED_SEEDS else pairs
    return *pairs[seed % len(pairs)], seed // len(pairs) % 8


def draw(seed: int) -> Raw:
    """The family cycles with the seed, and the rest is random."""
    rng = np.random.default_rng(seed)
    loss, l1_ratio, cycle = family(seed)
    dtype, is_sparse = (np.float64, np.float32)[cycle % 2], bool(cycle // 2 % 2)
    n, d = SHAPES[cycle // 4]
    names = ("columns", "targets", "uncentred", "collinear", "rare", "weights", "penalty")
    has = {name: rng.random() < 0.45 for name in names}

    Z = rng.normal(size=(n, d))
    if is_sparse:
        Z *= rng.random((n, d)) < 0.4
    if has["collinear"]:
        kind = rng.integers(4)
        if kind == 0:  # A full set of dummies.
            Z[:, :2] = np.eye(2)[rng.integers(2, size=n)]
        elif kind == 1:  # A copy, and a constant.
            Z[:, 1], Z[:, 2] = Z[:, 0], 1
        else:
            Z[:, 1] = Z[:, 0] + 10 ** rng.uniform(-5, -1) * Z[:, 1]
    signal = Z @ rng.normal(size=(d, CLASSES)) / np.sqrt(d)
    X = Z.copy()
    if has["uncentred"]:
        X[:, -2:] += 10 ** rng.uniform(0, 5, 2)
    if has["columns"]:  # Powers of two keep a copy exact.
        X *= 2.0 ** rng.integers(-40, 41, d if rng.random() < 0.7 else 1)

    scale, rarity = 10 ** rng.uniform(-12, 12) if has["targets"] else 1, 3.0 * has["rare"]
    if loss == "logistic":
        y = 1.0 * (signal[:, 0] - rarity + rng.logistic(size=n) > 0)
    elif loss == "multinomial":
        y = 1.0 * np.argmax(signal - [0, 0, rarity] + rng.gumbel(size=signal.shape), axis=1)
    elif loss == "poisson":
        y = scale * rng.poisson(np.exp(signal[:, 0] + 1 - rarity))
    elif loss == "proportions":
        y = rng.binomial(5, scipy.special.expit(signal[:, 0] - rarity)) / 5
    elif loss == "gamma":
        y = scale * np.exp(signal[:, 0]) * rng.gamma(2, size=n)
    elif loss == "tweedie":
        y = scale * rng.gamma(2 * rng.poisson(np.exp(signal[:, 0] + 1 - rarity)))
    else:
        level = 10 ** rng.uniform(0, 4) * has["uncentred"]
        y = scale * (level + signal[:, 0] + 10 ** rng.uniform(-3, 0.5) * rng.standard_t(4, n))
    weights = 10 ** rng.uniform(-2, 2, n) * (rng.random(n) > 0.1) if has["weights"] else np.ones(n)
    X, y, weights = (x.astype(dtype).astype(float) for x in (X, y, weights))
    strength = float(dtype(has["penalty"] / n))
    if l1_ratio:  # Either 1/n, whatever the units, or a share of about what zeroes everything.
        residuals = weights * (y - np.average(y, weights=weights))
        top = np.abs(residuals @ (X - X[0])).max() / weights.sum()
        if loss in POWERS:
            top /= (np.average(y, weights=weights) or 1) ** (POWERS[loss] - 1)
        elif loss == "pseudo_huber":
            top /= max(y.std(), 1)
        share = 10 ** rng.uniform(-4, 0)
        strength = float(dtype(1 / n if has["penalty"] or not top else top * share))
    traits = " ".join(name for name in names if has[name])
    return Raw(X, y, weights, strength, l1_ratio, loss, dtype, is_sparse, traits)


def arguments(raw: Raw) -> tuple[Any, np.ndarray]:
    X = raw.X.astype(raw.dtype)
    return scipy.sparse.csr_array(X) if raw.is_sparse else X, raw.y


def predict(raw: Raw, params: Any) -> np.ndarray:
    """The mean response, (n, 1) or (n, classes), summed in extended precision."""
    params = np.asarray(params, np.longdouble).reshape(raw.X.shape[1] + 1, -1)
    return mean(raw.loss, (raw.X @ params[:-1] + params[-1]).astype(float))


def mean(loss: str, t: np.ndarray) -> np.ndarray:
    links = dict.fromkeys(("logistic", "proportions"), scipy.special.expit)
    links |= dict.fromkeys(POWERS, np.exp)
    return (
        scipy.special.softmax(t, axis=1) if loss == "multinomial" else links.get(loss, np.array)(t)
    )


def observed(raw: Raw) -> np.ndarray:
    return np.eye(CLASSES)[raw.y.astype(int)] if raw.loss == "multinomial" else raw.y[:, None]


def _basis(raw: Raw) -> tuple[np.ndarray, np.ndarray]:
    """(A, P): margins are A·u and the penalty is ½‖P·u‖², with A well conditioned."""
    used = raw.weights > 0
    centred = raw.X - raw.X[used][0]
    centred -= centred[used].mean(axis=0)
    norms = np.linalg.norm(centred[used], axis=0)
    stacked = np.vstack([centred[used], np.sqrt(raw.strength) * np.eye(len(norms))])
    scales = np.where(norms > 0, 1 / np.maximum(np.linalg.norm(stacked, axis=0), 1e-300), 0)
    _, values, vectors = np.linalg.svd(stacked * scales, full_matrices=False)
    kept = values > 1e-10 * values[0]
    to_params = scales[:, None] * vectors[kept].T / values[kept]
    A = np.c_[centred @ to_params, np.full(len(centred), used.sum() ** -0.5)]
    return A, np.sqrt(raw.strength) * np.pad(to_params, ((0, 0), (0, 1)))


def has_minimum(raw: Raw, free: np.ndarray | None = None, limits: Any = (-1, 1)) -> bool:
    """By a linear programme: is there a free direction in which some row gains and none loses?

    The directions are the columns of `free`, as margins, with weights between the `limits`.
    """
    if raw.loss in ("squared", "pseudo_huber", "gamma"):
        return True
    used = raw.weights > 0
    free = _basis(raw)[0][:, -1 if raw.strength else 0 :] if free is None else free
    A, y = free[used], raw.y[used]
    pinned = np.zeros((0, A.shape[1]))
    if raw.loss in ("logistic", "proportions"):
        gains, pinned = ((2 * y[:, None] - 1) * A)[y % 1 == 0], A[y % 1 != 0]
    elif raw.loss in POWERS:
        gains, pinned = -A[y == 0], A[y > 0]
    else:
        pairs = observed(raw)[used][:, None] - np.eye(CLASSES)
        gains = np.einsum("icm,ik->icmk", pairs, A).reshape(len(A) * CLASSES, -1)
        pinned, limits = np.zeros((0, gains.shape[1])), (-1, 1)  # A shift of all classes is free.
    found = scipy.optimize.linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), pinned, np.zeros(len(pinned)), limits
    )
    return -found.fun < 1e-6


def terms(loss: str, t: np.ndarray, y: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """Each row's slope and Hessian. `width` is that of the pseudo-Huber loss's quadratic part."""
    mu = mean(loss, t)
    if loss == "multinomial":
        others = mu @ (1 - np.eye(CLASSES))
        hessians = np.where(np.eye(CLASSES), (mu * others)[:, None], -mu[:, None] * mu[..., None])
        return np.where(y == 1, -others, mu), hessians
    if loss == "pseudo_huber":
        root = np.hypot(width, t - y)
        return (t - y) / root, (width**2 / root**3)[..., None]
    if loss in ("logistic", "proportions"):
        rest = scipy.special.expit(-t)
        return np.where(y == 1, -rest, mu - y), (mu * rest)[..., None]
    if loss in POWERS:
        up, down = 2 - POWERS[loss], POWERS[loss] - 1
        rising, falling = np.exp(up * t), np.where(y == 0, 0, y * np.exp(-down * t))
        return rising - falling, (up * rising + down * falling)[..., None]
    return mu - y, np.ones_like(t)[..., None]


def beginning(raw: Raw) -> tuple[float, list[float]]:
    """A constant margin to start from, and the widths that `terms` passes through."""
    if raw.loss in POWERS:
        return np.log(np.average(raw.y, weights=raw.weights)), [1.0]
    if raw.loss == "pseudo_huber":  # On a large scale it is nearly |t − y|: narrow it by steps.
        widths = np.geomspace(max(raw.y.std(), 1), max(1, 1e-7 * raw.y.std()), 15)
        return np.median(raw.y), list(dict.fromkeys(widths))
    return np.median(raw.y) if raw.loss == "squared" else 0.0, [1.0]


def optimum(raw: Raw) -> np.ndarray:
    """The predictions at the minimum, by Newton's method with an exact line search."""
    (A, P), y, s = _basis(raw), observed(raw), raw.weights / raw.weights.sum()
    k, (level, widths) = y.shape[1], beginning(raw)
    u = np.zeros((A.shape[1], k))

    def gradient(u: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        slopes, hessians = terms(raw.loss, np.where(s[:, None] > 0, A @ u + level, 0), y, width)
        return A.T @ (s[:, None] * slopes) + P.T @ (P @ u), hessians

    for width in widths:
        for _ in range(300):
            grad, hessians = gradient(u, width)
            # From a square root of the Hessian, whose condition number is not squared.
            values, vectors = np.linalg.eigh(s[:, None, None] * hessians)
            roots = np.einsum("ie,ice,ia->ieac", np.sqrt(np.maximum(values, 0)), vectors, A)
            root = np.vstack([roots.reshape(-1, u.size), np.kron(P, np.eye(k))])
            unit = 1 / np.linalg.norm(root, axis=0)
            inverse = unit[:, None] * np.linalg.pinv(root * unit, 1e-7 if k > 1 else 1e-14)
            step, length = (-inverse @ (inverse.T @ grad.ravel())).reshape(u.shape), 1.0
            with np.errstate(all="ignore"):
                while length > 1e-30 and not np.sum(
                    gradient(u + length * step, width)[0] * step
                ) <= -0.1 * np.sum(grad * step) * (length == 1):
                    length /= 2
            u = u + length * step
            if np.abs(A @ step).max() <= 1e-9 * np.abs(A @ u).max() or length <= 1e-30:
                break
    return mean(raw.loss, A @ u + level)


def error(raw: Raw, params: Any, best: np.ndarray) -> float:
    """The largest error of a prediction, over their spread or the noise, whichever is larger."""
    used = raw.weights > 0
    spread, noise = best[used].std(axis=0).max(), (best - observed(raw))[used].std(axis=0).max()
    return float(np.abs(predict(raw, params) - best)[used].max() / max(spread, noise))
