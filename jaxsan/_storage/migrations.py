"""What earlier releases stored, as today's objects.

Up to version 2, the state of the solver `adaptive_san` had a `work` of one of three kinds, and that
of the optimiser had an `Epoch` and a `Pace`. Pickles reach this module through
`old_pickles`, and checkpoints through `restore`. Both give an old state as nested dictionaries.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from jaxsan._core.status import Status
from jaxsan._driver.solution import History, Solution
from jaxsan._jax.control import HOST, integer, norm
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.adaptive.state import AdaptiveState, unmeasured
from jaxsan._solvers.minibatches.state import Accumulators, DampingState, Numbers, Vectors

Path = tuple[str, ...]
Fields = dict[str, Any]

# As they were up to version 2. They describe stored data, and so must never follow today's tuning.
_AVERAGED_SHARE = 0.6  # Of the n iterates of an epoch, the last that its proposal averaged.
_FULL_LIMIT = 1024  # The most parameters for which the optimiser had a full metric.


def _with_fields(names: str, convert: Callable[[Fields], Any] = dict) -> type:
    """Stands for a named tuple that is gone: pickle calls it with that tuple's values."""

    def new(_: type, *values: Any) -> Any:
        fields = (
            x._asdict() if name in ("anchor", "sampler") else x
            for name, x in zip(names.split(), values, strict=True)
        )
        return convert(dict(zip(names.split(), fields, strict=True)))

    return type("Gone", (), {"__new__": new})


def _state(old: Fields) -> AdaptiveState:
    """It keeps the iterate, the anchor and the epoch's proposal. The curvature is learned anew."""
    old = jax.tree.map(np.asarray, old)
    if old["status"].ndim:  # A batch from `vmap`.
        members = [jax.tree.map(lambda x, i=i: x[i], old) for i in range(len(old["status"]))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(_state, members))
    anchor, work, position = old["anchor"], old["work"], old["position"]
    layout, margins = Layout.of(anchor["params"]), work.get("ground", work).get("margins")
    rows = 0 if margins is None else len(margins)
    new = unmeasured(
        HOST, anchor["params"], old["sampler"]["seed"], rows, "smooth_grad" not in work
    )
    value, damping = (x.astype(layout.dtype) for x in (anchor["value"], old["damping"]))
    grad, steps = layout.flat(np, anchor["grad"]), new.row_steps._replace(damping=damping)
    point = new.anchor._replace(
        value=value, grad=grad, grad_norm=norm(HOST, grad), size=np.abs(value)
    )
    if "smooth_grad" in work:
        point = point._replace(smooth_grad=work["smooth_grad"].ravel())
    elif "walk" in work and position > 0:
        total, average = _moves(work["ground"], work["walk"], int(position), rows)
        steps = steps._replace(total=total, average=average)
    elif "scale" in work:
        # The scale of an epoch that had closed was measured again by the next.
        scale = work["scale"].astype(layout.dtype) * (position > 0)
        has_failed = work["fault"] != Status.RUNNING
        steps = steps._replace(
            total=work["total"], average=work["average"], scale=scale, has_failed=has_failed
        )
    new = new._replace(anchor=point, row_steps=steps, position=position, status=old["status"])
    # The rows may have been a shard's, with its padding, so they do not tell n.
    return jax.tree.map(np.asarray, new._replace(num_rows=integer(0)))


def _moves(ground: Fields, walk: Fields, position: int, n: int) -> list[np.ndarray]:
    """The sum and the mean of a linear model's row steps, from the metric's coordinates."""
    averaged = max(1, round(_AVERAGED_SHARE * n))
    metric, late = ground["metric"], max(position - (n - averaged), 0)
    shares = position - late * (late - 1) / (2 * averaged)
    sums = (
        (walk["total"], walk["along"], position),
        (walk["average"], walk["average_along"], shares),
    )
    found = []
    for v, along, drifts in sums:
        v = v - drifts * ground["drift"]
        if "basis" in metric:
            found.append(metric["basis"] @ v[: len(metric["basis"])])
        else:
            found.append(v + np.multiply.outer(metric["centre"], along))
    return found


def _accumulators(old: Fields) -> Accumulators:
    """It keeps the epoch's sums. Zero was not among its trials, so it cannot restart from there."""
    old = jax.tree.map(np.asarray, old)
    sums, tail, is_full = old["sums"], old["tail"], old["candidate"].shape[-1] <= _FULL_LIMIT
    found = sums | {
        "count": sums["number"],
        "origin_value": np.full_like(sums["value"], np.inf),
        "late_rise": tail["rise"],
        "late_move": tail["move"],
        "grad_change": sums["model_grad"] - sums["candidate_grad"]
        if is_full
        else tail["grad_change"],
    }
    numbers: Any = np.stack([found[name] for name in Numbers._fields], axis=-1)
    vectors: Any = np.stack([found[name] for name in Vectors._fields], axis=-2)
    return Accumulators(
        old["candidate"], old["seen"], old["place"], old["repeats"], numbers, vectors
    )


def _damping_state(old: Fields) -> DampingState:
    return DampingState(**old, is_learning=np.ones(np.shape(old["alarm"]), bool))  # type: ignore[arg-type]


Epoch = _with_fields("candidate seen place repeats sums tail", _accumulators)
Sums = _with_fields(
    "number value size candidate_value rise anchor_grad candidate_grad trials swing model_grad "
    "scatter"
)
Tail = _with_fields("number move rise grad_change")
Pace = _with_fields("damping noise noise_count last_rise alarm", _damping_state)
AdaptiveSANState = _with_fields("anchor move damping troubles position work sampler status", _state)
SumWork = _with_fields("scale total average fault saw_nan")
LassoWork = _with_fields("margins smooth_grad")
GLMWork = _with_fields("ground walk source curvatures move_margins order")
Ground = _with_fields("margins metric norms drift")
Walk = _with_fields("slopes total along average average_along saw_nan")
Source = _with_fields("curvatures penalty damping")
Full = _with_fields("basis rows")
Diagonal = _with_fields("inverse centre overlaps")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _OldSolution:
    """A `Solution` up to version 2, which did not count its passes."""

    params: PyTree
    value: jax.Array
    grad_norm: jax.Array
    tol: jax.Array
    epochs: jax.Array
    history: History
    state: Any
    status_code: jax.Array
    backend: str = dataclasses.field(metadata={"static": True})
    runaway: tuple[int, ...] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_pytree_with_keys_class
class _OldState:
    """The fields of a named tuple that is gone, and what makes today's of them."""

    def __init__(self, fields: Fields, convert: Callable[[Fields], Any]) -> None:
        self.fields, self.convert = fields, convert

    def tree_flatten_with_keys(self) -> Any:
        children = [(jax.tree_util.GetAttrKey(name), x) for name, x in self.fields.items()]
        return children, (tuple(self.fields), self.convert)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "_OldState":
        names, convert = static
        return cls(dict(zip(names, values, strict=True)), convert)


def as_stored(template: PyTree, saved: dict[Path, Any], place: Path = ()) -> PyTree:
    """`template` in the format of a checkpoint that holds the arrays `saved`, by their paths."""

    def convert(keys: KeyPath, node: Any) -> Any:
        path = (*place, *names_of(keys))
        own = {key[len(path) :]: x for key, x in saved.items() if key[: len(path)] == path}
        if isinstance(node, Solution) and ("passes",) not in own:
            fields = {x.name: getattr(node, x.name) for x in dataclasses.fields(_OldSolution)}
            return _OldSolution(
                **fields | {"state": as_stored(node.state, saved, (*path, "state"))}
            )
        if isinstance(node, AdaptiveState) and ("troubles",) in own:
            return _old_template(node, own)
        if isinstance(node, AdaptiveState) and ("memory", "inverse", "factor") not in own:
            return node.with_inverse(None)  # Up to version 3 there was none. `solve` adds it.
        if isinstance(node, Solution):
            return dataclasses.replace(node, state=as_stored(node.state, saved, (*path, "state")))
        if isinstance(node, Accumulators) and ("sums", "number") in own:
            kept = {name: x for name, x in node._asdict().items() if (name,) in own}
            return _OldState(_zeros_like(own) | kept, _accumulators)
        if isinstance(node, DampingState) and ("is_learning",) not in own:
            return _OldState(
                dict(zip(DampingState._fields[:-1], node, strict=False)), _damping_state
            )
        return node

    return jax.tree.map_with_path(
        convert,
        template,
        is_leaf=lambda x: isinstance(x, Solution | AdaptiveState | Accumulators | DampingState),
    )


def _zeros_like(saved: dict[Path, Any]) -> Fields:
    fields: Fields = {}
    for (*parents, name), x in saved.items():
        branch = fields
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = np.zeros(x.shape or (), x.dtype)
    return fields


def _old_template(new: AdaptiveState, saved: dict[Path, Any]) -> _OldState:
    """The old work depended on the machine, so its shapes are the checkpoint's own."""
    fields = _zeros_like(saved)
    params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), new.anchor.params)
    fields["move"] = fields["anchor"]["params"] = fields["anchor"]["grad"] = params
    if "scale" in fields["work"]:
        fields["work"] |= {"total": params, "average": params}
    return _OldState(fields, _state)


def as_today(stored: PyTree) -> PyTree:
    """What was restored into a template from `as_stored`."""

    def convert(node: Any) -> Any:
        if isinstance(node, _OldSolution):
            return dataclasses.replace(Solution(**vars(node)), state=as_today(node.state))
        return node.convert(node.fields) if isinstance(node, _OldState) else node

    return jax.tree.map(convert, stored, is_leaf=lambda x: isinstance(x, _OldSolution | _OldState))


def names_of(keys: KeyPath) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
