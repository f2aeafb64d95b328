"""The kernel's passes over the rows of a linear model. Operands are in the order of the C++."""

import itertools
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxsan._jax.control import Array, from_numpy
from jaxsan._native import library
from jaxsan._native.library import Shape

# These read X alone. So members of a batch that differ only in their targets can share a result.
_OF_MATRIX = "multiply", "combine", "moments", "gram"


class Data:
    """Rows, and the passes over them. All but the last four are those of `linear.Passes`.

    Args:
        xp: `jax.numpy`, to call the kernel from a traced program. With another, it runs at once.
        matrix: The values of X, and for CSR also the columns and the starts of the rows.
        rows: The targets, the weights and the offsets. The last two may be None.
        num_columns: Of X.
        loss, parameter, reach: `Loss.native_id`, `native_parameter` and `reach`.
    """

    def __init__(
        self,
        xp: ModuleType,
        matrix: Sequence[Array],
        rows: Sequence[Array | None],
        num_columns: int,
        **options: float,
    ) -> None:
        self._dtype, self._options = matrix[0].dtype, options
        self._none, self._no_index = (from_numpy(np.zeros(0, x)) for x in (self._dtype, np.int32))
        arrays = [*matrix, *[self._no_index] * (3 - len(matrix))]
        arrays += [self._none if x is None else x for x in rows]
        self._n, self._d = len(arrays[3]), num_columns
        self._arrays, self._on_host = arrays, None if xp is jnp else library.OnHost(arrays)

    def call(
        self,
        name: str,
        inputs: Sequence[Array],
        *shapes: tuple[int, ...],
        typed: Sequence[Shape] = (),
        in_place: Sequence[Array] = (),
        **options: float,
    ) -> list[Array]:
        """The results have these `shapes` and the dtype of X. Any that are `typed` follow them."""
        results, data = [*zip(shapes, itertools.repeat(self._dtype)), *typed], self._arrays
        options |= self._options
        if self._on_host:
            return self._on_host.call(name, inputs, results, **options)
        if name in _OF_MATRIX:  # The kernel takes n from the targets, and never reads these.
            data = [*data[:3], jnp.empty(self._n, self._dtype), self._none, self._none]
        return library.call(name, [*data, *inputs], in_place=in_place, results=results, **options)

    def sweep(self, w: Array) -> tuple[Array, Array, Array]:
        means, grad, margins = self.call("sweep", [w], (2,), w.shape, (self._n, *w.shape[1:]))
        return means, grad, margins

    def terms(self, t: Array, secant_share: float) -> tuple[Array, Array, Array | None]:
        found = self.call("terms", [t], *[t.shape] * (1 + t.ndim), secant_share=secant_share)
        return found[0], found[1], found[2] if t.ndim > 1 else None

    def multiply(self, v: Array) -> Array:
        return self.call("multiply", [v], (self._n, *v.shape[1:]), squared=False)[0]

    def multiply_squares(self, v: Array) -> Array:
        return self.call("multiply", [v], (self._n,), squared=True)[0]

    def combine(self, terms: Array) -> Array:
        return self.call("combine", [terms], (self._d, *terms.shape[1:]))[0]

    def moments(self, weights: Array) -> tuple[Array, Array]:
        first, second = self.call("moments", [weights], (self._d,), (self._d,))
        return first, second

    def gram(self, weights: Array, rows: Array | None = None) -> Array:
        d, inputs = self._d, [self._no_index if rows is None else rows, weights]
        return self.call("gram", inputs, (weights.shape[1] * d, d))[0].reshape(-1, d, d)

    def normal_equations(self) -> Array:
        """Σ s_i v_i v_iᵀ in float64, where v_i is a_i and then y_i − offset_i."""
        return self.call("normal_equations", [], typed=[((self._d + 1,) * 2, np.dtype("f8"))])[0]

    def descend(
        self,
        w: Array,
        grad: Array,
        hessian: tuple[Array, Array | None, Array],
        nonsmooth: Sequence[Array | None],
        noise: Array,
        intercept: bool,
        is_hessian: bool = False,
    ) -> tuple[Array, Array]:
        """Coordinate descent on a Newton model plus a nonsmooth term.

        It returns where it has ended, and whether that will do.

        Args:
            w, grad: The point, and the gradient there without that term.
            hessian: Each row's, in its margins, is diag(first) − second·secondᵀ. The third is the
                diagonal one of the penalty.
            nonsmooth: For each of the flat parameters: the strength of an L1 term, the two bounds,
                and the label and the strength of its group. Each may be None.
            noise: The scale against which a decrease of f is small.
            intercept: Whether the last column is one of ones.
            is_hessian: Whether the matrix is not X, but already the Hessian of the loss.
        """
        inputs = [self._none if x is None else x for x in (w, grad, *hessian, *nonsmooth, noise)]
        inputs[-3] = self._no_index if nonsmooth[-2] is None else nonsmooth[-2]
        point, is_settled = self.call(
            "descent", inputs, w.shape, (), intercept=intercept, is_hessian=is_hessian
        )
        return point, is_settled != 0

    def walk(
        self,
        rows: tuple[Array, Array, Array],
        grad: Array,
        metric: tuple[Array, Array],
        damping: Array,
        seed: Array,
        averaged: int,
        passes: int,
    ) -> tuple[Array, Array]:
        """Row steps of SAN: the move to the mean of the last iterates, and the rows visited.

        Args:
            rows: At the anchor, their margins, their slopes, and bounds on their curvatures.
            grad: ∇f at the anchor.
            metric: D is a multiple of diag(first) − second·secondᵀ.
            damping: Above 1, it shortens all steps.
            seed: Two words.
            averaged: How many iterates are in the mean.
            passes: How many times n steps are made.
        """
        inputs = [*rows, grad, *metric, damping, seed]
        visits = (passes * self._n,), np.dtype("i4")
        move, order = self.call(
            "walk", inputs, grad.shape, typed=[visits], averaged=averaged, passes=passes
        )
        return move, order
