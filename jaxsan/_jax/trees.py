"""Vector arithmetic on pytrees. Importing optax for it would slow the import."""

import functools
import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

PyTree: TypeAlias = chex.ArrayTree

FUSED_ENTRIES = 2**12
"""Beyond this many terms, float32 needs pairwise sums, and a matrix product beats a plain loop."""

_UNSPLIT_TERMS = 32  # XLA leaves a sum of so few as one loop.


class Layout(NamedTuple):
    """How the leaves of a pytree lie in one vector of at least float32. `xp` is NumPy or JAX's."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    size: int
    dtype: np.dtype
    eps: float  # Of the narrowest leaf.

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes, dtypes = tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves)
        widest = np.dtype(np.float64 if any(x.itemsize > 4 for x in dtypes) else np.float32)
        return cls(structure, shapes, dtypes, size(tree), widest, float(precision(tree).eps))

    def flat(self, xp: ModuleType, tree: PyTree) -> jax.Array:
        return xp.concatenate([xp.asarray(x, self.dtype).ravel() for x in jax.tree.leaves(tree)])

    def tree(self, vector: Any) -> PyTree:
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        pieces = zip(itertools.pairwise(ends), self.shapes, self.dtypes, strict=True)
        leaves = (vector[a:b].reshape(shape).astype(dtype) for (a, b), shape, dtype in pieces)
        return self.structure.unflatten(leaves)

    def rounded(self, xp: ModuleType, vector: jax.Array) -> jax.Array:
        """The nearest vector that the leaves can hold."""
        return vector if set(self.dtypes) == {self.dtype} else self.flat(xp, self.tree(vector))


def add_scaled(x: PyTree, scale: ArrayLike, y: PyTree) -> PyTree:
    """x + scale · y, in the dtypes of x."""
    return jax.tree.map(lambda a, b: (a + scale * b).astype(a.dtype), x, y)


def scale(factor: ArrayLike, x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: (factor * a).astype(a.dtype), x)


def sums(*arrays: jax.Array, axis: int | None = None) -> tuple[jax.Array, ...]:
    """The sum of each of some arrays of one shape, as a single loop. Booleans add up by `or`.

    On the CPU, `jnp.sum` of a long expression is three kernels to compile and a temporary to fill.
    """
    first = arrays[0]
    axes = tuple(range(first.ndim)) if axis is None else (axis,)
    length = first.size if axis is None else first.shape[axis]
    is_short = len(arrays) == 1 and length <= _UNSPLIT_TERMS
    if is_short or (length > FUSED_ENTRIES and any(x.dtype == np.float32 for x in arrays)):
        return tuple(jnp.any(x, axes) if x.dtype == bool else jnp.sum(x, axes) for x in arrays)
    if len(arrays) == 1:  # XLA would treat one operand as it does `jnp.sum`.
        return (jnp.maximum(*sums(first, first, axis=axis)),)

    def add(xs: tuple[jax.Array, ...], ys: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(x | y if x.dtype == bool else x + y for x, y in zip(xs, ys, strict=True))

    return lax.reduce(arrays, tuple(np.zeros((), x.dtype) for x in arrays), add, axes)


def vdot(x: PyTree, y: PyTree) -> jax.Array:
    terms = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), x, y))
    return functools.reduce(jnp.add, terms)


def all_finite(x: PyTree) -> jax.Array:
    return functools.reduce(jnp.add, [sums(0 * leaf)[0] for leaf in jax.tree.leaves(x)]) == 0


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, x, y)


def zeros_like(x: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, x)


def norm(x: PyTree) -> jax.Array:
    """The Euclidean norm, with no overflow or underflow in the squares."""
    # Summed at three scales in one pass; at least one of them is in range.
    finfo = jnp.finfo(dtype(x))
    big = 2.0 ** (5 * finfo.maxexp // 8)
    # Without the maximum, XLA turns (x·s)² into x²·s² for a leaf of one number, and s² overflows.
    parts = [
        sums(*(jnp.square(jnp.maximum(abs(leaf) * s, 0)) for s in (1, big, 1 / big)))
        for leaf in _promoted(x)
    ]
    plain, raised, lowered = (
        functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)
    )
    square = jnp.where(plain < 1 / big, raised, jnp.where(plain < jnp.inf, plain, lowered))
    return jnp.sqrt(square) * jnp.where(
        plain < 1 / big, 1 / big, jnp.where(plain < jnp.inf, 1, big)
    )


def _promoted(x: PyTree) -> list[jax.Array]:
    return [leaf.astype(dtype(x)) for leaf in jax.tree.leaves(x)]


def flat(x: PyTree) -> jax.Array:
    return ravel_pytree(x)[0]


def size(x: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def nbytes(x: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x))


def dtype(x: PyTree) -> np.dtype:
    return jnp.result_type(*jax.tree.leaves(x))


def precision(x: PyTree) -> np.finfo:
    """The `finfo` of the narrowest leaf."""
    return jnp.finfo(min((leaf.dtype for leaf in jax.tree.leaves(x)), key=lambda t: t.itemsize))


def describe(x: PyTree) -> str:
    """Shapes and dtypes, for comparisons and error messages."""
    return str(jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", x)).replace("'", "")
