"""The engine's epoch on a state of `adaptive_san`, in Python or in a trace."""

from typing import Protocol

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine import epoch, stop
from jaxsan._engine.model import Point
from jaxsan._engine.plan import plan
from jaxsan._jax import placement
from jaxsan._jax.control import Array, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._solvers import damping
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
    """The engine, set up for one problem. A sharded one runs it on each device's part."""

    def __init__(
        self, control: Control, options: Options, problem: Problem, params: PyTree
    ) -> None:
        self.control, self.layout = control, Layout.of(params)
        self._options, self._problem = options, problem
        if not problem.is_sharded:
            self.model = local_model(control, problem, self.layout)
            self.plan = plan(self.model, options.metric, options.linear_solver)
            self.model.prepare(needs_many=self.plan.is_always_full)

    def _of_part(self, part: Problem, params: PyTree) -> "Engine":
        return Engine(self.control, self._options, part, params)

    def first_state(self, params: PyTree, seed: Array) -> AdaptiveState:
        state = unmeasured(self.control, self._problem, params, seed)
        point = self._evaluate(params)
        return state._replace(anchor=point._replace(params=self.layout.tree(point.params)))

    def _evaluate(self, params: PyTree) -> Point:
        if self._problem.is_sharded:
            return self._problem.on_devices(lambda x, w: self._of_part(x, w)._evaluate(w), params)
        start = self.model.entered(self.layout.flat(self.control.xp, params))
        return self.model.evaluate(start, None)

    def epoch(
        self,
        state: AdaptiveState,
        is_active: Array,
        goal: stop.Goal | None = None,
        is_measured: Array = np.True_,
        epochs_left: Array = 2,
    ) -> tuple[AdaptiveState, epoch.Outcome]:
        """One epoch, which searches along the row steps' proposal first.

        Without a `goal` it takes all its steps. On the host it overwrites the state's secants.
        """
        if self._problem.is_sharded:
            return self._problem.on_devices(
                lambda part, state, *rest: self._of_part(part, state.anchor.params).epoch(
                    state, *rest
                ),
                *(state, is_active, goal, is_measured, epochs_left),
            )
        model, layout, control, steps = self.model, self.layout, self.control, state.row_steps
        xp, is_linear, was_stepped = control.xp, model.columns is not None, state.position > 0
        anchor = state.anchor._replace(params=layout.flat(xp, state.anchor.params))

        def proposed() -> tuple[Array, Array]:
            proposal = layout.flat(xp, steps.proposal())
            return proposal, xp.any(proposal != 0)

        proposal = control.when(was_stepped, proposed, (anchor.params, np.False_))
        request = epoch.Request(
            anchor, is_measured, *proposal, steps.damping, epochs_left, is_active
        )
        goal = stop.Goal(model.dtype.type(0), None) if goal is None else goal
        end, memory = epoch.epoch(
            model, self.plan, goal, state.seed, request, state.record, state.memory
        )
        new_damping = control.when(
            end.kept >= 0,
            lambda: damping.adapted(xp, steps.damping, end.kept, steps.has_failed).astype(
                model.dtype
            ),
            steps.damping,
        )
        params = layout.tree(end.end.params)
        steps = control.when(
            was_stepped & end.has_stepped,
            lambda: states.no_steps(control, params, new_damping, is_linear),
            steps._replace(damping=new_damping),
        )
        state = state._replace(
            anchor=end.end._replace(params=params),
            row_steps=steps,
            position=control.select(end.has_stepped, np.int32(0), state.position),
            memory=memory,
            record=end.record,
            status=control.select(state.status == Status.RUNNING, end.failure, state.status),
        )
        return state, end


def to_host(state: AdaptiveState) -> AdaptiveState:
    """A copy, which the engine may write to. Its scalars are NumPy's, which are quicker."""
    return jax.tree.map(lambda x: np.array(x)[()], state)


def from_host(state: AdaptiveState, problem: Problem) -> AdaptiveState:
    """Only the parameters become JAX's arrays. Moving the rest would slow a small fit."""
    state = jax.tree.map(np.asarray, state)
    params = jax.device_put(state.anchor.params, placement.home(problem))
    return state._replace(anchor=state.anchor._replace(params=params))
