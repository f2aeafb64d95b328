"""Learns the curvature of any sum from Hessian-vector products on some of its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxsan import _forward, _metric, _trees
from jaxsan._hashing import random_signs, uniform
from jaxsan._problems import hessian
from jaxsan._problems.base import Problem
from jaxsan._trees import PyTree

FULL_LIMIT = 128  # Up to this many parameters, a full metric costs about as much as an epoch.
FIRST_RANK = 16

_SAMPLE_PER_PARAMETER, _SMALLEST_SAMPLE, _LARGEST_SAMPLE = 20, 2000, 6000
_PILOT_ROWS = 256
_BATCH_ENTRIES = 2**27  # Of rows × products × parameters, which a function may form all of.


class Point(NamedTuple):
    """w and ∇f(w) as vectors of at least float32, and the way back to a pytree."""

    params: jax.Array
    grad: jax.Array
    unravel: Callable[[jax.Array], PyTree]

    def flat(self, tree: PyTree) -> jax.Array:
        return _trees.flat(tree).astype(self.params.dtype)


def point_of(params: PyTree, grad: PyTree) -> Point:
    w, unravel = ravel_pytree(params)
    dtype = jnp.promote_types(w.dtype, jnp.float32)
    return Point(
        w.astype(dtype), _trees.flat(grad).astype(dtype), lambda v: unravel(v.astype(w.dtype))
    )


class Visits(NamedTuple):
    """n draws of rows, in which a row of high leverage takes several places.

    Attributes:
        rows: The row at each place, in increasing order.
        expected: For each row, the places that it expects. A draw is weighted by the inverse.
    """

    rows: jax.Array
    expected: jax.Array

    def at(self, places: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = self.rows.at[places].get(mode="clip")
        return rows, 1 / self.expected[rows]


def visits_for(leverages: jax.Array, most: float, seed: jax.Array) -> Visits:
    """Half of the places go by leverage. A row gains nothing from more than `most` of them."""
    n, tiny = len(leverages), jnp.finfo(leverages.dtype).tiny
    shares = jnp.nan_to_num(leverages / jnp.max(leverages), nan=0) + tiny**0.5
    for _ in range(3):
        shares = jnp.minimum(shares / jnp.mean(shares), 2 * most)
    expected = (1 + shares / jnp.mean(shares)) / 2
    # Summing the departures from one place keeps float32 exact enough for any n.
    surplus = jnp.cumsum(expected - 1) + uniform(seed, 3, (), expected.dtype)
    ends = jnp.arange(1, n + 1, dtype=jnp.int32) + jnp.floor(surplus).astype(jnp.int32)
    marks = jnp.zeros(n, jnp.int32).at[jnp.maximum(ends[:-1], 0)].add(1, mode="drop")
    return Visits(jnp.cumsum(marks, dtype=jnp.int32), expected)


def sample_size(n: int, p: int, rank: int | None) -> int:
    """The rows from which a metric is learned. A `rank` of None is a full metric."""
    size = min(_SAMPLE_PER_PARAMETER * (rank or p), max(_LARGEST_SAMPLE, 4 * p * (rank is None)))
    size = max(size, _SMALLEST_SAMPLE, p // 2)
    return n if n <= 2 * size else size


def _spread(n: int, count: int, seed: jax.Array, stream: int) -> jax.Array:
    """One place at random from each of `count` equal ranges of the n."""
    starts = jnp.arange(count, dtype=jnp.float32) + uniform(seed, stream, (count,), jnp.float32)
    return jnp.minimum((starts * (n / count)).astype(jnp.int32), n - 1)


def _units(problem: Problem, point: Point, seed: jax.Array) -> jax.Array:
    """One over the size of each entry of a term's gradient: the parameters' own units."""
    n, dtype = problem.num_examples, point.params.dtype
    pilot = problem.take(_spread(n, _PILOT_ROWS, seed, 6), None)
    terms, pull_back = jax.vjp(lambda w: pilot.row_values(point.unravel(w)), point.params)
    signs = random_signs(seed, 7, (_metric.PROBES, len(terms)), terms.dtype)
    sums = jnp.abs(lax.map(pull_back, signs, batch_size=_batch(len(terms), point))[0])
    # The exact gradient speaks for a parameter that none of these rows depends on.
    sizes = problem.device_mean(jnp.mean(sums, axis=0)) / len(terms) ** 0.5 + jnp.abs(point.grad)
    return jnp.where(sizes > jnp.finfo(dtype).tiny, 1 / sizes, 0)


def visits(problem: Problem, point: Point, seed: jax.Array, rank: int | None) -> Visits | None:
    """By each term's curvature along one random direction, which costs a pass.

    None if the rows are so few that the metric is learned from all of them.
    """
    n = problem.num_examples
    if (size := sample_size(n, point.params.size, rank)) == n:
        return None
    units = _units(problem, point, seed)
    normal = jax.scipy.special.ndtri(uniform(seed, 8, units.shape, units.dtype) + 2.0**-24)
    v = point.unravel(units * normal)

    def slopes(w: PyTree) -> jax.Array:
        return _forward.jvp(problem.row_values, w, v)[1]

    leverages = jnp.abs(jax.jvp(slopes, (point.unravel(point.params),), (v,))[1])
    return visits_for(leverages.astype(units.dtype), max(n / size, 16), problem.device_seed(seed))


def _batch(rows: int, point: Point) -> int:
    return max(1, _BATCH_ENTRIES // (rows * point.params.size))


def learn(
    problem: Problem,
    point: Point,
    drawn: Visits | None,
    seed: jax.Array,
    rank: int | None,
) -> tuple[_metric.Metric, jax.Array]:
    """The metric at `point`, and its scales. `drawn` comes from `visits`."""
    n, (w, grad, unravel) = problem.num_examples, point
    size, sample = sample_size(n, w.size, rank), problem
    if drawn is not None:
        sample = problem.take(*drawn.at(_spread(n, size, seed, 9)))

    def times(vs: jax.Array) -> jax.Array:
        def of_chunk(chunk: Problem) -> jax.Array:
            _, product = jax.linearize(jax.grad(lambda w: chunk.value(unravel(w))), w)
            return lax.map(product, vs, batch_size=min(_batch(chunk.num_examples, point), len(vs)))

        return problem.device_mean(sample.over_chunks(of_chunk))

    floor = _metric.floor_at(w, grad)
    if rank is None:
        return _metric.full(times(jnp.eye(w.size, dtype=w.dtype)), floor)
    signs = random_signs(seed, 10, (_metric.PROBES + rank, w.size), w.dtype)
    return _metric.low_rank(times, signs, floor)


def preconditioner(problem: Problem, params: PyTree, grad: PyTree) -> hessian.Preconditioner:
    point, seed = point_of(params, grad), jnp.arange(2, dtype=jnp.uint32)
    rank = None if point.params.size <= FULL_LIMIT else FIRST_RANK
    metric, scales = learn(problem, point, visits(problem, point, seed, rank), seed, rank)
    enough: Any = 1e-3
    if isinstance(metric, _metric.Explicit):  # It hides nothing, unless it needed its ridge.
        limit = float(jnp.finfo(scales.dtype).eps) ** -0.3 * scales[:, None]
        enough = jnp.where(jnp.all(jnp.abs(metric.matrix) <= limit), 0.1, 0)
    return hessian.Preconditioner(metric, jnp.zeros(point.params.size, bool), enough)
