"""Learns a metric from Hessian products, in up to three stages that share one loop.

Probes find the scales of the parameters. A sketch then finds the largest curvatures, or all of
them. A sample misses rare parameters, such as the effects of small groups, which then seem coupled
to no other. So a full metric is mended last: those get their curvature from all the rows.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsan._engine import metric, proximal, scaling, symmetry
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point, Rows
from jaxsan._engine.plan import EpochPlan, Plan
from jaxsan._engine.scaling import PROBES, Scaling
from jaxsan._jax import hashing
from jaxsan._jax.control import Array

_MOST_ROUNDS = 8  # Of probes. Each halves the digits by which the scales are off.
_PRODUCTS_A_READ = 32  # So many products of a sketch are taken on one reading of a row.

_PROBING, _SKETCHING, _MENDING, _DONE = map(np.int32, range(4))


class _Round(NamedTuple):
    stage: Array
    number: Array
    scaling: Scaling
    scales: Array  # Those of this round's vectors.
    images: Array  # Of the sketch.
    slopes: Array  # Along its vectors.
    is_isolated: Array
    passes: Array


def learn(
    model: Function,
    plan: Plan,
    now: EpochPlan,
    point: Point,
    known: Scaling,
    is_first: Array,
    rows: Rows,
) -> tuple[Metric, Scaling, Array]:
    """The metric at `point`, from `rows` or a sample of them, and the passes that it cost."""
    control, xp, p = model.control, model.control.xp, model.num_params
    floor = metric.floor_at(point.params, point.grad)
    room = plan.ranks[-1] if plan.is_always_full else max(plan.ranks[-1], PROBES)
    learner = _Learner(model, plan, now, point.params, floor, rows, is_first, room)

    stage, scales = _SKETCHING, known.scales
    if not plan.is_always_full:
        first = (_PROBING, scales), (_SKETCHING, scaling.in_use(model, known))
        stage, scales = control.select(now.balances, *first)
    blank, nothing = xp.broadcast_to(model.dtype.type(0), (room, p)), xp.zeros(p, bool)
    slopes = xp.zeros((room, model.folds), model.dtype)
    start = _Round(stage, np.int32(0), known, scales, blank, slopes, nothing, np.float32(0))
    end = control.loop(lambda s: s.stage != _DONE, learner.next_round, start)

    if plan.is_always_full:
        if plan.keeps_hessian:
            learned = proximal.full(model, end.images[:p], point)[0]
        else:
            learned = learner.built(end, p)
        if not model.folds:
            return learned, end.scaling, end.passes
        rank = control.select(is_first, np.int32(0), known.rank)
        health, rank = symmetry.judge(control, end.slopes, learned, rank)
        return learned._replace(health=health), known._replace(rank=rank), end.passes
    learned = metric.diagonal(control, end.scales, 1 / end.scaling.scales, plan.room)
    for rank in () if plan.has_kinks else plan.ranks:
        build = functools.partial(learner.built, end, rank)
        learned = control.when(now.rank == rank, build, learned)
    return learned, end.scaling, end.passes


@dataclasses.dataclass
class _Learner:
    """`floor` is added to the Hessian's diagonal, and `room` is the most products of a round."""

    model: Function
    plan: Plan
    now: EpochPlan
    params: Array
    floor: Array
    rows: Rows
    is_first: Array
    room: int

    def next_round(self, s: _Round) -> _Round:
        model, plan, control = self.model, self.plan, self.model.control
        stage = -control.common(-s.stage)  # The members of a batch go through the stages together.
        count = control.select(stage == _PROBING, np.int32(PROBES), np.int32(1))
        sketch = self.now.rank, control.xp.minimum(self.now.sample, self.rows.count)
        count, size = control.select(stage == _SKETCHING, sketch, (count, self.rows.count))
        rows = Rows(control.common(size), self.rows.seed)

        vectors = functools.partial(self._vectors, s, stage)
        images = model.multiply_many(self.params, vectors, count, rows, self.room)
        images = control.xp.where(control.xp.isfinite(images), images, 0)
        images, slopes = images[:, : model.num_params], images[:, model.num_params :]
        reads = control.select(stage == _PROBING, count, -(-count // _PRODUCTS_A_READ))
        cost = reads.astype(np.float32) * (rows.count.astype(np.float32) / model.num_rows)
        done = s._replace(stage=_DONE, number=s.number + 1, passes=s.passes + cost)
        if plan.is_always_full:
            done = done._replace(slopes=control.select(stage == _SKETCHING, slopes, s.slopes))

        endings = [(_SKETCHING, self._sketched)]
        endings += [(_PROBING, self._probed)] * (not plan.is_always_full)
        endings += [(_MENDING, self._mended)] * self._may_mend
        is_due = s.stage == stage
        for own, ending in endings:
            s = control.when(is_due & (stage == own), functools.partial(ending, done, images), s)
        return s

    def built(self, end: _Round, rank: int) -> Metric:
        control = self.model.control
        if rank == self.model.num_params:
            return metric.full(control, end.images[:rank], self.floor)
        found = metric.nystroem(control, end.scales, *self._scaled(end.scales, end.images, rank))
        return metric.padded(control, found, self.plan.room)

    @property
    def _may_mend(self) -> bool:
        return self.plan.takes_samples and self.plan.ranks[-1] == self.model.num_params

    @property
    def _places(self) -> Array:
        return self.model.control.xp.arange(self.model.num_params, dtype=np.int32)

    def _signs(self, numbers: Array) -> Array:
        return hashing.sign_rows(self.rows.seed, numbers, self._places, self.model.dtype)

    def _vectors(self, s: _Round, stage: Array, numbers: Array) -> Array:
        """Random signs in the units of the parameters, or for a full metric the unit vectors."""
        control = self.model.control

        def units() -> Array:
            is_own = numbers[:, None] == self._places
            return control.xp.where(stage == _MENDING, s.is_isolated, is_own).astype(s.scales.dtype)

        if self.plan.is_always_full:
            return units()
        is_full = (self.now.rank == self.model.num_params) & (stage != _PROBING)
        return control.when(is_full, units, s.scales * self._signs(numbers))

    def _scaled(self, scales: Array, images: Array, count: int) -> tuple[Array, Array]:
        """The first random signs, and their products with the scaled Hessian."""
        signs = self._signs(self.model.control.xp.arange(count, dtype=np.int32))
        return signs, scales * (images[:count] + self.floor * scales * signs)

    def _probed(self, s: _Round, images: Array) -> _Round:
        model, control = self.model, self.model.control
        probes, images = self._scaled(s.scales, images, PROBES)
        new, is_uneven = scaling.rebalanced(model, s.scaling, probes, images, self.is_first)
        onward = control.select(self.now.rank > 0, _SKETCHING, _DONE), scaling.in_use(model, new)
        again = is_uneven & (s.number < _MOST_ROUNDS)
        stage, scales = control.select(again, (_PROBING, new.scales), onward)
        return s._replace(stage=stage, scaling=new, scales=scales)

    def _sketched(self, s: _Round, images: Array) -> _Round:
        control, p, places = self.model.control, self.model.num_params, self._places
        if not self._may_mend or len(images) < p:
            return s._replace(images=images)
        is_isolated = control.xp.all((images == 0) | (places[:, None] == places), axis=0)
        needs_all = (self.now.rank == p) & (self.now.sample < self.rows.count) & is_isolated.any()
        stage = control.select(needs_all, _MENDING, _DONE)
        return s._replace(stage=stage, images=images, is_isolated=is_isolated)

    def _mended(self, s: _Round, images: Array) -> _Round:
        xp, places = self.model.control.xp, self._places
        is_mended = s.is_isolated & (places[:, None] == places)
        return s._replace(images=xp.where(is_mended, xp.abs(images[0]), s.images))
