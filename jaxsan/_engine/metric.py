"""The metric M: a positive definite stand-in for the Hessian H, learned from products with it.

Negative eigenvalues count by their size, so that a step in the metric always leads downhill.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsan import _hashing
from jaxsan._engine.control import Array, Control
from jaxsan._engine.model import LocalModel, Point, Rows
from jaxsan._engine.plan import Lesson, Plan
from jaxsan._stored import stored

PROBES = 4  # Products with random signs, which estimate the size of each row of H.
_ROUNDS = 8  # Each halves the digits by which the scales are off.
_EVEN = 3.0  # The rows count as balanced once they are within e³ of the typical one.
_DOMINANT = 0.85  # In a table of effects, the diagonal entry is over this share of a typical row.
_ALIKE = math.log(1e3)  # Scales within this of the typical one share the same units.
_SPREAD = 1.0  # The rows of an array, or its columns, count as unlike if their scales span over e.
_REACH = 100  # Where f is nearly straight, a step moves w_k by at most this times 1 + |w_k|.
_PRODUCTS_A_READ = 32  # So many products are taken on one reading of a row.


class Metric(NamedTuple):
    """M⁻¹ = S (rest · I + Vᵀ diag(factors) V) S, for S = diag(scales) and V = `vectors`.

    It is diagonal if it has no vectors, and full if it has one for each parameter.

    Attributes:
        rank: How many of the vectors are in use.
        diagonal: An estimate of H's, from which the stop knows the rounding error of ∇f.
    """

    scales: Array
    vectors: Array
    factors: Array
    rest: Array
    rank: Array
    diagonal: Array

    def solve(self, control: Control, v: Array) -> Array:
        """M⁻¹ v."""
        u, dot = self.scales * v, control.dot
        along = control.when(
            self.rank > 0, lambda: dot(self.factors * dot(self.vectors, u), self.vectors), 0 * u
        )
        return self.scales * (self.rest * u + along)


@stored
class Scaling(NamedTuple):
    """What one metric hands on to the next.

    Attributes:
        scales: With these on both sides, the rows of H have a size near 1.
        is_table: Whether H was nearly diagonal at the start, as when the parameters are looked up
            in tables. The scales alone then make it nearly the identity.
        is_balanced: Whether any other H gets them too. They undo unlike units, but they also
            spread the eigenvalues that an L2 penalty holds together, which may cost more.
    """

    scales: Array
    is_table: Array
    is_balanced: Array


# The rounds of products from which a metric is learned, in their order.
_PROBING, _SKETCHING, _MENDING, _DONE = map(np.int32, range(4))


class _Round(NamedTuple):
    stage: Array
    number: Array
    scaling: Scaling
    scales: Array  # Those of this round's vectors.
    images: Array
    is_isolated: Array
    passes: Array


def diagonal_metric(model: LocalModel, plan: Plan, scales: Array, diagonal: Array) -> Metric:
    xp, dtype, rank = model.control.xp, model.dtype, plan.ranks[-1]
    vectors = xp.broadcast_to(dtype.type(0), (rank, model.num_params))
    return Metric(scales, vectors, xp.zeros(rank, dtype), dtype.type(1), np.int32(0), diagonal)


def learn(
    model: LocalModel,
    plan: Plan,
    lesson: Lesson,
    point: Point,
    scaling: Scaling,
    is_first: Array,
    rows: Rows,
) -> tuple[Metric, Scaling, Array]:
    """The metric at `point`, from `rows` or a sample of their size, and the passes that it cost.

    One loop takes all the products: rounds of probes while it balances, and then the sketch. A
    sample misses rare parameters, such as the effects of small groups, and they then seem coupled
    to no other. So in a full metric, such parameters get their curvature from all the rows.
    """
    control, xp, p = model.control, model.control.xp, model.num_params
    floor = xp.abs(point.grad) / (_REACH * (1 + xp.abs(point.params)))
    most, is_full = max(plan.ranks[-1], PROBES * (not plan.is_always_full)), lesson.rank == p
    sample, places = xp.minimum(lesson.sample, rows.count), xp.arange(p, dtype=np.int32)

    def signs(numbers: Array) -> Array:
        return _hashing.sign_rows(rows.seed, numbers, places, model.dtype)

    def turn(s: _Round) -> _Round:
        stage = -control.common(-s.stage)  # The members of a batch go through the stages together.
        scales = s.scales
        count = control.select(stage == _PROBING, np.int32(PROBES), np.int32(1))
        count, size = control.select(
            stage == _SKETCHING, (lesson.rank, sample), (count, rows.count)
        )
        size = control.common(size)

        def vectors(numbers: Array) -> Array:
            def units() -> Array:
                is_one = xp.where(stage == _MENDING, s.is_isolated, numbers[:, None] == places)
                return is_one.astype(model.dtype)

            if plan.is_always_full:
                return units()
            return control.when(is_full & (stage != _PROBING), units, scales * signs(numbers))

        images = model.multiply_many(point.params, vectors, count, Rows(size, rows.seed), most)
        images = xp.where(xp.isfinite(images), images, 0)
        reads = control.select(stage == _PROBING, count, -(-count // _PRODUCTS_A_READ))
        cost = reads.astype(np.float32) * (size.astype(np.float32) / model.num_rows)
        new = s._replace(stage=_DONE, number=s.number + 1, passes=s.passes + cost)

        def probed() -> _Round:
            probes = signs(xp.arange(PROBES, dtype=np.int32))
            scaled = scales * (images[:PROBES] + floor * scales * probes)
            scaling, is_uneven = _rebalanced(model, s.scaling, probes, scaled, is_first)
            after = control.select(lesson.rank > 0, _SKETCHING, _DONE)
            again = is_uneven & (new.number < _ROUNDS)
            stage, later = control.select(
                again, (_PROBING, scaling.scales), (after, _in_use(model, scaling))
            )
            return new._replace(stage=stage, scaling=scaling, scales=later)

        def sketched() -> _Round:
            if len(images) < p:
                return new._replace(images=images)
            is_isolated = xp.all((images[:p] == 0) | (places[:, None] == places), axis=0)
            after = control.select(
                is_full & (size < rows.count) & is_isolated.any(), _MENDING, _DONE
            )
            return new._replace(stage=after, images=images, is_isolated=is_isolated)

        def mended() -> _Round:
            is_mended = s.is_isolated & (xp.arange(len(s.images))[:, None] == places)
            return new._replace(images=xp.where(is_mended, xp.abs(images[0]), s.images))

        outcomes = [(_SKETCHING, sketched)]
        outcomes += [(_PROBING, probed)] * (not plan.is_always_full)
        outcomes += [(_MENDING, mended)] * (most >= p and plan.takes_samples)
        found = s
        for own, outcome in outcomes:
            found = control.when((s.stage == stage) & (stage == own), outcome, found)
        return found

    first = control.select(lesson.balances, _PROBING, _SKETCHING)
    blank = xp.broadcast_to(model.dtype.type(0), (most, p))
    scales = scaling.scales
    if not plan.is_always_full:
        scales = control.select(lesson.balances, scales, _in_use(model, scaling))
    start = _Round(first, np.int32(0), scaling, scales, blank, places < 0, np.float32(0))
    end = control.loop(lambda s: s.stage != _DONE, turn, start)

    scales = end.scales
    metric = diagonal_metric(model, plan, scales, end.scaling.scales**-2)
    for rank in plan.ranks:

        def build(rank: int = rank) -> Metric:
            if rank == p:
                return full(control, end.images[:p], floor)
            sketch = signs(xp.arange(rank, dtype=np.int32))
            scaled = scales * (end.images[:rank] + floor * scales * sketch)
            return _padded(control, nystroem(control, scales, sketch, scaled), plan.ranks[-1])

        metric = (
            build() if plan.is_always_full else control.when(lesson.rank == rank, build, metric)
        )
    return metric, end.scaling, end.passes


def _rebalanced(
    model: LocalModel, old: Scaling, probes: Array, images: Array, is_first: Array
) -> tuple[Scaling, Array]:
    """From the products of the scaled H with `probes`. Also whether another round is needed."""
    control, xp = model.control, model.control.xp
    sizes = xp.abs(images).sum(axis=0) / PROBES
    is_seen = sizes > xp.finfo(sizes.dtype).tiny
    sizes, seen = xp.where(is_seen, sizes, 1), xp.maximum(is_seen.sum(dtype=sizes.dtype), 1)
    logs = xp.log(sizes)
    logs = xp.where(is_seen, logs, logs.sum() / seen)
    # Against its own probe, a row's diagonal entry adds up, and the others cancel.
    shares = probes * images / sizes
    dominance = shares.sum() / (PROBES * seen)
    first = dominance > _DOMINANT, np.bool_(model.looks_up)
    is_table, is_balanced = control.select(is_first, first, old[1:])
    # One round is enough for a row that is mostly its diagonal entry.
    is_uneven = xp.any((xp.abs(logs - logs.mean()) > _EVEN) & (shares.min(axis=0) < 0.5))
    return Scaling(old.scales * xp.exp(-logs / 2), is_table, is_balanced), is_uneven


def _in_use(model: LocalModel, scaling: Scaling) -> Array:
    """The scales of the metric. Those that must be in other units are always kept."""
    control, xp, logs = model.control, model.control.xp, model.control.xp.log(scaling.scales)

    def pooled() -> Array:
        arrays = xp.split(logs, np.cumsum([math.prod(shape) for shape in model.shapes])[:-1])
        return xp.concatenate(
            [_pooled(control, *x) for x in zip(arrays, model.shapes, strict=True)]
        )

    base = control.when(scaling.is_balanced, pooled, 0 * logs + logs.mean())
    shared = xp.minimum(xp.maximum(logs - base, -_ALIKE), _ALIKE)
    return control.select(scaling.is_table, scaling.scales, xp.exp(logs - shared))


def _pooled(control: Control, logs: Array, shape: tuple[int, ...]) -> Array:
    """The logarithms of an array's scales, as an effect of its rows plus one of its columns.

    This averages out the noise of the probes. It also keeps the classes of a softmax alike, without
    which steps would stray along the shift of all classes, which only a penalty sees.
    """
    if len(shape) < 2 or len(logs) in (0, *shape):
        return logs
    table = logs.reshape(-1, shape[-1])
    total = 0 * table + table.mean()
    for axis in (0, 1):
        effect = table.mean(axis=axis, keepdims=True) - table.mean()
        total += effect * (effect.max() - effect.min() > _SPREAD)
    return total.ravel()


def _inverse_root(control: Control, x: Array) -> Array:
    is_positive = x > control.xp.finfo(x.dtype).tiny
    return is_positive / control.xp.sqrt(control.xp.where(is_positive, x, 1))


def full(control: Control, hessian: Array, floor: Array) -> Metric:
    """From H itself, scaled to a unit diagonal, which undoes any units."""
    xp = control.xp
    hessian = (hessian + hessian.T) / 2 + xp.diag(floor)
    diagonal = xp.maximum(xp.abs(xp.diagonal(hessian)), floor)
    scales = _inverse_root(control, diagonal)
    # Unless H is semidefinite, a small diagonal entry may sit in a row of large ones.
    scales /= xp.sqrt(xp.maximum(xp.abs(scales[:, None] * hessian * scales).max(axis=1), 1))
    values, vectors = _eigenpairs(control, scales[:, None] * hessian * scales)
    factors = 1 / (xp.abs(values) + float(xp.finfo(floor.dtype).eps) ** 0.8)
    return Metric(scales, vectors, factors, floor.dtype.type(0), np.int32(len(floor)), diagonal)


def nystroem(control: Control, scales: Array, sketch: Array, images: Array) -> Metric:
    """A Nyström approximation, from the products of the scaled H with the rows of `sketch`."""
    xp, dot = control.xp, control.dot
    eps, tiny = float(xp.finfo(images.dtype).eps), xp.finfo(images.dtype).tiny
    unit = xp.maximum(xp.abs(images).max(), tiny)  # It keeps the squares in range.
    images = images / unit
    values, vectors = _eigenpairs(control, dot(images, sketch.T))
    sizes = xp.abs(values) + eps**0.8 * xp.abs(values).max()
    root = dot(vectors * _inverse_root(control, sizes)[:, None], images)
    # The scaled H is about unit · rootᵀroot. What the sketch misses gets its least eigenvalue.
    values, vectors = _eigenpairs(control, dot(root, root.T))
    least = xp.maximum(xp.maximum(values[0], eps**0.7 * values[-1]), tiny**0.5)
    values = xp.maximum(values, least)
    vectors = dot(vectors / xp.sqrt(values)[:, None], root)
    diagonal = (dot(values, vectors**2) + least) * unit / scales**2
    factors = 1 / (values + least) - 1 / least
    scales = scales / xp.sqrt(unit)
    return Metric(scales, vectors, factors, 1 / least, np.int32(len(sketch)), diagonal)


def _eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues in increasing order, and the eigenvectors as rows."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, vectors.T


def _padded(control: Control, metric: Metric, rank: int) -> Metric:
    """A traced program has one shape for all the metrics that it may build."""
    if control.xp is np:
        return metric
    more = (0, rank - len(metric.factors))
    vectors, factors = control.xp.pad(metric.vectors, (more, (0, 0))), metric.factors
    return metric._replace(vectors=vectors, factors=control.xp.pad(factors, more))
