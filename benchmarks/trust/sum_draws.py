"""Random `finite_sum` problems in raw units: curves, likelihoods with a scale, and tables.

Each maker takes a generator, the rows, and the units of x and y. It returns the columns and the
true parameters. The start is the truth with each parameter off by a random factor.
"""

from collections.abc import Callable
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

from benchmarks.trust.raw_sums import Draw, Family, curve, likelihood

Maker = Callable[[np.random.Generator, int, float, float], tuple[tuple[np.ndarray, ...], Any]]
MAKERS: list[tuple[Family, Maker]] = []
_GROUPS = 12


def _offset(rng: np.random.Generator) -> float:
    """Half of all draws are far from zero, by up to a hundred times their spread."""
    return 10 ** rng.uniform(0, 2) if rng.random() < 0.5 else rng.uniform(0.2, 1)


def _add_curve(
    name: str, predict: Callable[..., Any], truth: Callable[..., Any], moves: bool = False
) -> None:
    """`truth` gets the units of x and y, their offsets, and numbers near 1. Only some x `moves`."""

    def make(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
        left, base = X * _offset(rng) * moves, Y * _offset(rng)
        x = left + X * np.linspace(0, 1, n)
        b = np.array(truth(X, Y, left, base, rng.uniform(0.7, 1.4, 5)))
        return (x, predict(np, b, x) + Y * 10 ** rng.uniform(-3, -1) * rng.normal(size=n)), b

    MAKERS.append((curve(name, predict), make))


_add_curve(
    "decay",
    lambda m, b, x: b[0] * m.exp(-b[1] * x) + b[2],
    lambda X, Y, left, base, u: (Y * u[0], 5 * u[1] / X, base),
)
_add_curve(
    "two decays",
    lambda m, b, x: b[0] * m.exp(-b[1] * x) + b[2] * m.exp(-b[3] * x),
    lambda X, Y, left, base, u: (Y * u[0], 2 * u[1] / X, Y * u[2], 15 * u[3] / X),
)
_add_curve(
    "saturation",
    lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    lambda X, Y, left, base, u: (Y * u[0], 3 * u[1] / X),
)
_add_curve(
    "Michaelis-Menten",
    lambda m, b, x: b[0] * x / (b[1] + x),
    lambda X, Y, left, base, u: (Y * u[0], 0.3 * u[1] * X),
)
_add_curve(
    "Hill",
    lambda m, b, x: b[0] * (x / b[1]) ** b[2] / (1 + (x / b[1]) ** b[2]) + b[3],
    lambda X, Y, left, base, u: (Y * u[0], 0.2 * u[1] * X, 1.8 * u[2], base),
)
_add_curve(
    "growth",
    lambda m, b, x: b[0] * (1 + m.tanh((x - b[1]) / b[2])) / 2,
    lambda X, Y, left, base, u: (Y * u[0], left + 0.5 * u[1] * X, 0.15 * u[2] * X),
    moves=True,
)
_add_curve(
    "peak",
    lambda m, b, x: b[0] * m.exp(-(((x - b[1]) / b[2]) ** 2)) + b[3],
    lambda X, Y, left, base, u: (Y * u[0], left + 0.5 * u[1] * X, 0.15 * u[2] * X, base),
    moves=True,
)
_add_curve(
    "damped wave",
    lambda m, b, x: b[0] * m.exp(-b[1] * x) * m.cos(b[2] * x + b[3]),
    lambda X, Y, left, base, u: (Y * u[0], 2 * u[1] / X, 10 * u[2] / X, u[3]),
)


def _add_regression(name: str, loss: Callable[..., Any], noise: Callable[..., Any]) -> None:
    """A line with noise of the scale exp(b[2]). `loss` gets the standardised residual."""

    def make(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
        x = X * (_offset(rng) + rng.normal(size=n))
        b = np.array([Y / X, Y * _offset(rng), np.log(Y * 10 ** rng.uniform(-2, 0))])
        return (x, b[0] * x + b[1] + np.exp(b[2]) * noise(rng, n)), b

    def of_row(m: Any, b: Any, x: Any, y: Any) -> Any:
        return loss(m, (y - b[0] * x - b[1]) * m.exp(-b[2])) + b[2]

    MAKERS.append((likelihood(name, of_row), make))


_add_regression("Gaussian", lambda m, z: z**2 / 2, lambda rng, n: rng.normal(size=n))
_add_regression("Student", lambda m, z: 2 * m.log(1 + z**2 / 3), lambda g, n: g.standard_t(3, n))


def _weibull(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
    b = np.array([Y, 10 ** rng.uniform(-0.3, 1)])
    return (Y * rng.weibull(b[1], n),), b


def _counts(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
    centre = _offset(rng)
    x, b = X * (centre + rng.normal(size=n)), np.array([0.5 / X, 3 - 0.5 * centre, np.log(2)])
    return (x, 1.0 * rng.negative_binomial(2, 2 / (2 + np.exp(b[0] * x + b[1])))), b


def _negative_binomial(m: Any, b: Any, x: Any, y: Any) -> Any:
    log_gamma = scipy.special.loggamma if m is np else jax.scipy.special.gammaln
    t, r = b[0] * x + b[1], m.exp(b[2])
    ways = log_gamma(y + r) - log_gamma(r) - log_gamma(y + 1)
    return (r + y) * m.log(r + m.exp(t)) - r * b[2] - y * t - ways


def _members(rng: np.random.Generator, n: int) -> np.ndarray:
    """Of groups of uneven size, none of which is empty."""
    shares = rng.lognormal(size=_GROUPS)
    drawn = rng.choice(_GROUPS, n - _GROUPS, p=shares / shares.sum())
    return rng.permutation(np.r_[np.arange(_GROUPS), drawn])


def _events(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
    centre, group = _offset(rng) / 10, _members(rng, n)
    x, effects = X * (centre + rng.normal(size=n)), rng.normal(2 - 0.3 * centre, 1, _GROUPS)
    y = 1.0 * rng.poisson(np.exp(0.3 * x / X + effects[group]))
    return (x, group, y * ((group > 0) | (rng.random() < 0.7))), np.r_[0.3 / X, effects]


def _two_way(combine: Callable[..., Any], power: float) -> Maker:
    def make(rng: np.random.Generator, n: int, X: float, Y: float) -> Any:
        i, j = _members(rng, n), _GROUPS + _members(rng, n)
        b = Y**power * (_offset(rng) + rng.random(2 * _GROUPS))
        return (i, j, combine(b[i], b[j]) + 0.05 * Y * rng.normal(size=n)), b

    return make


_POISSON = likelihood("groups", lambda m, b, x, g, y: m.exp(t := b[0] * x + b[1 + g]) - y * t)
MAKERS += [
    (
        likelihood(
            "Weibull",
            lambda m, b, t: (t / b[0]) ** b[1] - m.log(b[1]) - b[1] * m.log(t / b[0]),
        ),
        _weibull,
    ),
    (likelihood("negative binomial", _negative_binomial), _counts),
    (_POISSON, _events),
    (curve("two-way effects", lambda m, b, i, j: b[i] + b[j]), _two_way(np.add, 1)),
    (curve("rank one", lambda m, b, i, j: b[i] * b[j]), _two_way(np.multiply, 0.5)),
]


def kind(seed: int) -> tuple[int, bool]:
    """The number of its family, and whether it is in float32."""
    return seed % len(MAKERS), bool(seed // len(MAKERS) % 2)


def draw(seed: int) -> Draw:
    rng, (number, is_single) = np.random.default_rng(seed), kind(seed)
    (family, make), dtype = MAKERS[number], np.float32 if is_single else np.float64
    X, Y = 10 ** (rng.uniform(-4, 4, 2) * (rng.random(2) < 0.7))
    data, truth = make(rng, int(rng.integers(65, 400)), X, Y)
    data = tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in data)
    has_none = family is _POISSON and not np.bincount(data[1], data[2]).all()
    problem = Draw(family, data, truth, truth, has_none)
    # From a tenth to a factor of about three, and nearer if the loss would overflow.
    errors = rng.choice([0.1, 0.4, 1.0]) * rng.normal(size=len(truth))
    with np.errstate(all="ignore"):
        while not abs(problem.value(truth * np.exp(errors))) < 1e18:
            errors /= 2
    return problem._replace(start=(truth * np.exp(errors)).astype(dtype))


def with_structure(seed: int, plain: Draw) -> Draw:
    """With bounds around the truth, of which some cut it off, and for a third also an L1 term."""
    rng, truth, dtype = np.random.default_rng([seed, 1]), plain.truth, plain.start.dtype
    centres = truth * np.where(rng.random(len(truth)) < 0.2, rng.uniform(0.8, 1.25, len(truth)), 1)
    widths = abs(truth) * 10 ** rng.uniform(-1.5, 0.5, (2, len(truth)))
    widths[rng.random(widths.shape) < 0.4] = np.inf
    low, high = (x.astype(dtype).astype(float) for x in (centres - widths[0], centres + widths[1]))
    strengths = None
    if rng.random() < 1 / 3:  # Near the size of the rows' slopes, which is what noise would cause.
        slopes = np.abs(plain.slopes(plain.family.loss, truth)).mean(axis=0)
        strengths = (slopes * 10 ** rng.uniform(-2, 0) * (rng.random(len(truth)) < 0.7)).astype(
            dtype
        )
    has_none = plain.has_none
    if has_none:  # The effect of a group with no events must be free to fall.
        is_empty = np.r_[False, np.bincount(plain.data[1], plain.data[2]) == 0]
        has_none = np.any(is_empty & (low == -np.inf) & (strengths is None or strengths == 0))
    return plain._replace(bounds=(low, high), strengths=strengths, has_none=bool(has_none))
