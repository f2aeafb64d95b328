"""Generalised linear models, whose Newton system costs O(d)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan import _checks, _linalg, _placement
from jaxsan._backend import inner_loop
from jaxsan._batching import batch_max
from jaxsan._linalg import matmul, per_row
from jaxsan._node import static
from jaxsan._problems import columns, hessian, inputs, woodbury
from jaxsan._problems.base import Problem
from jaxsan._problems.ingest import as_matrix
from jaxsan._problems.losses import Loss
from jaxsan._problems.matrices import Matrix, fold_blocks, map_entries
from jaxsan._problems.penalties import Penalty, least_subgradient
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored


class Sweep(NamedTuple):
    """What one pass over the data finds at w.

    Attributes:
        value: f(w).
        grad: ∇f(w), without any L1 term.
        margins: Each row's t = a·w + offset.
        slopes: Each row's weighted φ'(t).
        curvatures: Each row's weighted φ''(t), or its trace. Where the loss is nearly straight it
            is at least a share of the loss's `secant`. With all of it, a metric bounds the steps.
    """

    value: jax.Array
    grad: jax.Array
    margins: jax.Array
    slopes: jax.Array
    curvatures: jax.Array


@stored
class GLM(Problem):
    """f_i(w) = weights_i · φ(a_i·w + offsets_i, targets_i) + R(w). Made by `glm`.

    Attributes:
        matrix: The rows a_i. An intercept is a last column of ones, with no penalty.
        targets: y, as the loss encodes it.
        weights: The sample weights scaled to a mean of 1, or None.
        offsets: Added to the margins, or None.
        weight_and_default: The sum of the given weights, and 1 if the penalty is the default:
            what `shard` needs to join the problems of several processes.
    """

    matrix: Matrix
    targets: jax.Array
    weights: jax.Array | None
    offsets: jax.Array | None
    penalty: Penalty
    weight_and_default: jax.Array
    loss: Loss
    intercept: bool = static()

    has_margins = True

    def per_row_leaves(self) -> Any:
        """This pytree, with True in place of the arrays that `shard` splits."""
        splits = jax.tree.map(lambda _: True, self)
        shared = {x: getattr(self, x) for x in ("loss", "penalty", "weight_and_default")}
        return dataclasses.replace(splits, **jax.tree.map(lambda _: False, shared))

    def as_now(self, params: Any) -> "GLM":
        loss, penalty = self.loss.as_now(self.dtype), self.penalty.as_now(self.dtype)
        return dataclasses.replace(self, loss=loss, penalty=penalty)

    @property
    def num_examples(self) -> int:
        return self.matrix.shape[0]

    def weight_sum(self) -> jax.Array:
        return self.weight_and_default[0]

    @property
    def params_shape(self) -> tuple[int, ...]:
        return (self.matrix.shape[1], *self.loss.margin_shape)

    @property
    def num_features(self) -> int:
        return self.matrix.shape[1] - self.intercept

    @property
    def dtype(self) -> Any:
        return self.matrix.values.dtype

    def as_params(self, params: Any) -> jax.Array:
        if params is None:
            return jnp.zeros(self.params_shape, self.dtype)
        is_ready = isinstance(params, jax.Array) and not jnp.iscomplexobj(params)
        array = params if is_ready else _checks.real_array("params", params)
        if array.shape != self.params_shape:
            last = ", the intercept last" if self.intercept else ""
            raise ValueError(
                f"params has shape {array.shape}; this problem needs {self.params_shape}{last}."
            )
        return jnp.asarray(array, self.dtype)

    def split(self, params: Any) -> tuple[jax.Array, jax.Array]:
        params = self.as_params(params)
        intercept = params[-1] if self.intercept else jnp.zeros_like(params[-1])
        return params[: self.num_features], intercept

    @_placement.takes_data
    def predict(self, params: Any, X: Any = None, offset: Any = None) -> jax.Array:
        if X is None:
            margins, offsets = self.matrix.matvec(self.as_params(params)), self.offsets
        else:
            matrix = jax.device_put(as_matrix(X, False), may_alias=True)
            coefficients, intercept = self.split(params)
            if matrix.shape[1] != self.num_features:
                raise ValueError(
                    f"X has {matrix.shape[1]} columns, and this problem has {self.num_features} "
                    "features" + "; leave the intercept's column out" * self.intercept + "."
                )
            margins, offsets = matrix.matvec(coefficients) + intercept, None
        if offset is not None:
            offsets = jnp.asarray(inputs.offsets(offset, margins.shape), margins.dtype)
        return self.loss.mean(margins if offsets is None else margins + offsets)

    def strengths(self) -> jax.Array:
        """The strength of the penalty on each column."""
        d, strength = self.matrix.shape[1], jnp.asarray(self.penalty.strength, self.dtype)
        if strength.ndim:
            return jnp.pad(strength, (0, int(self.intercept)))
        return jnp.where(jnp.arange(d, dtype=jnp.int32) < d - self.intercept, strength, 0)

    def penalty_value(self, params: jax.Array) -> jax.Array:
        return jnp.sum(self.penalty_terms(params))

    def penalty_terms(self, params: jax.Array) -> jax.Array:
        return self._penalised(self.penalty.value(params))

    def penalty_grad(self, params: jax.Array) -> jax.Array:
        return self._penalised(self.penalty.slope(params))

    def penalty_curvature(self, params: jax.Array) -> jax.Array:
        return self._penalised(self.penalty.curvature(params))

    def thresholds(self, params: jax.Array) -> jax.Array:
        """The L1 term's strength on each parameter."""
        return self._penalised(self.penalty.l1_share * jnp.ones_like(params))

    def subgradient(self, params: jax.Array, grad: jax.Array) -> jax.Array:
        """The smallest one of f, from `Sweep.grad`."""
        return least_subgradient(grad, params, self.thresholds(params)) if self.has_l1 else grad

    def face(self, params: jax.Array, subgradient: jax.Array) -> jax.Array:
        """The parameters that the L1 term does not hold at zero."""
        return (params != 0) | (subgradient != 0) | (self.thresholds(params) == 0)

    def _penalised(self, terms: jax.Array) -> jax.Array:
        strengths = per_row(self.strengths(), terms)
        return strengths * jnp.where(jnp.isfinite(terms) | (strengths != 0), terms, 0)

    def margins(self, params: jax.Array) -> jax.Array:
        products = self.matrix.matvec(params)
        return products if self.offsets is None else products + self.offsets

    def weighted(self, terms: jax.Array, index: Any = ...) -> jax.Array:
        """Scales per-row terms by their weights. A row of weight 0 counts as absent."""
        if self.weights is None:
            return terms
        weights = per_row(self.weights[index], terms)
        return weights * jnp.where(jnp.isfinite(terms) | (weights != 0), terms, 0)

    def has_weight(self) -> jax.Array:
        return jnp.ones(self.num_examples, bool) if self.weights is None else self.weights != 0

    def row_and_margin(self, params: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = self.matrix.row(index)
        product = jnp.sum(per_row(row, params) * params, axis=0)
        return row, product if self.offsets is None else product + self.offsets[index]

    def _value_at(self, params: jax.Array, margins: jax.Array) -> jax.Array:
        losses = self.weighted(self.loss.value(margins, self.targets))
        return jnp.mean(losses) + self.penalty_value(params)

    def value(self, params: Any) -> jax.Array:
        params = self.as_params(params)
        return self._value_at(params, self.margins(params))

    def evaluate(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, grad = self.sweep(params)[:2]
        return value, self.subgradient(params, grad)

    @inner_loop
    def sweep(self, params: jax.Array, secant_share: float = 1.0) -> Sweep:
        n, y = self.num_examples, self.targets
        t = self.margins(params)
        slopes, curvatures = self.loss.slope(t, y), self.loss.curvature(t, y)
        curvatures = jnp.maximum(curvatures, secant_share * self.loss.secant(t, y, slopes))
        curvatures = curvatures.reshape(n, -1).sum(axis=1)
        slopes = self.weighted(slopes)
        grad = self.matrix.rmatvec(slopes) / n + self.penalty_grad(params)
        value, grad = self.device_mean((self._value_at(params, t), grad))
        return Sweep(value, grad, t, slopes, self.weighted(curvatures))

    @inner_loop
    def multiply(self, w: jax.Array, squared: bool = False) -> jax.Array:
        """X w, or (X ∘ X) w."""
        return (map_entries(jnp.square, self.matrix) if squared else self.matrix).matvec(w)

    @inner_loop
    def combine(self, terms: jax.Array) -> jax.Array:
        """Xᵀ terms."""
        return self.matrix.rmatvec(terms)

    @inner_loop
    def moments(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Σ weights_i a_i and Σ weights_i a_i ∘ a_i."""
        return self.matrix.rmatvec(weights), map_entries(jnp.square, self.matrix).rmatvec(weights)

    @inner_loop
    def gram(self, weights: jax.Array) -> jax.Array:
        """Σ weights_i a_i a_iᵀ, for weights ≥ 0. The kernel skips rows of weight zero."""

        def add(total: jax.Array, start: jax.Array, rows: jax.Array, is_new: jax.Array) -> Any:
            own = jnp.where(is_new, jax.lax.dynamic_slice_in_dim(weights, start, len(rows)), 0)
            return total + matmul(rows.T, own[:, None] * rows)

        return fold_blocks(self.matrix, add, jnp.zeros(self.matrix.shape[1:] * 2, self.dtype))

    @inner_loop
    def inverse_root(self, matrix: jax.Array) -> jax.Array:
        return _linalg.inverse_root(matrix)

    def row_value(self, params: jax.Array, index: jax.Array) -> jax.Array:
        _, margin = self.row_and_margin(params, index)
        loss = self.weighted(self.loss.value(margin, self.targets[index]), index)
        return loss + self.penalty_value(params)

    def row_values(self, params: jax.Array) -> jax.Array:
        losses = self.weighted(self.loss.value(self.margins(params), self.targets))
        return losses + self.penalty_value(params)

    def row_grad(self, params: jax.Array, index: jax.Array) -> jax.Array:
        row, margin = self.row_and_margin(params, index)
        slope = self.weighted(self.loss.slope(margin, self.targets[index]), index)
        return per_row(row, params) * slope + self.penalty_grad(params)

    def newton_direction(
        self, params: Any, index: jax.Array, alpha: Any, ridge: Any, linear_solver: str
    ) -> tuple[jax.Array, jax.Array]:
        """By Sherman–Morrison: ridge·I + ∇²f_j is a diagonal D⁻¹ plus φ''·a aᵀ.

        The direction is −D (e + x a), where e = ∇R(w) − α and the scalar x solves
        (1 + φ''·aᵀD a) x = φ' − φ''·aᵀD e.
        """
        if linear_solver != "auto":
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
        self, params: Any, rows: Any, present: Any, alphas: Any, linear_solver: str
    ) -> tuple[tuple[Any, Any], jax.Array]:
        """By Woodbury: I + Σ ∇²f_j is a diagonal plus a term of low rank for each row."""
        if linear_solver != "auto":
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
        self, params: Any, index: jax.Array, alpha: Any, linear_solver: str
    ) -> tuple[tuple[Any, Any], jax.Array]:
        """By Sherman–Morrison with the ridge i, because Δw + i Δα = (H + iI)⁻¹ (α − ∇f_j(w))."""
        if linear_solver != "auto":
            return super().euclidean_moves(params, index, alpha, linear_solver)
        # H + iI is never singular, so the verdict on its curvature does not apply.
        both, _ = self.newton_direction(params, index, alpha, 1j, linear_solver)
        return (both.real, both.imag), code(Status.RUNNING)

    def gradient_scale(self, params: jax.Array) -> jax.Array:
        sizes = dataclasses.replace(self, matrix=map_entries(jnp.abs, self.matrix))
        margins = self.multiply(params) + (0 if self.offsets is None else self.offsets)
        reach = sizes.multiply(jnp.abs(params)) + jnp.abs(margins)
        slopes = jnp.abs(self.loss.slope(margins, self.targets))
        terms = self.weighted(slopes + jnp.abs(self.loss.curvature(margins, self.targets)) * reach)
        of_penalty = jnp.abs(self.penalty_grad(params)) + self.thresholds(params) * (params != 0)
        return sizes.combine(terms) / self.num_examples + of_penalty

    def is_separated_by(self, params: jax.Array) -> jax.Array:
        if not self.loss.can_escape:
            return super().is_separated_by(params)
        free = jnp.where(per_row(self.strengths() == 0, params), params, 0)
        is_free = jnp.any(free[: self.num_features] != 0)
        return is_free & jax.lax.cond(
            batch_max(is_free), lambda: self.falls_along(self.multiply(free)), lambda: False
        )

    def falls_along(self, moves: jax.Array) -> jax.Array:
        """Whether this change of the margins lowers some row's loss for ever, and raises none."""
        gains, may_grow = self.loss.gains(moves, self.targets)
        gains = jnp.where(per_row(self.has_weight(), gains), gains, 0)
        is_wrong = self.device_max(~jnp.all(jnp.where(may_grow, gains >= 0, gains == 0)))
        return ~is_wrong & self.device_max(jnp.any(gains > 0))

    def preconditioner(self, params: jax.Array, grad: jax.Array) -> hessian.Preconditioner:
        if self.has_l1:
            return self.preconditioner_on(params, self.face(params, grad))
        return columns.shared(self, params)

    def preconditioner_on(self, params: jax.Array, face: jax.Array) -> hessian.Preconditioner:
        t, y = self.margins(params), self.targets
        secants = self.loss.secant(t, y, self.loss.slope(t, y))
        curvatures = self.weighted(jnp.maximum(self.loss.curvature(t, y), secants))
        return columns.on_face(self, columns.class_matrices(self, params, curvatures), face, 0.0)

    @property
    def has_rank_one_hessians(self) -> bool:
        return self.penalty.is_quadratic and not self.loss.margin_shape

    def unbounded_part(self) -> str | None:
        unbounded = (x.title for x in (self.loss, self.penalty) if x.curvature_bound == np.inf)
        return next(unbounded, None)

    def max_curvature(self) -> jax.Array:
        norms = self.multiply(jnp.ones(self.matrix.shape[1], self.dtype), True)
        of_loss = self.loss.curvature_bound * jnp.max(self.weighted(norms))
        return of_loss + self.penalty.curvature_bound * jnp.max(self.strengths())

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        if self.loss.native_id is None:
            return f"the kernel does not know {self.loss.title}"
        if one_margin_method and self.loss.margin_shape:
            return f"the kernel does not run {one_margin_method} on {self.loss.title}"
        return None if self.penalty.is_native else f"the kernel does not know {self.penalty.title}"
