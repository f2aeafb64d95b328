"""A descent: learn a metric, and then take steps in it. An epoch is a few orders for this.

Each step proposes a direction, and searches along it. The direction is the quasi-Newton one of the
metric and the secants, which costs no pass. On a block it is SAN's step, and once the gradient is
small it is Newton's, which the stop examines.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine import learning, metric, stop
from jaxsan._engine.control import HOST, Array, Control, norm
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import LocalModel, Point, Rows
from jaxsan._engine.newton import NewtonStep, newton_step
from jaxsan._engine.plan import Plan, secants_for
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.search import search
from jaxsan._engine.secants import Secants
from jaxsan._status import Status
from jaxsan._stored import stored

# The work that an order asks for.
NOTHING, LOOK, SEARCH, BLOCK_STEP, EXAMINE, DESCEND = map(np.int32, range(6))

# A search ends once the slope is down to this share. If an epoch's first Newton step leaves a
# third of it, f has an exponential tail, and its minimum may be many such steps away.
_STEEPEST, _STEEPEST_AT_FIRST = 0.9, 0.33
_MOST_PRODUCTS, _RTOL = 100, 1e-3
_BLOCK_PRODUCTS, _BLOCK_RTOL = 10, 0.3  # A block is noisy, so its system is solved roughly.
_MOST_EXAMINATIONS = 3  # In one epoch. More could run too far to tell that there is no minimum.
_LENIENT_STALLS = 3  # Epochs without progress, after which more of a gradient may be rounding.


@stored
class Memory(NamedTuple):
    """What a run has learned of the curvature."""

    secants: Secants
    scaling: Scaling


class Order(NamedTuple):
    """One piece of work.

    Attributes:
        kind: `LOOK` evaluates f at `start` plus `move`, and `SEARCH` searches along `move`. The
            last three learn a metric first. `EXAMINE` then takes no step.
        start: Where to begin, as evaluated on these rows.
        move: See `kind`.
        block: Which block of rows, or −1 for all rows.
        age: The epochs that the run has made. At 0, the memory is not used.
        stalls: The epochs since the run last made progress.
    """

    kind: Array
    start: Point
    move: Array
    block: Array
    age: Array
    stalls: Array


class Result(NamedTuple):
    """What came of an order.

    Attributes:
        point: Where it ended.
        length: The last search's multiple of its direction.
        steps: How many searches it made.
        passes: What it cost.
        status: `Status.RUNNING`, or how a search failed.
        is_at_floor: Whether the gradient has stopped falling, and is rounding error.
        examination: The last one that it made.
    """

    point: Point
    length: Array
    steps: Array
    passes: Array
    status: Array
    is_at_floor: Array
    examination: stop.Examination


class _Progress(NamedTuple):
    result: Result
    secants: Secants
    grad_norm: Array
    examinations: Array
    is_done: Array


def empty_memory(control: Control, num_params: int, dtype: np.dtype) -> Memory:
    xp, count = control.xp, secants_for(num_params)
    moves, changes, inverse = (xp.zeros((count, k), dtype) for k in (num_params, num_params, count))
    scaling = Scaling(xp.ones(num_params, dtype), np.False_, np.False_)
    return Memory(Secants(moves, changes, inverse, np.int32(0)), scaling)


def blank(point: Point) -> Result:
    """The result of doing nothing at `point`."""
    counts = point.params.dtype.type(0), np.int32(0), np.float32(0), np.int32(Status.RUNNING)
    return Result(point, *counts, np.False_, stop.unexamined(point.params))


def _least_damping(eps: float) -> float:
    """The ρ of a Newton step. It keeps the step finite along directions that f does not see."""
    return max(stop.ROUNDING * eps, 1e-12) ** 2 / eps**0.8


def descend(
    model: LocalModel, plan: Plan, goal: stop.Goal, seed: Array, order: Order, memory: Memory
) -> tuple[Result, Memory]:
    control, (kind, start, move, block, age, stalls) = model.control, order
    if control is HOST and kind == NOTHING:
        return blank(start), memory

    # The blocks do not depend on the key, so that the members of a batch can share their rows.
    count = control.select(block < 0, np.int32(model.num_rows), np.int32(plan.block_rows))
    rows = Rows(count, (block + np.arange(1, 3, dtype=np.int32) * plan.blocks).astype(np.uint32))
    sample = Rows(count, seed + (age + block).astype(np.uint32) * np.uint32(0x9E3779B9))

    now = plan.for_epoch(control, age, memory.scaling.is_table, memory.scaling.is_balanced)
    now, learns = control.select(kind == EXAMINE, plan.at_one_point(), now), kind >= BLOCK_STEP
    learned, scaling, passes = control.when(
        learns,
        lambda: learning.learn(model, plan, now, start, memory.scaling, age == 0, sample),
        (metric.diagonal(control, move, 0 * move, plan.ranks[-1]), memory.scaling, np.float32(0)),
    )
    # A Hessian that is formed anew says more than moves that were made far away or on rounding.
    is_better = (learned.rank == model.num_params) & ((age < 2) | (now.sample == model.num_rows))
    secants = memory.secants.forgotten(control, learns & ((age == 0) | is_better | (stalls > 0)))

    most_steps = control.select(kind == DESCEND, now.steps, (kind != EXAMINE).astype(np.int32))
    stepper = _Stepper(model, plan, goal, order, learned, rows if plan.blocks else None, most_steps)
    result, grad_norm = blank(start)._replace(passes=passes), norm(control, start.grad)
    first = _Progress(result, secants, grad_norm, np.int32(0), kind == NOTHING)
    end = control.loop(lambda s: ~s.is_done, stepper.step, first)
    return end.result, Memory(end.secants, scaling)


@dataclasses.dataclass
class _Stepper:
    """Takes the steps of one order, on `rows`, in the metric that it has `learned`."""

    model: LocalModel
    plan: Plan
    goal: stop.Goal
    order: Order
    learned: Metric
    rows: Rows | None
    most_steps: Array

    def step(self, s: _Progress) -> _Progress:
        model, goal, kind, old = self.model, self.goal, self.order.kind, s.result
        control, number, point = model.control, model.dtype.type, s.result.point
        rounding = stop.rounding_at(model, point, self.learned.diagonal)
        examines = (self._is_met(s) | (kind == EXAMINE)) & goal.tests_answer
        direction, examination, products = self._propose(s, rounding, examines)

        is_wanted = (old.steps < self.most_steps) & ~examination.is_small
        is_first = examines & (s.examinations == 0)
        slope_rounding = stop.slope_rounding(model, rounding, direction)
        found = search(
            control,
            lambda w: model.evaluate(w, self.rows),
            point,
            direction,
            steepest=control.select(is_first, number(_STEEPEST_AT_FIRST), number(_STEEPEST)),
            value_rounding=rounding.value,
            slope_rounding=slope_rounding,
            only_looks=kind == LOOK,
            is_wanted=is_wanted,
        )

        new, grad_norm = found.point, norm(control, found.point.grad)
        move, change = new.params - point.params, new.grad - point.grad
        least = control.select(kind == DESCEND, found.length * slope_rounding, number(np.inf))
        secants = s.secants.with_pair(control, move, change, least)
        # With all of `tol`, a slow run would seem to be at the floor just before it converged.
        beyond, is_lenient = goal.tol / 2, self.order.stalls >= _LENIENT_STALLS
        is_at_floor = control.when(
            (kind > BLOCK_STEP) & (grad_norm > s.grad_norm / 2),
            lambda: stop.is_rounding_error(model, new.grad, rounding, beyond, is_lenient),
            np.False_,
        )
        share = 1 if self.rows is None else self.rows.count.astype(np.float32) / model.num_rows
        passes = old.passes + share * (found.trials + products).astype(np.float32)
        steps = old.steps + is_wanted
        result = Result(new, found.length, steps, passes, found.status, is_at_floor, examination)
        s = _Progress(result, secants, grad_norm, s.examinations + examines, np.False_)

        goes_on = control.select(
            self._is_met(s),
            (s.examinations < _MOST_EXAMINATIONS) & goal.tests_answer,
            (steps < self.most_steps) & (found.length > 0),
        )
        return s._replace(is_done=~(goes_on & is_wanted & (found.status == Status.RUNNING)))

    def _is_met(self, s: _Progress) -> Array:
        """Whether the gradient of all rows is as small as is asked, or as it can get."""
        is_small = (s.grad_norm <= self.goal.tol) | s.result.is_at_floor
        return is_small & (self.order.kind > BLOCK_STEP)

    def _propose(
        self, s: _Progress, rounding: stop.Rounding, examines: Array
    ) -> tuple[Array, stop.Examination, Array]:
        """The direction, the latest examination, and the Hessian products that they took."""
        model, goal, kind, point = self.model, self.goal, self.order.kind, s.result.point
        control, solve = model.control, self._corrected_metric(s.secants)
        direction = control.when(kind >= BLOCK_STEP, lambda: solve(-point.grad), self.order.move)

        def by_newton() -> tuple[Array, stop.Examination, Array]:
            newton, found = self._newton(point, solve, direction, rounding, examines), without[1]
            if goal.tests_answer:
                new = stop.examine(model, goal, point, rounding, newton)
                found = control.select(examines, new, found)
            # Along a direction that f does not see, the step may be long, and is then all noise.
            error = stop.slope_rounding(model, rounding, newton.step)
            is_sound = -control.dot(point.grad, newton.step) > error
            return control.select(is_sound, newton.step, direction), found, newton.products

        without = direction, s.result.examination, np.int32(0)
        if self.rows is None and not goal.tests_answer:
            return without
        return control.when(examines | (kind == BLOCK_STEP), by_newton, without)

    def _corrected_metric(self, secants: Secants) -> Callable[[Array], Array]:
        """Applies the inverse. A metric that is not full takes its size from the last move."""
        control, learned, one = self.model.control, self.learned, self.model.dtype.type(1)
        solve = functools.partial(learned.solve, control)
        stretch = one
        if not self.plan.is_always_full:
            is_rough = (self.order.kind >= BLOCK_STEP) & (learned.rank < self.model.num_params)
            stretch = control.when(is_rough, lambda: secants.stretch(control, solve), one)
        return functools.partial(secants.solve, control, lambda v: stretch * solve(v))

    def _newton(
        self,
        point: Point,
        solve: Callable[[Array], Array],
        guess: Array,
        rounding: stop.Rounding,
        examines: Array,
    ) -> NewtonStep:
        model, control, number = self.model, self.model.control, self.model.dtype.type
        # SAN's ρ weighs the noise of a block, which grows with the parameters, against short steps.
        rho = number((model.num_params / self.plan.block_rows) ** 0.5)
        damping, rtol, most_products = control.select(
            self.order.kind == BLOCK_STEP,
            (rho, number(_BLOCK_RTOL), np.int32(_BLOCK_PRODUCTS)),
            (number(_least_damping(model.eps)), number(_RTOL), np.int32(_MOST_PRODUCTS) * examines),
        )
        return newton_step(
            control,
            lambda v: model.multiply(point.params, v, self.rows),
            solve,
            -point.grad,
            guess,
            damping=damping,
            rtol=rtol,
            most_products=most_products,
            is_checked=examines,
            measured=point.params if stop.is_coarse(model) else None,
            rounding=functools.partial(stop.slope_rounding, model, rounding),
        )
