"""The local model of a stream. A pass is a read, so it takes all that it can from each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._engine import accuracy
from jaxsan._engine.accuracy import Examination, Goal
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Learned, Metric, ridge
from jaxsan._engine.model import LinearMap, Point, Rows
from jaxsan._engine.newton import MOST_PRODUCTS
from jaxsan._engine.plan import ROWS_PER_VECTOR, Plan, Stage, adds_up_hessian
from jaxsan._engine.rounding import Rounding, is_low_precision
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import HOST, Array, single
from jaxsan._jax.trees import Layout
from jaxsan._problems.streams.parts import LinearPart, Part, model_of
from jaxsan._problems.streams.problem import Streamed
from jaxsan._problems.streams.relay import on_all_rows

_MOST_ROWS = 2**30  # The engine counts in int32, and only its plan goes by the number.
_POINTS_KEPT = 4  # A search may settle on an earlier trial, and the test probes after it.
_RESOLVED = 30  # Times the eigenvalue that rounding could give a Hessian that was added up.


class _Reading(NamedTuple):
    """Of f's smooth part: the value, the gradient, the size of its terms, and perhaps ∇²f."""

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
        self.sound_digits, self.nonsmooth = held.sound_digits, held.nonsmooth
        self.takes_differences = held.takes_differences
        self.has_margins, self.sketch_size = held.has_margins, held.sketch_size
        self.looks_up = held.columns.is_sparse if held.columns else held.looks_up
        if isinstance(held, LinearPart) and problem.is_convex:
            has_free = held.penalty.has_free_feature()
            self.may_run_away = self.may_saturate = bool(
                problem.sample.loss.can_escape and has_free
            )

    def _mean(self, compute: Callable[[Part], Any]) -> Any:
        found = self._problem.mean(lambda part: compute(model_of(part, self._layout)))
        return jax.tree.map(lambda x: x.astype(self.dtype)[()], found)

    def read_at(self, *points: Array) -> None:
        """One read for all of these. `evaluate` then needs none for them."""
        points = tuple(self._layout.rounded(np, self.inside(w)) for w in points)
        new = [w for w in points if w.tobytes() not in self._found]
        adds_hessian = adds_up_hessian(self.held)

        def reading(part: Part, w: Array) -> _Reading:
            point = part.evaluate_smooth(w, None)
            hessian = part.hessian(w) if adds_hessian else None
            return _Reading(point.value, point.grad, point.size, hessian)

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
            hessian = self._reading(params).hessian
            assert hessian is not None
            return hessian
        return self._mean(lambda part: part.hessian(params))

    def hessian_times(self, params: Array, vs: Array) -> Array:
        """With each row of `vs`, in one read. They keep digits that forming ∇²f would lose."""
        return self._mean(lambda part: part.hessian_times(params, vs))

    def hessian_at(self, params: Array, rows: Rows | None) -> LinearMap:
        if adds_up_hessian(self.held):
            p, columns = self.num_params, self.held.columns
            matrix = self.hessian(params)[:, :p]
            if _is_resolved(matrix, p // columns.width if columns else 1, self.product_eps):
                return lambda v: matrix @ v
        return lambda v: self._mean(lambda part: part.hessian_at(params, None)(v))

    def products(self, pairs: list[tuple[Array, Array]]) -> tuple[list[Array], Array, Array]:
        step, passes = pairs[0][1], single(1)
        if adds_up_hessian(self.held):
            found = [self.hessian_at(x, None)(v) for x, v in pairs]
            # The sample's rows are among the stream's, so they give a floor that is often enough.
            _, noise, _ = self.held.products(pairs[:1])
            noise = noise / self.number(self._problem.source.inflation)
            if abs(step @ found[0]) <= accuracy.TYPICAL_ERROR * noise:
                return found, noise, passes
        found, noise, _ = self._mean(lambda part: part.products(pairs))
        return found, noise, passes

    def multiply_many(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        is_sample = rows is not None and rows.count < self.num_rows
        is_enough = is_sample and self.held.num_rows >= ROWS_PER_VECTOR * len(vectors)
        source = self.held if is_enough else self
        if len(vectors) == self.num_params:
            return vectors @ source.hessian(params)
        return source.hessian_times(params, vectors)

    def learn(
        self,
        plan: Plan,
        stage: Stage,
        point: Point,
        known: Scaling,
        is_first: Array,
        seed: Array,
        block: Rows | None = None,
    ) -> Learned:
        """A wide linear model has its exact diagonal from one read, which no probes could match."""
        if self.held.columns is None or plan.is_always_full:
            return super().learn(plan, stage, point, known, is_first, seed, block)
        metric = on_all_rows(self._problem, lambda part: part.diagonal(point.params))
        return Learned(metric, known, single(1))

    def proximal_step(
        self, plan: Plan, point: Point, metric: Metric, secants: Secants | None, is_thorough: Array
    ) -> tuple[Array, Array]:
        """The active-set method takes a read for each product, so a run must be slow first."""
        is_thorough = is_thorough & (self._problem.notes.reads > MOST_PRODUCTS)
        return super().proximal_step(plan, point, metric, secants, is_thorough)

    def examine(
        self, goal: Goal, point: Point, step: Array, metric: Metric, rounding: Rounding
    ) -> Examination:
        held, w = self.held, point.params
        if not isinstance(held, LinearPart):
            return super().examine(goal, point, step, metric, rounding)
        of_params = self.hessian_at(w, None)(w) if is_low_precision(self) else None
        is_known = accuracy.is_determined(self, point, step, metric, rounding, of_params)
        if is_low_precision(self):
            is_known &= held.is_resolved(point, rounding)
        is_short, is_acceptable = on_all_rows(
            self._problem, lambda part: part.judge(w, step, rounding.stiffness)
        )
        is_short = (is_short & is_known) | accuracy.has_vanished(HOST, goal, w)
        found = Examination(is_short, is_acceptable & is_known, HOST.xp.zeros(len(w), bool))
        if not self.may_saturate:
            return found
        on_sample = held.examine(goal, point, step, metric, rounding)
        if held.num_rows == self._problem.source.num_present:
            return found._replace(
                has_no_minimum=on_sample.has_no_minimum, runaway=on_sample.runaway
            )
        # The other rows may give f a minimum, but a run that only creeps has not shown that.
        return found._replace(is_acceptable=found.is_acceptable & ~on_sample.has_no_minimum)

    # A linear model knows these from its penalty, and from means that the sample gives well enough.

    def entered(self, params: Array) -> Array:
        return self.held.entered(params)

    def off_class_shift(self, v: Array) -> Array:
        return self.held.off_class_shift(v)

    def with_best_shift(self, point: Point, direction: Array) -> Array:
        return self.held.with_best_shift(point, direction)

    def off_null_space(self, v: Array) -> Array:
        return self.held.off_null_space(v)

    def bound(self, point: Point) -> tuple[Array, Array]:
        """With the Hessian at hand, the exact test costs no more."""
        return super().bound(point) if adds_up_hessian(self.held) else self.held.bound(point)


def _is_resolved(hessian: Array, classes: int, eps: float) -> bool:
    """Whether the rounding of its sums is small beside its least curvature."""
    is_used = (hessian != 0).any(axis=0)
    if classes > 1:  # No loss sees a shift of all classes alike, so one is held still.
        is_used[::classes] = False
    sqrt_diagonal = np.sqrt(np.abs(hessian.diagonal()[is_used]))
    scaled = hessian[np.ix_(is_used, is_used)] / sqrt_diagonal / sqrt_diagonal[:, None]
    if not np.isfinite(scaled).all():
        return False
    return bool(np.all(abs(np.linalg.eigvalsh(scaled)) > _RESOLVED * ridge(eps)))
