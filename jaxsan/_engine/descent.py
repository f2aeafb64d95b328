"""A descent: learn a metric, and then take steps in it. An epoch is a few orders for this.

Each step proposes a direction, and searches along it. The direction is the quasi-Newton one of the
metric and the secants, which costs no pass. On a block it is SAN's step, and once the gradient is
small it is Newton's, which the stop examines.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine import metric, stop
from jaxsan._engine.control import HOST, Array, Control, norm
from jaxsan._engine.metric import Metric, Scaling
from jaxsan._engine.model import LocalModel, Point, Rows
from jaxsan._engine.newton import NewtonStep, newton_step
from jaxsan._engine.plan import Plan, secants_for
from jaxsan._engine.search import search
from jaxsan._engine.secants import Secants
from jaxsan._status import Status
from jaxsan._stored import stored

# The work that an order asks for.
NOTHING, LOOK, SEARCH, BLOCK_STEP, EXAMINE, DESCEND = map(np.int32, range(6))

# A search ends once the slope is down to this share. After the first step in a new metric, a slope
# that is still a third of the first is the mark of an exponential tail, and of a far minimum.
_STEEPEST, _STEEPEST_AT_FIRST = 0.9, 0.33
_MOST_PRODUCTS, _RTOL = 100, 1e-3
_BLOCK_PRODUCTS, _BLOCK_RTOL = 10, 0.3  # A block is noisy, so its system is solved roughly.
_MOST_EXAMINATIONS = 3  # In one epoch. More could run too far to tell that there is no minimum.
LENIENT_STALLS = 3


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


class _Walker(NamedTuple):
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


def least_damping(eps: float) -> float:
    """The ρ of a Newton step. It keeps the step finite along directions that f does not see."""
    return max(stop.ROUNDING * eps, 1e-12) ** 2 / eps**0.8


def descend(
    model: LocalModel, plan: Plan, goal: stop.Goal, seed: Array, order: Order, memory: Memory
) -> tuple[Result, Memory]:
    control, number = model.control, model.dtype.type
    kind, age, block = order.kind, order.age, order.block
    if control is HOST and kind == NOTHING:
        return blank(order.start), memory
    learns, on_block = kind >= BLOCK_STEP, kind == BLOCK_STEP

    # The blocks do not depend on the key, so that the members of a batch can share their rows.
    count = control.select(block < 0, np.int32(model.num_rows), np.int32(plan.block_rows))
    rows = Rows(count, (block + np.arange(1, 3, dtype=np.int32) * plan.blocks).astype(np.uint32))
    chosen = rows if plan.blocks else None
    share = count.astype(np.float32) / model.num_rows

    lesson = plan.lesson(control, age, *memory.scaling[1:])
    lesson = control.select(kind == EXAMINE, plan.at_one_point(), lesson)
    sample = Rows(count, seed + (age + block).astype(np.uint32) * np.uint32(0x9E3779B9))
    unused = metric.diagonal_metric(model, plan, order.move, 0 * order.move)
    learned, scaling, passes = control.when(
        learns,
        lambda: metric.learn(model, plan, lesson, order.start, memory.scaling, age == 0, sample),
        (unused, memory.scaling, np.float32(0)),
    )
    is_full = learned.rank == model.num_params
    most_steps = control.select(kind == DESCEND, lesson.steps, (kind != EXAMINE).astype(np.int32))

    def is_met(s: _Walker) -> Array:
        return (kind > BLOCK_STEP) & ((s.grad_norm <= goal.tol) | s.result.is_at_floor)

    def step(s: _Walker) -> _Walker:
        point, examination = s.result.point, s.result.examination
        rounding = stop.rounding_at(model, point, learned.diagonal)
        examines = (is_met(s) | (kind == EXAMINE)) & goal.tests_answer
        direction, newton = _propose(model, order, learned, s, rounding, chosen, goal, examines)
        if goal.tests_answer:
            examination = control.when(
                examines, lambda: stop.examine(model, goal, point, rounding, newton), examination
            )
        # Along a direction that f does not see, a Newton step may be long, and is then all noise.
        gain = -control.dot(point.grad, newton.step)
        is_sound = (examines | on_block) & (
            gain > stop.slope_rounding(model, rounding, newton.step)
        )
        direction = control.select(is_sound, newton.step, direction)

        is_first = (s.result.steps == 0) & learns & ~on_block
        is_wanted = (s.result.steps < most_steps) & ~examination.is_small
        found = search(
            control,
            lambda w: model.evaluate(w, chosen),
            point,
            direction,
            steepest=control.select(is_first, number(_STEEPEST_AT_FIRST), number(_STEEPEST)),
            value_rounding=rounding.value,
            slope_rounding=(error := stop.slope_rounding(model, rounding, direction)),
            only_looks=kind == LOOK,
            is_wanted=is_wanted,
        )
        new, grad_norm = found.point, norm(control, found.point.grad)
        least = control.select(kind == DESCEND, found.length * error, number(np.inf))
        secants = s.secants.with_pair(
            control, new.params - point.params, new.grad - point.grad, least
        )
        is_at_floor = control.when(
            learns & (grad_norm > s.grad_norm / 2),
            # With all of `tol`, a slow run would seem to be at the floor just before it converged.
            lambda: stop.is_rounding_error(
                model, new.grad, rounding, goal.tol / 2, order.stalls >= LENIENT_STALLS
            ),
            np.False_,
        )
        steps, cost = (
            s.result.steps + is_wanted,
            (found.trials + newton.products).astype(np.float32),
        )
        outcome = s.result.passes + share * cost, found.status, is_at_floor, examination
        result = Result(new, found.length, steps, *outcome)
        s = _Walker(result, secants, grad_norm, s.examinations + examines, np.False_)

        goes_on = control.select(
            is_met(s),
            (s.examinations < _MOST_EXAMINATIONS) & goal.tests_answer,
            (steps < most_steps) & (found.length > 0),
        )
        return s._replace(is_done=~(goes_on & is_wanted & (found.status == Status.RUNNING)))

    # A Hessian that is formed anew says more than moves that were made elsewhere.
    is_stale = (age == 0) | (learns & is_full & ((age < 2) | (lesson.sample == model.num_rows)))
    secants = memory.secants.forgotten(
        control, (kind != NOTHING) & learns & (is_stale | (order.stalls > 0))
    )
    result = blank(order.start)._replace(passes=passes)
    start = _Walker(result, secants, norm(control, order.start.grad), np.int32(0), kind == NOTHING)
    end = control.loop(lambda s: ~s.is_done, step, start)
    return end.result, Memory(end.secants, scaling)


def _propose(
    model: LocalModel,
    order: Order,
    learned: Metric,
    s: _Walker,
    rounding: stop.Rounding,
    rows: Rows | None,
    goal: stop.Goal,
    examines: Array,
) -> tuple[Array, NewtonStep]:
    """The quasi-Newton direction or the order's own, and the Newton step if one is needed."""
    control, number, point = model.control, model.dtype.type, s.result.point
    learns, on_block = order.kind >= BLOCK_STEP, order.kind == BLOCK_STEP

    def in_metric(v: Array) -> Array:
        return learned.solve(control, v)

    is_full = learned.rank == model.num_params
    stretch = control.when(
        learns & ~is_full, lambda: s.secants.stretch(control, in_metric), number(1)
    )

    def solve(v: Array) -> Array:
        return s.secants.solve(control, lambda u: stretch * in_metric(u), v)

    direction = control.when(learns, lambda: solve(-point.grad), order.move)
    unsolved = NewtonStep(direction, direction, number(0), number(0), np.int32(0))
    if rows is None and not goal.tests_answer:
        return direction, unsolved

    def solved() -> NewtonStep:
        # SAN's ρ weighs the noise of a block, which grows with the parameters, against short steps.
        rho = (model.num_params / rows.count.astype(model.dtype)) ** 0.5 if rows else number(0)
        damping, rtol, most = control.select(
            on_block,
            (rho, number(_BLOCK_RTOL), np.int32(_BLOCK_PRODUCTS)),
            (number(least_damping(model.eps)), number(_RTOL), np.int32(_MOST_PRODUCTS) * examines),
        )
        return newton_step(
            control,
            lambda v: model.multiply(point.params, v, rows),
            solve,
            -point.grad,
            direction,
            damping=damping,
            rtol=rtol,
            most_products=most,
            is_checked=examines,
            rounding=lambda v: stop.slope_rounding(model, rounding, v),
            measured=point.params if stop.is_coarse(model) else None,
        )

    return direction, control.when(examines | on_block, solved, unsolved)
