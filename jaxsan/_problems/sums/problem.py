"""The mean of any smooth function over a data set."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._jax import batching, forward, placement, trees
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import bounds, closures, modules
from jaxsan._problems.base import Problem
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty
from jaxsan._problems.sums import frames, indices, rows, sparse_rows, tree_penalty
from jaxsan._stored import stored

T = TypeVar("T")

_CHUNK_ROWS = 2**13  # A pass holds the intermediate results of no more rows than this.


@stored
class FiniteSum(Problem):
    """f_i(w) = weights_i · fun(w, data[i], *args) + R(w). Made by `finite_sum`.

    Attributes:
        weights: A factor on each row's `fun`, or None.
        constants: What `fun` read when `with_snapshots` traced it. They are its first arguments.
        args: The last arguments of `fun`.
        penalty: R, or None.
        total_weight: The sum of the user's `sample_weight`, or None if there was none.
        bounds: The lower and the upper one, each a pytree prefix of the parameters, or None.
        stand_in: An example that takes the place of those of weight zero. It is None if `data`
            already has it there.
        row_labels: See `get_row_labels`.
    """

    data: PyTree
    fun: Callable[..., jax.Array] = static()
    constants: tuple[jax.Array, ...] = ()
    weights: jax.Array | None = None
    args: tuple[PyTree, ...] = ()
    penalty: Penalty | None = None
    total_weight: jax.Array | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    stand_in: PyTree | None = None
    row_labels: np.ndarray | None = None

    def per_row_leaves(self) -> Self:
        """This pytree, with True in place of the arrays that `shard` splits."""
        data, weights = jax.tree.map(lambda _: True, (self.data, self.weights))
        return dataclasses.replace(jax.tree.map(lambda _: False, self), data=data, weights=weights)

    def with_snapshots(self, params: PyTree | None) -> "FiniteSum":
        if closures.is_snapshot(self.fun):
            return self
        params = modules.hold(params)
        if not jax.tree.leaves(params):
            self.as_params(params)  # Raises.

        def snapshot(present: Callable[[PyTree], PyTree]) -> tuple[Any, tuple]:
            def term(w: PyTree, example: PyTree, *args: PyTree) -> jax.Array:
                w, args = modules.restore(w, params), modules.restore(args)
                return self._call(w, present(example), args)

            return closures.snapshot(term, w, example, *args)

        example = self.example_shapes()
        w, args = jax.tree.map(_shape, (modules.without_tracers(params), self.args))
        program, constants = frames.traced_on_rows(snapshot, example)
        penalty = self.penalty and tree_penalty.with_snapshots(self.penalty, params, w)
        if self.bounds is not None and not checks.is_traced(self.bounds):
            if jax.tree_util.all_leaves([w]):
                bounds.refuse_pairs(self.bounds)
            # This raises if they cross, which compiled code could not.
            tree_penalty.nonsmooth(np, None, self.bounds, Layout.of(w))
        traced = dataclasses.replace(self, fun=program, constants=constants, penalty=penalty)
        if not checks.is_traced(self.weights):  # Or it is not known which rows count.
            indices.check_in_range(traced)
        return traced

    def example_shapes(self) -> PyTree:
        """Those of one row. A sparse one is traced as if it were dense."""
        return rows.map_rows(
            lambda x: _shape(x, skip=1),
            lambda x: jax.ShapeDtypeStruct((x.num_columns,), x.values.dtype),
            self.data,
        )

    @property
    def num_examples(self) -> int:
        return rows.columns(self.data)[0].shape[0]

    def weight_sum(self) -> Any:
        return self.num_examples if self.total_weight is None else self.total_weight

    def as_params(self, params: PyTree | None) -> PyTree:
        if not jax.tree.leaves(params):
            raise ValueError("params is missing; a finite_sum has no default start, so pass one.")

        def convert(path: KeyPath, leaf: object) -> jax.Array:
            name = "params" + jax.tree_util.keystr(path)
            try:
                # Of a NumPy array, `jnp.asarray` would compile a program for each shape.
                is_on_host = isinstance(leaf, np.ndarray | np.floating | float)
                array = jax.device_put(np.array(leaf)) if is_on_host else jnp.asarray(leaf)
            except (TypeError, ValueError):
                raise TypeError(
                    f"{name} is a {type(leaf).__name__}; outside an equinox or nnx module every "
                    "leaf must be a float. Pass what is not trained in the args of finite_sum."
                ) from None
            if not jnp.issubdtype(array.dtype, jnp.floating):
                raise TypeError(
                    f"params has a leaf of dtype {array.dtype}: {name}. Make it a float to train "
                    "it, or pass it in the args of finite_sum to keep it fixed."
                )
            return jnp.asarray(array, array.dtype) if array.weak_type else array

        params = modules.hold(params)
        if not jax.tree.leaves(params):
            raise ValueError("params has nothing to train; a module needs an array of floats.")
        return jax.tree.map_with_path(convert, params)

    @placement.with_standard_arithmetic
    def grad(self, params: PyTree) -> PyTree:
        problem = self._with_absent_rows(params)
        return modules.as_gradient(super(FiniteSum, problem).grad(params), params)

    def _with_absent_rows(self, params: PyTree) -> "FiniteSum":
        """The derivative in a weight of zero needs that row's own loss, and not its stand-in's.

        So a row whose loss and derivatives are finite gets a weight that is too small to matter.
        """
        keeps_rows = self.stand_in is not None or rows.has_sparse(self.data)
        if not (keeps_rows and checks.is_traced(self.weights)):
            return self
        params = self.as_params(params)
        bare = dataclasses.replace(self._ready(params), weights=None, stand_in=None, penalty=None)
        bare, params = jax.lax.stop_gradient((bare, modules.without_tracers(params)))
        ones = jax.tree.map(jnp.ones_like, params)

        def with_slopes(w: PyTree) -> jax.Array:
            return jnp.add(*forward.jvp(bare.row_values, w, ones))

        is_finite = jnp.isfinite(jnp.add(*forward.jvp(with_slopes, params, ones)))
        weights: Any = self.weights
        least = jnp.where((weights == 0) & is_finite, jnp.finfo(weights.dtype).tiny, 0)
        return dataclasses.replace(self, weights=weights + least)

    def select(
        self, pick: Callable[[jax.Array], jax.Array], factors: jax.Array | None
    ) -> "FiniteSum":
        """The problem of `pick` of each array of rows, whose losses are multiplied by `factors`."""
        data, weights = jax.tree.map(pick, (self.data, self.weights))
        if factors is not None:
            weights = factors if weights is None else weights * factors
        return dataclasses.replace(self, data=data, weights=weights)

    def take(self, rows: jax.Array, factors: jax.Array | None) -> "FiniteSum":
        """The problem of these rows alone, which must not be sparse."""
        return self.select(lambda x: x.at[rows].get(mode="clip"), factors)

    def _chunks(self) -> tuple[jax.Array, int]:
        """The first row of each chunk, and their size. The last overlaps the one before it."""
        n = self.num_examples
        size = n if rows.has_sparse(self.data) else -(-n // -(-n // _CHUNK_ROWS))
        return jnp.arange(0, n, size, dtype=jnp.int32), size

    def _chunk(self, first: jax.Array, size: int, factors: jax.Array | None) -> "FiniteSum":
        return self.select(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), factors)

    def over_chunks(self, fun: Callable[["FiniteSum"], T]) -> T:
        n, (firsts, size) = self.num_examples, self._chunks()
        if size == n:
            return fun(self)

        def of_chunk(first: jax.Array) -> T:
            is_new = jnp.arange(size, dtype=jnp.int32) >= first + size - n
            return fun(self._chunk(first, size, is_new * (size * len(firsts) / n)))

        def add(total: T, first: jax.Array) -> tuple[T, None]:
            return trees.add_scaled(total, 1 / len(firsts), of_chunk(first)), None

        return jax.lax.scan(add, trees.zeros_like(jax.eval_shape(of_chunk, firsts[0])), firsts)[0]

    @placement.with_standard_arithmetic
    def value(self, params: PyTree) -> jax.Array:
        value = self._with_absent_rows(params)._smooth_value(modules.hold(params))
        if self.is_smooth:
            return value
        layout = Layout.of(params := self.as_params(params))
        return value + self.nonsmooth(jnp, layout).value(layout.flat(jnp, params))  # type: ignore[union-attr]

    def _smooth_value(self, params: PyTree) -> jax.Array:
        mean = self.over_chunks(lambda chunk: jnp.mean(chunk._losses(params)))
        return self._penalised(mean, params)

    @placement.with_standard_arithmetic
    def evaluate(self, params: PyTree) -> tuple[jax.Array, PyTree]:
        found = self.over_chunks(lambda chunk: jax.value_and_grad(chunk._smooth_value)(params))
        return self.device_mean(found)

    def nonsmooth(self, xp: ModuleType, layout: Layout) -> Nonsmooth | None:
        return tree_penalty.nonsmooth(xp, self.penalty, self.bounds, layout)

    def row_values(self, params: PyTree) -> jax.Array:
        params = modules.hold(params)
        n, (firsts, size) = self.num_examples, self._chunks()
        if size == n:
            return self._penalised(self._losses(params), params)
        terms = jax.lax.map(lambda i: self._chunk(i, size, None)._losses(params), firsts)
        losses = jnp.concatenate([terms[:-1].ravel(), terms[-1, terms.size - n :]])
        return self._penalised(losses, params)

    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        params, weight = modules.hold(params), None if self.weights is None else self.weights[index]

        if self.weights is not None and rows.has_sparse(self.data):
            index = rows.stand_ins(jnp, self.weights)[index]
        example = rows.map_rows(lambda x: x[index], lambda x: x.row(index), self.data)
        return self._penalised(self._ready(params)._loss(params, example, weight), params)

    def shares(self, params: PyTree) -> jax.Array:
        """Each row's part of f, for a chunk whose weights are the rows' shares of it."""
        losses = self._losses(params)
        if self.penalty is None or self.weights is None:
            return losses
        of_penalty = self.weights * tree_penalty.value(self.penalty, params)
        return losses + of_penalty.astype(losses.dtype)

    def _penalised(self, losses: jax.Array, params: PyTree) -> jax.Array:
        return losses if self.penalty is None else losses + tree_penalty.value(self.penalty, params)

    def _ready(self, params: PyTree) -> "FiniteSum":
        """`fun` can be called on arrays as it is. Other kinds of rows need its trace."""
        leaves = jax.tree.leaves(self.data, is_leaf=frames.is_frame)
        is_plain = not (rows.has_sparse(self.data) or any(map(frames.is_frame, leaves)))
        return self if is_plain else self.with_snapshots(params)

    def _losses(self, params: PyTree) -> jax.Array:
        """Every weighted `fun`, without the penalty."""
        ready, weights = self._ready(params), self.weights
        if not rows.has_sparse(self.data):
            return jax.vmap(lambda *row: ready._loss(params, *row))(self.data, weights)
        entries = rows.map_rows(lambda x: x, sparse_rows.as_entries, self.data)

        def loss(place: jax.Array, weight: Any) -> jax.Array:
            example = rows.map_rows(
                lambda x: x[place], lambda x: sparse_rows.Row(x, place), entries
            )
            return ready._loss(params, example, weight)

        places = jnp.arange(self.num_examples) if weights is None else rows.stand_ins(jnp, weights)
        return jax.vmap(loss)(places, weights)

    def _loss(self, params: PyTree, example: PyTree, weight: Any) -> jax.Array:
        if self.stand_in is not None:
            example = batching.select(weight == 0, self.stand_in, example)
        if not closures.is_snapshot(self.fun):
            term = self._call(modules.restore(params), example, modules.restore(self.args))
        elif any(isinstance(x, sparse_rows.Row) for x in jax.tree.leaves(example)):
            term = sparse_rows.call(
                lambda w, x: self._call(w, x, self.args), modules.without_tracers(params), example
            )
        else:
            term = self._call(modules.without_tracers(params), example, self.args)
        if weight is None:
            return term
        # A product alone would turn an inf into NaN where the weight is zero.
        return jnp.where(weight == 0, 0, term) * weight.astype(jnp.result_type(term, jnp.float32))

    def _call(self, params: PyTree, example: PyTree, args: PyTree) -> jax.Array:
        term = self.fun(*self.constants, params, example, *args)
        if not hasattr(term, "shape") or term.shape != ():
            found = f"shape {term.shape}" if hasattr(term, "shape") else type(term).__name__
            raise ValueError(f"fun(params, example) returned {found}; it must return a JAX scalar.")
        return term


def _shape(x: Any, skip: int = 0) -> jax.ShapeDtypeStruct:
    x = x if hasattr(x, "dtype") else jax.typeof(x)
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape[skip:], dtype, weak_type=getattr(x, "weak_type", False))
