"""Keeps pickles and checkpoints opening, wherever their classes move and whatever they are named.

A new pickle names `restore`, which must stay here, and a key of `_HOMES`. One of format version
1 names the module that its class was in then.
"""

import copyreg
import enum
import importlib
import sys
import types
from typing import Any, TypeVar

from jaxsan._lazy import jax

T = TypeVar("T")

# Each line is a module of today, the one of version 1 if it was another, and its `stored` classes.
# "Old=New" is a class that was renamed.
_PLACES = (
    ("_status", None, "Status"),
    ("_driver.solution", None, "Solution History"),
    ("_driver.path", None, "Path"),
    ("_problems.glm", None, "GLM"),
    ("_problems.sums.problem", "_problems.finite_sum", "FiniteSum"),
    ("_problems.sums.frames", None, "Frame"),
    ("_problems.modules", None, "Fixed Traced"),
    ("_problems.matrices", None, "Dense Sparse"),
    ("_problems.losses", None, "Logistic Squared PseudoHuber Poisson Gamma Tweedie Multinomial"),
    ("_problems.penalties", None, "L2 PseudoHuberPenalty ElasticNet"),
    ("_problems.custom", "_problems.losses", "CustomLoss"),
    ("_problems.custom", "_problems.penalties", "CustomPenalty"),
    ("_snrvm.results", None, "SNRVMState Root"),
    ("_solvers.sampling", None, "Sampler"),
    ("_solvers.table", None, "Table"),
    ("_solvers.adaptive.solver", None, "AdaptiveSAN"),
    ("_solvers.adaptive.state", None, "GLMState Anchor"),
    ("_migrations", "_solvers.adaptive.state", "AdaptiveSANState"),
    ("_migrations", "_solvers.adaptive.sum_epoch", "SumWork"),
    ("_solvers.adaptive.glm_epoch", None, "GLMWork Source"),
    ("_solvers.adaptive.lasso_epoch", None, "LassoWork"),
    ("_solvers.adaptive.row_steps", None, "Walk Ground=Plan"),
    ("_solvers.adaptive.metrics", None, "Full Diagonal"),
    ("_solvers.adaptive.sum_state", None, "SumState RowSteps"),
    ("_engine.model", None, "Point"),
    ("_engine.descent", None, "Memory"),
    ("_engine.secants", None, "Secants"),
    ("_engine.scaling", None, "Scaling"),
    ("_engine.epoch", None, "Record"),
    ("_solvers.streaming.state", None, "AdaptiveSANOptState Epoch Sums Tail Pace"),
    ("_solvers.streaming.curvature", None, "Curvature"),
    ("_metric", None, "Explicit LowRank"),
    ("_solvers.paper.state", "_solvers.splitting", "SANState"),
    ("_solvers.paper.san", "_solvers.san", "SAN"),
    ("_solvers.paper.sana", "_solvers.sana", "SANA"),
    ("_solvers.paper.san_id", "_solvers.san_id", "SANId"),
    ("_solvers.paper.minibatch", "_solvers.minibatch", "MiniBatchSAN"),
    ("_solvers.rivals.sag", "_solvers.sag", "SAG SAGState"),
    ("_solvers.rivals.svrg", "_solvers.svrg", "SVRG SVRGState Cycle"),
    ("_solvers.rivals.snm", "_solvers.snm", "SNM Expansion"),
    ("_solvers.rivals.iqn", "_solvers.iqn", "IQN Model"),
    ("_solvers.rivals.quadratic_models", "_solvers.quadratic_models", "ModelState"),
)

# The fields that were renamed, with the names that pickles and checkpoints store them under.
_STORED_NAMES = {
    "GLM": {"weight_and_default": "origin"},
    "GLMState": {"recent_failures": "troubles"},
    "GLMWork": {"plan": "ground"},
    "Walk": {"centre_total": "along", "centre_average": "average_along"},
}

# For each stored name, today's module and name, and the module of version 1.
_HOMES = {
    name.partition("=")[0]: (f"jaxsan.{now}", name.rpartition("=")[2], f"jaxsan.{then or now}")
    for now, then, names in _PLACES
    for name in names.split()
}


def _class(name: str) -> Any:
    module, today, _ = _HOMES[name]
    return getattr(importlib.import_module(module), today)


def restore(name: str, *values: Any) -> Any:
    """A tuple or a status from its values, or any other object, empty, for pickle to fill."""
    return _class(name)(*values) if values else object.__new__(_class(name))


def stored(cls: T) -> T:
    """Marks a class of `_PLACES`."""
    home = cls.__module__, cls.__name__  # type: ignore[attr-defined]
    (name,) = (name for name, place in _HOMES.items() if place[:2] == home)
    _protect(name, cls)
    _answer_for_old_names(sys.modules[cls.__module__])
    return cls


def _answer_for_old_names(module: types.ModuleType) -> None:
    def find(name: str) -> Any:
        if name in _HOMES and _HOMES[name][2] == module.__name__:
            return _class(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    moved = (then for name, (*now, then) in _HOMES.items() if now != [then, name])
    if module.__name__ in moved:
        vars(module)["__getattr__"] = find


def _protect(name: str, cls: Any) -> None:
    def reduce(x: Any) -> Any:
        if isinstance(x, tuple | enum.Enum):
            return restore, (name, *(x if isinstance(x, tuple) else [x.value]))
        return restore, (name,), vars(x)

    copyreg.pickle(cls, reduce)
    names = _STORED_NAMES.get(name)
    if names and issubclass(cls, tuple):  # A checkpoint finds each array by its path in the tree.
        keys = [jax.tree_util.GetAttrKey(names.get(x, x)) for x in cls._fields]  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda x: (list(zip(keys, x, strict=True)), None),
            lambda _, children: cls(*children),
            lambda x: (x, None),
        )
    elif names:
        today = {old: new for new, old in names.items()}
        cls.__setstate__ = lambda x, state: x.__dict__.update(
            {today.get(field, field): value for field, value in state.items()}
        )


for _gone in {x[2] for x in _HOMES.values()} - {x[0] for x in _HOMES.values()}:
    _answer_for_old_names(sys.modules.setdefault(_gone, types.ModuleType(_gone)))
