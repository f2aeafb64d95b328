"""What earlier releases stored, as today's objects.

Up to version 2, the state of the solver `adaptive_san` had a `work` of one of three kinds. Up to
version 3, the optimisers' states had no `watch`, and the adaptive one had other metrics. Pickles
reach this module through `old_pickles`, and checkpoints through `restore`. Both give an old state
as nested dictionaries.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from jaxsan import _stored
from jaxsan._core.status import Status
from jaxsan._driver.solution import History, Solution
from jaxsan._jax.control import HOST, integer, norm
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.adaptive.state import AdaptiveState, unmeasured
from jaxsan._solvers.minibatches import state as minibatches
from jaxsan._solvers.minibatches.chain import Watch
from jaxsan._solvers.minibatches.epoch import Numbers, Vectors
from jaxsan._solvers.minibatches.state import AdaptiveSANOptState

Path = tuple[str, ...]
Fields = dict[str, Any]

# As they were. They describe stored data, and so must never follow today's code.
_AVERAGED_SHARE = 0.6  # Of the n iterates of an epoch, the last that its proposal averaged.
_NUMBERS = "number value size candidate_value rise origin_value swing scatter late_rise"
_VECTORS = "anchor_grad candidate_grad grad_change late_move"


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


def _for_each(members: tuple[int, ...], fresh: PyTree) -> Any:
    """A copy for each member of a batch from `vmap`, which has this shape."""
    return jax.tree.map(lambda x: np.broadcast_to(x, members + x.shape).copy(), fresh)


def _layout_of_one(members: tuple[int, ...], params: PyTree) -> Layout:
    return Layout.of(jax.tree.map(lambda x: np.zeros(x.shape[len(members) :], x.dtype), params))


def _paper_optimiser(old: Fields) -> Any:
    members = np.shape(old["status"])
    layout = _layout_of_one(members, old["shift"])
    added = _for_each(members, (np.zeros((), layout.dtype), Watch.start(np, layout)))
    return _stored.class_of("SANOptState")(**old, largest_grad=added[0], watch=added[1])


def _adaptive_optimiser(old: Fields) -> AdaptiveSANOptState:
    """It keeps the anchor and what the epoch knows of f. The curvature is learned anew."""
    old = jax.tree.map(np.asarray, old)
    members, anchor, epoch = old["status"].shape, old["anchor"], old["epoch"]
    fresh = minibatches.start(
        np, epoch["seen"].shape[-1], _layout_of_one(members, anchor["params"])
    )
    new = _for_each(members, fresh)
    # A run that had the whole Hessian buys it again at once, and so keeps its pace.
    new.curvature.is_buying[...] = fresh.curvature.sizes.is_whole
    if (sums := epoch.get("sums")) is None:  # Version 3 stacked them.
        sums = dict(zip(_NUMBERS.split(), np.moveaxis(epoch["numbers"], -1, 0), strict=True))
        sums |= zip(_VECTORS.split(), np.moveaxis(epoch["vectors"], -2, 0), strict=True)
    # The mean of the iterates is left out, since the gradient that goes with it is not known.
    kept = sums | {"count": sums["number"], "late_move": 0}
    for k, name in enumerate(Numbers._fields):
        new.epoch.numbers[..., k] = kept.get(name, 0)
    for k, name in enumerate(Vectors._fields):
        new.epoch.vectors[..., k, :] = kept.get(name, 0)
    places = {"visits": epoch["seen"], "turn": epoch["place"], "repeats": epoch["repeats"]}
    return new._replace(
        **{name: old[name] for name in ("grad_norm", "skipped", "status", "largest_grad")},
        anchor=minibatches.Anchor(**anchor),
        epoch=new.epoch._replace(candidate=epoch["candidate"], **places),
    )


OldSANOptState = _with_fields(
    "table table_mean shift since_averaging skipped status", _paper_optimiser
)
OldAdaptiveSANOptState = _with_fields(
    "grad_norm anchor skipped status largest_grad pace epoch curvature", _adaptive_optimiser
)
Epoch = _with_fields("candidate seen place repeats sums tail")
Tally = _with_fields("candidate seen place repeats numbers vectors")
Sums = _with_fields(
    "number value size candidate_value rise anchor_grad candidate_grad trials swing model_grad "
    "scatter"
)
Tail = _with_fields("number move rise grad_change")
Pace = _with_fields("damping noise noise_count last_rise alarm")
Tempo = _with_fields("damping noise noise_count last_rise alarm is_learning")
Curvature = _with_fields("metric products number scales")
Explicit = _with_fields("matrix")
LowRank = _with_fields("scales vectors factors")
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
        if isinstance(node, AdaptiveSANOptState) and ("watch", "params") not in own:
            fields = _zeros_like(own) | {"anchor": node.anchor._asdict()}
            fields["curvature"].setdefault("scales", None)  # A full metric had none.
            return _OldState(fields, _adaptive_optimiser)
        if _is_paper_optimiser(node) and ("watch", "params") not in own:
            return _OldState(dict(zip(node._fields[:6], node, strict=False)), _paper_optimiser)
        return node

    def may_be_old(node: object) -> bool:
        is_adaptive = isinstance(node, Solution | AdaptiveState | AdaptiveSANOptState)
        return is_adaptive or _is_paper_optimiser(node)

    return jax.tree.map_with_path(convert, template, is_leaf=may_be_old)


def _is_paper_optimiser(node: object) -> bool:
    """By its name, since importing the class would import optax."""
    return type(node).__name__ == "SANOptState"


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
