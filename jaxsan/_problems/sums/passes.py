"""The computations that hold the user's function, each on one chunk of rows.

A chunk is a `FiniteSum` whose weights are its rows' shares of f. So the results of chunks add up,
and a row of padding has the weight zero.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxsan._jax import hashing, trees
from jaxsan._jax.trees import Layout, PyTree


class Chunk(Protocol):
    def shares(self, params: PyTree) -> jax.Array:
        """Each row's part of f."""


class Products(NamedTuple):
    """∇f comes on the way to them, and costs nothing where it is not read."""

    grad: jax.Array
    images: jax.Array


def _gradient(chunk: Chunk, layout: Layout, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """∇f, and the terms of f."""
    terms, pull_back = jax.vjp(chunk.shares, layout.tree(w))
    return layout.flat(jnp, pull_back(jnp.ones_like(terms))[0]), terms.astype(w.dtype)


def evaluate(chunk: Chunk, layout: Layout, w: jax.Array) -> jax.Array:
    """∇f, then f, and then the sum of the sizes of its terms, in one vector."""
    grad, terms = _gradient(chunk, layout, w)
    return jnp.concatenate([grad, jnp.stack(trees.sums(terms, jnp.abs(terms)))])


def multiply(chunk: Chunk, layout: Layout, w: jax.Array, v: jax.Array) -> Products:
    """∇²f·v, and then the sum of the sizes of the terms' slopes along v, in one vector."""
    (grad, _), (image, slopes) = jax.jvp(lambda w: _gradient(chunk, layout, w), (w,), (v,))
    return Products(grad, jnp.append(image, trees.sums(jnp.abs(slopes))[0]))


def multiply_many(
    sketch_size: int, chunk: Chunk, layout: Layout, w: jax.Array, vs: jax.Array
) -> Products:
    """∇²f times each row of `vs`, each followed by a sketch of the terms' slopes along it."""

    def times(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        (grad, _), (image, slopes) = jax.jvp(lambda w: _gradient(chunk, layout, w), (w,), (v,))
        if not sketch_size:
            return grad, image
        return grad, jnp.concatenate([image, _sketched(slopes, sketch_size)])

    return Products(*jax.vmap(times, out_axes=(None, 0))(vs))


def _sketched(terms: jax.Array, sketch_size: int) -> jax.Array:
    size = len(terms) + -len(terms) % sketch_size
    signs = hashing.fixed_signs(1, size, terms.dtype)
    padded = jnp.pad(terms, (0, size - len(terms)))
    return (padded * signs[0]).reshape(-1, sketch_size).sum(axis=0)
