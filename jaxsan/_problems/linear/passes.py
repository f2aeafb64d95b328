"""The passes over a linear model's rows, in JAX. `_native.data.Data` has the kernel's twins."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.node import Node, static
from jaxsan._data.matrices import Matrix, map_entries
from jaxsan._jax import programs
from jaxsan._jax.control import Array
from jaxsan._jax.linalg import matmul, per_row
from jaxsan._jax.trees import PyTree
from jaxsan._problems.linear.losses import Loss

_BLOCK_ENTRIES = 2**18  # Of the rows that are made dense at once.


def weighted(terms: Array, weights: Array | None) -> Array:
    """Scales each row's terms. A row of weight 0 counts as absent, even if its terms overflow."""
    if weights is None:
        return terms
    xp, weights = terms.__array_namespace__(), per_row(weights, terms)
    return weights * xp.where(xp.isfinite(terms) | (weights != 0), terms, 0)


class Passes(Node):
    """Parameters are (d,) or (d, classes), and the rows' terms (n,) or (n, classes).

    XLA adds up the rows one after another. To round less, they can be dealt into several `sums`.
    """

    matrix: Matrix
    targets: jax.Array
    weights: jax.Array | None
    offsets: jax.Array | None
    loss: Loss
    sums: int = static(default=1)

    def sweep(self, w: Array) -> tuple[Array, Array, Array]:
        """The mean loss beside the mean of its size, its gradient, and the margins."""
        t = self.multiply(w) + (0 if self.offsets is None else self.offsets)
        losses = weighted(self.loss.value(t, self.targets), self.weights)
        grad = self.combine(weighted(self.loss.slope(t, self.targets), self.weights)) / len(t)
        return jnp.stack([jnp.mean(losses), jnp.mean(jnp.abs(losses))]), grad, t

    def terms(self, t: Array, secant_share: float) -> tuple[Array, Array, Array | None]:
        """φ' and φ'' for each margin, with no weights, and the probabilities of any classes.

        With a `secant_share`, φ'' is at least that share of the loss's `secant`.
        """
        loss, y = self.loss, self.targets
        slopes, curvatures = loss.slope(t, y), loss.curvature(t, y)
        share = jnp.asarray(secant_share, t.dtype)
        least = jnp.where(share > 0, share * loss.secant(t, y, slopes), -np.inf)
        return slopes, jnp.maximum(curvatures, least), loss.mean(t) if loss.margin_shape else None

    def multiply(self, v: Array) -> Array:
        """X v."""
        return self.matrix.matvec(v)

    def multiply_squares(self, v: Array) -> Array:
        """(X ∘ X) v."""
        return map_entries(jnp.square, self.matrix).matvec(v)

    def combine(self, terms: Array) -> Array:
        """Xᵀ terms."""
        if self.sums == 1:
            return self.matrix.rmatvec(terms)
        is_own = jnp.arange(len(terms))[:, None] % self.sums == jnp.arange(self.sums)
        dealt = jnp.where(is_own[..., None], terms.reshape(len(terms), 1, -1), 0)
        found = self.matrix.rmatvec(dealt.reshape(len(terms), -1))
        return found.reshape(-1, self.sums, *terms.shape[1:]).sum(axis=1)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Σ weights_i a_i and Σ weights_i a_i ∘ a_i."""
        return self.combine(weights), map_entries(jnp.square, self.matrix).rmatvec(weights)

    def gram(self, weights: Array, rows: Array | None = None) -> Array:
        """Σ weights_i a_i a_iᵀ over `rows`, or all, for each column of `weights`."""
        (count, k), d = weights.shape, self.matrix.shape[1]
        size = min(count, max(256, _BLOCK_ENTRIES // d))

        def add(number: jax.Array, total: jax.Array) -> jax.Array:
            places = number * size + jnp.arange(size, dtype=jnp.int32)
            own = weights.at[places].get(mode="fill", fill_value=0)
            places = jnp.minimum(places, count - 1)
            block = self.matrix.take(places if rows is None else rows[places])
            return total + lax.map(lambda x: matmul(block.T, x[:, None] * block), own.T)

        blocks = jnp.int32(-(-count // size))
        return lax.fori_loop(jnp.int32(0), blocks, add, jnp.zeros((k, d, d), weights.dtype))


class Compiled:
    """Runs the methods of a pytree from NumPy to NumPy, each as a small program of its own."""

    def __init__(self, node: object) -> None:
        self._node = jax.tree.map(lambda x: x if hasattr(x, "dtype") else np.asarray(x), node)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._run, name)

    def _run(self, name: str, *arguments: PyTree) -> PyTree:
        arguments = jax.tree.map(np.asarray, arguments)
        program = programs.compiled(_method, name, self._node, *arguments).result()
        return jax.tree.map(np.asarray, program(self._node, *arguments))


def _method(name: str, node: Any, *arguments: PyTree) -> PyTree:
    return getattr(node, name)(*arguments)
