"""The computations that hold the user's function, each on one chunk of rows.

A chunk is a `FiniteSum` whose weights are its rows' shares of f. So the results of chunks add up,
and a row of padding has the weight zero.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxsan._jax import hashing, trees
from jaxsan._jax.control import TRACED, Control
from jaxsan._jax.trees import Layout, PyTree


class Chunk(Protocol):
    def shares(self, params: PyTree) -> jax.Array:
        """Each row's part of f."""


class Products(NamedTuple):
    """∇f comes on the way to them, and costs nothing where it is not read."""

    grad: jax.Array
    images: jax.Array


def gradient(chunk: Chunk, layout: Layout, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """∇f, and the terms of f."""
    terms, pull_back = jax.vjp(chunk.shares, layout.tree(w))
    return layout.flat(jnp, pull_back(jnp.ones_like(terms))[0]), terms.astype(w.dtype)


def evaluate(chunk: Chunk, layout: Layout, w: jax.Array) -> jax.Array:
    """∇f, then f, and then the sum of the sizes of its terms, in one vector."""
    return summed(TRACED, *gradient(chunk, layout, w))


def summed(control: Control, grad: jax.Array, terms: jax.Array) -> jax.Array:
    """What `evaluate` gives, from what `gradient` does."""
    xp = control.xp
    return xp.concatenate([grad, xp.stack(control.sums(terms, xp.abs(terms)))])


def change(
    control: Control, sketch_size: int, grads: Sequence[jax.Array], terms: Sequence[jax.Array]
) -> jax.Array:
    """From `gradient` at two points: the change of ∇f, and a sketch of that of the terms.

    Then come the sums of the sizes of the terms' changes, and of the terms, all in one vector.
    """
    xp, moved = control.xp, terms[1] - terms[0]
    sizes = xp.stack(control.sums(xp.abs(moved), xp.abs(terms[0])))
    return xp.concatenate([grads[1] - grads[0], _sketched(xp, moved, sketch_size), sizes])


def multiply(chunk: Chunk, layout: Layout, w: jax.Array, v: jax.Array) -> Products:
    """∇²f·v, and then the sum of the sizes of the terms' slopes along v, in one vector."""
    (grad, _), (image, slopes) = jax.jvp(lambda w: gradient(chunk, layout, w), (w,), (v,))
    return Products(grad, jnp.append(image, trees.sums(jnp.abs(slopes))[0]))


def multiply_many(
    sketch_size: int, chunk: Chunk, layout: Layout, w: jax.Array, vs: jax.Array
) -> Products:
    """∇²f times each row of `vs`, each followed by a sketch of the terms' slopes along it."""

    def times(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        (grad, _), (image, slopes) = jax.jvp(lambda w: gradient(chunk, layout, w), (w,), (v,))
        return grad, jnp.concatenate([image, _sketched(jnp, slopes, sketch_size)])

    return Products(*jax.vmap(times, out_axes=(None, 0))(vs))


def _sketched(xp: ModuleType, terms: jax.Array, sketch_size: int) -> jax.Array:
    if not sketch_size:
        return terms[:0]
    size = len(terms) + -len(terms) % sketch_size
    signs = hashing.fixed_signs(1, size, terms.dtype)
    padded = xp.concatenate([terms, xp.zeros(size - len(terms), terms.dtype)])
    return (padded * signs[0]).reshape(-1, sketch_size).sum(axis=0)
