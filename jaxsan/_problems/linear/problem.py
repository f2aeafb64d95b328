"""Generalised linear models, whose Newton system costs O(d)."""

import dataclasses
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.status import Status, code, flag
from jaxsan._core.types import MatrixLike
from jaxsan._data import labels, tables
from jaxsan._data.matrices import Matrix, Sparse
from jaxsan._engine.model import Columns
from jaxsan._jax import placement
from jaxsan._jax.linalg import per_row
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._native.data import Data
from jaxsan._problems import inputs
from jaxsan._problems.base import Problem
from jaxsan._problems.linear import prediction, woodbury
from jaxsan._problems.linear.column_penalty import ColumnPenalty
from jaxsan._problems.linear.features import Features
from jaxsan._problems.linear.gram import Gram, RowGram
from jaxsan._problems.linear.losses import Loss
from jaxsan._problems.linear.passes import Passes, weighted
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty
from jaxsan._stored import stored

_LONG_SUM, _SHORT_SUMS = 2**13, 16  # In float32, more rows than the first go into so many sums.


@stored
class GLM(Problem):
    """f_i(w) = weights_i · φ(a_i·w + offsets_i, targets_i) + R(w). Made by `glm`.

    Attributes:
        matrix: The rows a_i. An intercept is a last column of ones, with no penalty.
        targets: y, as the loss encodes it.
        weights: The sample weights scaled to a mean of 1, or None.
        offsets: Added to the margins, or None.
        join_facts: What `shard` needs to join the problems of several processes: the sum of the
            given weights, and 1 if the penalty is the default.
        schema: How a table with names became the columns of `matrix`, or None.
        bounds: The lower and the upper one, each a scalar or a vector over the features, or None.
        row_labels: See `get_row_labels`.
        penalises_all: Whether every feature is known to have a penalty. Only `specialised` sets it,
            on the copy that is traced, which then leaves out the search for separated classes.
        gram: See `sharing`. Only the copy that an eager fit uses has one.
    """

    matrix: Matrix
    targets: jax.Array
    weights: jax.Array | None
    offsets: jax.Array | None
    penalty: Penalty
    join_facts: jax.Array
    loss: Loss
    intercept: bool = static()
    schema: tables.Schema | None = static(default=None, repr=False)
    bounds: tuple[jax.Array, jax.Array] | None = None
    row_labels: np.ndarray | None = None
    penalises_all: bool = static(default=False, kw_only=True, repr=False)
    gram: Gram | RowGram | None = static(default=None, kw_only=True, repr=False)

    has_margins = True

    def per_row_leaves(self) -> Self:
        """This pytree, with True in place of the arrays that `shard` splits."""
        splits = jax.tree.map(lambda _: True, self)
        names = "loss", "penalty", "join_facts", "bounds", "row_labels"
        shared = {x: getattr(self, x) for x in names}
        return dataclasses.replace(splits, **jax.tree.map(lambda _: False, shared))

    def with_snapshots(self, params: PyTree) -> "GLM":
        loss = self.loss.with_snapshots(self.dtype)
        penalty = self.penalty.with_snapshots(self.dtype)
        return dataclasses.replace(self, loss=loss, penalty=penalty)

    def specialised(self) -> "GLM":
        if checks.is_traced(self.penalty):
            return self
        penalty = ColumnPenalty(
            np, self.penalty, None, self.params_shape, self.intercept, self.dtype
        )
        return dataclasses.replace(self, penalises_all=not penalty.has_free_feature())

    @property
    def num_examples(self) -> int:
        return self.matrix.shape[0]

    def weight_sum(self) -> jax.Array:
        return self.join_facts[0]

    @property
    def params_shape(self) -> tuple[int, ...]:
        return (self.matrix.shape[1], *self.loss.margin_shape)

    @property
    def num_features(self) -> int:
        return self.matrix.shape[1] - self.intercept

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def is_convex(self) -> bool:
        return self.loss.native_id is not None and self.penalty.is_native

    def default_params(self, xp: ModuleType) -> jax.Array:
        return xp.zeros(self.params_shape, self.dtype)

    def as_params(self, params: PyTree) -> jax.Array:
        if params is None:
            params = self.default_params(np)
        if isinstance(named := labels.keeping_labels(params), labels.Labelled):
            params = self._in_order(named)
        is_ready = isinstance(params, jax.Array) and not jnp.iscomplexobj(params)
        array = params if is_ready else checks.real_array("params", params)
        if array.shape != self.params_shape:
            last = ", the intercept last" if self.intercept else ""
            raise ValueError(
                f"params has shape {array.shape}; this problem needs {self.params_shape}{last}."
            )
        if isinstance(array, np.ndarray):  # `jnp.asarray` would compile a program for each shape.
            return jax.device_put(array.astype(self.dtype))
        return jnp.asarray(array, self.dtype)

    def _in_order(self, params: labels.Labelled) -> np.ndarray:
        """A Series goes by the names of the features. Its one other entry is the intercept."""
        places = Features(self.num_features, self.schema, ()).places_among("params", params.names)
        if places is None:
            return params.values
        return np.r_[params.values[places], np.delete(params.values, places)]

    @placement.with_standard_arithmetic
    def split(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        params = self.as_params(params)
        intercept = params[-1] if self.intercept else jnp.zeros_like(params[-1])
        return params[: self.num_features], intercept

    @placement.takes_data
    def predict(
        self, params: PyTree, X: MatrixLike = None, offset: npt.ArrayLike | None = None
    ) -> jax.Array:
        w, offsets = self.as_params(params), self.offsets if X is None else None
        if X is None:
            labels.check_fingerprint("offset", offset, self.row_labels)
            margins = prediction.on_own_rows(self.matrix, w)
        else:
            labels.common_index({"X": X, "offset": offset})
            margins = prediction.on_new_rows(tables.as_in(self.schema, X), w, self.intercept)
        if offset is not None:
            offsets = inputs.offsets(offset, margins.shape)
        xp = np if isinstance(margins, np.ndarray) and not checks.is_traced(offsets) else jnp
        with np.errstate(over="ignore"):
            if offsets is not None:
                margins = xp.asarray(margins) + xp.asarray(offsets, margins.dtype)
            means = self.loss.mean(margins)
            return jax.device_put(means) if xp is np else means

    def column_penalty(self, xp: ModuleType = jnp) -> ColumnPenalty:
        shape = self.params_shape
        return ColumnPenalty(xp, self.penalty, self.bounds, shape, self.intercept, self.dtype)

    def nonsmooth(self, xp: ModuleType, layout: Layout) -> Nonsmooth | None:
        return None if self.is_smooth else self.column_penalty(xp).nonsmooth

    def is_reference(self, params: jax.Array) -> np.ndarray:
        found = np.isin(np.arange(len(params)), self.schema.references if self.schema else ())
        return found.repeat(params.size // len(params))

    def passes(self) -> Passes | Data:
        """Those of this problem's back end, for a traced program."""
        if self.backend == "native":
            return self.kernel(jnp)
        return Passes(self.matrix, self.targets, self.weights, self.offsets, self.loss)

    @property
    def columns(self) -> Columns:
        (n, d), is_sparse = self.matrix.shape, isinstance(self.matrix, Sparse)
        is_coupled = any(term.get_matrix() is not None for term in self.penalty.terms)
        return Columns(
            width=d,
            entries=self.matrix.capacity / n,
            is_sparse=is_sparse,
            is_quadratic=self.loss.is_quadratic and self.penalty.is_quadratic,
            has_row_steps=self.backend == "native" and not is_coupled,
            has_gram=self.gram.is_sound if isinstance(self.gram, RowGram) else bool(self.gram),
        )

    def kernel(self, xp: ModuleType) -> Data:
        loss = self.loss
        return Data(
            xp,
            self.matrix.arrays,
            (self.targets, self.weights, self.offsets),
            self.matrix.shape[1],
            loss=loss.native_id or 0,
            parameter=loss.native_parameter,
            reach=loss.reach,
        )

    def native_steps(
        self, name: str, indices: jax.Array, step_size: ArrayLike, inputs: Any, **options: Any
    ) -> list[jax.Array]:
        """Calls one of the kernels that step on `indices` with a given step size."""
        numbers = jnp.array([step_size, self.penalty.native_delta], self.dtype)
        operands = indices, self.column_penalty().strengths, numbers, *inputs
        return self.kernel(jnp).call(name, operands, **options)

    def penalty_value(self, params: jax.Array) -> jax.Array:
        return self.column_penalty().value(params)

    def penalty_grad(self, params: jax.Array) -> jax.Array:
        return self.column_penalty().grad(params)

    def penalty_curvature(self, params: jax.Array) -> jax.Array:
        return self.column_penalty().curvature(params)

    def margins(self, params: jax.Array) -> jax.Array:
        products = self.matrix.matvec(params)
        return products if self.offsets is None else products + self.offsets

    def weighted(self, terms: jax.Array, index: Any = ...) -> jax.Array:
        return terms if self.weights is None else weighted(terms, self.weights[index])

    def row_and_margin(self, params: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = self.matrix.row(index)
        product = jnp.sum(per_row(row, params) * params, axis=0)
        return row, product if self.offsets is None else product + self.offsets[index]

    @placement.with_standard_arithmetic
    def value(self, params: PyTree) -> jax.Array:
        params = self.as_params(params)
        value = jnp.mean(self.row_losses(params)) + self.penalty_value(params)
        nonsmooth = self.nonsmooth(jnp, Layout.of(params))
        return value if nonsmooth is None else value + nonsmooth.value(params.ravel())

    def smooth_grad(self, params: jax.Array) -> jax.Array:
        """A solution's derivatives come from this, and uncentred columns magnify its rounding."""
        is_long = self.dtype == np.float32 and self.num_examples > _LONG_SUM
        arrays = self.matrix, self.targets, self.weights, self.offsets
        passes = Passes(*arrays, self.loss, _SHORT_SUMS if is_long else 1)
        return self._evaluate(passes, params)[1]

    def evaluate(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._evaluate(self.passes(), params)

    def _evaluate(self, passes: Passes | Data, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        (means, grad, _), penalty = passes.sweep(params), self.column_penalty()
        loss, grad = self.device_mean((means[0], grad))
        return loss + penalty.value(params), grad + penalty.grad(params)

    def row_losses(self, params: jax.Array) -> jax.Array:
        return self.weighted(self.loss.value(self.margins(params), self.targets))

    def row_value(self, params: jax.Array, index: jax.Array) -> jax.Array:
        _, margin = self.row_and_margin(params, index)
        loss = self.weighted(self.loss.value(margin, self.targets[index]), index)
        return loss + self.penalty_value(params)

    def row_values(self, params: jax.Array) -> jax.Array:
        return self.row_losses(params) + self.penalty_value(params)

    def row_grad(self, params: jax.Array, index: jax.Array) -> jax.Array:
        row, margin = self.row_and_margin(params, index)
        slope = self.weighted(self.loss.slope(margin, self.targets[index]), index)
        return per_row(row, params) * slope + self.penalty_grad(params)

    def newton_direction(
        self, params: jax.Array, index: jax.Array, alpha: jax.Array, ridge: Any, linear_solver: str
    ) -> tuple[jax.Array, jax.Array]:
        """By Sherman–Morrison: ridge·I + ∇²f_j is a diagonal D⁻¹ plus φ''·a aᵀ.

        The direction is −D (e + x a), where e = ∇R(w) − α and the scalar x solves
        (1 + φ''·aᵀD a) x = φ' − φ''·aᵀD e.
        """
        if linear_solver != "auto" or not self.penalty.is_entrywise:
            return super().newton_direction(params, index, alpha, ridge, linear_solver)
        row, margin = self.row_and_margin(params, index)
        row, target = per_row(row, params), self.targets[index]
        diagonal = ridge + self.penalty_curvature(params)
        excess = self.penalty_grad(params) - alpha
        q = jnp.sum(row * row / diagonal, axis=0)
        drift = jnp.sum(row * excess / diagonal, axis=0)
        rhs = self.loss.slope(margin, target) - self.loss.curvature_times(margin, target, drift)
        x, indefinite = self.loss.damped(margin, target, self.weighted(q, index), rhs)
        indefinite |= jnp.any(diagonal <= 0)
        direction = -(excess + self.weighted(x, index) * row) / diagonal
        return direction, flag(code(Status.RUNNING), indefinite, Status.NEGATIVE_CURVATURE)

    def batch_moves(
        self,
        params: jax.Array,
        rows: jax.Array,
        present: jax.Array,
        alphas: jax.Array,
        linear_solver: str,
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        """By Woodbury: I + Σ ∇²f_j is a diagonal plus a term of low rank for each row."""
        if linear_solver != "auto" or not self.penalty.is_entrywise:
            return super().batch_moves(params, rows, present, alphas, linear_solver)

        def masked(terms: jax.Array) -> jax.Array:
            return jnp.where(per_row(present, terms), terms, 0)

        def flat(terms: jax.Array) -> jax.Array:
            return terms.reshape(len(terms), -1)

        def curvature_times(unit: jax.Array) -> jax.Array:
            terms = self.loss.curvature_times(t, y, jnp.broadcast_to(unit, t.shape))
            return flat(masked(self.weighted(terms, rows)))

        block, t = jax.vmap(self.row_and_margin, (None, 0))(params, rows)
        y, count = self.targets[rows], jnp.sum(present.astype(self.dtype))
        grad, curvature = self.penalty_grad(params), self.penalty_curvature(params)
        units = jnp.eye(t[0].size, dtype=self.dtype)
        step, slopes, indefinite = woodbury.solve(
            block,
            jax.vmap(curvature_times, out_axes=2)(units),
            flat(1 + count * curvature),
            flat(jnp.sum(masked(grad[None] - alphas), axis=0)),
            flat(masked(self.weighted(self.loss.slope(t, y), rows))),
        )
        step = step.reshape(params.shape)
        losses = (block[:, :, None] * slopes[:, None, :]).reshape(alphas.shape)
        moves = step, masked(losses + (grad + curvature * step)[None] - alphas)
        return moves, flag(code(Status.RUNNING), indefinite, Status.NEGATIVE_CURVATURE)

    def euclidean_moves(
        self, params: PyTree, index: jax.Array, alpha: jax.Array, linear_solver: str
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        """By Sherman–Morrison with the ridge i, because Δw + i Δα = (H + iI)⁻¹ (α − ∇f_j(w))."""
        if linear_solver != "auto" or not self.penalty.is_entrywise:
            return super().euclidean_moves(params, index, alpha, linear_solver)
        # H + iI is never singular, so the verdict on its curvature does not apply.
        both, _ = self.newton_direction(params, index, alpha, 1j, linear_solver)
        return (both.real, both.imag), code(Status.RUNNING)

    @property
    def has_rank_one_hessians(self) -> bool:
        penalty = self.penalty
        return penalty.is_entrywise and penalty.is_quadratic and not self.loss.margin_shape

    def unbounded_part(self) -> str | None:
        unbounded = (x.title for x in (self.loss, self.penalty) if x.curvature_bound == np.inf)
        return next(unbounded, None)

    def max_curvature(self) -> jax.Array:
        norms = self.passes().multiply_squares(jnp.ones(self.matrix.shape[1], self.dtype))
        of_loss = self.loss.curvature_bound * jnp.max(self.weighted(norms))
        return of_loss + self.penalty.curvature_bound * jnp.max(self.column_penalty().strengths)

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        if self.loss.native_id is None:
            return f"the kernel does not know {self.loss.title}"
        if one_margin_method and self.loss.margin_shape:
            return f"the kernel does not run {one_margin_method} on {self.loss.title}"
        if one_margin_method and not self.penalty.is_entrywise:
            return f"the kernel does not run {one_margin_method} with {self.penalty.title}"
        return None if self.penalty.is_native else f"the kernel does not know {self.penalty.title}"
