"""What both loops of the driver carry from one epoch to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsan._core.status import Status
from jaxsan._jax.batching import batch_max
from jaxsan._jax.control import TRACED, Array, Control
from jaxsan._jax.stacked import Stacked
from jaxsan._jax.trees import PyTree

Report = Callable[[Array, Array, Array], None]
"""Hears the epochs made, the gradient norm, and whether the run goes on."""


class Verdict(NamedTuple):
    """The latest finite measurement, and what follows from it.

    Attributes:
        start_size: That of the engine's `Goal`.
        runaway: The flat parameters that grow without bound, as a mask.
    """

    params: PyTree
    value: Array
    grad_norm: Array
    tol: Array
    status: Array
    start_size: Array | None
    runaway: Array


class Run(NamedTuple):
    """A run between two epochs.

    Attributes:
        state: The solver's.
        verdict: See `Verdict`.
        epochs, passes: The work of this call so far.
        history: A row (value, gradient norm) for each epoch.
        watch: For a solver that does not stop by itself, a `stopping.Watch`.
    """

    state: Any
    verdict: Verdict
    epochs: Array
    passes: Array
    history: Array
    watch: Any = None


def tell(control: Control, report: Report | None, epochs: Array, verdict: Verdict) -> None:
    """Once for a whole batch."""
    if report is None:
        return
    news = epochs, verdict.grad_norm, verdict.status == Status.RUNNING
    if control is TRACED:
        jax.debug.callback(report, *map(batch_max, news))
    else:
        report(*(x.values.max() if isinstance(x, Stacked) else x for x in news))
