"""Distributions of a sketch S and a metric W, for any system."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._core.node import Node, static
from jaxsan._jax import trees
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems import closures
from jaxsan._snrvm import metrics
from jaxsan._snrvm.system import System, as_pytree, num_equations
from jaxsan._solvers import sampling
from jaxsan._solvers.sampling import Sampler

Linear = Callable[[PyTree], PyTree]
Pair = tuple[Linear, Linear | None]
"""r ↦ Sᵀr, and v ↦ W⁻¹v or None for the identity."""


class Distribution(Node):
    """An immutable pytree. A draw is an index if the outcomes are finitely many, else a key."""

    @abc.abstractmethod
    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        """The sketch and the metric of a draw."""

    @abc.abstractmethod
    def num_outcomes(self, F: System, x: PyTree) -> int | None:
        """None if they are not finitely many."""

    def with_snapshots(self, F: System, x: PyTree, system: System) -> "Distribution":
        """With the user's functions as they behave at this moment. `system` is F at this moment."""
        return self

    def weights(self, F: System, x: PyTree) -> jax.Array | None:
        """The probability of each outcome, or None if they are equally likely."""
        return None

    def draw(self, F: System, x: PyTree, sampler: sampling.Sampler) -> tuple[jax.Array, Sampler]:
        count, weights = self.num_outcomes(F, x), self.weights(F, x)
        if count is not None and weights is None:
            indices, sampler = sampling.draw(sampler, count, 1, "uniform")
            return indices[0], sampler
        key = jax.random.wrap_key_data(sampler.seed, impl="threefry2x32")
        key = jax.random.fold_in(key, sampler.draws)
        draw = key if count is None else jax.random.choice(key, count, p=weights).astype(jnp.int32)
        return draw, sampler._replace(draws=sampler.draws + np.uint32(1))

    def epoch_length(self, F: System, x: PyTree) -> int:
        """⌈m / τ⌉: the steps that see as many equations as there are."""

        def sketched(x: PyTree) -> PyTree:
            return self.pair(F, x, _first_draw(self, F, x))[0](F(x))

        return -(-num_equations(F, x) // max(1, trees.size(jax.eval_shape(sketched, x))))


def check_distribution(distribution: object) -> None:
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"distribution is a {type(distribution).__name__}; make one with jaxsan.sketches, "
            "such as jaxsan.sketches.row_blocks()."
        )


def _normalised(probabilities: npt.ArrayLike) -> jax.Array | None:
    if probabilities is None:
        return None
    array = checks.real_array("probabilities", probabilities).astype(float)
    if array.ndim != 1:
        raise ValueError(f"probabilities has shape {array.shape}; pass one number per outcome.")
    array = checks.non_negative("probabilities", array)
    if not checks.is_traced(array) and not array.any():
        raise ValueError("probabilities is all zero; at least one must be positive.")
    return jnp.asarray(array / array.sum())


def _at(inverse: Any, x: PyTree) -> Linear | None:
    return None if inverse is None else functools.partial(inverse, x)


class RowBlocks(Distribution):
    """Made by `row_blocks`."""

    probabilities: jax.Array | None
    inverse: Any
    size: int = static()

    def num_outcomes(self, F: System, x: PyTree) -> int:
        m = num_equations(F, x)
        count = -(-m // self.size)
        if self.probabilities is not None and len(self.probabilities) != count:
            raise ValueError(
                f"probabilities has {len(self.probabilities)} entries; {m} equations in blocks "
                f"of {self.size} need {count}."
            )
        return count

    def weights(self, F: System, x: PyTree) -> jax.Array | None:
        return self.probabilities

    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        def sketch(residual: PyTree) -> jax.Array:
            rows = flat(residual)
            size = min(self.size, rows.size)
            # A short last block is filled with the equation 0 = 0.
            return jnp.pad(rows, (0, -rows.size % size)).reshape(-1, size)[draw]

        return sketch, _at(self.inverse, x)

    def with_snapshots(self, F: System, x: PyTree, system: System) -> Distribution:
        return dataclasses.replace(self, inverse=metrics.with_snapshots(self.inverse, x))


def row_blocks(
    size: int = 1, probabilities: Any = None, metric: Any = None, inverse_metric: Any = None
) -> Distribution:
    """Draws one block of consecutive equations. With the defaults this is Kaczmarz's method.

    Equations and unknowns are numbered as `jax.flatten_util.ravel_pytree` orders them.

    Args:
        size: The equations τ in a block. The last block may be shorter.
        probabilities: One weight ≥ 0 per block, at any scale. None means equal weights.
        metric: A constant W: a positive diagonal (p,), or a symmetric positive definite (p, p)
            matrix, which is factored once. None means the identity.
        inverse_metric: In place of `metric`, a function `(x, v)` that returns W(x)⁻¹v. Both v and
            the result are shaped like x.
    """
    size = checks.count("size", size, 1)
    return RowBlocks(_normalised(probabilities), metrics.as_inverse(metric, inverse_metric), size)


class Gaussian(Distribution):
    """Made by `gaussian`."""

    inverse: Any
    size: int = static()

    def num_outcomes(self, F: System, x: PyTree) -> None:
        return None

    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        def sketch(residual: PyTree) -> jax.Array:
            rows = flat(residual)
            return matmul(jax.random.normal(draw, (self.size, rows.size), rows.dtype), rows)

        return sketch, _at(self.inverse, x)

    def with_snapshots(self, F: System, x: PyTree, system: System) -> Distribution:
        return dataclasses.replace(self, inverse=metrics.with_snapshots(self.inverse, x))


def gaussian(size: int = 1, metric: Any = None, inverse_metric: Any = None) -> Distribution:
    """Draws `size` combinations of all equations, with independent standard normal weights.

    `metric` and `inverse_metric` are those of `row_blocks`.
    """
    return Gaussian(metrics.as_inverse(metric, inverse_metric), checks.count("size", size, 1))


class Custom(Distribution):
    """Made by `custom`."""

    fun: Any
    probabilities: jax.Array | None
    outcomes: int | None = static()

    def num_outcomes(self, F: System, x: PyTree) -> int | None:
        return self.outcomes

    def weights(self, F: System, x: PyTree) -> jax.Array | None:
        return self.probabilities

    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        pair = self.fun(F, x, draw)
        is_pair = isinstance(pair, tuple) and len(pair) == 2
        if not (is_pair and callable(pair[0]) and (pair[1] is None or callable(pair[1]))):
            raise TypeError(
                "fun(F, x, draw) must return two functions, (sketch, inverse_metric). The second "
                "may be None."
            )
        return pair

    def with_snapshots(self, F: System, x: PyTree, system: System) -> Distribution:
        draw = jax.eval_shape(_first_draw, dataclasses.replace(self, fun=None), system, x)
        # With the user's own F, whose attributes `fun` may read.
        sketch = jax.tree_util.Partial(_apply_sketch, self, F)
        sketch_now = closures.snapshot_of_pytree(sketch, x, draw, jax.eval_shape(_call, system, x))
        inverse = jax.tree_util.Partial(_apply_inverse, self, F)
        inverse_now = closures.snapshot_of_pytree(inverse, x, draw, x)
        return dataclasses.replace(self, fun=jax.tree_util.Partial(_pair, sketch_now, inverse_now))


def _call(F: System, x: PyTree) -> PyTree:
    return F(x)


def _first_draw(distribution: Distribution, F: System, x: PyTree) -> jax.Array:
    return distribution.draw(F, x, sampling.start(jnp.zeros(2, jnp.uint32)))[0]


def _apply_sketch(custom: Custom, F: System, x: PyTree, draw: jax.Array, r: PyTree) -> PyTree:
    return custom.pair(F, x, draw)[0](r)


def _apply_inverse(custom: Custom, F: System, x: PyTree, draw: jax.Array, v: PyTree) -> Any:
    inverse = custom.pair(F, x, draw)[1]
    return None if inverse is None else inverse(v)


def _pair(sketch: Any, inverse: Any, F: System, x: PyTree, draw: jax.Array) -> Pair:
    is_identity = jax.eval_shape(lambda: inverse(x, draw, x)) is None
    own = None if is_identity else functools.partial(inverse, x, draw)
    return functools.partial(sketch, x, draw), own


def custom(
    fun: Callable[..., Pair], outcomes: int | None = None, probabilities: Any = None
) -> Distribution:
    """Your own distribution of sketches and metrics.

    Args:
        fun: `fun(F, x, draw)` returns two linear functions. The first maps a residual r, shaped
            like F(x), to Sᵀr: any pytree, of the same shape for all draws. The second maps v,
            shaped like x, to W⁻¹v; None means the identity.
        outcomes: If given, `draw` is an index below it. Otherwise `draw` is a random key.
        probabilities: One weight ≥ 0 per outcome, at any scale. None means equal weights.

    Examples:
        >>> import jax.numpy as jnp, jaxsan
        >>> def neighbours(F, x, j):
        ...     return lambda r: r[j] + r[j - 1], None
        >>> solver = jaxsan.snrvm(jaxsan.sketches.custom(neighbours, outcomes=3))
        >>> print(solver.solve(jnp.log, jnp.full(3, 1.5)).status)
        converged
    """
    weights = _normalised(probabilities)
    if outcomes is not None:
        outcomes = checks.count("outcomes", outcomes, 1)
    if weights is not None:
        if outcomes not in (None, len(weights)):
            raise ValueError(f"probabilities has {len(weights)} entries; outcomes is {outcomes}.")
        outcomes = len(weights)
    return Custom(as_pytree("fun", fun), weights, outcomes)
