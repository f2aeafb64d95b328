"""The mean of any twice-differentiable function over a data set."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan import _checks, _placement, _trees
from jaxsan._problems import closures, curvature, hessian
from jaxsan._problems.base import Problem
from jaxsan._trees import PyTree, static

T = TypeVar("T")

_CHUNK_ROWS = 2**13  # A pass holds the intermediate results of no more rows than this.

# Rows used where a mean only has to be of the right size.
_SAMPLE_ROWS = 64


class FiniteSum(Problem):
    """f_i(w) = fun(w, data[i]). Made by `finite_sum`.

    Attributes:
        weights: A factor on each row's `fun`, or None.
        constants: What `fun` read when `as_now` traced it, and now takes as its first arguments.
    """

    data: PyTree
    fun: Callable[..., jax.Array] = static()
    constants: tuple[jax.Array, ...] = ()
    weights: jax.Array | None = None

    def per_row_leaves(self) -> Any:
        """This pytree, with True in place of the arrays that `shard` splits."""
        splits = jax.tree.map(lambda _: True, self)
        return dataclasses.replace(splits, constants=(False,) * len(self.constants))

    def as_now(self, params: PyTree | None) -> "FiniteSum":
        if closures.is_snapshot(self.fun):
            return self
        if not jax.tree.leaves(params):
            self.as_params(params)  # Raises.

        def shape(x: Any, skip: int = 0) -> jax.ShapeDtypeStruct:
            is_weak = getattr(x, "weak_type", False)
            dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(x.shape[skip:], dtype, weak_type=is_weak)

        example = jax.tree.map(lambda x: shape(x, skip=1), self.data)
        program, constants = closures.snapshot(self._term, jax.tree.map(shape, params), example)
        return dataclasses.replace(self, fun=program, constants=constants)

    @property
    def num_examples(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[0]

    def as_params(self, params: PyTree | None) -> PyTree:
        if not jax.tree.leaves(params):
            raise ValueError("params is missing; a finite_sum has no default start, so pass one.")

        def convert(leaf: PyTree) -> jax.Array:
            array = jnp.asarray(leaf)
            if not jnp.issubdtype(array.dtype, jnp.floating):
                raise TypeError(f"params has a leaf of dtype {array.dtype}; all must be floats.")
            return jnp.asarray(array, array.dtype)  # Drops the weak type of a Python float.

        return jax.tree.map(convert, params)

    def _select(self, pick: Callable[[jax.Array], jax.Array], factors: Any) -> "FiniteSum":
        data, weights = jax.tree.map(pick, (self.data, self.weights))
        if factors is not None:
            weights = factors if weights is None else weights * factors
        return dataclasses.replace(self, data=data, weights=weights)

    def take(self, rows: jax.Array, factors: jax.Array | None) -> "FiniteSum":
        return self._select(lambda x: x.at[rows].get(mode="clip"), factors)

    def _chunks(self) -> tuple[jax.Array, int]:
        """The first row of each chunk, and their size. The last overlaps the one before it."""
        n = self.num_examples
        size = -(-n // -(-n // _CHUNK_ROWS))
        return jnp.arange(0, n, size, dtype=jnp.int32), size

    def _chunk(self, first: jax.Array, size: int, factors: Any) -> "FiniteSum":
        return self._select(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), factors)

    def over_chunks(self, fun: Callable[[Problem], T]) -> T:
        n, (firsts, size) = self.num_examples, self._chunks()
        if size == n:
            return fun(self)

        def of_chunk(first: jax.Array) -> T:
            is_new = jnp.arange(size, dtype=jnp.int32) >= first + size - n
            return fun(self._chunk(first, size, is_new * (size * len(firsts) / n)))

        def add(total: T, first: jax.Array) -> tuple[T, None]:
            return _trees.add_scaled(total, 1 / len(firsts), of_chunk(first)), None

        return jax.lax.scan(add, _trees.zeros_like(jax.eval_shape(of_chunk, firsts[0])), firsts)[0]

    def value(self, params: PyTree) -> jax.Array:
        return self.over_chunks(lambda chunk: jnp.mean(chunk.row_values(params)))

    def row_values(self, params: PyTree) -> jax.Array:
        n, (firsts, size) = self.num_examples, self._chunks()
        if size == n:
            return jax.vmap(self._weighted_term, (None, 0, 0))(params, self.data, self.weights)
        terms = jax.lax.map(lambda i: self._chunk(i, size, None).row_values(params), firsts)
        return jnp.concatenate([terms[:-1].ravel(), terms[-1, terms.size - n :]])

    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        row = jax.tree.map(lambda leaf: leaf[index], (self.data, self.weights))
        return self._weighted_term(params, *row)

    def preconditioner(self, params: PyTree, grad: PyTree) -> hessian.Preconditioner:
        return curvature.preconditioner(self, params, grad)

    def _weighted_term(self, params: PyTree, example: PyTree, weight: Any) -> jax.Array:
        term = self._term(params, example)
        return term if weight is None else term * weight.astype(term.dtype)

    def _term(self, params: PyTree, example: PyTree) -> jax.Array:
        term = self.fun(*self.constants, params, example)
        if not hasattr(term, "shape") or term.shape != ():
            found = f"shape {term.shape}" if hasattr(term, "shape") else type(term).__name__
            raise ValueError(f"fun(params, example) returned {found}; it must return a JAX scalar.")
        return term

    def gradient_scale(self, params: PyTree) -> PyTree:
        n = self.num_examples
        rows = np.linspace(0, n - 1, min(n, _SAMPLE_ROWS)).astype(np.int32)

        def add_row(total: PyTree, index: jax.Array) -> tuple[PyTree, None]:
            # Irregular signs stand in for the absolute values inside |∇²f_i|·|w|.
            def scrambled(leaf: jax.Array) -> jax.Array:
                phase = jnp.arange(leaf.size, dtype=jnp.float32).reshape(leaf.shape)
                return jnp.where(jnp.sin(phase * (1.0 + index)) < 0, -leaf, leaf)

            tangent = jax.tree.map(scrambled, params)
            grad, change = jax.jvp(lambda w: self.row_grad(w, index), (params,), (tangent,))
            terms = jax.tree.map(lambda g, c: (abs(g) + abs(c)) / len(rows), grad, change)
            return jax.tree.map(jnp.add, total, terms), None

        return jax.lax.scan(add_row, jax.tree.map(jnp.zeros_like, params), jnp.asarray(rows))[0]


@_placement.takes_data
def finite_sum(fun: Callable[[PyTree, PyTree], jax.Array], data: PyTree) -> FiniteSum:
    """The problem of minimising (1/n) Σ fun(params, data[i]).

    Args:
        fun: Maps a pytree of parameters and one example to a scalar. It must be twice
            differentiable, should be convex, and includes any penalty. Each `solve` traces it, and
            so sees the present values of what it reads. New values compile nothing.
        data: A pytree of arrays with the same leading axis n.

    Example:
        >>> import jax.numpy as jnp, jaxsan
        >>> def distance(params, point):
        ...     return 0.5 * jnp.sum((params["centre"] - point) ** 2)
        >>> problem = jaxsan.finite_sum(distance, jnp.array([[0.0], [1.0], [5.0]]))
        >>> solution = jaxsan.solve(problem, params={"centre": jnp.zeros(1)})
        >>> print(f"{solution.params['centre'][0]:.3f}")
        2.000
    """
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; pass a function fun(params, example).")
    leaves, structure = jax.tree.flatten_with_path(data)
    arrays = {}
    for path, leaf in leaves:
        name = "data" + jax.tree_util.keystr(path)
        array = leaf if isinstance(leaf, jax.Array) else _checks.real_array(name, leaf)
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar; every leaf of data needs a leading axis n.")
        if jnp.issubdtype(array.dtype, jnp.floating) and not _checks.is_traced(array):
            _checks.finite(name, np.asarray(array))
        arrays[name] = array if isinstance(array, jax.Array) else jnp.array(array)
    lengths = {name: array.shape[0] for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The leaves of data have different numbers of rows: {lengths}.")
    if not any(lengths.values()):
        raise ValueError("data is empty; it needs at least one example.")
    return FiniteSum(jax.tree.unflatten(structure, arrays.values()), fun)
