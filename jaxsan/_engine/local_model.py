"""The local model: all that the engine asks of a problem.

The defaults suit any smooth function. A linear model knows its rows, and so can do better.
"""

import numpy as np

from jaxsan._engine import learning, proximal, stop
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point, Rows
from jaxsan._engine.newton import NewtonStep
from jaxsan._engine.plan import EpochPlan, Plan
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import Array


class LocalModel(Function):
    def learn(
        self, plan: Plan, now: EpochPlan, point: Point, known: Scaling, is_first: Array, rows: Rows
    ) -> tuple[Metric, Scaling, Array]:
        """The metric at `point`, what it hands on to the next, and the passes that it cost."""
        return learning.learn(self, plan, now, point, known, is_first, rows)

    def confined(self, v: Array) -> Array:
        """`v` without the directions that a metric gets wrong, and `balanced` takes care of."""
        return v

    def balanced(self, point: Point, direction: Array) -> Array:
        """`direction`, with the best move along those."""
        return direction

    def seen(self, v: Array) -> Array:
        """`v` without any directions that f is known to ignore."""
        return v

    def row_steps(
        self, plan: Plan, point: Point, damping: Array, seed: Array
    ) -> tuple[Array, Array]:
        """The move that an epoch of SAN's row steps proposes, and about its best multiple."""
        raise NotImplementedError

    def entered(self, params: Array) -> Array:
        """A start for these parameters, which may lie outside the bounds."""
        return self.inside(params)

    def on_face(self, learned: Metric, point: Point) -> Metric:
        """A metric from `learn`, which now holds still what sits on a kink at `point`."""
        return learned if self.kinks is None else proximal.on_face(self, learned, point)

    def proximal_step(
        self, plan: Plan, point: Point, learned: Metric, secants: Secants, is_thorough: Array
    ) -> tuple[Array, Array]:
        """If there are `kinks`, the minimum of the Newton model with them, and its passes.

        Unless it `is_thorough`, a cheaper way may stand in for Newton's steps on the faces.
        """
        return proximal.step(self, point, learned, secants, is_thorough)

    def bound(self, point: Point) -> tuple[Array, Array]:
        """With no Newton step: whether the minimum is surely close, and whether it soon will be."""
        return np.False_, np.False_

    def examine(
        self,
        goal: stop.Goal,
        point: Point,
        rounding: stop.Rounding,
        newton: NewtonStep,
        learned: Metric,
    ) -> stop.Examination:
        """What a Newton step says of `point`."""
        return stop.examine(self, goal, point, rounding, newton, learned)

    def is_separated_by(self, params: Array) -> Array:
        """Whether `params` alone proves that f has no minimum."""
        return np.False_
