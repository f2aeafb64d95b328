"""The local model: all that the engine asks of a problem. Parameters are one flat vector."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan import _hashing
from jaxsan._engine.control import Array, Control
from jaxsan._stored import stored


@stored
class Point(NamedTuple):
    """w, f(w) and ∇f(w). `size` is the mean size of f's terms, which sets its rounding error."""

    params: Array
    value: Array
    grad: Array
    size: Array


class Rows(NamedTuple):
    """A sample: one row at random from each of `count` equal ranges. A count of n is all rows."""

    count: Array
    seed: Array

    def at(self, control: Control, places: Array, n: int) -> Array:
        """The rows at these places of the sample."""
        xp, single = control.xp, np.float32
        jitter = (_hashing.bits(self.seed, 9, places.astype(np.uint32)) >> 9).astype(single) / 2**23
        drawn = (places.astype(single) + jitter) * (single(n) / self.count.astype(single))
        return xp.minimum(xp.where(self.count < n, drawn.astype(np.int32), places), n - 1)


class LocalModel(abc.ABC):
    """A mean over n rows, near any point. Where `rows` is None, it is the mean over all of them.

    In a traced program, each call of `evaluate`, `multiply` or `multiply_many` is one more copy of
    the user's function to compile. The engine calls each from one place.

    Attributes:
        control: How the engine is to compute with the results.
        num_rows: n. Of a sharded problem, the rows of one device.
        num_params: The length of w.
        shapes: Those of the arrays that lie in w, one after another.
        dtype: That of w.
        eps: The rounding unit of the narrowest parameter.
        has_cheap_samples: Whether the gradient of a sample costs only its share of a pass.
        looks_up: Whether a row touches only a few parameters. A pass is then far cheaper than n
            times their number, and a product with many vectors is no cheaper than many products.
    """

    control: Control
    num_rows: int
    num_params: int
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    eps: float
    has_cheap_samples: bool
    looks_up: bool

    def prepare(self, needs_many: bool) -> None:  # noqa: B027
        """Starts to compile, side by side, what every run needs. That may be `multiply_many`."""

    @abc.abstractmethod
    def evaluate(self, params: Array, rows: Rows | None) -> Point:
        """f and ∇f."""

    @abc.abstractmethod
    def multiply(self, params: Array, v: Array, rows: Rows | None) -> tuple[Array, Array]:
        """∇²f·v, and the mean size of the terms' slopes along v."""

    @abc.abstractmethod
    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        """A table whose first `count` rows are the products of ∇²f with `vectors(numbers)`.

        `count` is at most `most`. A traced table has that many rows, whatever the count.
        """
