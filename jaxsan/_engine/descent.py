"""A descent: learn a metric, and then take steps in it. An epoch is a few orders for this.

Each step proposes a direction, and searches along it. The direction is the quasi-Newton one of the
metric and the secants, which costs no pass, unless the plan asks for SAN's steps or Newton's. With
kinks it is the proximal Newton step. Once the gradient is small, the stop examines Newton's step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine import faces, metric, stop
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import (
    MOST_PRODUCTS,
    MOST_PRODUCTS_TO_JUDGE,
    NewtonStep,
    least_damping,
    newton_step,
)
from jaxsan._engine.plan import STEEPEST, STEEPEST_FOR_NEWTON, EpochPlan, Plan, secants_for
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.search import search
from jaxsan._engine.secants import Secants
from jaxsan._engine.symmetry import SOUND
from jaxsan._jax.control import Array, Control, norm
from jaxsan._stored import stored

# The work that an order asks for.
NOTHING, LOOK, SEARCH, ROW_STEPS, BLOCK_STEP, EXAMINE, DESCEND = map(np.int32, range(7))

_RTOL, _STEP_RTOL = 1e-3, 0.05  # Of Newton's system: for the stop, and for a step on the way.
_BLOCK_PRODUCTS, _BLOCK_RTOL = 10, 0.3  # A block is noisy, so its system is solved roughly.
_BESIDE_LAPS = 3  # Passes for their metric, the rows' leverages, and their proposal's length.
_MOST_EXAMINATIONS = 3  # In one epoch. More could run too far to tell that there is no minimum.
_LENIENT_STALLS = 3  # Epochs without progress, after which more of a gradient may be rounding.
_MOST_ROUNDING, _TRUSTED_SHARE = 0.01, 0.25  # Of the terms of f, and of ‖w‖.
_SLOW = 24  # Epochs. The proximal Newton method seldom needs so many.
_RUNNING = np.int32(Status.RUNNING)


@stored
class Memory(NamedTuple):
    """What a run has learned of the curvature."""

    secants: Secants
    scaling: Scaling


class Order(NamedTuple):
    """One piece of work.

    Attributes:
        kind: `LOOK` evaluates f at `start` plus `move`, and `SEARCH` searches along `move`.
            `ROW_STEPS` makes SAN's, and searches along their proposal. The last three learn a
            metric first. `EXAMINE` then takes no step.
        start: Where to begin, as evaluated on these rows.
        move: See `kind`.
        block: Which block of rows, or −1 for all rows.
        age: The epochs that the run has made. At 0, the memory is not used.
        stalls: The epochs since the run last made progress.
        damping: Of SAN's row steps.
    """

    kind: Array
    start: Point
    move: Array
    block: Array
    age: Array
    stalls: Array
    damping: Array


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
        health: That of its metric.
    """

    point: Point
    length: Array
    steps: Array
    passes: Array
    status: Array
    is_at_floor: Array
    examination: stop.Examination
    health: Array


class _Progress(NamedTuple):
    result: Result
    secants: Secants
    examinations: Array
    is_gaining: Array  # Whether the last step halved the gradient.
    is_done: Array


def empty_memory(control: Control, num_params: int, dtype: np.dtype, is_linear: bool) -> Memory:
    """A linear model knows its scales, and has no need to remember them."""
    xp, count = control.xp, secants_for(num_params, is_linear)
    moves, changes, inverse = (xp.zeros((count, k), dtype) for k in (num_params, num_params, count))
    scaling = Scaling(xp.ones(() if is_linear else num_params, dtype), np.False_, np.False_)
    return Memory(Secants(moves, changes, inverse, np.int32(0)), scaling)


def blank(control: Control, point: Point) -> Result:
    """The result of doing nothing at `point`."""
    counts = point.params.dtype.type(0), np.int32(0), np.float32(0), _RUNNING
    return Result(point, *counts, np.False_, stop.unexamined(control, point.params), SOUND)


def descend(
    model: LocalModel, plan: Plan, goal: stop.Goal, seed: Array, order: Order, memory: Memory
) -> tuple[Result, Memory]:
    control, (kind, start, _, block, age, stalls, _) = model.control, order
    if control.surely(kind == NOTHING):
        return blank(control, start), memory
    if control.surely((kind == LOOK) & (block < 0)):  # What follows comes to the same, slowly.
        point = model.evaluate(start.params + order.move, None)
        return blank(control, point)._replace(passes=np.float32(1)), memory

    # The blocks do not depend on the key, so that the members of a batch can share their rows.
    count, rows = (
        control.select(block < 0, np.int32(model.num_rows), np.int32(plan.block_rows)),
        None,
    )
    if plan.blocks:
        rows = Rows(
            count, (block + np.arange(1, 3, dtype=np.int32) * plan.blocks).astype(np.uint32)
        )
    sample = Rows(count, seed + (age + block).astype(np.uint32) * np.uint32(0x9E3779B9))

    now = plan.for_epoch(control, age, stalls, *memory.scaling[1:3])
    now = control.select(kind == EXAMINE, plan.at_one_point(), now)
    learns, nothing = (kind >= BLOCK_STEP) & now.learns, control.xp.zeros_like(start.params)
    unlearned = metric.diagonal(control, nothing, nothing, plan.room)
    learned, scaling, passes = control.when(
        learns,
        lambda: model.learn(plan, now, start, memory.scaling, age == 0, sample),
        (
            unlearned._replace(hessian=unlearned.vectors) if plan.keeps_hessian else unlearned,
            memory.scaling,
            np.float32(0),
        ),
    )
    # Moves that were made on rounding error say nothing.
    secants = memory.secants.forgotten(control, learns & (now.forgets | (stalls > 0) | (age == 0)))

    now = now._replace(steps=control.select(kind >= EXAMINE, now.steps, np.int32(1)))
    stepper = _Stepper(model, plan, now, goal, order, learned, rows, sample, scaling)
    result = blank(control, start)._replace(passes=passes, health=learned.health)
    first = _Progress(result, secants, np.int32(0), np.True_, kind == NOTHING)
    end = control.loop(lambda s: ~s.is_done, stepper.step, first)
    return end.result, Memory(end.secants, scaling)


class _Proposal(NamedTuple):
    direction: Array
    is_found: Array
    examination: stop.Examination
    passes: Array


@dataclasses.dataclass
class _Stepper:
    """Takes the steps of one order, on `rows`, in the metric that it has `learned`."""

    model: LocalModel
    plan: Plan
    now: EpochPlan
    goal: stop.Goal
    order: Order
    learned: Metric
    rows: Rows | None
    sample: Rows
    scaling: Scaling

    def step(self, s: _Progress) -> _Progress:
        model, kind, old = self.model, self.order.kind, s.result
        control, number, point = model.control, model.dtype.type, old.point
        rounding = stop.rounding_at(model, point, self.learned.roots)

        # The stop looks first. Where it is not content, a step follows, even beyond the plan's.
        is_met = (self._is_met(old) | (kind == EXAMINE)) & self.goal.tests_answer
        is_close, is_near = control.when(is_met, lambda: model.bound(point), (np.False_, np.False_))
        waits = is_near & (kind == DESCEND) & (self.order.stalls == 0) & s.is_gaining
        examines = is_met & ~is_close & ~waits
        is_wanted = (old.steps < self.now.steps) | ((kind == DESCEND) & examines)
        is_wanted |= waits & (self.now.steps > 0)
        newton = self._by_newton(s, rounding, examines, is_wanted & ~is_close)
        examination = newton.examination._replace(is_small=newton.examination.is_small | is_close)
        is_wanted &= ~examination.is_small & ~examination.has_no_minimum

        if control.surely(~is_wanted):
            result = old._replace(passes=old.passes + newton.passes, examination=examination)
            return s._replace(result=result, is_done=np.True_)

        given = control.select(newton.is_found, newton.direction, self.order.move)
        is_left = is_wanted & (kind >= ROW_STEPS) & ~newton.is_found
        direction, passes, stretch = control.when(
            is_left, lambda: self._propose(s), (given, np.float32(0), number(1))
        )
        is_exact = (examines & (s.examinations == 0)) | (self._is_fresh & (old.steps == 0))
        slope_rounding = stop.slope_rounding(model, rounding, direction)
        value_rounding, longest = self._trust(point, direction, rounding)
        found = search(
            control,
            lambda w: model.evaluate(w, self.rows),
            point,
            direction,
            steepest=control.select(is_exact, number(STEEPEST_FOR_NEWTON), number(STEEPEST)),
            value_rounding=value_rounding,
            longest_on_trust=longest,
            slope_rounding=slope_rounding,
            only_looks=kind == LOOK,
            is_wanted=is_wanted,
        )

        new, secants = found.point, s.secants
        is_own = (kind == DESCEND) & (self.now.products == 0) & is_wanted
        if (model.kinks is None or model.columns is None) and not control.surely(~is_own):
            least = control.select(is_own, found.length * slope_rounding, number(np.inf))
            move, change = new.params - point.params, new.smooth - point.smooth
            if model.kinks is not None and not self.plan.keeps_hessian:  # Only the face counts.
                change = control.xp.where((move == 0) & (new.grad == 0), 0, change)
            secants = secants.with_pair(control, move, change, least)
        # With all of `tol`, a slow run would seem to be at the floor just before it converged.
        beyond, is_lenient = self.goal.tol / 2, self.order.stalls >= _LENIENT_STALLS
        is_gaining = ~(new.grad_norm > point.grad_norm / 2)
        is_at_floor = control.when(
            (kind > BLOCK_STEP) & self.now.learns & (is_lenient | ~is_gaining),
            lambda: stop.is_rounding_error(model, new.grad, rounding, beyond, is_lenient),
            np.False_,
        )
        if model.columns is not None:  # It has no hidden kinks, so only rounding can bar the way.
            is_at_floor |= is_lenient & is_wanted & (kind == DESCEND) & (found.length == 0)
        share = 1 if self.rows is None else self.rows.count.astype(np.float32) / model.num_rows
        passes = old.passes + share * (found.trials.astype(np.float32) + newton.passes + passes)
        length, steps = stretch * found.length, old.steps + is_wanted
        result = Result(
            new, length, steps, passes, found.status, is_at_floor, examination, old.health
        )

        examinations = s.examinations + is_met
        goes_on = control.select(
            self._is_met(result),
            (examinations < _MOST_EXAMINATIONS) & self.goal.tests_answer,
            (steps < self.now.steps) & (found.length > 0),
        )
        is_done = ~(goes_on & is_wanted & (found.status == _RUNNING))
        return _Progress(result, secants, examinations, is_gaining & ~is_at_floor, is_done)

    def _trust(
        self, point: Point, direction: Array, rounding: stop.Rounding
    ) -> tuple[Array, Array]:
        """By how much f may seem to rise on the word of its slopes, and up to what length.

        A curved model has plateaus. Long steps on one would lead to where f is all rounding error.
        """
        control, xp = self.model.control, self.model.control.xp
        if not self.model.form.is_curved:
            return rounding.value, None
        most = xp.minimum(rounding.value, _MOST_ROUNDING * point.size)
        risen = xp.maximum(point.value - self.order.start.value, 0)
        longest = _TRUSTED_SHARE * norm(control, point.params) / norm(control, direction)
        return xp.maximum(most - risen, 0), longest

    @property
    def _is_fresh(self) -> Array:
        """Whether the first step of this order is Newton's, or nearly."""
        return (self.order.kind == DESCEND) & (self.model.columns is not None)

    def _is_met(self, result: Result) -> Array:
        """Whether the gradient of all rows is as small as is asked, or as it can get."""
        is_small = (result.point.grad_norm <= self.goal.tol) | result.is_at_floor
        return is_small & (self.order.kind > BLOCK_STEP)

    def _propose(self, s: _Progress) -> tuple[Array, ...]:
        """A direction that is not Newton's, its passes, and its multiple of SAN's proposal."""
        model, control, order, point = self.model, self.model.control, self.order, s.result.point
        one = model.dtype.type(1)
        if model.kinks is not None:
            is_slow = (order.age >= _SLOW) | (order.stalls > 0)
            is_thorough = is_slow if model.columns else s.result.steps == 0
            given = self.plan, point, self.learned, s.secants, is_thorough
            target, passes = model.proximal_step(*given)
            move = faces.move_to(control, model.kinks, point.params, target)
            return model.seen(move), passes, one

        def by_metric() -> tuple[Array, ...]:
            return self._solver(self.learned, s.secants)(-point.grad), np.float32(0), one

        def by_rows() -> tuple[Array, ...]:
            move, length = model.row_steps(self.plan, point, order.damping, self.sample.seed)
            return length * move, np.float32(self.plan.laps + _BESIDE_LAPS), length

        if not self.plan.laps:
            direction, *rest = by_metric()
        else:
            found = control.when(
                order.kind > ROW_STEPS, by_metric, (order.move, np.float32(0), one)
            )
            direction, *rest = control.when(order.kind == ROW_STEPS, by_rows, found)
        return model.balanced(point, direction), *rest

    def _solver(self, learned: Metric, secants: Secants) -> Callable[[Array], Array]:
        """Applies the inverse of the metric, as the secants correct it."""
        model, control, stretch = self.model, self.model.control, self.model.dtype.type(1)

        def solve(v: Array) -> Array:
            return model.confined(learned.solve(control, model.confined(v)))

        if self.now.is_rough is not np.False_:
            stretch = control.when(
                self.now.is_rough, lambda: secants.stretch(control, solve), stretch
            )
        return functools.partial(secants.solve, control, lambda v: stretch * solve(v))

    def _by_newton(
        self, s: _Progress, rounding: stop.Rounding, examines: Array, is_wanted: Array
    ) -> _Proposal:
        """Newton's step or SAN's on a block, if one is due, and the latest examination."""
        model, plan, control, point = self.model, self.plan, self.model.control, s.result.point
        without = _Proposal(self.order.move, np.False_, s.result.examination, np.float32(0))
        if not (plan.blocks or plan.has_newton_steps or self.goal.tests_answer):
            return without

        def propose() -> _Proposal:
            learned, secants, own, passes = self.learned, s.secants, rounding, np.float32(0)
            if model.columns is not None:
                # Its exact metric is cheap, and leaves no direction for the step to miss.
                learn = functools.partial(model.learn, plan, plan.at_one_point(), point)
                is_stale = examines & (self.order.kind != EXAMINE) & self.goal.tests_answer
                kept = learned, self.scaling, passes
                learned, _, passes = control.when(
                    is_stale, lambda: learn(self.scaling, np.False_, self.sample), kept
                )
                secants = secants.forgotten(control, np.True_)
                own = stop.rounding_at(model, point, learned.roots)
            elif model.kinks is not None:
                learned, secants = (
                    model.on_face(learned, point),
                    secants.forgotten(control, np.True_),
                )
            solve, found = self._solver(learned, secants), without.examination
            newton = self._newton(point, solve, own, examines)
            if self.goal.tests_answer:
                examine = functools.partial(model.examine, self.goal, point, own, newton, learned)
                found = control.when(examines, examine, found)
            # Along a direction that f does not see, the step may be long, and is then all noise.
            error = stop.slope_rounding(model, own, newton.step)
            is_sound = (-control.dot(point.grad, newton.step) > error) & (model.kinks is None)
            step = model.balanced(point, newton.step)
            return _Proposal(step, is_sound, found, passes + newton.products.astype(np.float32))

        is_planned = is_wanted & (self.order.kind == DESCEND) & (self.now.products > 0)
        return control.when(
            examines | is_planned | (self.order.kind == BLOCK_STEP), propose, without
        )

    def _newton(
        self,
        point: Point,
        solve: Callable[[Array], Array],
        rounding: stop.Rounding,
        examines: Array,
    ) -> NewtonStep:
        model, control, number = self.model, self.model.control, self.model.dtype.type
        least = number(least_damping(model.eps))
        # An exact metric leaves only the directions that its ridge hides, and those are sought too.
        finest = np.sqrt(least) if model.columns else number(_RTOL)
        # SAN's ρ weighs the noise of a block, which grows with the parameters, against short steps.
        rho = number((model.num_params / self.plan.block_rows) ** 0.5)
        on_block = rho, number(_BLOCK_RTOL), np.int32(_BLOCK_PRODUCTS)
        on_the_way = least, number(_STEP_RTOL), self.now.products
        to_judge = least, finest, MOST_PRODUCTS_TO_JUDGE if model.columns else MOST_PRODUCTS
        if model.columns and self.plan.ranks[0] < model.columns.width and model.kinks is None:
            # A rough metric is as stiff along collinear columns as along any, so ρ would hide them.
            # With kinks ρ must stay: there f may have a slope along columns that are collinear.
            to_judge = least * number(metric.ridge(model.dtype)), *to_judge[1:]
        options = control.select(examines, to_judge, on_the_way)
        damping, rtol, most_products = control.select(
            self.order.kind == BLOCK_STEP, on_block, options
        )
        kinks = model.kinks
        bend = None if kinks is None else kinks.bend(point.params, point.grad, rounding.roots)
        return newton_step(
            control,
            faces.with_bend(model.hessian_at(point.params, self.rows), bend),
            solve,
            -point.grad,
            damping=damping,
            rtol=rtol,
            most_products=most_products,
            is_checked=examines,
            measured=point.params if stop.is_coarse(model) else None,
            rounding=None
            if model.columns
            else functools.partial(stop.slope_rounding, model, rounding),
        )
