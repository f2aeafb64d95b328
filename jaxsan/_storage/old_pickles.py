"""The names and the fields that the pickles of earlier releases hold. Importing it opens them.

`jaxsan` always imports it, so it must not import JAX. Classes whose contents have changed are
converted by `migrations`.
"""

import functools
import sys
import types

from jaxsan import _stored

Fields = dict[str, object]

# A pickle of version 1 names the module that its class was in then. These have moved since.
_MODULES_OF_VERSION_1 = {
    "_status": "Status",
    "_metric": "Explicit LowRank",
    "_driver.path": "Path",
    "_problems.matrices": "Dense Sparse",
    "_problems.glm": "GLM",
    "_problems.losses": "Logistic Squared PseudoHuber Poisson Gamma Tweedie Multinomial CustomLoss",
    "_problems.finite_sum": "FiniteSum",
    "_problems.penalties": "CustomPenalty",
    "_solvers.splitting": "SANState",
    "_solvers.san": "SAN",
    "_solvers.sana": "SANA",
    "_solvers.san_id": "SANId",
    "_solvers.minibatch": "MiniBatchSAN",
    "_solvers.sag": "SAG SAGState",
    "_solvers.svrg": "SVRG SVRGState Cycle",
    "_solvers.snm": "SNM Expansion",
    "_solvers.iqn": "IQN Model",
    "_solvers.quadratic_models": "ModelState",
    "_solvers.adaptive.state": "Anchor AdaptiveSANState",
    "_solvers.adaptive.sum_epoch": "SumWork",
    "_solvers.adaptive.glm_epoch": "GLMWork Source",
    "_solvers.adaptive.lasso_epoch": "LassoWork",
    "_solvers.adaptive.row_steps": "Walk Ground",
    "_solvers.adaptive.metrics": "Full Diagonal",
}

_MIGRATED = (
    "Epoch Sums Tail Pace AdaptiveSANState SumWork GLMWork Source LassoWork Walk Ground Full "
    "Diagonal Tally Tempo Curvature Explicit LowRank OldSANOptState OldAdaptiveSANOptState"
)

# These named tuples have kept their names. A pickle with so many fields is of an earlier release.
_FORMER_LENGTHS = {"SANOptState": 6, "AdaptiveSANOptState": 8}

# For each class, the earlier names of its fields.
_FORMER_FIELDS = {"GLM": {"origin": "join_facts", "weight_and_default": "join_facts"}}


def estimator_fields(saved: Fields) -> Fields:
    """Those of a pickled estimator, with the ones that it has gained since."""
    later: Fields = {"l1_ratio": 0.0, "bounds": None}
    if "alphas" in saved:  # It is cross-validated.
        later |= {"penalty_factor": None, "one_standard_error": False}
    if "coef_" in saved:  # It is fitted.
        later |= {"_schema": None, "_has_offset": False}
    return later | saved


def _answer_for_version_1(module: types.ModuleType) -> None:
    names = _MODULES_OF_VERSION_1.get(module.__name__.removeprefix("jaxsan."), "").split()

    def find(name: str) -> type:
        if name in names:
            return _stored.class_of(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    if names:
        vars(module)["__getattr__"] = find


def _accept_old_pickles(cls: type) -> None:
    _answer_for_version_1(sys.modules[cls.__module__])
    former = _FORMER_FIELDS.get(cls.__name__, {})

    def fill(x: object, saved: Fields) -> None:
        vars(x).update({former.get(name, name): value for name, value in saved.items()})

    if former:
        cls.__setstate__ = fill  # type: ignore[attr-defined]
    if cls.__name__ in _FORMER_LENGTHS:
        _accept_former_length(cls)


def _accept_former_length(cls: type) -> None:
    todays, name = cls.__new__, cls.__name__
    length = _FORMER_LENGTHS[name]

    def new(kind: type, *values: object, **named: object) -> object:
        made = todays(kind, *values, **named)
        if len(values) + len(named) == length:
            return _stored.class_of(f"Old{name}")(*made[:length])  # type: ignore[index]
        return made

    cls.__new__ = functools.wraps(todays)(new)  # type: ignore[method-assign, assignment]


_stored.HOMES.update({name: ("_storage.migrations", name) for name in _MIGRATED.split()})
_stored.ON_DEFINITION.append(_accept_old_pickles)
# pickle imports a module by its name, so those that are gone must seem to be there.
for _gone in _MODULES_OF_VERSION_1.keys() - {module for module, _ in _stored.HOMES.values()}:
    _module = types.ModuleType(f"jaxsan.{_gone}")
    _answer_for_version_1(sys.modules.setdefault(_module.__name__, _module))
