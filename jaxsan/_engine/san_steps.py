"""SAN's steps, on single rows or on blocks of them, and the safeguard on where they end.

They are cheap and noisy. So together they only propose a move, and a line search on all rows keeps
as much of it as lowers f. The damping of later steps adapts to how much that was.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine import damping, directions
from jaxsan._engine.line_search import line_search
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import Rows
from jaxsan._engine.rounding import rounding_at
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.state import Agenda, State
from jaxsan._jax.control import FALSE, TRUE, Array, integer, single

_BLOCK_PRODUCTS, _BLOCK_RTOL = 10, 0.3  # A block is noisy, so its system is solved roughly.
_PASSES_BESIDE_ROW_STEPS = 3  # For their metric, the rows' leverages, and their proposal's length.


class Stepped(NamedTuple):
    """The state after SAN's steps, whether there were any, and the passes that they cost."""

    state: State
    has_stepped: Array
    passes: Array


def san_steps(model: LocalModel, agenda: Agenda, state: State) -> Stepped:
    """Those that `update` has made, and then the plan's own, while ‖∇f‖ is above the target."""
    control, plan, s = model.control, agenda.plan, Stepped(state, FALSE, single(0))

    def is_due(s: Stepped) -> Array:
        return agenda.may_step & ~agenda.has_newton_step & (s.state.point.grad_norm > agenda.target)

    if (given := state.proposal) is not None:
        s = control.when(
            is_due(s) & control.xp.any(given.move != 0),
            lambda: _safeguarded(model, s, given.move, has_failed=given.has_failed),
            s,
        )
        spent = given._replace(move=control.xp.zeros_like(given.move))
        s = s._replace(state=s.state._replace(proposal=spent))
    if plan.blocks:
        is_first = (state.record.age == 0) & ~s.has_stepped
        s = control.when(is_due(s) & is_first, lambda: _on_blocks(model, agenda, s), s)
    if plan.row_passes:
        is_planned = agenda.stage.takes_row_steps
        s = control.when(is_due(s) & is_planned, lambda: _on_rows(model, agenda, s), s)
    return s


def _safeguarded(
    model: LocalModel,
    s: Stepped,
    move: Array,
    first_length: Array | float = 1.0,
    has_failed: Array = FALSE,
) -> Stepped:
    """Searches along the move that SAN's steps propose, from a multiple of it."""
    point, xp = s.state.point, model.control.xp
    rounding = rounding_at(model, point, xp.zeros_like(move))  # There is no metric yet.
    found = line_search(model, point, model.with_best_shift(point, first_length * move), rounding)
    adapted = damping.adapted(xp, s.state.damping, first_length * found.length, has_failed)
    state = s.state._replace(point=found.point, damping=adapted.astype(model.dtype))
    return Stepped(state, TRUE, s.passes + found.trials.astype(np.float32))


def _on_rows(model: LocalModel, agenda: Agenda, s: Stepped) -> Stepped:
    move, length = model.row_steps(agenda.plan, s.state.point, s.state.damping, agenda.seed)
    s = s._replace(passes=s.passes + (agenda.plan.row_passes + _PASSES_BESIDE_ROW_STEPS))
    return _safeguarded(model, s, move, length)


class _Walk(NamedTuple):
    blocks: Array
    params: Array
    scaling: Scaling
    passes: Array


def _on_blocks(model: LocalModel, agenda: Agenda, s: Stepped) -> Stepped:
    """For each block B, w += d where (ρM + ∇²f_B(w)) d = −∇f_B(w). That is SAN's with α = 0."""
    plan, stage, seed = agenda.plan, agenda.stage, agenda.seed
    # ρ weighs the noise of a block, which grows with the parameters, against short steps.
    rho, share = (model.num_params / plan.block_rows) ** 0.5, plan.block_rows / model.num_rows
    accuracy = directions.Accuracy(rho, _BLOCK_RTOL, _BLOCK_PRODUCTS)

    def step(walk: _Walk) -> _Walk:
        # The blocks do not depend on the key, so that the members of a batch can share their rows.
        words = (walk.blocks + np.array([1, 2], np.int32) * plan.blocks).astype(np.uint32)
        block = Rows(integer(plan.block_rows), words)
        point = model.evaluate(walk.params, block)
        learned = model.learn(plan, stage, point, walk.scaling, TRUE, seed + words, block)
        rounding = rounding_at(model, point, learned.metric.sqrt_diagonal)
        solve = directions.inverse_metric(model, plan, learned.metric, None)
        direction, products = directions.newton_or_quasi_newton(
            model, point, solve, rounding, accuracy, block
        )
        found = line_search(model, point, direction, rounding, rows=block)
        passes = learned.passes + share * (1 + products + found.trials).astype(np.float32)
        return _Walk(walk.blocks + 1, found.point.params, learned.scaling, walk.passes + passes)

    start, memory = s.state.point.params, s.state.memory
    first = _Walk(integer(0), start, memory.scaling, s.passes)
    end = model.control.loop(lambda walk: walk.blocks < plan.blocks, step, first)
    state = s.state._replace(memory=memory._replace(scaling=end.scaling))
    return _safeguarded(model, Stepped(state, TRUE, end.passes), end.params - start)
