"""What both loops of the driver carry from one epoch to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsan._batching import batch_max
from jaxsan._engine.control import Array
from jaxsan._status import Status

Report = Callable[[Array, Array, Array], None]
"""Hears the epochs made, the gradient norm, and whether the run goes on."""


class Run(NamedTuple):
    """A run between two epochs.

    Attributes:
        state: The solver's.
        verdict: It has the `params`, `value`, `grad_norm`, `tol` and `status` of a `Solution`.
        epochs, passes: The work of this call so far.
        history: A row (value, gradient norm) for each epoch.
    """

    state: Any
    verdict: Any
    epochs: Array
    passes: Array
    history: Array


def tell(report: Report | None, epochs: Array, verdict: Any) -> None:
    """From a traced program, once for a whole batch."""
    if report is not None:
        running = verdict.status == Status.RUNNING
        jax.debug.callback(report, *map(batch_max, (epochs, verdict.grad_norm, running)))
