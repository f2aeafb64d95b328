"""Losses φ(t, y) of a margin t and a target y. docs/extending.md shows how to add one."""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from jaxsan._core import checks
from jaxsan._core.lazy import jax, jnp
from jaxsan._core.node import Node, static
from jaxsan._core.types import AnyArray, SameArray
from jaxsan._stored import stored

if TYPE_CHECKING:
    from jax.typing import DTypeLike


class Loss(Node):
    """A convex loss. Its methods act on one row or, along leading axes, on many.

    Attributes:
        name: What `glm`, the estimators, the command and the model file call it.
        suits: The targets that it is for, as advice names them.
        max_classes: 0 for a regression. With 2, the larger label goes with a positive margin.
        needs: What `accepts` asks of a target, in words.
        score_name: The name of `score`.
        can_escape: Whether it may fall for ever along a margin, as `gains` tells. None is unknown.
        reach: The margin that a large y may need, if that is less than y.
        curvature_bound: The supremum of φ'', or of its largest eigenvalue.
        has_dispersion: Whether it is a log-likelihood only up to a scale that must be estimated.
        has_canonical_link: False if φ'' depends on y, and has its expected value at y = `mean`.
        native_id: The loss's number in the kernel's losses.h, if it is there.
    """

    name: ClassVar[str]
    suits: ClassVar[str] = "regression"
    max_classes: ClassVar[float] = 0
    needs: ClassVar[str] = "real numbers"
    score_name: ClassVar[str] = "rmse"
    is_quadratic: ClassVar[bool] = False
    can_escape: ClassVar[bool | None] = None
    reach: ClassVar[int] = 2**62
    curvature_bound: ClassVar[float] = np.inf
    has_dispersion: ClassVar[bool] = False
    has_canonical_link: ClassVar[bool] = True
    native_id: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.native_id = vars(cls).get("native_id")  # A subclass may be another function.

    def with_snapshots(self, dtype: DTypeLike) -> Self:
        """See `Problem.with_snapshots`."""
        return self

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"the {self.name} loss"

    @property
    def options(self) -> dict[str, object]:
        """The fields that the command sets, and the model file stores."""
        return {}

    @property
    def native_parameter(self) -> float:
        """A number that the kernel needs beside `native_id`."""
        return 0.0

    @property
    def margin_shape(self) -> tuple[int, ...]:
        """The shape of one row's margin."""
        return ()

    @abc.abstractmethod
    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        """φ(t, y)."""

    @abc.abstractmethod
    def mean(self, t: SameArray) -> SameArray:
        """The expected target, or the probabilities, at margins t: a NumPy or a JAX array."""

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        """φ'(t, y), in t."""
        return jax.grad(lambda t: jnp.sum(self.value(t, y)))(t)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        """φ''(t, y), in t. For a vector of margins, its diagonal."""
        return jax.grad(lambda t: jnp.sum(self.slope(t, y)))(t)

    def curvature_times(self, t: jax.Array, y: jax.Array, v: jax.Array) -> jax.Array:
        """φ''(t, y) v."""
        return self.curvature(t, y) * v

    def secant(self, t: jax.Array, y: jax.Array, slopes: jax.Array) -> jax.Array:
        """The curvature with which a step from these slopes moves a margin by 1 + |t − y|."""
        if self.margin_shape:
            return jnp.abs(slopes) / (2 + jnp.abs(t))
        return jnp.abs(slopes) / (1 + jnp.abs(t - jnp.minimum(y, float(self.reach))))

    def damped(
        self, t: jax.Array, y: jax.Array, q: jax.Array, rhs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Solves (1 + φ''(t)·q) x = rhs for one row. Also says whether the system is indefinite."""
        pivot = 1 + self.curvature(t, y) * q
        return rhs / pivot, pivot <= 0

    def accepts(self, y: Any) -> Any:
        """For each finite target, whether the loss is defined there."""
        return y == y

    def encode(self, y: SameArray) -> SameArray:
        """Checks finite targets, and returns them as the other methods take them."""
        return checks.require("y", y, self.accepts, f"{self.title} needs {self.needs}")

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        """How well a regression's margins predict y."""
        return np.hypot.reduce(self.mean(t) - y, initial=0) / len(y) ** 0.5

    def least(self, y: np.ndarray) -> AnyArray | float:
        """The loss of a perfect prediction. What exceeds it is half the deviance."""
        return 0

    def variance_within(self, y: jax.Array, counts: jax.Array) -> jax.Array | float:
        """If a row is the mean of `counts` observations, the variance that y implies for them."""
        return 0

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A linear function of a change v of the margins, and where it may be positive.

        The loss falls for ever along v if the gains are at least 0 there, and 0 elsewhere.
        """
        return v, v.__array_namespace__().zeros(v.shape, bool)

    def gains_transposed(self, u: jax.Array, y: jax.Array) -> jax.Array:
        """The transpose of that linear function. Both take NumPy's arrays too."""
        return self.gains(u, y)[0]


LOSSES: dict[str, Loss] = {}
L = TypeVar("L", bound=Loss)


def register(loss: type[L]) -> type[L]:
    """Makes a loss known by its name, everywhere."""
    LOSSES[loss.name] = loss()
    return loss


@stored
@register
class Logistic(Loss):
    """log(1 + exp(t)) − p t, for a label or a proportion p. The target is p, but −1 for p = 0."""

    name, suits, max_classes = "logistic", "two classes", 2
    native_id, curvature_bound = 0, 0.25
    can_escape = True

    def mean(self, t: SameArray) -> SameArray:
        xp = t.__array_namespace__()
        return xp.exp(-xp.logaddexp(0, -t))

    @staticmethod
    def _label(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearer label, ±1, and the distance from it. No digit of a rare event is lost."""
        xp, is_high = y.__array_namespace__(), y > 0.5
        return 2 * is_high.astype(y.dtype) - 1, xp.where(
            is_high, 1 - y, y + (y < 0).astype(y.dtype)
        )

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        sign, miss = self._label(y)
        return jax.nn.softplus(-sign * t) + miss * sign * t

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        sign, miss = self._label(y)
        return sign * (miss - jax.nn.sigmoid(-sign * t))

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        tail = jnp.exp(-jnp.abs(t))
        return tail / (1 + tail) ** 2

    def encode(self, y: Any) -> Any:
        valid = ((y >= 0) & (y <= 1)).all() | (abs(y) == 1).all()
        if checks.is_traced(y):
            return jnp.where(valid, y - (y == 0), jnp.nan)
        if not valid:
            labels = [f"{label:g}" for label in np.unique(y)]
            shown = ", ".join(labels if len(labels) <= 6 else [*labels[:6], "..."])
            raise ValueError(
                f"y has labels {{{shown}}}; the logistic loss needs ±1 or 0/1, or proportions "
                "from 0 to 1."
            )
        return y - (y == 0)

    def variance_within(self, y: jax.Array, counts: jax.Array) -> jax.Array:
        """Only whole numbers of successes, from proportions of two decimals or more, are groups."""
        miss = self._label(y)[1]
        is_whole = abs(miss * counts - (miss * counts).round()) <= 0.0051 * counts
        return is_whole.all() * miss * (1 - miss)

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        sign, miss = self._label(y)
        return sign * v, miss == 0


@stored
@register
class Squared(Loss):
    """½ (t − y)²."""

    name, native_id, curvature_bound, is_quadratic = "squared", 1, 1.0, True
    can_escape, has_dispersion = False, True

    def mean(self, t: SameArray) -> SameArray:
        return t

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return 0.5 * (t - y) ** 2

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return t - y

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.ones_like(t)


@stored
@register
class PseudoHuber(Loss):
    """√(1 + (t − y)²) − 1."""

    name, suits, native_id, curvature_bound = "pseudo_huber", "outliers", 2, 1.0
    can_escape = False

    def mean(self, t: SameArray) -> SameArray:
        return t

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (t - y) ** 2 / (jnp.sqrt(1 + (t - y) ** 2) + 1)

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (t - y) / jnp.sqrt(1 + (t - y) ** 2)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (1 + (t - y) ** 2) ** -1.5


@stored
@register
class Poisson(Loss):
    """exp(t) − y t."""

    name, title, suits, native_id = "poisson", "the Poisson loss", "counts", 3
    needs, score_name = "counts >= 0", "deviance"
    can_escape, reach = True, 32

    def mean(self, t: SameArray) -> SameArray:
        return t.__array_namespace__().exp(t)

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(t) - y * t

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(t) - y

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(t)

    def accepts(self, y: Any) -> Any:
        return y >= 0

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -v, y == 0

    def least(self, y: np.ndarray) -> np.ndarray:
        return y - y * np.log(np.where(y > 0, y, 1))

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        return 2 * np.mean(np.exp(t) - y * t - self.least(y))


def _static_number(name: str, x: object) -> float:
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} is {x!r}; it must be a Python number (static under jit).")
    return float(x)


_LARGEST_POWER = 80  # Of e, in float32.


class _PowerVariance(Loss):
    """Half the deviance of a mean μ = exp(t) whose variance grows as μ^power, from 1 to 2."""

    score_name, reach, has_dispersion = "deviance", Poisson.reach, True
    has_canonical_link = False

    @property
    def native_parameter(self) -> float:
        return self.power  # type: ignore[attr-defined]

    def mean(self, t: SameArray) -> SameArray:
        return t.__array_namespace__().exp(t)

    def _terms(self, t: AnyArray, y: AnyArray) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The value, the slope and the curvature, in NumPy or JAX."""
        xp, up, down = t.__array_namespace__(), 2 - self.native_parameter, self.native_parameter - 1
        log_y = xp.log(xp.where(y == 0, 1, y))
        # At y = 0 an overflow would make 0 · inf. Short of that, the derivative in y needs it.
        power = xp.where((y == 0) & (-down * t > _LARGEST_POWER), _LARGEST_POWER, -down * t)
        rising, falling = xp.exp(up * t), y * xp.exp(power)
        both = xp.where(y == 0, 0, xp.exp(up * log_y))  # What each of those is at μ = y.
        limit = both * (t - log_y)
        value = (rising - both) / up if up else limit
        value += (falling - both) / down if down else -limit
        return value, rising - falling, up * rising + down * falling

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._terms(t, y)[0]

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._terms(t, y)[1]

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return self._terms(t, y)[2]

    def accepts(self, y: Any) -> Any:
        return y > 0 if self.native_parameter == 2 else y >= 0

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -v, y == 0

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        return 2 * np.mean(self._terms(t, y)[0])


@stored
@register
class Gamma(_PowerVariance):
    """t − log y + y exp(−t) − 1."""

    name, title, suits, needs = "gamma", "the Gamma loss", "positive amounts", "targets > 0"
    power, native_id, can_escape = 2.0, 5, False


@stored
@register
class Tweedie(_PowerVariance):
    """Made by `tweedie`."""

    power: float = static(default=1.5)

    name, title, suits = "tweedie", "the Tweedie loss", "amounts with zeros"
    native_id, can_escape = 5, True

    def __post_init__(self) -> None:
        if not 1 <= (power := _static_number("power", self.power)) <= 2:
            raise ValueError(f"power is {self.power}; it must be from 1 (Poisson) to 2 (Gamma).")
        object.__setattr__(self, "power", power)

    @property
    def options(self) -> dict[str, object]:
        return {"power": self.power}

    @property
    def needs(self) -> str:  # type: ignore[override]
        return "targets > 0 at a power of 2" if self.power == 2 else "targets >= 0"


def tweedie(power: float) -> Loss:
    """The Tweedie loss for `glm`: half the deviance, with a log link, as in scikit-learn.

    It suits amounts that are often exactly zero, such as insurance claims.

    Args:
        power: The variance grows as the mean to this power: from 1 (Poisson) to 2 (Gamma). Each
            power compiles anew.

    Examples:
        >>> import numpy as np, jaxsan
        >>> loss = jaxsan.tweedie(1.5)
        >>> problem = jaxsan.glm(np.zeros((3, 1)), [0, 1.5, 4.5], loss=loss, intercept=True)
        >>> print(problem.predict(jaxsan.solve(problem).params).round(2))
        [2. 2. 2.]
    """
    return Tweedie(power)


@stored
@register
class NegativeBinomial(Loss):
    """(size + y) log(1 + exp(t) / size) − y t. Made by `negative_binomial`."""

    size: float = static(default=1.0)

    name, title, suits = "negative_binomial", "the negative binomial loss", "overdispersed counts"
    needs, score_name, native_id = Poisson.needs, "deviance", 6
    can_escape, reach, has_canonical_link = True, Poisson.reach, False
    mean, accepts, gains = Poisson.mean, Poisson.accepts, Poisson.gains

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", size := _static_number("size", self.size))
        if not 0 < size < np.inf:
            raise ValueError(
                f"size is {size}; it must be finite and > 0. Its limit is Poisson's loss."
            )

    @property
    def options(self) -> dict[str, object]:
        return {"size": self.size}

    @property
    def native_parameter(self) -> float:
        return self.size

    def value(self, t: AnyArray, y: AnyArray) -> Any:
        xp, z = t.__array_namespace__(), t - math.log(self.size)
        # With its terms apart, no digits cancel for large counts or for a large size.
        return self.size * xp.logaddexp(0, z) + y * (xp.logaddexp(0, -z) - math.log(self.size))

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        z = t - math.log(self.size)
        return self.size * jax.nn.sigmoid(z) - y * jax.nn.sigmoid(-z)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        z = t - math.log(self.size)
        return (self.size + y) * jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def least(self, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, self.value(np.log(np.where(y > 0, y, 1)), y), 0)

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        return 2 * np.mean(self.value(t, y) - self.least(y))


def negative_binomial(size: float) -> Loss:
    """The negative binomial loss for `glm`, with a log link. It suits counts that vary widely.

    Args:
        size: A mean μ has the variance μ + μ² / size. It is the θ of R's `glm.nb`, and 1 / alpha in
            statsmodels. It is not estimated. Inside `jit`, each size compiles anew.

    Examples:
        >>> import numpy as np, jaxsan
        >>> loss = jaxsan.negative_binomial(2.0)
        >>> problem = jaxsan.glm(np.zeros((3, 1)), [0, 1, 11], loss=loss, intercept=True)
        >>> print(problem.predict(jaxsan.solve(problem).params).round(2))
        [4. 4. 4.]
    """
    return NegativeBinomial(size)


@stored
@register
class Multinomial(Loss):
    """log Σ exp(t_c) − t_y, with a margin for each class along the last axis."""

    num_classes: int = static(default=2)

    name, suits, max_classes = "multinomial", "more classes", np.inf
    native_id, curvature_bound = 4, 0.5
    can_escape = True

    def mean(self, t: SameArray) -> SameArray:
        odds = t.__array_namespace__().exp(t - t.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    @property
    def margin_shape(self) -> tuple[int, ...]:
        return (self.num_classes,)

    def _is_target(self, y: jax.Array) -> jax.Array:
        classes = y.__array_namespace__().arange(self.num_classes, dtype=y.dtype)
        return y[..., None] == classes.reshape((1,) * y.ndim + (-1,))

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        own = jnp.sum(jnp.where(self._is_target(y), t, 0), axis=-1, keepdims=True)
        return jnp.where(jnp.isnan(y), y, jax.nn.logsumexp(t - own, axis=-1))

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jax.nn.softmax(t) - self._is_target(y).astype(t.dtype)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        p = jax.nn.softmax(t)
        return p * (1 - p)

    def curvature_times(self, t: jax.Array, y: jax.Array, v: jax.Array) -> jax.Array:
        p = jax.nn.softmax(t)
        return p * (v - jnp.sum(p * v, axis=-1, keepdims=True))

    def damped(
        self, t: jax.Array, y: jax.Array, q: jax.Array, rhs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        # φ'' = diag(p) − p pᵀ, so Sherman–Morrison applies once more.
        p = jax.nn.softmax(t)
        inverse = 1 / (1 + p * q)
        mean = jnp.sum(p * inverse * q * rhs) / jnp.sum(p * inverse)
        return inverse * (rhs + p * mean), jnp.zeros((), bool)

    def encode(self, y: SameArray) -> SameArray:
        k = self.num_classes
        needs = f"the multinomial loss needs whole labels from 0 to {k - 1}"
        return checks.require("y", y, lambda x: (x >= 0) & (x < k) & (x % 1 == 0), needs)

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = self._is_target(y)
        return v.sum(axis=-1, where=own, keepdims=True) - v, ~own

    def gains_transposed(self, u: jax.Array, y: jax.Array) -> jax.Array:
        return self._is_target(y) * u.sum(axis=-1, keepdims=True) - u


def loss_named(name: str, options: Mapping[str, object]) -> Loss:
    return dataclasses.replace(LOSSES[name], **options)


def for_classes(count: int) -> str:
    """The name of the first loss that takes this many classes."""
    return next(name for name, loss in LOSSES.items() if loss.max_classes >= count)
