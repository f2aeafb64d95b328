"""What a penalty is, their sums, and those of the form R(w) = Σ strength_k · r(w_k).

docs/extending.md shows how to add one. `group_lasso` and `quadratic` tie coefficients together.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from jaxsan._core import checks
from jaxsan._core.lazy import jax, jnp
from jaxsan._core.node import Node, static
from jaxsan._data import labels
from jaxsan._stored import stored

if TYPE_CHECKING:
    from jax.tree_util import KeyPath
    from jax.typing import DTypeLike

    from jaxsan._jax.trees import PyTree

F = TypeVar("F", bound=Callable[..., "Penalty"])


class Penalty(Node):
    """A strength, which is a leaf or a pytree, times a convex function. Penalties add with `+`.

    The function has up to three parts: a smooth r of each entry, which `value`, `slope` and
    `curvature` describe, a quadratic form, and a nonsmooth term. The built-in ones take NumPy's
    arrays as well as JAX's.
    """

    strength: PyTree

    title: ClassVar[str] = "a custom penalty"
    is_smooth: ClassVar[bool] = True
    is_entrywise: ClassVar[bool] = True
    """Whether it is one function of each entry, as the short forms of the paper's steps need."""

    is_quadratic: ClassVar[bool] = False
    """Whether the smooth part is."""

    curvature_bound: ClassVar[float] = float("inf")
    is_native: ClassVar[bool] = False
    """Whether it is built in. The kernel's own is the pseudo-Huber function of `native_delta`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.is_native = vars(cls).get("is_native", False)  # A subclass may be another function.

    @abc.abstractmethod
    def value(self, w: jax.Array) -> jax.Array:
        """r(w)."""

    def slope(self, w: jax.Array) -> jax.Array:
        """r'(w)."""
        return jax.grad(lambda w: jnp.sum(self.value(w)))(w)

    def curvature(self, w: jax.Array) -> jax.Array:
        """r''(w)."""
        return jax.grad(lambda w: jnp.sum(self.slope(w)))(w)

    def with_snapshots(self, dtype: DTypeLike) -> Self:
        """See `Problem.with_snapshots`."""
        return self

    @property
    def native_delta(self) -> jax.Array | float:
        return float("inf")

    @property
    def l1_share(self) -> jax.Array | float:
        """Unless it `is_smooth`, the share of its strength that is on the norms."""
        return 1.0

    def get_groups(self) -> Any:
        """The labels of the groups whose norms it adds up. With None, each entry is its own."""
        return None

    def get_matrix(self) -> Any:
        """Its `Quadratic`, or None."""
        return None

    @property
    def terms(self) -> tuple[Penalty, ...]:
        return (self,)

    def __add__(self, other: Penalty | Callable[[PyTree], jax.Array]) -> Penalty:
        other = as_penalty(other) if callable(other) else other
        return sum_of(self.terms + other.terms) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: object) -> Penalty:
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from that.
            return self
        return as_penalty(other) + self if callable(other) else NotImplemented


class Structured(Penalty):
    """It has no part that acts entry by entry."""

    is_entrywise, is_quadratic = False, True

    def value(self, w: jax.Array) -> jax.Array:
        return 0 * w

    slope = curvature = value


@stored
class OfAllParameters(Structured):
    """The user's own function of all the parameters of a `finite_sum`. It need not be convex."""

    fun: Callable[..., jax.Array] = static()
    constants: tuple[jax.Array, ...] = ()

    title, is_quadratic = "a function of all the parameters", False


@stored
class Sum(Penalty):
    """Its strength is a tuple of those of its `parts`, so that a path scales them all alike."""

    parts: tuple[Penalty, ...]

    title, is_entrywise = "a sum of penalties", False

    @property
    def terms(self) -> tuple[Penalty, ...]:
        each = zip(self.parts, self.strength, strict=True)
        return tuple(dataclasses.replace(part, strength=x) for part, x in each)

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return all(x.is_smooth for x in self.parts)

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return all(x.is_quadratic for x in self.parts)

    @property
    def is_native(self) -> bool:  # type: ignore[override]
        return all(x.is_native for x in self.parts)

    def value(self, w: jax.Array) -> jax.Array:
        raise NotImplementedError("Each of the terms has its own.")

    def with_snapshots(self, dtype: DTypeLike) -> Self:
        return dataclasses.replace(self, parts=tuple(x.with_snapshots(dtype) for x in self.parts))


def sum_of(terms: Iterable[Penalty]) -> Penalty:
    first, *rest = terms = tuple(terms)
    if sum(x.get_groups() is not None for x in terms) > 1:
        raise ValueError(
            "Two group_lasso penalties cannot be added, since their groups may overlap. Use one, "
            "with a strength for each coefficient."
        )
    if not rest:
        return first
    parts = tuple(dataclasses.replace(x, strength=None) for x in terms)
    return Sum(tuple(x.strength for x in terms), parts)


@stored
class L2(Penalty):
    """r(w) = ½ w². Made by `l2`."""

    is_quadratic, is_native, curvature_bound = True, True, 1.0

    def value(self, w: jax.Array) -> jax.Array:
        return 0.5 * w**2

    def slope(self, w: jax.Array) -> jax.Array:
        return w

    def curvature(self, w: jax.Array) -> jax.Array:
        return w.__array_namespace__().ones_like(w)


@stored
class PseudoHuberPenalty(Penalty):
    """r(w) = δ² (√(1 + (w/δ)²) − 1). Made by `pseudo_huber`."""

    delta: jax.Array | float

    is_native, curvature_bound = True, 1.0

    def _root(self, w: jax.Array) -> jax.Array:
        return w.__array_namespace__().sqrt(1 + (w / self.delta) ** 2)

    def value(self, w: jax.Array) -> jax.Array:
        return w**2 / (self._root(w) + 1)

    def slope(self, w: jax.Array) -> jax.Array:
        return w / self._root(w)

    def curvature(self, w: jax.Array) -> jax.Array:
        return self._root(w) ** -3

    @property
    def native_delta(self) -> jax.Array | float:
        return self.delta


@stored
class ElasticNet(Penalty):
    """ρ |w| + r(w), where r(w) = ½ (1 − ρ) w². Made by `l1` and `elastic_net`."""

    l1_ratio: jax.Array | float

    title, is_smooth, is_quadratic, is_native = "an L1 term", False, True, True

    def value(self, w: jax.Array) -> jax.Array:
        return 0.5 * (1 - self.l1_ratio) * w * w

    def slope(self, w: jax.Array) -> jax.Array:
        return (1 - self.l1_ratio) * w

    def curvature(self, w: jax.Array) -> jax.Array:
        return (1 - self.l1_ratio) * w.__array_namespace__().ones_like(w)

    @property
    def l1_share(self) -> jax.Array | float:
        return self.l1_ratio


PENALTIES: dict[str, Callable[..., Penalty]] = {}
"""The functions that make a penalty from a strength alone, as the command does."""


def register(make: F) -> F:
    return PENALTIES.setdefault(make.__name__, make)  # type: ignore[return-value]


def as_penalty(given: object) -> Penalty:
    """A function stands for itself, with a strength of 1."""
    if isinstance(given, Penalty):
        return given
    if not callable(given) or given in PENALTIES.values():
        raise TypeError(f"penalty is {given!r}; pass one such as jaxsan.l2(strength).")
    return OfAllParameters(1.0, given)


def check_for_linear_model(penalty: object) -> None:
    terms = as_penalty(penalty).terms
    if any(isinstance(term, OfAllParameters) for term in terms):
        raise TypeError(
            "penalty is or holds a function, which only a finite_sum takes. For a glm pass one "
            "such as jaxsan.l2(strength), or custom_penalty(fun) for a function of each entry."
        )


def is_list_of_numbers(x: Any) -> bool:
    """Such a strength is one per feature or one per branch, as the parameters will tell."""
    return type(x) in (list, tuple) and all(np.isscalar(y) or _has_no_axes(y) for y in x)


def _has_no_axes(x: object) -> bool:
    return getattr(x, "shape", None) == ()


def checked_strength(strength: PyTree, name: str = "strength") -> PyTree:
    def checked(name: str, x: object) -> jax.Array:
        return checks.non_negative(name, checks.real_array(name, x) * 1.0)

    strength = checked_tree(name, strength, checked)
    if getattr(strength, "ndim", 0) > 1:
        raise ValueError(f"{name} has shape {strength.shape}; pass a scalar or one per feature.")
    return strength


def checked_tree(what: str, tree: PyTree, checked: Callable[[str, Any], Any]) -> PyTree:
    """A scalar, a vector or a pytree prefix of the parameters, after `checked(name, leaf)`."""
    if isinstance(tree, float):
        return checked(what, tree)
    from jaxsan._problems import modules  # It imports JAX.

    def of_field(name: str, x: object) -> object:
        # A tree that was mapped from a module still has that module's functions and keys.
        is_key = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        return None if callable(x) or isinstance(x, str) or is_key else checked(name, x)

    def of_node(path: KeyPath, x: Any) -> object:
        name = what + jax.tree_util.keystr(path)
        if modules.is_module(x):
            return jax.tree.map_with_path(
                lambda rest, y: of_field(name + jax.tree_util.keystr(rest), y), x
            )
        array = checked(name, x)
        return type(x)(array) if is_list_of_numbers(x) else array

    def is_whole(x: object) -> bool:
        return tree is None or is_list_of_numbers(x) or modules.is_module(x)

    return jax.tree.map_with_path(of_node, labels.keeping_labels(tree), is_leaf=is_whole)


@register
def l2(strength: PyTree) -> Penalty:
    """The penalty ½ · strength · ‖w‖².

    Args:
        strength: A scalar, or one value per feature; at least 0. For a `finite_sum`, a scalar or a
            pytree prefix of the parameters. Changing its values never recompiles.
    """
    return L2(checked_strength(strength))


@register
def pseudo_huber(strength: PyTree, delta: jax.Array | float = 1.0) -> Penalty:
    """The penalty strength · Σ δ² (√(1 + (w_k/δ)²) − 1): like L2 near zero, like L1 beyond δ.

    Args:
        strength: A scalar, or one value per feature, or a pytree, as for `l2`.
        delta: The width δ > 0 of the quadratic part.
    """
    return PseudoHuberPenalty(checked_strength(strength), checks.positive("delta", delta))


@register
def l1(strength: PyTree) -> Penalty:
    """The lasso penalty strength · ‖w‖₁. It sets coefficients to exactly zero.

    Args:
        strength: A scalar, one value per feature or a pytree, as for `l2`. With 0, one is free.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(2), [4.0, 0.5], loss="squared", penalty=jaxsan.l1(0.5))
        >>> print(jaxsan.solve(problem).params.round(4))
        [3. 0.]
    """
    return elastic_net(strength, 1.0)


@register
def elastic_net(strength: PyTree, l1_ratio: jax.Array | float = 0.5) -> Penalty:
    """The penalty strength · (l1_ratio ‖w‖₁ + ½ (1 − l1_ratio) ‖w‖²).

    Args:
        strength: A scalar, one value per feature or a pytree, as for `l2`.
        l1_ratio: From 0, which is `l2`, to 1, which is `l1`. Changing it never recompiles.
    """
    return ElasticNet(checked_strength(strength), checked_l1_ratio(l1_ratio))


def checked_l1_ratio(x: object) -> Any:
    return checks.scalar("l1_ratio", x, lambda x: (x >= 0) & (x <= 1), "it must be from 0 to 1")
