"""What the driver's two loops have in common: where a run starts, and where it stands."""

from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import lax

from jaxsan._core.status import Status
from jaxsan._engine.accuracy import Goal
from jaxsan._jax.batching import batch_max
from jaxsan._jax.control import TRACED, Array, Control, integer, norm
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.base import State, params_shapes

SolverState = TypeVar("SolverState", bound=State)
Notes = TypeVar("Notes")

_DEFAULT_TOL, _DEFAULT_TOL_IN_FLOAT32 = 1e-6, 1e-5

MOST_EPOCHS = 2**31 - 2  # They are counted in an int32.

Count = Array | int

Report = Callable[[Array, Array, Array], None]
"""Hears the epochs made, the gradient norm, and whether the run goes on."""


class DefaultTol(NamedTuple):
    """Asks for the default test, with another tolerance for the gradient in float64."""

    in_float64: float


class Origin(NamedTuple, Generic[SolverState]):
    """The checked arguments of `solve` that say where a run starts, and when it ends.

    Attributes:
        params: The start. If there is a `state`, they are None.
    """

    key: Array
    params: PyTree
    state: SolverState | None
    tol: Array | float | DefaultTol | None
    max_passes: Array | float | None = None

    def layout(self) -> Layout:
        return Layout.of(self.params if self.state is None else params_shapes(self.state))


class Verdict(NamedTuple):
    """The latest finite measurement, and what follows from it.

    Attributes:
        culprits: If there is no minimum, the flat parameters that this is due to, as a mask.
    """

    params: PyTree
    value: Array
    grad_norm: Array
    status: Array
    culprits: Array


class Run(NamedTuple, Generic[SolverState, Notes]):
    """A run between two epochs.

    Attributes:
        epochs, passes: The work of this call so far.
        history: A row (value, gradient norm) for each epoch.
        notes: Whatever else its loop must remember.
    """

    state: SolverState
    goal: Goal
    verdict: Verdict
    epochs: Array
    passes: Array
    history: Array
    notes: Notes


class Loop(Protocol):
    """Runs one solver on one problem."""

    def start(self, origin: Origin, history_length: int) -> Run: ...

    def advance(
        self, run: Run, max_epochs: Count, pause_at: Count, report: Report | None = None
    ) -> Run:
        """Runs until every member of the batch has ended, or has made over `pause_at` epochs."""


Callback = Callable[[Run], bool]
"""Sees an eager run after each epoch, and says whether to stop it."""


def epoch_by_epoch(run: Run, advance: Callable[[Run, int], Run], callback: Callback) -> Run:
    """Takes an eager run to its end. `advance(run, pause_at)` is as in `Loop`."""
    while np.asarray(run.verdict.status) == Status.RUNNING:
        before = int(run.epochs)
        run = advance(run, before)
        asks_to_stop = int(run.epochs) > before and callback(run)
        if asks_to_stop and np.asarray(run.verdict.status) == Status.RUNNING:
            return run._replace(verdict=run.verdict._replace(status=integer(Status.STOPPED)))
    return run


def goal_of(control: Control, layout: Layout, start: Array, origin: Origin) -> Goal:
    """`start` has the flat parameters."""
    xp, tol = control.xp, origin.tol
    most = None if origin.max_passes is None else xp.asarray(origin.max_passes, np.float32)[()]
    if not (tol is None or isinstance(tol, DefaultTol)):
        return Goal(xp.asarray(tol, layout.dtype)[()], None, most)
    default: Array | float = _DEFAULT_TOL if tol is None else tol.in_float64
    if layout.eps > np.finfo(np.float64).eps:
        default = _DEFAULT_TOL_IN_FLOAT32
    # XLA would work out the norm of a constant start while compiling, which takes seconds.
    size = norm(control, lax.optimization_barrier(start) if control is TRACED else start)
    return Goal(xp.asarray(default, layout.dtype)[()], size, most)


def tol_of(xp: ModuleType, run: Run) -> Array:
    """The tolerance to report. The default one gives way to rounding."""
    is_converged, tol = xp.asarray(run.verdict.status) == Status.CONVERGED, run.goal.tol
    return xp.where(is_converged, xp.maximum(tol, run.verdict.grad_norm), tol)[()]


def tell(
    control: Control, report: Report | None, epochs: Array, norm: Array, status: Array
) -> None:
    """Once for a whole batch."""
    if report is None:
        return
    news = epochs, norm, status == Status.RUNNING
    if control is TRACED:
        jax.debug.callback(report, *map(batch_max, news))
    else:
        report(*news)
