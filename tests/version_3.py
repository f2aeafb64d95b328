"""The problems and solvers behind `fixtures/version-3/`. Add to them, and change none."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
import version_1 as v1
import version_2 as v2
from version_2 import Run

import jaxsan

FOLDER = Path(__file__).parent / "fixtures" / "version-3"
SHOPS = np.array(["north", "east", "south"])[v1.LABELS]
NUMBERS = pd.DataFrame(v1.X, columns=["age", "price", "rate"])
TABLE = NUMBERS.assign(shop=pd.Categorical(SHOPS, ["north", "east", "south"]))
CLUSTERS = np.arange(v1.N) % 5
DIFFERENCES = np.diff(np.eye(v1.D), axis=0)
COUPLING = DIFFERENCES.T @ DIFFERENCES


def table_glm():
    """Its factor has a reference level."""
    return jaxsan.glm(TABLE, v1.REALS, loss="squared", penalty=jaxsan.l2(0), intercept=True)


def bounded_glm():
    return jaxsan.glm(NUMBERS, v1.SIGNS, intercept=True, bounds=({"price": -0.1}, 0.5))


def grouped_glm(loss="logistic"):
    penalty = jaxsan.group_lasso(0.01, ["a", "a", "b"]) + jaxsan.l2(v1.STRENGTH)
    return jaxsan.glm(v1.X, v1.TARGETS[loss], loss=loss, penalty=penalty, intercept=True)


def quadratic_glm(layout=np.asarray):
    penalty = jaxsan.quadratic(v1.STRENGTH, layout(COUPLING))
    return jaxsan.glm(v1.X, v1.COUNTS, loss=jaxsan.negative_binomial(2.0), penalty=penalty)


def large_glm(layout=np.asarray):
    """X has over 1 MiB, and so was read where it lay until the problem was saved."""
    X, y = np.tile(v1.X, (5000, 1)), np.tile(v1.SIGNS, 5000)
    return jaxsan.glm(layout(X), y, penalty=jaxsan.l2(v1.STRENGTH), intercept=True)


def bounded_sum():
    options = {"penalty": jaxsan.group_lasso(0.01, [0, 0, 1]), "bounds": ({"head": -0.1}, None)}
    return jaxsan.finite_sum(v1.term, (v1.X, v1.SIGNS), **options)


def shop_term(w, row):
    return (w[row["shop"]] * (1 + row["price"] ** 2) - row["count"]) ** 2


def frame_sum():
    weights = v1.WEIGHTS * (np.arange(v1.N) != 3)
    table = TABLE.assign(count=v1.COUNTS.astype(int))
    return jaxsan.finite_sum(shop_term, table, sample_weight=weights)


def batches():
    return ((v1.X[k : k + 5], v1.SIGNS[k : k + 5]) for k in range(0, v1.N, 5))


def streamed_glm():
    return jaxsan.glm(jaxsan.stream(batches), penalty=jaxsan.l2(v1.STRENGTH), intercept=True)


def streamed_sum():
    return jaxsan.finite_sum(v1.term, jaxsan.stream(batches))


_sum = functools.partial(Run, problem=v1.finite_sum, start=lambda: v1.TREE_START)
_DRAWN, _GIVEN = (None,) * 5, (4, 0, 9, 2, 11)

ADAPTIVE_RUNS = {
    "glm": Run(),
    "glm-float32": Run(x64=False),
    "glm-drawn-mid-epoch": Run(rows=_DRAWN),
    "glm-mid-epoch": Run(problem=functools.partial(v1.glm, layout="sparse"), rows=_GIVEN),
    "lasso": Run(problem=v2.lasso),
    "bounds": Run(problem=bounded_glm),
    "groups": Run(problem=grouped_glm),
    "groups-multinomial": Run(problem=functools.partial(grouped_glm, "multinomial")),
    "sharded": Run(problem=v2.on_one_device(v1.glm)),
    "stream": Run(problem=streamed_glm),
    "stream-sum": _sum(problem=streamed_sum),
    "sum": _sum(),
    "sum-mid-epoch": _sum(rows=_GIVEN),
    "sum-bounds-groups": _sum(problem=bounded_sum),
    "sum-module": Run(problem=v2.sum_with_options, start=v2.scorer, rows=_GIVEN),
}
EXACT_RUNS = v2.EXACT_RUNS
RUNS = ADAPTIVE_RUNS | EXACT_RUNS
SOLUTIONS = ("bounds", "stream", "sum")

# Each is a problem, and a point at which to evaluate it.
_POINT = np.linspace(-0.1, 0.4, 7)
PROBLEMS = {
    "table": (table_glm, _POINT),
    "bounds": (bounded_glm, _POINT[:4]),
    "groups": (grouped_glm, _POINT[:4]),
    "quadratic": (quadratic_glm, _POINT[:3]),
    "quadratic-sparse": (functools.partial(quadratic_glm, scipy.sparse.csr_array), _POINT[:3]),
    "large": (large_glm, _POINT[:4]),
    "large-sparse": (functools.partial(large_glm, scipy.sparse.csr_array), _POINT[:4]),
    "sum-bounds-groups": (bounded_sum, {"head": _POINT[:2], "tail": np.array(0.5)}),
    "sum-frame": (frame_sum, _POINT[:3]),
}
SUMMARIES = {"robust": {}, "clustered": {"clusters": CLUSTERS, "subset": ["age", "shop"]}}

# Each is a class in `jaxsan.sklearn`, its options, its X, its targets and its offset.
ESTIMATORS = {
    "classifier-table": ("SANClassifier", {"bounds": ({"price": 0}, None)}, TABLE, SHOPS, None),
    "classifier-cv-table": ("SANClassifierCV", {"alphas": 3, "cv": 2}, TABLE, v1.SIGNS, None),
    "regressor-numbers": ("SANRegressor", {"alpha": {"age": 0.1}}, NUMBERS, v1.REALS, None),
    "regressor-offset": ("SANRegressor", {"loss": "poisson"}, TABLE, v1.COUNTS, v1.OFFSETS),
}


def estimator(name):
    kind, options, *_ = ESTIMATORS[name]
    return getattr(jaxsan.sklearn, kind)(random_state=0, **options)


def batch_of_fits():
    """Two solutions in one pytree, as `vmap` returns them."""

    def fit(strength):
        problem = jaxsan.glm(v1.X, v1.SIGNS, penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem, tol=1e-3, max_epochs=20)

    return jax.vmap(fit)(jnp.array([0.1, 1.0]))
