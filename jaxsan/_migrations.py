"""What earlier releases stored, as today's objects. Nothing else knows of their formats.

Up to version 2, `adaptive_san` had one state class, whose `work` on a `finite_sum` was a `SumWork`.
Pickles reach this module through the table in `_stored`, and checkpoints through `restore`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._driver.solution import Solution
from jaxsan._engine.control import HOST
from jaxsan._engine.model import Point
from jaxsan._solvers.adaptive import sum_state
from jaxsan._solvers.adaptive.state import Anchor, GLMState
from jaxsan._solvers.adaptive.sum_state import RowSteps, SumState
from jaxsan._solvers.sampling import Sampler
from jaxsan._status import Status
from jaxsan._trees import Layout, PyTree

Path = tuple[str, ...]


class SumWork(NamedTuple):
    """The size of the Hessian, the sum and the mean of the epoch's row steps, and their faults."""

    scale: Any
    total: PyTree
    average: PyTree
    fault: Any
    saw_nan: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _OldSolution:
    """A `Solution` up to version 2, which did not count its passes."""

    params: PyTree
    value: Any
    grad_norm: Any
    tol: Any
    epochs: Any
    history: Any
    state: Any
    status_code: Any
    backend: str = dataclasses.field(metadata={"static": True})
    runaway: tuple[int, ...] = dataclasses.field(metadata={"static": True})


class AdaptiveSANState:
    """Pickle calls this with the fields of the old class, which were those of `GLMState`."""

    def __new__(cls, *fields: Any) -> Any:
        state = GLMState(*fields)
        return _sum_state(state) if isinstance(state.work, SumWork) else state


def _sum_state(old: GLMState) -> SumState:
    """The old state knew nothing of the curvature, so a run learns that anew from where it was."""
    old = jax.tree.map(np.asarray, old)
    if old.status.ndim:  # A batch from `vmap`.
        members = [jax.tree.map(lambda x, i=i: x[i], old) for i in range(len(old.status))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(_sum_state, members))
    (params, value, grad), work = old.anchor, old.work
    layout = Layout.of(params)
    value, scale, damping = (x.astype(layout.dtype) for x in (value, work.scale, old.damping))
    has_failed = work.fault != Status.RUNNING
    # The scale of an epoch that had closed was measured again by the next.
    steps = RowSteps(work.total, work.average, scale * (old.position > 0), damping, has_failed)
    new = sum_state.unmeasured(HOST, params, old.sampler.seed)._replace(
        anchor=Point(params, value, layout.flat(np, grad), np.abs(value)),
        row_steps=steps,
        position=old.position,
        status=old.status,
    )
    return jax.tree.map(np.asarray, new)


def as_stored(template: PyTree, has: Callable[[Path], bool], place: Path = ()) -> PyTree:
    """`template` in the format of a checkpoint. `has(path)` says if that holds arrays there."""

    def convert(keys: Any, node: Any) -> Any:
        path = (*place, *names_of(keys))
        if isinstance(node, Solution) and not has((*path, "passes")):
            fields = {x.name: getattr(node, x.name) for x in dataclasses.fields(_OldSolution)}
            return _OldSolution(**fields | {"state": as_stored(node.state, has, (*path, "state"))})
        if isinstance(node, SumState) and has((*path, "work")):
            return _old_sum_template(node)
        return node

    return jax.tree.map_with_path(convert, template, is_leaf=_may_differ)


def as_today(stored: PyTree) -> PyTree:
    """What was restored into a template from `as_stored`."""

    def convert(node: Any) -> Any:
        if isinstance(node, _OldSolution):
            return Solution(**vars(node) | {"state": as_today(node.state)})
        is_old = isinstance(node, GLMState) and isinstance(node.work, SumWork)
        return _sum_state(node) if is_old else node

    return jax.tree.map(convert, stored, is_leaf=lambda x: isinstance(x, _OldSolution | GLMState))


def names_of(keys: Any) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)


def _may_differ(node: Any) -> bool:
    return isinstance(node, Solution | SumState)


def _old_sum_template(new: SumState) -> GLMState:
    params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), new.anchor.params)

    def scalar(dtype: Any) -> np.ndarray:
        return np.zeros(new.status.shape, dtype)

    real = scalar(jax.numpy.result_type(*(x.dtype for x in jax.tree.leaves(params))))
    whole, count = scalar(np.int32), scalar(np.uint32)
    sampler = Sampler(np.zeros(new.seed.shape, np.uint32), count, count, count)  # type: ignore[arg-type]
    work = SumWork(real, params, params, whole, scalar(bool))
    return GLMState(Anchor(params, real, params), params, real, real, whole, work, sampler, whole)  # type: ignore[arg-type,type-var]
