"""Whether a run is still getting anywhere. An epoch that is not counts as a stall."""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import Function, Point
from jaxsan._engine.rounding import FINEST
from jaxsan._jax.control import FALSE, Array, Control, integer, norm
from jaxsan._stored import stored

_PROGRESS = 0.9  # A new best gradient norm is at most this share of the old.
_BARRED = 20  # Stalls.


@stored
class Record(NamedTuple):
    """How a run has gone: its epochs, its least gradient norm, and its stalls in a row.

    The more stalls there have been, the less a run expects of further epochs.
    """

    age: Array
    best_grad_norm: Array
    stalls: Array

    @property
    def has_settled(self) -> Array:
        """A point that is only acceptable will do."""
        return self.stalls >= 2

    @property
    def is_slow(self) -> Array:
        """More of the gradient may be rounding error than the estimate says."""
        return self.stalls >= 3

    @property
    def is_stuck(self) -> Array:
        """If the gradient is small, the run gives up."""
        return self.stalls >= 6


def first_record(dtype: np.dtype) -> Record:
    return Record(integer(0), dtype.type(np.inf), integer(0))


def recorded(model: Function, old: Record, start_value: Array, end: Point, error: Array) -> Record:
    """With one more epoch. It has made progress if it has lowered f, or the best gradient norm.

    A fall within the rounding `error` of f may only undo a rise, so it clears no earlier stalls.
    """
    control, fall = model.control, start_value - end.value
    is_best = end.grad_norm < _PROGRESS * old.best_grad_norm
    has_fallen = fall > model.eps**0.5 * end.size
    is_clear = is_best | (has_fallen & (fall > error))
    stalls = control.select(is_clear, integer(0), old.stalls + ~has_fallen)
    return Record(old.age + 1, control.select(is_best, end.grad_norm, old.best_grad_norm), stalls)


def is_barred(model: Function, record: Record, start: Point, end: Point) -> Array:
    """Whether a run gives up even though its gradient is not small, as at a kink."""
    if model.columns is not None:  # A linear model has no hidden kinks.
        return FALSE
    has_fallen = end.value < start.value - max(model.eps, FINEST) * end.size
    return (record.stalls >= _BARRED) & ~has_fallen


def resumed(control: Control, eps: float, record: Record, saved: Point, measured: Point) -> Record:
    """The record of a state, unless f has turned out to be another function at its point."""
    close = eps**0.5
    is_same = abs(measured.value - saved.value) <= close * measured.size
    is_same &= norm(control, measured.grad - saved.grad) <= close * measured.grad_norm
    return control.select(is_same, record, first_record(measured.value.dtype))
