"""Standard errors, derivatives and predictions on raw columns, labels at their ends, and tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import statsmodels.api as sm

import jaxsan
from jaxsan.sklearn import SANClassifier, SANRegressor

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow
FREE = {"penalty": jaxsan.l2(0), "intercept": True}


def years(seed):
    rng = np.random.default_rng(seed)
    x = 1985 + rng.integers(40, size=50000)
    y = 1.0 * (rng.logistic(size=50000) < 0.1 * (x - 2005))
    return x[:, None].astype(np.float32), y.astype(np.float32)


def by_statsmodels(X, y, **options):
    return sm.Logit(y.astype(float), np.c_[X, np.ones(len(y))]).fit(disp=0, **options)


def as_sum(X, y):
    return jaxsan.finite_sum(
        lambda w, r: jax.nn.softplus(t := r[0][0] * w[0] + w[1]) - r[1] * t, (X, y)
    )


@pytest.mark.parametrize(
    "form", ["glm", pytest.param("jit", marks=slow), pytest.param("sum", marks=slow)]
)
def test_errors_in_float32_on_a_column_of_years(form):
    for seed in range(3):
        X, y = years(seed)
        problem = jaxsan.glm(X, y, **FREE)
        params = jaxsan.solve(problem).params
        problem = as_sum(X, y) if form == "sum" else problem
        covariance = jaxsan.covariance
        covariance = jax.jit(covariance, static_argnums=2) if form == "jit" else covariance
        for kind, theirs in [("sandwich", "HC0"), ("model", "nonrobust")]:
            expected = by_statsmodels(X, y, cov_type=theirs).cov_params()
            np.testing.assert_allclose(covariance(problem, params, kind), expected, rtol=2e-3)


def test_a_column_that_float32_cannot_tell_from_the_intercept_needs_an_eager_call():
    X, y = years(0)
    problem, params = jaxsan.glm(X + 1e6, y, **FREE), np.float32([0, 0])
    assert np.isnan(jax.jit(jaxsan.covariance)(problem, params)).all()
    variance = jaxsan.covariance(problem, params, "model")[0, 0]
    np.testing.assert_allclose(variance, 4 / len(y) / X.astype(float).var(), rtol=1e-4)


@slow
@pytest.mark.parametrize("form", ["glm", "sum"])
def test_derivatives_in_float32_on_a_column_of_years(form):
    X, y = years(1)

    def fitted(y):
        problem = jaxsan.glm(X, y, **FREE) if form == "glm" else as_sum(X, y)
        return jaxsan.solve(problem, params=np.zeros(2, np.float32)).params

    expected = by_statsmodels(X, y).cov_params() @ np.c_[X, np.ones(len(y))].T
    for row, exact in zip(jax.jacrev(fitted)(y), expected, strict=True):
        np.testing.assert_allclose(row, exact, atol=5e-3 * abs(exact).max())
    change = np.float32(X[:, 0] > 2010)
    np.testing.assert_allclose(jax.jvp(fitted, (y,), (change,))[1], expected @ change, rtol=5e-3)


@pytest.mark.parametrize("kind", ["sandwich", "model"])
def test_grouped_binomial_rows_have_the_errors_of_the_expanded_ones(kind):
    x, successes = np.arange(5.0), np.array([20, 35, 44, 63, 70])
    grouped = jaxsan.glm(x[:, None], successes / 100, sample_weight=np.full(5, 100), **FREE)
    found = jaxsan.covariance(grouped, jaxsan.solve(grouped).params, kind, frequency_weights=True)
    labels = (np.arange(100) < successes[:, None]).ravel()
    options = {"cov_type": "HC0"} if kind == "sandwich" else {}
    expected = by_statsmodels(np.repeat(x, 100), labels, **options).cov_params()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_shares_that_are_no_counts_stand_for_repeated_rows():
    rng = np.random.default_rng(0)
    X, y, counts = rng.normal(size=(30, 2)), rng.random(30), rng.integers(1, 4, 30)
    weighted = jaxsan.glm(X, y, sample_weight=counts, **FREE)
    repeated, w = (
        jaxsan.glm(X.repeat(counts, 0), y.repeat(counts), **FREE),
        jaxsan.solve(weighted).params,
    )
    found = jaxsan.covariance(weighted, w, frequency_weights=True)
    np.testing.assert_allclose(found, jaxsan.covariance(repeated, w), rtol=1e-8)


@slow
@pytest.mark.parametrize(
    ("loss", "slope"), [("logistic", 1), ("poisson", 0.5), (jaxsan.tweedie(1.5), 0.5)]
)
def test_the_derivative_in_a_target_of_zero_or_one(loss, slope):
    def fitted(y):
        return jaxsan.solve(jaxsan.glm(np.ones((4, 1)), y, loss=loss, penalty=jaxsan.l2(0))).params[
            0
        ]

    np.testing.assert_allclose(jax.grad(fitted)(jnp.array([0.0, 0, 1, 1])), slope, rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_tiny_targets_in_float32_from_a_start_of_ones(seed):
    X = np.random.default_rng(seed).normal(size=(100, 2)).astype(np.float32)
    problem = jaxsan.glm(X, 1e-9 * X @ [1, 2], loss="squared", penalty=jaxsan.l2(0))
    np.testing.assert_allclose(
        jaxsan.solve(problem, params=np.ones(2)).params, [1e-9, 2e-9], rtol=1e-4
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_every_group_with_no_events_is_named_within_a_few_epochs(loss, intercept, dtype):
    rng = np.random.default_rng(0)
    group, x = rng.integers(2000, size=20000), rng.normal(size=20000)
    y = rng.poisson(np.exp(0.5 * x + rng.normal(-1, 1, 2000)[group]))
    y = y > 0 if loss == "logistic" else y
    dummies = scipy.sparse.csr_array((np.ones(20000), (np.arange(20000), group)))
    X = scipy.sparse.hstack([dummies, x[:, None]], dtype=dtype)
    with pytest.warns(jaxsan.ConvergenceWarning, match="solution.runaway"):
        solution = jaxsan.solve(
            jaxsan.glm(X, y, loss=loss, penalty=jaxsan.l2(0), intercept=intercept)
        )
    events, sizes = np.bincount(group, y), np.bincount(group)
    is_lone = (sizes > 0) & ((events == 0) | ((events == sizes) & (loss == "logistic")))
    assert solution.status == jaxsan.Status.SEPARABLE and solution.epochs <= 12
    assert solution.runaway == tuple(np.flatnonzero(is_lone))


TABLE = {"a": [0.0, 1, 2, 3], "b": [5.0, 1, 4, 2]}
Y = np.array([1.0, 2, 2, 5])


@pytest.mark.parametrize("library", [pd, pl])
def test_predict_matches_columns_by_name(library):
    table = library.DataFrame(TABLE)
    problem = pickle.loads(pickle.dumps(jaxsan.glm(table, Y, loss="squared", intercept=True)))
    w = jaxsan.solve(problem).params
    wider = library.DataFrame({"id": list("wxyz"), **dict(reversed(TABLE.items()))})
    for X in (table[["b", "a"]], wider, table.to_numpy(), pd.DataFrame(table.to_numpy())):
        np.testing.assert_allclose(problem.predict(w, X), table.to_numpy() @ w[:2] + w[2])
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        problem.predict(w, library.DataFrame({"a": Y, "c": Y}))


def test_columns_of_one_name_cannot_be_matched():
    problem = jaxsan.glm(pd.DataFrame(TABLE), Y, loss="squared")
    with pytest.raises(ValueError, match="one name"):
        problem.predict(np.ones(2), pd.DataFrame(np.eye(3), columns=["a", "b", "a"]))


LEVELS = pd.Series([10, 20, 30, 10], dtype="category")


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"a": Y, "dose": LEVELS}),
        pl.DataFrame({"a": Y, "dose": pl.Series(["10", "20", "30", "10"], dtype=pl.Categorical)}),
    ],
)
def test_a_category_column_is_never_read_as_numbers(table):
    numbers = pd.DataFrame({"a": Y, "dose": Y**2})
    uses = [
        lambda: jaxsan.glm(numbers, Y, loss="squared").predict(np.ones(2), table),
        lambda: SANRegressor().fit(numbers, Y).predict(table),
    ]
    for use in uses:
        with pytest.raises(TypeError, match=r"X\['dose'\] is a category"):
            use()
    assert jaxsan.glm(table, Y, loss="squared").params_shape == (4,)
    assert (
        SANRegressor().fit(table, Y).coef_.size == SANClassifier().fit(table, Y > 1).coef_.size == 4
    )


def test_a_category_may_be_labels_or_indices_but_no_amount():
    X, codes = np.eye(4), pd.Series([0, 1, 1, 0], dtype="category")
    for use in (
        lambda: jaxsan.glm(X, LEVELS, loss="squared"),
        lambda: jaxsan.glm(X, Y, loss="squared", offset=LEVELS),
        lambda: jaxsan.finite_sum(lambda w, x: (w - x) ** 2, LEVELS),
        lambda: SANRegressor().fit(X, LEVELS),
    ):
        with pytest.raises(TypeError, match="is a category"):
            use()
    assert jaxsan.solve(jaxsan.glm(X, codes)).converged
    assert list(SANClassifier().fit(X, LEVELS).classes_) == [10, 20, 30]
    means = jaxsan.finite_sum(lambda w, row: (w[row[0]] - row[1]) ** 2, (codes, Y))
    np.testing.assert_allclose(jaxsan.solve(means, params=np.zeros(2)).params, [3, 2])
