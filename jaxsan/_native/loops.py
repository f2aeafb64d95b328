"""The kernel's twin of each `inner_loop`. Operands are in the order in which the C++ reads them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsan import _linalg, _native, _trees
from jaxsan._backend import twin_of
from jaxsan._problems import lasso
from jaxsan._problems.glm import GLM, Sweep
from jaxsan._problems.matrices import Sparse
from jaxsan._solvers import sampling, table
from jaxsan._solvers.adaptive import glm_plane, metrics, row_steps, visits
from jaxsan._solvers.adaptive.row_steps import Plan, Walk
from jaxsan._solvers.adaptive.state import averaged_steps
from jaxsan._solvers.paper.san import SAN, SANState
from jaxsan._solvers.rivals.sag import SAG, SAGState
from jaxsan._solvers.rivals.svrg import SVRG, SVRGState

Array = jax.Array

# Below this size, loading LAPACK and waking its threads costs more than it saves.
_LAPACK_FROM = 400


def _call(problem: GLM, name: str, inputs: Any, *shapes: tuple[int, ...], **options: Any) -> Any:
    """Calls a kernel that reads the problem's data first, and has results of these `shapes`."""
    matrix, no_index = problem.matrix, jnp.zeros(0, jnp.int32)
    indices = (matrix.columns, matrix.starts) if isinstance(matrix, Sparse) else (no_index,) * 2
    optional = _or_empty(problem, problem.weights, problem.offsets)
    operands = (matrix.values, *indices, problem.targets, *optional, *inputs)
    results = [jax.ShapeDtypeStruct(shape, problem.dtype) for shape in shapes]
    options |= {"loss": problem.loss.native_id, "parameter": problem.loss.native_parameter}
    return _native.call(name, operands, results=results, **options)


def _or_empty(problem: GLM, *arrays: Array | None) -> list[Array]:
    return [jnp.zeros(0, problem.dtype) if x is None else x for x in arrays]


@twin_of(GLM.sweep)
def _sweep(problem: GLM, params: Array, secant_share: float = 1.0) -> Sweep:
    rows = (problem.num_examples, *problem.loss.margin_shape)
    shapes = ((), params.shape, rows, rows, rows[:1])
    options = {"reach": problem.loss.reach, "secant_share": secant_share}
    loss, grad, *terms = _call(problem, "sweep", (params,), *shapes, **options)
    loss, grad = problem.device_mean((loss, grad))
    value = loss + _trees.sums(problem.penalty_terms(params))[0]
    return Sweep(value, grad + problem.penalty_grad(params), *terms)


@twin_of(GLM.multiply)
def _multiply(problem: GLM, w: Array, squared: bool = False) -> Array:
    shape = (problem.num_examples, *w.shape[1:])
    return _call(problem, "multiply", (w,), shape, squared=squared)[0]


@twin_of(GLM.combine)
def _combine(problem: GLM, terms: Array) -> Array:
    if not isinstance(problem.matrix, Sparse):  # XLA's matrix product is the faster.
        return problem.matrix.rmatvec(terms)
    return _call(problem, "combine", (terms,), (problem.matrix.shape[1], *terms.shape[1:]))[0]


@twin_of(GLM.moments)
def _moments(problem: GLM, weights: Array) -> tuple[Array, ...]:
    return tuple(_call(problem, "moments", (weights,), *[problem.matrix.shape[1:]] * 2))


@twin_of(GLM.gram)
def _gram(problem: GLM, weights: Array) -> Array:
    return _call(problem, "gram", (weights,), problem.matrix.shape[1:] * 2)[0]


@twin_of(metrics.gram_of_few)
def _gram_of_few(problem: GLM, weights: Array, most: int) -> Array:
    return problem.gram(weights)


@twin_of(GLM.inverse_root)
def _inverse_root(problem: GLM, matrix: Array) -> Array:
    if len(matrix) > _LAPACK_FROM:
        return _linalg.inverse_root(matrix)
    inputs, result = (matrix, _linalg.ridges(matrix.dtype)), jax.eval_shape(jnp.copy, matrix)
    return _native.call("inverse_root", inputs, results=[result])[0]


@twin_of(metrics.zero_rows)
def _zero_rows(problem: GLM, shape: tuple[int, int], like: Sequence[Array], is_idle: bool) -> Array:
    """On huge pages, which rows read at random need. XLA's copies for a `vmap` would be slow."""
    inputs, result = (jnp.zeros(0, jnp.float32), *like), jax.ShapeDtypeStruct(shape, jnp.float32)
    return _native.call("zeros", inputs, results=[result], idle=is_idle)[0]


@twin_of(metrics.transform)
def _transform(problem: GLM, basis: Array, rows: Array, needed: Array) -> tuple[Array, ...]:
    inputs = (basis, needed.astype(jnp.int32))
    return tuple(_call(problem, "transform", inputs, rows.shape[:1], in_place=(rows,)))


@twin_of(visits.order)
def _order(problem: GLM, curvatures: Array, norms: Array, sampler: sampling.Sampler) -> Array:
    words = jnp.stack([sampling.bits(sampler.seed, stream, sampler.lap) for stream in (3, 2)])
    limits = jnp.array([visits.LIGHT, visits.FEWEST, visits.HEAVIEST], norms.dtype)
    result = jax.ShapeDtypeStruct(norms.shape, jnp.int32)
    return _native.call("visits", (curvatures, norms, limits, words), results=[result])[0]


@twin_of(glm_plane.loss_in_plane)
def _loss_in_plane(problem: GLM, margins: Array, moves: Sequence[Array], a: Array) -> Array:
    return _call(problem, "plane", (margins, *moves, a), (7,))[0]


@twin_of(lasso.descend)
def _descend(problem: GLM, model: lasso.Model) -> tuple[Array, Array]:
    n, diagonal, coupling = problem.num_examples, model.curvatures, None
    if problem.loss.margin_shape:  # The softmax has the Hessian diag(p) − p pᵀ.
        p = problem.loss.mean(model.margins)
        diagonal = problem.weighted(p) + model.extra
        coupling = jnp.sqrt(problem.weighted(jnp.ones(n, p.dtype)) / n)[:, None] * p
    zeros = jnp.zeros(len(model.params), problem.dtype)
    penalty = problem.thresholds(zeros), problem.penalty_curvature(zeros)
    rows = diagonal / n, *_or_empty(problem, coupling)
    inputs, shapes = (
        (model.params, model.grad, *rows, *penalty, model.noise),
        (model.grad.shape, ()),
    )
    point, settled = _call(problem, "descent", inputs, *shapes, intercept=problem.intercept)
    return point, settled != 0


@twin_of(row_steps.steps)
def _walk(problem: GLM, plan: Plan, walk: Walk, order: Array, first: Array, count: Array) -> Walk:
    span = jnp.array([first, first + count, averaged_steps(problem.num_examples)], jnp.int32)
    radii = jnp.array([row_steps.TRUSTED, row_steps.FIRST_RADIUS], problem.dtype)
    if isinstance(plan.metric, metrics.Full):
        metric = (plan.metric.rows, *_or_empty(problem, None, None))
    else:
        metric = (jnp.zeros(0, jnp.float32), plan.metric.inverse, plan.metric.overlaps)
    inputs = (order, span, radii, plan.margins, plan.norms, plan.drift, *metric)
    options = {"repeats": row_steps.MAX_REPEATS, "columns": problem.matrix.shape[1]}
    moved = _call(problem, "walk", inputs, in_place=walk[:5], **options)
    return Walk._make((*moved, walk.saw_nan))


def _steps(problem: GLM, name: str, indices: Array, step: Any, inputs: Any, **options: Any) -> Any:
    """Calls one of the kernels that step with a given step size."""
    numbers = jnp.array([step, problem.penalty.native_delta], problem.dtype)
    return _call(problem, name, (indices, problem.strengths(), numbers, *inputs), **options)


@twin_of(SAN._run)
def _san_steps(solver: SAN, problem: GLM, state: SANState, indices: Array) -> SANState:
    # The kernel stores the pending row: under vmap, XLA would copy the table to do it.
    rows, *pending = state.table
    in_place = (state.params, rows, state.table_mean, state.shift)
    options = {"in_place": in_place, "simultaneous": not solver.has_averaging_step}
    w, rows, mean, shift = _steps(
        problem, "san_steps", indices, solver.step_size, pending, **options
    )
    return state._replace(params=w, table=table.table_of(rows), table_mean=mean, shift=shift)


@twin_of(SAG._run)
def _sag_steps(solver: SAG, problem: GLM, state: SAGState, indices: Array) -> SAGState:
    (rows, *pending), step = state.table, solver._step_size(state)
    in_place = (state.params, rows, state.table_mean, state.excess)
    w, rows, mean, excess = _steps(problem, "sag_steps", indices, step, pending, in_place=in_place)
    return state._replace(params=w, table=table.table_of(rows), table_mean=mean, excess=excess)


@twin_of(SVRG._inner_steps)
def _svrg_steps(solver: SVRG, problem: GLM, state: SVRGState, indices: Array) -> Array:
    inputs, step = (state.snapshot, state.snapshot_grad), solver._step_size(state)
    return _steps(problem, "svrg_steps", indices, step, inputs, in_place=(state.params,))[0]
