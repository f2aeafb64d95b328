"""Lets a pickle outlive the moves of its classes: it names `restore`, and a key of `HOMES`.

So `restore` must stay here. What earlier releases wrote is a matter for `_storage`.
"""

import copyreg
import enum
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_CLASSES = {
    "_analysis.path": "Path",
    "_analysis.summary": "Summary",
    "_core.status": "Status",
    "_data.labels": "Labelled",
    "_data.matrices": "Dense Sparse",
    "_data.tables": "Schema",
    "_driver.solution": "Solution History",
    "_engine.inverse": "Inverse",
    "_engine.model": "Point",
    "_engine.progress": "Record",
    "_engine.scaling": "Scaling",
    "_engine.secants": "Secants",
    "_engine.state": "Memory LongMemory",
    "_problems.custom": "CustomLoss CustomPenalty",
    "_problems.group_lasso": "GroupLasso",
    "_problems.linear.losses": (
        "Logistic Squared PseudoHuber Poisson Gamma Tweedie Multinomial NegativeBinomial"
    ),
    "_problems.linear.problem": "GLM",
    "_problems.modules": "Fixed Traced",
    "_problems.penalties": "L2 PseudoHuberPenalty ElasticNet OfAllParameters Sum",
    "_problems.quadratic": "Quadratic",
    "_problems.sums.frames": "Frame",
    "_problems.sums.problem": "FiniteSum",
    "_snrvm.results": "SNRVMState Root",
    "_solvers.adaptive.solver": "AdaptiveSAN",
    "_solvers.adaptive.state": "AdaptiveState RowSteps Drift",
    "_solvers.baselines.iqn": "IQN Model",
    "_solvers.baselines.quadratic_models": "ModelState",
    "_solvers.baselines.sag": "SAG SAGState",
    "_solvers.baselines.snm": "SNM Expansion",
    "_solvers.baselines.svrg": "SVRG SVRGState Cycle",
    "_solvers.minibatches.chain": "Watch",
    "_solvers.minibatches.curvature": "Hessians LearnedMetric",
    "_solvers.minibatches.epoch": "EpochSums",
    "_solvers.minibatches.state": "AdaptiveSANOptState StepSize Anchor",
    "_solvers.paper.minibatch": "MiniBatchSAN",
    "_solvers.paper.san": "SAN",
    "_solvers.paper.san_id": "SANId",
    "_solvers.paper.sana": "SANA",
    "_solvers.paper.state": "SANState",
    "_solvers.sampling": "Sampler",
    "_solvers.table": "Table",
    "optax._san": "SANOptState",
}

HOMES = {name: (module, name) for module, names in _CLASSES.items() for name in names.split()}
"""For each name that a pickle may hold, the module and the name of its class."""

UNSET: Any = None
"""The default of a field that a public state has gained. `_storage` then fills it in."""

ON_DEFINITION: list[Callable[[type], None]] = []
"""Each is called with every `stored` class."""


def class_of(name: str) -> type:
    module, own_name = HOMES[name]
    return getattr(importlib.import_module(f"jaxsan.{module}"), own_name)


def restore(name: str, *values: object) -> object:
    """A tuple or a status from its values, or any other object, empty, for pickle to fill."""
    return class_of(name)(*values) if values else object.__new__(class_of(name))


def stored(cls: Class) -> Class:
    """Marks a class of `HOMES`."""
    name = cls.__name__
    assert cls.__module__ == f"jaxsan.{HOMES[name][0]}"

    def reduce(x: object) -> tuple:
        if isinstance(x, tuple | enum.Enum):
            return restore, (name, *(x if isinstance(x, tuple) else [x.value]))
        return restore, (name,), vars(x)

    copyreg.pickle(cls, reduce)
    for hook in ON_DEFINITION:
        hook(cls)
    return cls
