"""A function to minimise: its values, gradients and Hessian products. w is one flat vector."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxsan._engine.newton import Times
from jaxsan._jax import hashing
from jaxsan._jax.control import Array, Control, norm
from jaxsan._stored import stored

FEW_PARAMS = 128
"""Up to this many, the Hessian of a sample costs about a pass, so every epoch forms it."""


@stored
class Point(NamedTuple):
    """w, f(w) and ∇f(w).

    Attributes:
        grad: With `Kinks`, the smallest subgradient.
        size: The mean size of f's terms, which sets its rounding error.
        smooth_grad: With `Kinks`, the gradient of the rest of f. Otherwise None.
    """

    params: Array
    value: Array
    grad: Array
    grad_norm: Array
    size: Array
    smooth_grad: Array = None

    @classmethod
    def of(cls, control: Control, params: Array, value: Array, grad: Array, size: Array) -> "Point":
        return cls(params, value, grad, norm(control, grad), size)

    @property
    def smooth(self) -> Array:
        """The gradient of f's smooth part, which may be all of it."""
        return self.grad if self.smooth_grad is None else self.smooth_grad


class Bend(Protocol):
    """The curvature of the kinked part on a face, which only the norms of groups have."""

    def times(self, v: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    def blocks(self, classes: int) -> Array:
        """For parameters of the shape (columns, classes), each class's matrix on the columns."""

    def reach(self, step: Array, low: Array, high: Array) -> Array:
        """How far along `step` each coordinate's group comes to zero, or inf."""

    def excess(self, move: Array) -> Array:
        """By how much the kinked part then lies above its tangent."""


class Kinks(Protocol):
    """The bounds, and the part of a penalty that is convex and not smooth."""

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    def value(self, w: Array) -> Array: ...

    def subgradient(self, w: Array, grad: Array) -> Array:
        """The smallest one of this plus a smooth function, whose gradient is `grad`."""

    def face(self, w: Array, subgradient: Array) -> tuple[Array, Array]:
        """The lower and upper ends of a box around w, in which this is linear but for its `bend`.

        A coordinate on a kink gets the side that `subgradient` leads down to. If that is zero it is
        held there, and its two ends are equal. The others are free.
        """

    def bend(self, w: Array, subgradient: Array, roots: Array) -> Bend | None:
        """On that face. `roots` are those of the diagonal of the smooth part's Hessian."""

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
    """

    width: int
    entries: float
    is_sparse: bool
    is_quadratic: bool
    has_row_steps: bool


class Form(NamedTuple):
    """What can be read from the code of a user's function.

    Attributes:
        is_curved: Whether it combines its parameters otherwise than a linear model does, and so
            may have saddles and winding valleys.
        squares_a_curve: Whether it squares something that is not linear in them, as a curve fit
            does. It then has no classes to be separable.
    """

    is_curved: bool = False
    squares_a_curve: bool = False


class Rows(NamedTuple):
    """A sample: one row at random from each of `count` equal ranges. A count of n is all rows."""

    count: Array
    seed: Array

    def at(self, control: Control, places: Array, n: int) -> Array:
        """The rows at these places of the sample."""
        xp, single = control.xp, np.float32
        jitter = (hashing.bits(self.seed, 9, places.astype(np.uint32)) >> 9).astype(single) / 2**23
        drawn = (places.astype(single) + jitter) * (single(n) / self.count.astype(single))
        return xp.minimum(xp.where(self.count < n, drawn.astype(np.int32), places), n - 1)


class Function(abc.ABC):
    """A mean over n rows, near any point. Where `rows` is None, it is the mean over all of them.

    In a traced program, each call of `evaluate`, `multiply_many` or a product is one more copy of
    the user's function to compile. The engine calls each from one place.

    Attributes:
        control: How the engine is to compute with the results.
        num_rows: n. Of a sharded problem, the rows of one device.
        num_params: The length of w.
        shapes: Those of the arrays that lie in w, one after another.
        dtype: That of w.
        eps: The rounding unit of the narrowest parameter.
        sound_digits: The share of f's digits to trust. Unknown terms may cancel within themselves.
        has_cheap_samples: Whether the gradient of a sample costs only its share of a pass.
        looks_up: Whether a row touches only a few parameters. A pass is then far cheaper than n
            times their number, and a product with many vectors is no cheaper than many products.
        may_saturate: Whether a parameter may have gone so far that it has no effect on f.
        form: Of a `finite_sum`.
        columns: Of a linear model, or None.
        kinks: Those of the penalty and the bounds, or None if f is smooth.
        held: Of a stream, the function on the sample that is in memory. Otherwise None.
    """

    control: Control
    num_rows: int
    num_params: int
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    eps: float
    sound_digits: float = 0.5
    has_cheap_samples: bool = False
    looks_up: bool = False
    may_saturate: bool = True
    form: Form = Form()
    columns: Columns | None = None
    kinks: Kinks | None = None
    held: "Function | None" = None

    @property
    def folds(self) -> int:
        """The length of the sketch that follows each product of `multiply_many`, or 0 for none."""
        return (
            2 * self.num_params + 8 if self.form.is_curved and self.num_params <= FEW_PARAMS else 0
        )

    def prepare(self, needs_many: bool) -> None:  # noqa: B027
        """Starts to compile, side by side, what every run needs. That may be `multiply_many`."""

    def inside(self, params: Array) -> Array:
        return params if self.kinks is None else self.kinks.inside(params)

    def evaluate(self, params: Array, rows: Rows | None) -> Point:
        """f and ∇f, at the nearest point that is within the bounds."""
        point = self.evaluate_smooth(self.inside(params), rows)
        if self.kinks is None:
            return point
        w, value, grad, _, size, _ = point
        extra, least = self.kinks.value(w), self.kinks.subgradient(w, grad)
        point = Point.of(self.control, w, value + extra, least, size + extra)
        return point._replace(smooth_grad=grad)

    @abc.abstractmethod
    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        """The same without the kinks."""

    @abc.abstractmethod
    def hessian_at(self, params: Array, rows: Rows | None) -> Times:
        """Multiplies by ∇²f, of the smooth part."""

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        """A table whose first `count` rows are the products of ∇²f with `vectors(numbers)`.

        `count` is at most `most`. A traced table has that many rows, whatever the count. Only
        `learning` asks for it. After each product come the terms' slopes along that vector, added
        up with random signs into `folds` numbers.
        """
        raise NotImplementedError
