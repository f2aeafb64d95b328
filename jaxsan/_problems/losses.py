"""Losses φ(t, y) of a margin t and a target y. docs/extending.md shows how to add one."""

import abc
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan import _checks
from jaxsan._trees import Node, static


class Loss(Node):
    """A convex loss. Its methods act on one row or, along leading axes, on many.

    Attributes:
        name: What `glm`, the estimators, the command and the model file call it.
        suits: The targets that it is for, as advice names them.
        max_classes: 0 for a regression. With 2, y is ±1 and the loss depends on y t alone.
        needs: What `accepts` asks of a target, in words.
        score_name: The name of `score`.
        can_escape: Whether it may fall for ever along a margin, as `gains` tells. None is unknown.
        reach: How far a margin may have to move for a large y, if that is less than |y|.
        curvature_bound: The supremum of φ'', or of its largest eigenvalue.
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
    native_id: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.native_id = vars(cls).get("native_id")  # A subclass may be another function.

    def as_now(self, dtype: Any) -> Self:
        """See `Problem.as_now`."""
        return self

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"the {self.name} loss"

    @property
    def margin_shape(self) -> tuple[int, ...]:
        """The shape of one row's margin."""
        return ()

    @abc.abstractmethod
    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        """φ(t, y)."""

    @abc.abstractmethod
    def mean(self, t: Any) -> Any:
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

    def damped(
        self, t: jax.Array, y: jax.Array, q: jax.Array, rhs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Solves (1 + φ''(t)·q) x = rhs for one row. Also says whether the system is indefinite."""
        pivot = 1 + self.curvature(t, y) * q
        return rhs / pivot, pivot <= 0

    def accepts(self, y: Any) -> Any:
        """For each finite target, whether the loss is defined there."""
        return y == y

    def encode(self, y: Any) -> Any:
        """Checks finite targets, and returns them as the other methods take them."""
        return _checks.require("y", y, self.accepts, f"{self.title} needs {self.needs}")

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        """How well a regression's margins predict y."""
        return np.hypot.reduce(self.mean(t) - y, initial=0) / len(y) ** 0.5

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A linear function of a change v of the margins, and where it may be positive.

        The loss falls for ever along v if the gains are at least 0 there, and 0 elsewhere.
        """
        return v, jnp.zeros(v.shape, bool)


LOSSES: dict[str, Loss] = {}
L = TypeVar("L", bound=Loss)


def register(loss: type[L]) -> type[L]:
    """Makes a loss known by its name, everywhere."""
    LOSSES[loss.name] = loss()
    return loss


@register
class Logistic(Loss):
    """log(1 + exp(−y t)), with y = ±1."""

    name, suits, max_classes = "logistic", "two classes", 2
    native_id, curvature_bound = 0, 0.25
    can_escape = True

    def mean(self, t: Any) -> Any:
        xp = t.__array_namespace__()
        return xp.exp(-xp.logaddexp(0, -t))

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jax.nn.softplus(-y * t)

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return -y * jax.nn.sigmoid(-y * t)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        tail = jnp.exp(-jnp.abs(t))
        return tail / (1 + tail) ** 2

    def encode(self, y: Any) -> Any:
        positive = y == 1
        valid = (positive | (y == 0)).all() | (positive | (y == -1)).all()
        if _checks.is_traced(y):
            return jnp.where(valid, jnp.where(positive, 1.0, -1.0), jnp.nan)
        if not valid:
            labels = [f"{label:g}" for label in np.unique(y)]
            shown = ", ".join(labels if len(labels) <= 6 else [*labels[:6], "..."])
            raise ValueError(f"y has labels {{{shown}}}; the logistic loss needs ±1 or 0/1.")
        return 2.0 * positive - 1.0

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return y * v, jnp.ones(v.shape, bool)


@register
class Squared(Loss):
    """½ (t − y)²."""

    name, native_id, curvature_bound, is_quadratic = "squared", 1, 1.0, True
    can_escape = False

    def mean(self, t: Any) -> Any:
        return t

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return 0.5 * (t - y) ** 2

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return t - y

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.ones_like(t)


@register
class PseudoHuber(Loss):
    """√(1 + (t − y)²) − 1."""

    name, suits, native_id, curvature_bound = "pseudo_huber", "outliers", 2, 1.0
    can_escape = False

    def mean(self, t: Any) -> Any:
        return t

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (t - y) ** 2 / (jnp.sqrt(1 + (t - y) ** 2) + 1)

    def slope(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (t - y) / jnp.sqrt(1 + (t - y) ** 2)

    def curvature(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return (1 + (t - y) ** 2) ** -1.5


@register
class Poisson(Loss):
    """exp(t) − y t."""

    name, title, suits, native_id = "poisson", "the Poisson loss", "counts", 3
    needs, score_name = "counts >= 0", "deviance"
    can_escape, reach = True, 32

    def mean(self, t: Any) -> Any:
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

    def score(self, t: np.ndarray, y: np.ndarray) -> float:
        return 2 * np.mean(y * (np.log(np.where(y > 0, y, 1)) - t - 1) + np.exp(t))


@register
class Multinomial(Loss):
    """log Σ exp(t_c) − t_y, with a margin for each class along the last axis."""

    num_classes: int = static(default=2)

    name, suits, max_classes = "multinomial", "more classes", np.inf
    native_id, curvature_bound = 4, 0.5
    can_escape = True

    def mean(self, t: Any) -> Any:
        odds = t.__array_namespace__().exp(t - t.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    @property
    def margin_shape(self) -> tuple[int, ...]:
        return (self.num_classes,)

    def _is_target(self, y: jax.Array) -> jax.Array:
        return y[..., None] == lax.broadcasted_iota(y.dtype, (*y.shape, self.num_classes), y.ndim)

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

    def encode(self, y: Any) -> Any:
        k = self.num_classes
        needs = f"the multinomial loss needs whole labels from 0 to {k - 1}"
        return _checks.require("y", y, lambda x: (x >= 0) & (x < k) & (x % 1 == 0), needs)

    def gains(self, v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = self._is_target(y)
        return jnp.sum(v, axis=-1, where=own, keepdims=True) - v, ~own


def for_classes(count: int) -> str:
    """The name of the first loss that takes this many classes."""
    return next(name for name, loss in LOSSES.items() if loss.max_classes >= count)
