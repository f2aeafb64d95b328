"""The only three computations that hold the user's function, each on one chunk of rows.

A chunk is a `FiniteSum` whose weights are its rows' shares of f. So the results of chunks add up,
and a row of padding has the weight zero.
"""

from typing import Protocol

import jax
import jax.numpy as jnp

from jaxsan._jax.trees import Layout, PyTree


class Chunk(Protocol):
    def shares(self, params: PyTree) -> jax.Array:
        """Each row's part of f."""


def _gradient(chunk: Chunk, layout: Layout, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """∇f, and the terms of f."""
    terms, pull_back = jax.vjp(chunk.shares, layout.tree(w))
    return layout.flat(jnp, pull_back(jnp.ones_like(terms))[0]), terms.astype(w.dtype)


def evaluate(chunk: Chunk, layout: Layout, w: jax.Array) -> jax.Array:
    """∇f, then f, and then the sum of the sizes of its terms, in one vector."""
    grad, terms = _gradient(chunk, layout, w)
    return jnp.concatenate([grad, jnp.stack([terms.sum(), jnp.abs(terms).sum()])])


def multiply(chunk: Chunk, layout: Layout, w: jax.Array, v: jax.Array) -> jax.Array:
    """∇²f·v, and then the sum of the sizes of the terms' slopes along v, in one vector."""
    image, slopes = jax.jvp(lambda w: _gradient(chunk, layout, w), (w,), (v,))[1]
    return jnp.append(image, jnp.abs(slopes).sum())


def multiply_many(chunk: Chunk, layout: Layout, w: jax.Array, vs: jax.Array) -> jax.Array:
    """∇²f times each row of `vs`."""
    return jax.vmap(lambda v: jax.jvp(lambda w: _gradient(chunk, layout, w)[0], (w,), (v,))[1])(vs)
