"""The local model of a stream. A pass is a read, so it takes all that it can from each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._engine import metric, stop
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import MOST_PRODUCTS, NewtonStep, Times
from jaxsan._engine.plan import ROWS_PER_VECTOR, EpochPlan, Plan, adds_up_hessian
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import HOST, Array
from jaxsan._jax.trees import Layout
from jaxsan._problems.streams.parts import LinearPart, Part, model_of
from jaxsan._problems.streams.problem import Streamed
from jaxsan._problems.streams.relay import on_all_rows

_MOST_ROWS = 2**30  # The engine counts in int32, and only its plan goes by the number.
_POINTS_KEPT = 4  # A search may settle on an earlier trial, and the stop looks around after it.
_RESOLVED = 30  # Times the eigenvalue that rounding could give a Hessian that was added up.


class _Reading(NamedTuple):
    """f, ∇f and the size of f's terms, without the kinks, and ∇²f if it has been added up."""

    value: Array
    grad: Array
    size: Array
    hessian: Array | None


class StreamModel(LocalModel):
    """Whatever the engine asks of a sample comes from the one in memory, and costs no read."""

    control = HOST
    held: Part

    def __init__(self, problem: Streamed, layout: Layout) -> None:
        self._problem, self._layout, self._found = problem, layout, problem.notes.found
        self.held = held = model_of(problem.sample, layout)
        self.num_rows, self.num_params = min(problem.num_examples, _MOST_ROWS), held.num_params
        self.shapes, self.dtype, self.eps = held.shapes, held.dtype, held.eps
        self.sound_digits, self.form, self.kinks = held.sound_digits, held.form, held.kinks
        self.looks_up = held.columns.is_sparse if held.columns else held.looks_up
        if isinstance(held, LinearPart) and problem.is_convex:
            has_free = held.penalty.has_free_feature()
            self.may_saturate = bool(problem.sample.loss.can_escape and has_free)

    def _mean(self, compute: Callable[[Part], Any]) -> Any:
        found = self._problem.mean(lambda part: compute(model_of(part, self._layout)))
        return jax.tree.map(lambda x: x.astype(self.dtype)[()], found)

    def read_at(self, *points: Array) -> None:
        """One read for all of these. `evaluate` then needs none for them."""
        points = tuple(self._layout.rounded(np, self.inside(w)) for w in points)
        new = [w for w in points if w.tobytes() not in self._found]
        adds_hessian = adds_up_hessian(self.held)

        def reading(part: Part, w: Array) -> _Reading:
            _, value, grad, _, size, _ = part.evaluate_smooth(w, None)
            return _Reading(value, grad, size, part.hessian(w) if adds_hessian else None)

        if new:
            found = self._mean(lambda part: [reading(part, w) for w in new])
            self._found.update(zip((w.tobytes() for w in new), found, strict=True))
        for w in points:  # The last to be used are the last to be dropped.
            self._found[w.tobytes()] = self._found.pop(w.tobytes())
        for key in list(self._found)[:-_POINTS_KEPT]:
            del self._found[key]

    def _reading(self, params: Array) -> _Reading:
        self.read_at(params)
        return next(reversed(self._found.values()))

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        value, grad, size, _ = self._reading(params)
        return Point.of(HOST, self._layout.rounded(np, params), value, grad, size)

    def hessian(self, params: Array) -> Array:
        """As a part gives it, on all the rows."""
        if adds_up_hessian(self.held):
            return self._reading(params).hessian
        return self._mean(lambda part: part.hessian(params))

    def products(self, params: Array, vs: Array) -> Array:
        """With each row of `vs`, in one read. They keep digits that forming ∇²f would lose."""
        return self._mean(lambda part: part.products(params, vs))

    def hessian_at(self, params: Array, rows: Rows | None) -> Times:
        """It leaves the terms' slopes to `examine`, which may do without."""
        p, zero = self.num_params, self.dtype.type(0)
        if adds_up_hessian(self.held):
            matrix, columns = self.hessian(params)[:, :p], self.held.columns
            if _is_resolved(matrix, p // columns.width if columns else 1):
                return lambda v: (matrix @ v, zero)
        return lambda v: (self._mean(lambda part: part.hessian_at(params, None)(v)[0]), zero)

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        vs, held = vectors(np.arange(count, dtype=np.int32)), self.held
        is_held = rows.count < self.num_rows and held.num_rows >= ROWS_PER_VECTOR * count
        if count == self.num_params:
            return vs @ (held if is_held else self).hessian(params)
        return (held if is_held else self).products(params, vs)

    def learn(
        self, plan: Plan, now: EpochPlan, point: Point, known: Scaling, is_first: Array, rows: Rows
    ) -> tuple[Metric, Scaling, Array]:
        """A wide linear model has its exact diagonal from one read, which no probes could match."""
        if self.held.columns is None or plan.is_always_full:
            return super().learn(plan, now, point, known, is_first, rows)
        learned = on_all_rows(self._problem, lambda part: part.diagonal(point.params))
        return learned, known, np.float32(1)

    def proximal_step(
        self, plan: Plan, point: Point, learned: Metric, secants: Secants, is_thorough: Array
    ) -> tuple[Array, Array]:
        """Newton's steps on the faces take a read for each product, so a run must be slow first."""
        is_thorough = is_thorough & (self._problem.notes.reads > MOST_PRODUCTS)
        return super().proximal_step(plan, point, learned, secants, is_thorough)

    def examine(
        self,
        goal: stop.Goal,
        point: Point,
        rounding: stop.Rounding,
        newton: NewtonStep,
        learned: Metric,
    ) -> stop.Examination:
        def judged(noise: Array) -> stop.Examination:
            return stop.examine(self, goal, point, rounding, newton._replace(noise=noise), learned)

        # The sample's rows are among the stream's, so they give a floor that is often high enough.
        w, step = point.params, newton.step
        found = judged(self.held.noise(w, step) / self.dtype.type(self._problem.source.inflation))
        if self.held.columns is None:
            return found if found.is_small else judged(self._mean(lambda x: x.noise(w, step)))

        # With no limit on its length, this tells whether rounding has left the step any sense.
        is_known = judged(self.dtype.type(np.inf)).is_small & self.held.is_resolved(point, rounding)  # type: ignore[union-attr]
        is_small, is_acceptable = on_all_rows(
            self._problem, lambda part: part.judge(w, step, rounding.stiffness)
        )
        is_small = (is_small & is_known) | stop.has_vanished(HOST, goal, w)
        is_acceptable &= newton.products < MOST_PRODUCTS  # Or the step was cut short.
        found = found._replace(is_small=is_small, is_acceptable=is_acceptable & is_known)
        if not self.may_saturate:
            return found
        on_sample = self.held.examine(goal, point, rounding, newton, learned)
        if self.held.num_rows == self._problem.source.num_present:
            return found._replace(
                has_no_minimum=on_sample.has_no_minimum, runaway=on_sample.runaway
            )
        # The other rows may give f a minimum, but a run that only creeps has not shown that.
        return found._replace(is_acceptable=found.is_acceptable & ~on_sample.has_no_minimum)

    # A linear model knows these from its penalty, and from means that the sample gives well enough.

    def entered(self, params: Array) -> Array:
        return self.held.entered(params)

    def confined(self, v: Array) -> Array:
        return self.held.confined(v)

    def balanced(self, point: Point, direction: Array) -> Array:
        return self.held.balanced(point, direction)

    def seen(self, v: Array) -> Array:
        return self.held.seen(v)

    def bound(self, point: Point) -> tuple[Array, Array]:
        """With the Hessian at hand, the exact test costs no more."""
        return super().bound(point) if adds_up_hessian(self.held) else self.held.bound(point)


def _is_resolved(hessian: Array, classes: int) -> bool:
    """Whether the rounding of its sums is small beside its least curvature."""
    is_used = (hessian != 0).any(axis=0)
    if classes > 1:  # No loss sees a shift of all classes alike, so one is held still.
        is_used[::classes] = False
    roots = np.sqrt(np.abs(hessian.diagonal()[is_used]))
    scaled = hessian[np.ix_(is_used, is_used)] / roots / roots[:, None]
    if not np.isfinite(scaled).all():
        return False
    return bool(np.all(abs(np.linalg.eigvalsh(scaled)) > _RESOLVED * metric.ridge(scaled.dtype)))
