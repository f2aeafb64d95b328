"""The engine, set up for one problem, and the way between its state and that of `adaptive_san`."""

from typing import Protocol

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.accuracy import Goal
from jaxsan._engine.epoch import Outcome, Turn, epoch
from jaxsan._engine.inverse import Inverse
from jaxsan._engine.model import Point
from jaxsan._engine.plan import plan
from jaxsan._engine.state import Proposal, State
from jaxsan._jax import placement
from jaxsan._jax.control import TRUE, Array, Control, integer
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._solvers.adaptive import state as states
from jaxsan._solvers.adaptive.state import AdaptiveState


class Options(Protocol):
    @property
    def metric(self) -> str: ...
    @property
    def linear_solver(self) -> str: ...


def unmeasured(control: Control, problem: Problem, params: PyTree, seed: Array) -> AdaptiveState:
    rows = problem.num_examples * (problem.part_shapes().has_margins and not problem.is_streamed)
    return states.unmeasured(control, params, seed, rows, problem.is_smooth)


class Engine:
    """On a sharded problem, each call runs another engine on every device's part."""

    def __init__(
        self, control: Control, options: Options, problem: Problem, layout: Layout
    ) -> None:
        self.control, self.layout = control, layout
        self._options, self._problem = options, problem
        if not problem.is_sharded:
            self._exact_model = local_model(control, problem, layout)
            self._model = self._exact_model.quick_to_compile()
            self._plan = plan(self._model, options.metric, options.linear_solver)
            self._model.prepare(needs_many=self._plan.is_always_full)

    def _of_part(self, part: Problem) -> "Engine":
        return Engine(self.control, self._options, part, self.layout)

    def prepared(self, state: AdaptiveState) -> AdaptiveState:
        """With an inverse if the plan has one, and otherwise with none, since it is large."""
        idle = self._idle_inverse()
        return state.with_inverse(idle and (state.memory.inverse or idle))

    def _idle_inverse(self) -> Inverse | None:
        if self._problem.is_sharded:
            return self._problem.on_devices(lambda part: self._of_part(part)._idle_inverse())
        if not self._plan.has_inverse:
            return None
        return Inverse.idle(self.control, self.layout.size, self.layout.dtype)

    def measure(self, params: PyTree) -> Point:
        """f and ∇f at the start of a run."""
        if self._problem.is_sharded:
            return self._problem.on_devices(lambda part, w: self._of_part(part).measure(w), params)
        start = self._model.entered(self.layout.flat(self.control.xp, params))
        return self._model.evaluate(start, None)

    def epoch(self, goal: Goal, seed: Array, state: State, turn: Turn) -> tuple[State, Outcome]:
        """On the host it overwrites the state's secants."""
        if self._problem.is_sharded:
            return self._problem.on_devices(
                lambda part, *given: self._of_part(part).epoch(*given), goal, seed, state, turn
            )
        # A run that makes no progress may lack only the digits of the exact second derivatives.
        model = self._exact_model if self.control.surely(state.record.is_slow) else self._model
        return epoch(model, self._plan, goal, seed, state, turn)

    def flat_state(self, state: AdaptiveState, newton_step: Array) -> State:
        control, layout, steps = self.control, self.layout, state.row_steps
        point = state.anchor._replace(params=layout.flat(control.xp, state.anchor.params))
        proposal = None
        if not control.surely(state.position == 0):
            proposal = Proposal(layout.flat(control.xp, steps.proposal()), steps.has_failed)
        return State(point, proposal, newton_step, steps.damping, state.memory, state.record)

    def updated(
        self, old: AdaptiveState, new: State, has_stepped: Array, failure: Array
    ) -> AdaptiveState:
        """`old`, after the epochs that have made `new` of its `flat_state`."""
        control, params = self.control, self.layout.tree(new.point.params)
        steps, position = old.row_steps._replace(damping=new.damping), old.position
        if new.proposal is not None:
            none = states.no_steps(control, params, new.damping, steps.drift is not None)
            steps, position = control.select(has_stepped, (none, integer(0)), (steps, position))
        return old._replace(
            anchor=new.point._replace(params=params),
            row_steps=steps,
            position=position,
            memory=new.memory,
            record=new.record,
            status=control.select(old.status == Status.RUNNING, failure, old.status),
        )

    def first_state(self, params: PyTree, seed: Array) -> AdaptiveState:
        state, point = unmeasured(self.control, self._problem, params, seed), self.measure(params)
        anchor = point._replace(params=self.layout.tree(point.params))
        return self.prepared(state._replace(anchor=anchor))

    def one_epoch(self, state: AdaptiveState, is_active: Array) -> AdaptiveState:
        """It takes all its steps, and tests nothing."""
        start = self.flat_state(state, self.control.xp.zeros_like(state.anchor.grad))
        turn = Turn(is_active & start.point.is_finite(self.control), TRUE, epochs_left=integer(1))
        end, outcome = self.epoch(Goal(self.layout.dtype.type(0), None), state.seed, start, turn)
        end = self.control.select(turn.is_active, end, start)
        return self.updated(state, end, is_active, outcome.failure)


def to_host(state: AdaptiveState) -> AdaptiveState:
    """A copy, which the engine may write to. Its scalars are NumPy's, which are quicker."""
    return jax.tree.map(lambda x: np.array(x)[()], state)


def from_host(state: AdaptiveState, problem: Problem) -> AdaptiveState:
    """Only the parameters become JAX's arrays. Moving the rest would slow a small fit."""
    state = jax.tree.map(np.asarray, state)
    params = jax.device_put(state.anchor.params, placement.home(problem))
    return state._replace(anchor=state.anchor._replace(params=params))
