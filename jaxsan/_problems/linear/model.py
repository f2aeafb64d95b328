"""The local model of a `glm`."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsan._engine import active_set
from jaxsan._engine import metric as metrics
from jaxsan._engine.accuracy import Examination, Goal, has_vanished
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Learned, Metric
from jaxsan._engine.model import Columns, GroupHessian, LinearMap, Point, Rows
from jaxsan._engine.plan import Plan, Stage, averaged_steps, plan
from jaxsan._engine.rounding import Rounding, is_low_precision
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer, single
from jaxsan._jax.hashing import FIXED_SEED
from jaxsan._jax.linalg import per_row
from jaxsan._problems.linear import accuracy, no_minimum, resolution
from jaxsan._problems.linear.margins import Margins, Terms
from jaxsan._problems.linear.metrics import Family, Metrics
from jaxsan._problems.linear.problem import GLM

# Where the loss is nearly straight, this share of its secant stands in for its curvature, so that
# Newton's step stays finite. Row steps have no search of their own, and take all of it.
_LEAST_CURVATURE = 1e-3

# A factor on the loss's part of the row steps' metric. It is small, because each of those steps
# sees its own row's curvature, and the kernel shortens them all if their leverages are too high.
_STIFFNESS = 0.001

_MOST_TRIALS, _ACCURACY = 6, 0.05  # For the length of their proposal. The search has the last word.


class _Length(NamedTuple):
    length: Array
    factor: Array  # By which the last trial has changed it.
    trials: Array


class LinearModel(LocalModel):
    columns: Columns
    has_margins, may_saturate = True, False

    def __init__(self, control: Control, problem: GLM) -> None:
        self.control, self._problem, self._rows = control, problem, Margins(control, problem)
        n, self.penalty = problem.num_examples, self._rows.penalty
        self._shape, self.dtype, self.eps = problem.params_shape, problem.dtype, self._rows.eps
        self.num_rows, self.num_params, self.shapes = n, int(np.prod(self._shape)), (self._shape,)
        self._is_native, self._has_classes = problem.backend == "native", len(self._shape) > 1
        self.columns, self.nonsmooth = problem.columns, self.penalty.nonsmooth
        self.sound_digits = 0.75 if problem.is_convex else 0.5
        self.may_run_away = problem.loss.can_escape is None  # A built-in loss knows if it does.
        # The best shift of all classes alike is then known, column by column.
        is_plain = problem.penalty.is_quadratic or not self.penalty.is_coupled
        self._knows_best_shift = self._has_classes and self.nonsmooth is None and is_plain

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        w, penalty, xp = params.reshape(self._shape), self.penalty, self.control.xp
        (loss, size), grad = self._rows.sweep(w)
        of_penalty, grad = penalty.value(w), (grad + penalty.grad(w)).ravel()
        value = loss + of_penalty
        if self._problem.is_convex:  # A built-in loss is defined everywhere, so it has overflowed.
            value = self.control.select(xp.isnan(value), self.number(np.inf), value)
        return Point.of(self.control, params, value, grad, size + xp.abs(of_penalty))

    def _terms(self, params: Array, secant_share: float) -> Terms:
        return self._rows.terms(self._rows.at(params.reshape(self._shape)), secant_share)

    def hessian_at(self, params: Array, rows: Rows | None) -> LinearMap:
        return self._times(params, self._terms(params, 0.0))

    def _times(self, params: Array, terms: Terms) -> LinearMap:
        rows, ridges = self._rows, self.penalty.curvature(params.reshape(self._shape))

        def times(v: Array) -> Array:
            v = v.reshape(self._shape)
            of_rows = rows.weighted(rows.hessian_times(terms, rows.passes.multiply(v)))
            return (rows.pulled_back(of_rows) + self.penalty.times(ridges, v)).ravel()

        return times

    def _curvatures(self, params: Array, terms: Terms | None) -> Array:
        rows, w = self._rows, params.reshape(self._shape)
        return terms.curvatures if terms else rows.curvatures(rows.at(w), _LEAST_CURVATURE)

    def _metrics(self, params: Array, terms: Terms | None = None) -> Metrics:
        own = self._rows.weighted(self._curvatures(params, terms))
        return Metrics(self._rows, own, self.penalty.stiffness(params.reshape(self._shape)))

    def _best(self, plan: Plan, source: Metrics, sample: Rows | None = None) -> Family:
        blocks, _, d = plan.metric_shape
        if plan.ranks[0] == d:
            return source.full(blocks, sample)
        return source.sketched(plan.ranks[0], FIXED_SEED) if plan.ranks[0] else source.diagonal()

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
        control, w, source = self.control, point.params, self._metrics(point.params)
        needs_all = stage.sample == self.num_rows

        def on_free(family: Family) -> Metric:
            is_free = of_groups = None
            if self.nonsmooth is not None:
                is_free = control.xp.less(*self.nonsmooth.smooth_box(w, point.grad))
                of_groups = self.nonsmooth.group_hessian(w, point.grad, family.sqrt_diagonal)
            return metrics.padded(control, family.restricted(is_free, of_groups), plan.metric_shape)

        def on_all_rows() -> Metric:
            return on_free(self._best(plan, source))

        def on_sample() -> Metric:
            sample = Rows(integer(plan.sample), self._problem.device_seed(seed))
            return on_free(self._best(plan, source, sample))

        def best() -> Metric:
            return control.either(needs_all, on_all_rows, on_sample)

        metric = control.either(stage.rank > 0, best, lambda: on_free(source.diagonal()))
        return Learned(metric, known, single(1) + ~needs_all * single(plan.sample / self.num_rows))

    def entered(self, params: Array) -> Array:
        """On an uncentred column, a bound could overflow the loss. The intercept offsets it."""
        rows, xp, new = self._rows, self.control.xp, self.inside(params)
        if self.penalty.bounds is None or not self._problem.intercept:
            return new

        def centred() -> Array:
            w = new.reshape(self._shape)
            moves = rows.weighted(rows.passes.multiply(w - params.reshape(self._shape)))
            shift = self._problem.device_mean(moves.mean(axis=0, keepdims=True))
            return xp.concatenate([w[:-1], w[-1:] - shift]).ravel()

        return self.control.when(xp.any(new != params), centred, new)

    def restricted(self, metric: Metric, point: Point) -> Metric:
        """It is learned anew wherever this is asked."""
        return metric

    def off_class_shift(self, v: Array) -> Array:
        if not self._knows_best_shift:
            return self.off_null_space(v)
        return self._rows.centred(v.reshape(self._shape)).ravel()

    def with_best_shift(self, point: Point, direction: Array) -> Array:
        if not self._knows_best_shift:
            return direction
        rows, xp, direction = self._rows, self.control.xp, direction.reshape(self._shape)
        end = point.params.reshape(self._shape) + direction
        stiffness, grad = self.penalty.stiffness(end), self.penalty.grad(end)
        if self.penalty.is_coupled:  # Any quadratic is least where the classes sum to zero.
            stiffness = stiffness + self.penalty.coupling_diagonal()[:, None]
            grad = stiffness * end
        curvature = rows.over_classes(stiffness)
        shift = rows.over_classes(grad) / curvature
        shift = xp.where(curvature > 0, shift, rows.over_classes(direction) / self._shape[1])
        return (direction - shift[:, None]).ravel()

    def off_null_space(self, v: Array) -> Array:
        if not self._has_classes:
            return v
        v, is_free = v.reshape(self._shape), self.penalty.is_absent()[:, None]
        return self.control.xp.where(is_free, self._rows.centred(v), v).ravel()

    def row_steps(
        self, plan: Plan, point: Point, damping: Array, seed: Array
    ) -> tuple[Array, Array]:
        """The steps in the docstring of `adaptive_san`, with ∇R held at the anchor.

        D⁻¹ is n (κ H + ∇²R) for a small κ, the stiffness, where H is that of `centred_diagonal`.
        The kernel scales D down until the rows' mean leverage φ''·aᵀD a is at most 2. It refines a
        step that moves a margin far within a trust radius, so that an exponential loss cannot
        overshoot. The proposal is the mean of the last iterates, which cancels much of their noise.
        """
        rows, xp, n = self._rows, self.control.xp, self.num_rows
        t = rows.at(point.params.reshape(self._shape))
        terms, stiffness = rows.terms(t, 1.0), _STIFFNESS * xp.minimum(damping, 1)
        scales, centre, _ = self._metrics(point.params, terms).centred_diagonal(stiffness)
        largest = terms.curvatures
        if self._has_classes:  # A bound on a row's curvature in any direction.
            largest = xp.minimum(rows.over_classes(largest), 2 * largest.max(axis=1))
        move, _ = rows.passes.walk(
            (t, rows.weighted(terms.slopes), rows.weighted(largest)),
            point.grad.reshape(self._shape),
            (scales / n, centre / n**0.5),
            damping,
            self._problem.device_seed(seed),
            averaged_steps(n),
            plan.row_passes,
        )
        move = self._problem.device_mean(move)
        return move.ravel(), self._best_length(point, t, move)

    def _best_length(self, point: Point, t: Array, move: Array) -> Array:
        """Newton's method on f's slope along `move`. Its margins take one pass, and then serve."""
        rows, control, w = self._rows, self.control, point.params.reshape(self._shape)
        moves = rows.passes.multiply(move)
        penalty_slope, penalty_curvature = [
            control.dot(move.ravel(), x.ravel())
            for x in (self.penalty.grad(w), self.penalty.curvature(w) * move)
        ]

        def improve(s: _Length) -> _Length:
            terms = rows.terms(t + s.length * moves)
            slope = rows.mean(rows.weighted(terms.slopes * moves))
            curvature = rows.mean(rows.weighted(rows.hessian_times(terms, moves) * moves))
            slope += penalty_slope + s.length * penalty_curvature
            curvature += penalty_curvature
            # The fraction is NaN where the loss has overflowed, and the move is then cut back.
            factor = control.xp.fmin(control.xp.fmax(1 - slope / (s.length * curvature), 1 / 4), 4)
            return _Length(factor * s.length, factor, s.trials + 1)

        def goes_on(s: _Length) -> Array:
            return (abs(s.factor - 1) > _ACCURACY) & (s.trials < _MOST_TRIALS)

        start = _Length(self.number(1), self.number(np.inf), integer(0))
        return control.loop(goes_on, improve, start).length

    def proximal_step(
        self, plan: Plan, point: Point, metric: Metric, secants: Secants | None, is_thorough: Array
    ) -> tuple[Array, Array]:
        """The kernel's coordinate descent usually settles it. In a slow run it only seems to."""
        control, w = self.control, point.params
        terms, target, is_settled = self._terms(w, _LEAST_CURVATURE), w, FALSE
        # A coordinate's step needs all the rows, and the kernel knows no matrix of a penalty.
        if self._is_native and not (self._problem.axes or self.penalty.is_coupled):
            target, is_settled = self._descend(point, terms)
            # Along columns that cancel, it may have followed rounding error far away.
            is_downhill = control.dot(point.grad, target - w) < 0
            target, is_settled = control.select(is_downhill, (target, is_settled), (w, FALSE))

        def by_active_set() -> tuple[Array, Array]:
            assert self.nonsmooth is not None
            family = self._best(plan, self._metrics(w, terms))
            solver_on, times = functools.partial(self._solver_on, family), self._times(w, terms)
            return active_set.minimise(
                control, self.nonsmooth, times, solver_on, point, target, family.sqrt_diagonal
            )

        target, products = control.when(
            is_thorough | ~is_settled, by_active_set, (target, integer(0))
        )
        return target, 1 + products.astype(np.float32)

    def _solver_on(
        self, family: Family, is_free: Array | None, group_hessian: GroupHessian | None = None
    ) -> LinearMap:
        learned = family.restricted(is_free, group_hessian)
        return lambda v: self.off_null_space(learned.solve(self.control, self.off_null_space(v)))

    def _descend(self, point: Point, terms: Terms) -> tuple[Array, Array]:
        rows, xp, n, (slopes, diagonal, p) = self._rows, self.control.xp, self.num_rows, terms
        slope, curvature = rows.mean(abs(rows.weighted(slopes))), rows.mean(rows.weighted(diagonal))
        noise, coupling = slope * (slope / curvature) / (self.num_params // self._shape[0]), None
        if self.columns.is_quadratic:  # The model is exact, so it is worth solving to the end.
            noise = self.number(np.inf)
        if p is not None:  # The softmax has the Hessian diag(p) − p pᵀ.
            diagonal = diagonal + p * p
            coupling = per_row(xp.sqrt(rows.weighted(xp.ones(n, p.dtype)) / n), p) * p
        w, grad = (x.reshape(self._shape) for x in (point.params, point.smooth))
        hessian = rows.weighted(diagonal) / n, coupling, self.penalty.curvature(w)
        target, is_settled = rows.passes.descend(
            w, grad, hessian, self._for_kernel(), noise, self._problem.intercept
        )
        return target.ravel(), is_settled

    def _for_kernel(self) -> list[Array | None]:
        """The nonsmooth term, as `Data.descend` takes it."""
        assert self.penalty.nonsmooth is not None
        thresholds, groups, bounds = self.penalty.nonsmooth
        return [thresholds, *(bounds or (None, None)), *(groups or (None, None))]

    def bound(self, point: Point) -> tuple[Array, Array]:
        w, grad = point.params.reshape(self._shape), point.grad.reshape(self._shape)
        return accuracy.bound(self._rows, w, grad)

    def examine(
        self, goal: Goal, point: Point, step: Array, metric: Metric, rounding: Rounding
    ) -> Examination:
        control, rows, w = self.control, self._rows, point.params.reshape(self._shape)
        is_short, is_acceptable = accuracy.of_step(
            rows, w, step.reshape(w.shape), rounding.stiffness
        )
        is_resolved = TRUE
        if is_low_precision(self):
            is_resolved = control.when(
                is_short | is_acceptable, lambda: self.is_resolved(point, rounding), FALSE
            )
        found = Examination(
            is_short=(is_short & is_resolved) | has_vanished(control, goal, point.params),
            is_acceptable=is_acceptable & is_resolved,
            runaway=control.xp.zeros(self.num_params, bool),
        )
        if not rows.loss.can_escape:
            return found

        def solver_on(is_free: Array, weights: Array) -> LinearMap:
            family = self._best(plan(self), Metrics(rows, weights, self.penalty.stiffness(w)))
            return self._solver_on(family, None if self.nonsmooth is None else is_free.ravel())

        runaway = control.when(  # If only the intercept is free, the case is plain to see.
            rows.has_free_feature(),
            lambda: no_minimum.runaway(rows, w, solver_on).ravel(),
            found.runaway,
        )
        has_none = runaway.any() | no_minimum.is_plain_to_see(rows, w)
        return found._replace(has_no_minimum=has_none, runaway=runaway)

    def is_resolved(self, point: Point, rounding: Rounding) -> Array:
        return resolution.is_resolved(self._rows, point, rounding.sqrt_diagonal)

    def is_separated_by(self, params: Array) -> Array:
        return no_minimum.is_separated_by(self._rows, params.reshape(self._shape))
