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

T = TypeVar("T")

# Each line is a module of today, the one of version 1 if it was another, and its `stored` classes.
_PLACES = (
    ("_core.status", "_status", "Status"),
    ("_driver.solution", None, "Solution History"),
    ("_analysis.path", "_driver.path", "Path"),
    ("_analysis.summary", None, "Summary"),
    ("_data.matrices", "_problems.matrices", "Dense Sparse"),
    ("_data.tables", None, "Schema"),
    ("_data.labels", None, "Labelled"),
    ("_problems.linear.problem", "_problems.glm", "GLM"),
    ("_problems.linear.losses", "_problems.losses", "Logistic Squared PseudoHuber Poisson"),
    ("_problems.linear.losses", "_problems.losses", "Gamma Tweedie Multinomial"),
    ("_problems.linear.losses", None, "NegativeBinomial"),
    ("_problems.sums.problem", "_problems.finite_sum", "FiniteSum"),
    ("_problems.sums.frames", None, "Frame"),
    ("_problems.modules", None, "Fixed Traced"),
    ("_problems.penalties", None, "L2 PseudoHuberPenalty ElasticNet Sum"),
    ("_problems.group_lasso", None, "GroupLasso"),
    ("_problems.quadratic", None, "Quadratic"),
    ("_problems.custom", "_problems.losses", "CustomLoss"),
    ("_problems.custom", "_problems.penalties", "CustomPenalty"),
    ("_snrvm.results", None, "SNRVMState Root"),
    ("_solvers.sampling", None, "Sampler"),
    ("_solvers.table", None, "Table"),
    ("_solvers.adaptive.solver", None, "AdaptiveSAN"),
    ("_solvers.adaptive.state", None, "AdaptiveState RowSteps Drift"),
    ("_engine.model", None, "Point"),
    ("_engine.state", None, "Memory"),
    ("_engine.secants", None, "Secants"),
    ("_engine.scaling", None, "Scaling"),
    ("_engine.progress", None, "Record"),
    ("_solvers.minibatches.state", None, "AdaptiveSANOptState Tally Tempo"),
    ("_solvers.minibatches.state", "_solvers.adaptive.state", "Anchor"),
    ("_solvers.minibatches.curvature", None, "Curvature"),
    ("_solvers.minibatches.metrics", "_metric", "Explicit LowRank"),
    ("_solvers.paper.state", "_solvers.splitting", "SANState"),
    ("_solvers.paper.san", "_solvers.san", "SAN"),
    ("_solvers.paper.sana", "_solvers.sana", "SANA"),
    ("_solvers.paper.san_id", "_solvers.san_id", "SANId"),
    ("_solvers.paper.minibatch", "_solvers.minibatch", "MiniBatchSAN"),
    ("_solvers.baselines.sag", "_solvers.sag", "SAG SAGState"),
    ("_solvers.baselines.svrg", "_solvers.svrg", "SVRG SVRGState Cycle"),
    ("_solvers.baselines.snm", "_solvers.snm", "SNM Expansion"),
    ("_solvers.baselines.iqn", "_solvers.iqn", "IQN Model"),
    ("_solvers.baselines.quadratic_models", "_solvers.quadratic_models", "ModelState"),
    ("_storage.migrations", None, "Epoch Sums Tail Pace"),
    ("_storage.migrations", "_solvers.adaptive.state", "AdaptiveSANState"),
    ("_storage.migrations", "_solvers.adaptive.sum_epoch", "SumWork"),
    ("_storage.migrations", "_solvers.adaptive.glm_epoch", "GLMWork Source"),
    ("_storage.migrations", "_solvers.adaptive.lasso_epoch", "LassoWork"),
    ("_storage.migrations", "_solvers.adaptive.row_steps", "Walk Ground"),
    ("_storage.migrations", "_solvers.adaptive.metrics", "Full Diagonal"),
)

# The earlier names of fields, which old pickles hold.
_OLD_NAMES = {"GLM": {"origin": "join_facts", "weight_and_default": "join_facts"}}

# For each stored name, today's module and the one of version 1.
_HOMES = {
    name: (f"jaxsan.{now}", f"jaxsan.{then or now}")
    for now, then, names in _PLACES
    for name in names.split()
}


def _class(name: str) -> Any:
    return getattr(importlib.import_module(_HOMES[name][0]), name)


def restore(name: str, *values: Any) -> Any:
    """A tuple or a status from its values, or any other object, empty, for pickle to fill."""
    return _class(name)(*values) if values else object.__new__(_class(name))


def stored(cls: T) -> T:
    """Marks a class of `_PLACES`."""
    name = cls.__name__  # type: ignore[attr-defined]
    assert _HOMES[name][0] == cls.__module__
    _protect(name, cls)
    _answer_for_old_names(sys.modules[cls.__module__])
    return cls


def _answer_for_old_names(module: types.ModuleType) -> None:
    def find(name: str) -> Any:
        if name in _HOMES and _HOMES[name][1] == module.__name__:
            return _class(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    if any(now != then == module.__name__ for now, then in _HOMES.values()):
        vars(module)["__getattr__"] = find


def _protect(name: str, cls: Any) -> None:
    def reduce(x: Any) -> Any:
        if isinstance(x, tuple | enum.Enum):
            return restore, (name, *(x if isinstance(x, tuple) else [x.value]))
        return restore, (name,), vars(x)

    copyreg.pickle(cls, reduce)
    if today := _OLD_NAMES.get(name):
        cls.__setstate__ = lambda x, state: x.__dict__.update(
            {today.get(field, field): value for field, value in state.items()}
        )


for _gone in {x[1] for x in _HOMES.values()} - {x[0] for x in _HOMES.values()}:
    _answer_for_old_names(sys.modules.setdefault(_gone, types.ModuleType(_gone)))
