"""Learns the metric M from the Hessians of the batches as they pass.

The cheap metric is a sketch of a few batches. The dear one takes as many products as the state has
room for, on every batch of an epoch. Up to 1,024 parameters that is the whole Hessian. Its price is
one slow epoch for each chunk of products, so a run that is fast without it never pays.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._engine import metric as metrics
from jaxsan._engine import scaling
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function
from jaxsan._jax import hashing, trees
from jaxsan._jax.batching import if_any, select, when_any, while_any
from jaxsan._jax.control import TRACED, integer
from jaxsan._jax.trees import Layout
from jaxsan._stored import stored

_CHUNK = 30  # The products that are taken at once. They cost as much as one or a few steps.
_ROOM = 2**20  # The most numbers in the products of a dear metric.
_NARROWEST, _LARGEST_CHUNK = 8, 2**25  # The least products in a chunk, and else its most numbers.

_LONGEST_GAP = 32  # The cheap metric takes at least one batch in so many.
_EARLY = 16  # At first it takes one batch in a row for every so many that an epoch has.

# If f is not convex, its Hessian is soon stale. A dear metric then waits this many times as long.
_WAIT_IF_NOT_CONVEX = 8
# Nor does a flat direction stay flat for long. So the floor under the curvature is then at least
# that of a gradient this many times the typical entry, and steps keep from saturating the units.
_FLOOR_IF_NOT_CONVEX = 300

_MOST_CAUTION = 10  # With it, a step along a flat may still double a parameter.

# Rows of H within this factor of the typical one keep their scale. Scaling them would spread the
# eigenvalues that an L2 penalty holds together, which costs more than it gains. If a quarter
# of the rows differ by more, there is no such cluster to keep, and the factor is the second.
_ALIKE, _EVEN = 10, 1.3
# A network's rows also differ as its units saturate, and scaling those up would derail it.
_ALIKE_IF_NOT_CONVEX = 100

_Shapes = tuple[tuple[int, ...], ...]


class Sizes(NamedTuple):
    """A dear metric takes `chunks` times `width` products of length p, and a sketch one chunk."""

    chunks: int
    width: int
    p: int

    @classmethod
    def of(cls, p: int) -> "Sizes":
        if p * p <= _ROOM:  # In equal chunks, since a short last one would be compiled too.
            chunks = math.ceil(p / _CHUNK)
            return cls(chunks, math.ceil(p / chunks), p)
        width = max(_NARROWEST, min(_CHUNK, _LARGEST_CHUNK // p))
        return cls(max(1, _ROOM // (p * width)), width, p)

    @property
    def rank(self) -> int:
        return min(self.chunks * self.width, self.p)

    @property
    def is_whole(self) -> bool:
        return self.rank == self.p

    @property
    def is_small(self) -> bool:
        """Whether the whole Hessian costs so little that a sketch would save nothing."""
        return self.is_whole and self.chunks <= 2


@stored
class LearnedMetric(NamedTuple):
    """The parts of the engine's `Metric` that a step reads.

    The `vectors` lie end to end. XLA would transpose a matrix for LAPACK in every step.
    """

    scales: jax.Array
    vectors: jax.Array
    factors: jax.Array
    rest: jax.Array

    @classmethod
    def identity(cls, xp: ModuleType, rank: int, layout: Layout) -> "LearnedMetric":
        p, real = layout.size, layout.dtype
        return cls(
            xp.ones(p, real), xp.zeros(rank * p, real), xp.zeros(rank, real), xp.ones((), real)
        )

    def solve(self, v: jax.Array) -> jax.Array:
        vectors, rank = self.vectors.reshape(-1, len(v)), integer(len(self.factors))
        metric = Metric(self.scales, vectors, self.factors, self.rest, rank, jnp.zeros_like(v))
        return metric.solve(TRACED, v)


@stored
class Hessians(NamedTuple):
    """The metrics, and the makings of the next.

    Attributes:
        cheap, dear: `dear` is None if it would have the shape of `cheap`, whose place it takes.
        products: The sum of the batches' products with unit vectors, or with scaled random signs.
        number: How many batches are in that sum.
        scales: The units of the parameters in which the signs are taken.
        age: The steps so far.
        is_buying, has_bought: Whether this epoch learns a dear metric, and whether M is one.
        is_convex: Whether no batch has yet been seen to curve downward.
        credit: The share of a dear metric's price that slow epochs have paid.
    """

    cheap: LearnedMetric
    dear: LearnedMetric | None
    products: jax.Array
    number: jax.Array
    scales: jax.Array
    age: jax.Array
    is_buying: jax.Array
    has_bought: jax.Array
    is_convex: jax.Array
    credit: jax.Array

    @classmethod
    def start(cls, xp: ModuleType, layout: Layout) -> "Hessians":
        sizes, real = Sizes.of(layout.size), layout.dtype
        has_two = sizes.chunks > 1 and not sizes.is_small
        return cls(
            cheap=LearnedMetric.identity(xp, sizes.width if has_two else sizes.rank, layout),
            dear=LearnedMetric.identity(xp, sizes.rank, layout) if has_two else None,
            products=xp.zeros(math.prod(sizes), real),
            number=xp.zeros((), real),
            scales=xp.ones(sizes.p, real),
            age=xp.zeros((), np.int32),
            is_buying=xp.array(sizes.is_small),
            has_bought=xp.array(False),
            is_convex=xp.array(True),
            credit=xp.zeros((), real),
        )

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(len(self.scales))

    @property
    def is_exact(self) -> jax.Array:
        """Whether M is the whole Hessian of an epoch, and so gives Newton's step."""
        return self.has_bought & self.sizes.is_whole

    @property
    def dearest(self) -> LearnedMetric:
        return self.cheap if self.dear is None else self.dear

    def solve(self, v: jax.Array) -> jax.Array:
        """M⁻¹ v."""
        if self.dear is None:
            return self.cheap.solve(v)
        return when_any(self.has_bought, lambda: self.dearest.solve(v), self.cheap.solve(v))

    def floor(
        self, params: jax.Array, grad: jax.Array, is_free: jax.Array, caution: jax.Array
    ) -> jax.Array:
        """What is added to the Hessian's diagonal, at a point with this gradient.

        `caution` is the factor by which setbacks have raised the damping. As in Levenberg and
        Marquardt's method, it shortens Newton's step along a flat that ends in a wall.
        """
        size = jnp.abs(grad)
        # A mean of square roots keeps the few entries of a raw column from setting it for all.
        roots, count = trees.sums(jnp.where(is_free, jnp.sqrt(size), 0), is_free.astype(size.dtype))
        shared = size + _FLOOR_IF_NOT_CONVEX * (roots / jnp.maximum(count, 1)) ** 2
        own = jnp.clip(caution, 1, _MOST_CAUTION) ** 2 * size
        return metrics.floor_at(params, jnp.where(self.is_convex, own, shared))

    def for_next_epoch(self, is_slow: jax.Array, has_settled: jax.Array) -> "Hessians":
        """Decides whether to buy. The whole Hessian is bought again until Newton's step settles."""
        earned = is_slow.astype(self.credit.dtype) * (_CHUNK / self.sizes.rank)
        earned = jnp.where(self.is_convex, earned, earned / _WAIT_IF_NOT_CONVEX)
        credit = jnp.where(self.is_buying, 0, self.credit + earned)
        is_buying = (credit >= 1) | (self.is_buying & self.is_exact & ~has_settled)
        return self._replace(is_buying=is_buying, credit=credit)


def learn(
    old: Hessians,
    function: Function,
    w: jax.Array,
    is_free: jax.Array,
    floor: jax.Array,
    batches: int,
    *,
    counts: jax.Array,
    is_last: jax.Array,
) -> tuple[Hessians, jax.Array]:
    """Takes this batch's Hessian at w if it is due, and renews the metric if that is due.

    Also whether the Hessian was finite. `floor` is added to its diagonal.
    """
    # The gap between two samples is a power of two, which doubles with the age of the run.
    rounds = jnp.clip(old.age // max(1, batches // _EARLY), 1, _LONGEST_GAP)
    is_sample = old.age & ((1 << (31 - lax.clz(rounds))) - 1) == 0
    is_taken = counts & (old.is_buying | (~old.has_bought & is_sample))
    new, is_finite = _added(old, function, w, is_free, is_taken)
    # A run needs a metric at once, and then a new one whenever its steps have doubled.
    is_early = counts & (old.age & (old.age + 1) == 0) & (old.age.astype(float) < batches / 2)
    new = _renewed(new, function.shapes, floor, (is_early | is_last) & (new.number > 0), is_last)
    return new._replace(age=old.age + counts.astype(np.int32)), is_finite


def _signs(first: jax.Array | int, count: int, like: jax.Array) -> jax.Array:
    rows, columns = (jnp.arange(k, dtype=np.int32) for k in (count, len(like)))
    return hashing.sign_rows(hashing.FIXED_SEED, first + rows, columns, like.dtype)


class _Sum(NamedTuple):
    rows: jax.Array  # Those that have their products.
    products: jax.Array
    is_finite: jax.Array


def _added(
    old: Hessians, function: Function, w: jax.Array, is_free: jax.Array, is_due: jax.Array
) -> tuple[Hessians, jax.Array]:
    """With the products of one more batch, in one chunk or in all."""
    sizes = old.sizes
    takes_all = old.is_buying | sizes.is_small

    def add_chunk(s: _Sum, goes_on: jax.Array) -> _Sum:
        rows, columns = (jnp.arange(k, dtype=np.int32) for k in (sizes.width, sizes.p))
        probes = (s.rows + rows[:, None] == columns[None]).astype(w.dtype)
        if not sizes.is_small:
            signs = old.scales[None] * _signs(s.rows, sizes.width, w)
            probes = jnp.where(takes_all & sizes.is_whole, probes, signs)
        # Without the barrier, XLA would move the work at w out of this loop and into every step.
        multiply = function.hessian_at(lax.optimization_barrier((w, s.rows))[0], None)
        new = jax.vmap(lambda v: jnp.where(is_free, multiply(is_free * v), 0))(probes).ravel()
        is_finite, start = s.is_finite & trees.all_finite(new), s.rows * sizes.p
        so_far = lax.dynamic_slice_in_dim(s.products, start, len(new))
        total = jnp.where(old.number > 0, so_far, 0) + jnp.where(is_finite, new, 0)
        total, is_finite = select(goes_on, (total, is_finite), (so_far, s.is_finite))
        products = lax.dynamic_update_slice_in_dim(s.products, total, start, 0)
        return _Sum(s.rows + sizes.width, products, is_finite)

    wanted = jnp.where(is_due, jnp.where(takes_all, integer(sizes.rank), sizes.width), 0)
    start = _Sum(jnp.int32(0), old.products, jnp.ones((), bool))
    _, products, is_finite = while_any(lambda s: s.rows < wanted, add_chunk, start)
    number = old.number + (is_due & is_finite).astype(w.dtype)
    return old._replace(products=products, number=number), is_finite


class _Renewal(NamedTuple):
    metric: LearnedMetric
    scales: jax.Array
    is_positive: jax.Array


def _renewed(
    old: Hessians, shapes: _Shapes, floor: jax.Array, is_due: jax.Array, is_last: jax.Array
) -> Hessians:
    """With a metric from the sum. A dear one that shows negative curvature is not used."""
    p, eps = old.sizes.p, float(jnp.finfo(floor.dtype).eps)

    def renew(s: _Renewal, is_due: jax.Array) -> _Renewal:
        rank, scales = len(s.metric.factors), s.scales
        mean = old.products[: rank * p].reshape(rank, p) / old.number
        if rank == p:
            found = metrics.full(TRACED, mean, eps, floor)
        else:
            signs = _signs(0, rank, floor)
            images = scales * (mean + floor * scales * signs)
            found = metrics.nystroem(TRACED, scales, signs, images)
            scales = _rebalanced(scales, images, shapes, old.is_convex)
        new = LearnedMetric(found.scales, found.vectors.ravel(), found.factors, found.rest)
        return select(is_due, _Renewal(new, scales, found.definiteness > -(eps**0.5)), s)

    dear, found = old.dear, _Renewal(old.cheap, old.scales, jnp.ones((), bool))
    cheap, *_ = found = if_any(is_due & (~old.is_buying | (dear is None)), renew, found)
    if dear is not None:
        dear, *_ = found = if_any(is_due & old.is_buying, renew, found._replace(metric=dear))
    # The sum goes on within an epoch, unless it was taken in scales that have now changed.
    is_spent = is_due & (is_last | (not old.sizes.is_small))
    return old._replace(
        cheap=cheap,
        dear=dear,
        scales=found.scales,
        number=jnp.where(is_spent, 0, old.number),
        has_bought=jnp.where(is_due, old.is_buying & found.is_positive, old.has_bought),
    )


def _rebalanced(
    scales: jax.Array, images: jax.Array, shapes: _Shapes, is_convex: jax.Array
) -> jax.Array:
    """Scales with which H's rows are more alike. Else a sketch finds only the largest units.

    `images` are the products of the scaled H with random signs, and show the size of each row.
    """
    (norms,) = trees.sums(jnp.abs(images), axis=0)
    is_seen = norms > 0
    logs = jnp.where(is_seen, jnp.log(jnp.where(is_seen, norms, 1)) - 2 * jnp.log(scales), 0)
    total, seen = trees.sums(logs, is_seen.astype(logs.dtype))
    logs = jnp.where(is_seen, logs - total / jnp.maximum(seen, 1), 0)
    logs = scaling.pooled(TRACED, logs, shapes)
    (unlike,) = trees.sums((jnp.abs(logs) > math.log(_ALIKE)).astype(logs.dtype))
    limit = jnp.where(unlike > seen / 4, math.log(_EVEN), math.log(_ALIKE))
    limit = jnp.where(is_convex, limit, math.log(_ALIKE_IF_NOT_CONVEX))
    return jnp.exp((jnp.clip(logs, -limit, limit) - logs) / 2)
