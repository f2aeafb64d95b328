"""The local model: all that the engine asks of a problem.

The defaults suit any smooth function. A linear model knows its rows, and so can do better.
"""

from typing import Self

from jaxsan._engine import accuracy, learning, proximal
from jaxsan._engine.accuracy import Examination, Goal
from jaxsan._engine.metric import Learned, Metric
from jaxsan._engine.model import Function, Point, Rows
from jaxsan._engine.plan import Plan, Stage
from jaxsan._engine.rounding import Rounding
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax import hashing
from jaxsan._jax.control import FALSE, TRUE, Array


class LocalModel(Function):
    def quick_to_compile(self) -> Self:
        """The same function, which takes differences if that saves much compiling.

        They have fewer digits. So this is only for a caller that can still turn to the exact model.
        """
        return self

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
        """The metric at `point`, on a block or on all rows. `known` is from the last one."""
        return learning.learn(self, plan, stage, point, known, is_first, seed, block)

    def metric_at(self, plan: Plan, point: Point, stage: Stage | None = None) -> Metric:
        """The metric with no run before it to learn from."""
        known = Scaling(self.control.xp.ones_like(point.params), TRUE, TRUE)
        stage = stage or plan.at_one_point()
        return self.learn(plan, stage, point, known, FALSE, hashing.FIXED_SEED).metric

    def solve(self, metric: Metric, v: Array) -> Array:
        """M⁻¹ v, for a metric from `learn`."""
        return metric.solve(self.control, v)

    def entered(self, params: Array) -> Array:
        """A start for these parameters, which may lie outside the bounds."""
        return self.inside(params)

    def row_steps(
        self, plan: Plan, point: Point, damping: Array, seed: Array
    ) -> tuple[Array, Array]:
        """The move that an epoch of SAN's row steps proposes, and about its best multiple."""
        raise NotImplementedError

    # A softmax does not change if all classes shift alike. Only its penalty sees that direction, so
    # a metric is far too stiff along it, and the model takes care of it by these three methods.

    def off_class_shift(self, v: Array) -> Array:
        """`v` without that direction."""
        return v

    def with_best_shift(self, point: Point, direction: Array) -> Array:
        """`direction`, with the best move along it."""
        return direction

    def off_null_space(self, v: Array) -> Array:
        """`v` without the part of it that no penalty sees either."""
        return v

    # With a nonsmooth term.

    def restricted(self, metric: Metric, point: Point) -> Metric:
        """A metric from `learn`, which now holds still the active set of `point`."""
        return metric if self.nonsmooth is None else proximal.restricted(self, metric, point)

    def proximal_step(
        self, plan: Plan, point: Point, metric: Metric, secants: Secants | None, is_thorough: Array
    ) -> tuple[Array, Array]:
        """The minimum of the Newton model plus the nonsmooth term, and the passes that it cost.

        Unless it `is_thorough`, a cheaper way may stand in for the active-set method.
        """
        assert secants is not None
        return proximal.step(self, point, metric, secants, is_thorough)

    # For the convergence test.

    def bound(self, point: Point) -> tuple[Array, Array]:
        """With no Newton step: whether the minimum is surely close, and whether it soon will be."""
        return FALSE, FALSE

    def examine(
        self, goal: Goal, point: Point, step: Array, metric: Metric, rounding: Rounding
    ) -> Examination:
        """What Newton's step says of `point`."""
        return accuracy.examine(self, goal, point, step, metric, rounding)

    def is_separated_by(self, params: Array) -> Array:
        """Whether `params` alone proves that f has no minimum."""
        return FALSE
