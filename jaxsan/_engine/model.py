"""A function to minimise: its values, gradients and Hessian products. w is one flat vector."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxsan._jax import hashing
from jaxsan._jax.control import Array, Control, norm
from jaxsan._stored import stored

LinearMap = Callable[[Array], Array]
"""Such as a product with the Hessian, or with the inverse of a metric."""

FEW_PARAMS = 128
"""Up to this many, the Hessian of a sample costs about a pass, so every epoch forms it."""


@stored
class Point(NamedTuple):
    """w, f(w) and ∇f(w).

    Attributes:
        grad: With a nonsmooth term, the smallest subgradient.
        size: The mean size of f's terms, which sets its rounding error.
        smooth_grad: With one, the gradient of the rest of f. Otherwise None.
    """

    params: Array
    value: Array
    grad: Array
    grad_norm: Array
    size: Array
    smooth_grad: Array | None = None

    @classmethod
    def of(cls, control: Control, params: Array, value: Array, grad: Array, size: Array) -> "Point":
        return cls(params, value, grad, norm(control, grad), size)

    def is_finite(self, control: Control) -> Array:
        xp = control.xp
        return xp.isfinite(self.value + self.grad_norm) & xp.isfinite(self.params).all()

    @property
    def smooth(self) -> Array:
        """The gradient of f's smooth part, which may be all of it."""
        return self.grad if self.smooth_grad is None else self.smooth_grad


class GroupHessian(Protocol):
    """The Hessian of the norms of a group lasso. No other nonsmooth term has any curvature."""

    def times(self, v: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    def blocks(self, classes: int) -> Array:
        """For parameters of the shape (columns, classes), each class's matrix on the columns."""

    def reach(self, step: Array, low: Array, high: Array) -> Array:
        """How far along `step` each coordinate's group comes to zero, or inf."""

    def excess(self, move: Array) -> Array:
        """By how much the norms then lie above their tangent."""


def with_group_hessian(multiply: LinearMap, of_groups: GroupHessian | None) -> LinearMap:
    """The product with the whole Hessian, from that with the Hessian of f's smooth part."""
    return multiply if of_groups is None else lambda v: multiply(v) + of_groups.times(v)


class Nonsmooth(Protocol):
    """The bounds, and the part of a penalty that is convex and not smooth.

    Its kinks are where it has no gradient: at a bound, or at a zero of an L1 term or a group. The
    coordinates that it holds on a kink are the active set, and the others are free.
    """

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    def value(self, w: Array) -> Array: ...

    def subgradient(self, w: Array, grad: Array) -> Array:
        """The smallest one of this plus a smooth function, whose gradient is `grad`."""

    def smooth_box(self, w: Array, subgradient: Array) -> tuple[Array, Array]:
        """The lower and upper ends of a box around w, in which this is smooth.

        A coordinate on a kink gets the side that `subgradient` leads down to. If that is zero it is
        held there, and its two ends are equal. The others are free.
        """

    def group_hessian(
        self, w: Array, subgradient: Array, sqrt_diagonal: Array
    ) -> GroupHessian | None:
        """In that box. `sqrt_diagonal` is that of the smooth part's Hessian."""

    def together(self, pulls: Array) -> Array:
        """Adds up the sizes of the pulls on coordinates that can only leave their kinks as one."""

    def inside(self, w: Array) -> Array:
        """The nearest point within the bounds."""

    def least_slopes(self, like: Array) -> Array:
        """How steeply this rises with each coordinate, at least, when it grows with the others."""

    def unopposed(self, v: Array) -> Array:
        """The part of a direction along which this neither rises nor ever meets a bound."""


class Columns(NamedTuple):
    """The shape of a linear model's X.

    Attributes:
        width: d.
        entries: The mean number that a row stores.
        is_quadratic: Whether f is, so that its Hessian is the same everywhere.
        has_row_steps: Whether SAN's row steps can run at the speed of a pass.
        has_gram: Whether XᵀX is at hand, or for a wide X, X Xᵀ. The Hessian then costs no pass.
    """

    width: int
    entries: float
    is_sparse: bool
    is_quadratic: bool
    has_row_steps: bool
    has_gram: bool = False


class Rows(NamedTuple):
    """A sample: one row at random from each of `count` equal ranges. A count of n is all rows."""

    count: Array  # type: ignore[assignment]
    seed: Array

    def at(self, control: Control, places: Array, n: int) -> Array:
        """The rows at these places of the sample."""
        xp, single = control.xp, np.float32
        jitter = (hashing.bits(self.seed, 9, places.astype(np.uint32)) >> 9).astype(single) / 2**23
        drawn = (places.astype(single) + jitter) * (single(n) / self.count.astype(single))
        return xp.minimum(xp.where(self.count < n, drawn.astype(np.int32), places), n - 1)


class Function(abc.ABC):
    """A mean over n rows, near any point. Where `rows` is None, it is the mean over all of them.

    Attributes:
        control: How the engine is to compute with the results.
        num_rows: n. Of a sharded problem, the rows of one device.
        num_params: The length of w.
        shapes: Those of the arrays that lie in w, one after another.
        dtype: That of w.
        eps: The rounding unit of the narrowest parameter.
        sound_digits: The share of f's digits to trust. Unknown terms may cancel within themselves.
        takes_differences: Whether its Hessian products are differences of gradients. They then
            cost more, and have fewer digits.
        has_cheap_samples: Whether the gradient of a sample costs only its share of a pass.
        looks_up: Whether a row touches only a few parameters. A pass is then far cheaper than n
            times their number, and a product with many vectors is no cheaper than many products.
        has_margins: Whether it is a linear model, in memory or not.
        may_run_away: Whether only a probe can tell if f falls for ever along a direction.
        may_saturate: Whether a parameter may have gone so far that it has no effect on f.
        sketch_size: Of the sketch that follows each product of `multiply_many`, or 0 for none.
        columns: Of a linear model in memory, or None.
        nonsmooth: That part of f, or None if f is smooth.
        held: Of a stream, the function on the sample that is in memory. Otherwise None.
    """

    control: Control
    num_rows: int
    num_params: int
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    eps: float
    sound_digits: float = 0.5
    takes_differences: bool = False
    has_cheap_samples: bool = False
    looks_up: bool = False
    has_margins: bool = False
    may_run_away: bool = True
    may_saturate: bool = True
    sketch_size: int = 0
    columns: Columns | None = None
    nonsmooth: Nonsmooth | None = None
    held: "Function | None" = None

    @functools.cached_property
    def number(self) -> Callable[[float], Array]:
        """Makes a scalar of w's type."""
        return self.dtype.type

    @property
    def product_eps(self) -> float:
        """The rounding unit of a Hessian product. A difference keeps half of the digits."""
        return self.eps**0.5 if self.takes_differences else float(np.finfo(self.dtype).eps)

    def prepare(self, needs_many: bool) -> None:  # noqa: B027
        """Starts to compile, side by side, what every run needs. That may be `multiply_many`."""

    def inside(self, params: Array) -> Array:
        return params if self.nonsmooth is None else self.nonsmooth.inside(params)

    def evaluate(self, params: Array, rows: Rows | None) -> Point:
        """f and ∇f, at the nearest point that is within the bounds."""
        point = self.evaluate_smooth(self.inside(params), rows)
        if self.nonsmooth is None:
            return point
        w, extra = point.params, self.nonsmooth.value(point.params)
        least = self.nonsmooth.subgradient(w, point.grad)
        whole = Point.of(self.control, w, point.value + extra, least, point.size + extra)
        return whole._replace(smooth_grad=point.grad)

    @abc.abstractmethod
    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        """The same without the nonsmooth term."""

    @abc.abstractmethod
    def hessian_at(self, params: Array, rows: Rows | None) -> LinearMap:
        """Multiplies by ∇²f, of the smooth part."""

    def products(self, pairs: list[tuple[Array, Array]]) -> tuple[list[Array], Array, Array]:
        """∇²f(w)·v for each pair (w, v). Only `accuracy` asks for it.

        Also the mean size of the terms' slopes along the first v, and the passes that it all cost.
        """
        raise NotImplementedError

    def multiply_many(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        """The product of ∇²f with each row of `vectors`. Only `learning` asks for it.

        After each product come the terms' slopes along that vector, added up with random signs
        into `sketch_size` numbers.
        """
        raise NotImplementedError
