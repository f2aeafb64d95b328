"""Clustered errors, subsets and the negative binomial, against statsmodels and dense formulas."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from helpers import assert_close, failed_solve
from structures import GROUPS, STEPS, D, N, raw, row_loss, start

import jaxsan

sm = pytest.importorskip("statsmodels.api")
pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

FIRMS = np.random.default_rng(0).integers(40, size=N)
NONE, SUBSET = jaxsan.l2(0), np.array([4, 0, -1])
FAMILIES = {
    "squared": ("squared", sm.families.Gaussian()),
    "logistic": ("logistic", sm.families.Binomial()),
    "poisson": ("poisson", sm.families.Poisson()),
    "negative binomial": (jaxsan.negative_binomial(2.5), sm.families.NegativeBinomial(alpha=0.4)),
}


def fitted(X, y, penalty=NONE, **options):
    problem = jaxsan.glm(X, y, penalty=penalty, intercept=True, **options)
    return problem, jaxsan.solve(problem, tol=1e-10).params


def assert_same_matrix(actual, expected, tol=1e-6):
    errors = np.sqrt(np.diag(expected)) + (np.diag(expected) == 0)
    assert_close(*(np.asarray(x) / errors / errors[:, None] for x in (actual, expected)), tol)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_fit_and_each_kind_of_error_are_statsmodels(name):
    (loss, family), (X, y) = FAMILIES[name], raw(name if " " not in name else "poisson")
    problem, params = fitted(X, y, loss=loss)
    model = sm.GLM(y, np.c_[X, np.ones(N)], family)
    for ours, theirs in [
        ({"kind": "model"}, {}),
        ({}, {"cov_type": "HC0"}),
        ({"clusters": FIRMS}, {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS}}),
    ]:
        peer = model.fit(tol=1e-13, **theirs)
        np.testing.assert_allclose(params, peer.params, rtol=1e-6)
        assert_same_matrix(jaxsan.covariance(problem, params, **ours), peer.cov_params(), 1e-5)
        part = jaxsan.covariance(problem, params, subset=SUBSET, **ours)
        assert_same_matrix(part, peer.cov_params()[SUBSET][:, SUBSET], 1e-5)


@pytest.mark.parametrize("size", [1e-3, 3.0, 1e9])
def test_the_kernel_and_xla_have_one_negative_binomial(size):
    X, y = raw("poisson")
    problem = jaxsan.glm(X, 1000 * y, loss=jaxsan.negative_binomial(size), intercept=True)
    ours, theirs = (jaxsan.solve(problem, jaxsan.adaptive_san(backend=x)) for x in ("auto", "xla"))
    assert_close(problem.predict(ours.params), problem.predict(theirs.params), 1e-3)
    assert_close(ours.value, theirs.value, 1e-9)


def test_a_negative_binomial_tells_a_group_with_no_events_and_bad_input():
    loss, X = jaxsan.negative_binomial(2), np.eye(2).repeat(3, axis=0)
    problem = jaxsan.glm(X, [1, 0, 4, 0, 0, 0], loss=loss, penalty=NONE)
    assert failed_solve("no minimum", problem).runaway == (1,)
    with pytest.raises(ValueError, match=r"y\[0\] is -1.0; the negative binomial loss needs"):
        jaxsan.glm(X, -np.ones(6), loss=loss)
    for size in (0, -1, np.inf, np.nan):
        with pytest.raises(ValueError, match=r"size is .* finite and > 0"):
            jaxsan.negative_binomial(size)


@pytest.mark.parametrize(
    "labels",
    [
        lambda x: [f"firm {k}" for k in x],
        lambda x: pd.Series(x * 10**12).astype("category"),
        lambda x: pl.Series(x).cast(pl.String),
        lambda x: pd.Series(np.datetime64("2020-01-01") + x),
        lambda x: x / 7,
    ],
)
def test_labels_may_be_of_any_kind(labels):
    fit = fitted(*raw("logistic"))
    assert_close(*(jaxsan.covariance(*fit, clusters=x) for x in (labels(FIRMS), FIRMS)))


def test_frequency_weights_are_repeated_rows_and_a_weightless_cluster_is_absent():
    (X, y), counts = raw("logistic"), np.arange(N) % 3 * (FIRMS > 0)
    rows = np.arange(N).repeat(counts)
    found = jaxsan.covariance(
        *fitted(X, y, sample_weight=counts), clusters=FIRMS, frequency_weights=True
    )
    assert_same_matrix(found, jaxsan.covariance(*fitted(X[rows], y[rows]), clusters=FIRMS[rows]))


@pytest.mark.parametrize("options", [{"kind": "model"}, {}, {"clusters": FIRMS}])
@pytest.mark.parametrize(
    ("loss", "given"),
    [
        ("squared", {"penalty": jaxsan.quadratic(0.1, STEPS.T @ STEPS) + jaxsan.l2(0.1)}),
        ("squared", {"penalty": jaxsan.group_lasso(0.1, GROUPS), "bounds": (-0.05, None)}),
        ("multinomial", {}),
    ],
)
def test_a_subset_is_that_part_of_the_whole(loss, given, options):
    fit = fitted(*raw(loss), loss=loss, **given)
    whole, subset = jaxsan.covariance(*fit, **options), np.array([6, 1, 3, 3])
    assert_same_matrix(jaxsan.covariance(*fit, subset=subset, **options), whole[subset][:, subset])


@pytest.mark.slow
def test_what_sits_on_a_kink_is_known_and_a_group_adds_its_curvature():
    (X, y), penalty = raw("logistic"), jaxsan.group_lasso(0.11, GROUPS)
    problem, params = fitted(X, y, penalty, bounds=(-0.005, None))
    is_free = np.asarray((params != 0) & (params != -0.005))
    hessian, expected = jax.hessian(problem.value)(params), np.zeros((D + 1, D + 1))
    expected[np.ix_(is_free, is_free)] = np.linalg.inv(hessian[is_free][:, is_free]) / N
    assert_same_matrix(jaxsan.covariance(problem, params, "model"), expected)
    assert np.any(params == 0) and np.any(params == -0.005)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("subset", [None, np.array([5, 2])])
def test_a_finite_sum_has_the_glms_errors(subset, wrap):
    (X, y), low, weights = raw("logistic"), np.full(D, -0.1), 1 + np.arange(N) % 2
    problem = jaxsan.finite_sum(row_loss, (X, y), bounds=({"w": low}, None), sample_weight=weights)
    params = jaxsan.solve(problem, params=start(), tol=1e-10).params
    found = wrap(lambda *x: jaxsan.covariance(problem, params, clusters=x[0], subset=x[1]))(
        FIRMS, subset
    )
    expected = jaxsan.covariance(
        *fitted(X, y, bounds=(low, None), sample_weight=weights), clusters=FIRMS
    )
    order = np.roll(np.arange(D + 1), 1)[slice(None) if subset is None else subset]
    assert_same_matrix(found, expected[order][:, order])


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=slow)])
def test_slopes_beside_thousands_of_effects_need_no_large_matrix(own):
    """The reference takes each group's mean out of the columns, as Frisch, Waugh and Lovell do."""
    rng, n, count = np.random.default_rng(0), 30_000, 5000
    group = rng.permutation(np.r_[np.arange(count), rng.integers(count, size=n - count)])
    X = (rng.normal(size=(n, 5)) + rng.normal(3, 1, (count, 5))[group]) * [1, 1e3, 1, 1e-2, 1]
    y = X @ [1, 1e-3, 0, 50, -1] + rng.normal(size=count)[group] + rng.normal(size=n)
    if own:
        problem = jaxsan.finite_sum(
            lambda w, r: (r[0] @ w[0] + w[1][r[1]] - r[2]) ** 2 / 2, (X, group, y)
        )
        params = jaxsan.solve(problem, params=(jnp.zeros(5), jnp.zeros(count)), tol=1e-9).params
    else:  # The intercept is collinear with the effects, which is no matter to the slopes.
        dummies = scipy.sparse.csr_array((np.ones(n), (np.arange(n), group)))
        problem, params = fitted(scipy.sparse.hstack([X, dummies]), y, loss="squared")
    tracemalloc.start()
    found = jaxsan.covariance(problem, params, clusters=group // 10, subset=range(5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    frame = pd.DataFrame(np.c_[X, y])
    within = (frame - frame.groupby(group).transform("mean")).to_numpy()
    peer = sm.OLS(within[:, 5], within[:, :5]).fit(
        cov_type="cluster", cov_kwds={"groups": group // 10}
    )
    assert_same_matrix(found, peer.cov_params() * (n - 5) / (n - 6), 1e-4)  # They are nested.
    assert peak < 8 * count**2 / 10


@pytest.mark.float32
def test_a_subset_in_float32_on_a_column_of_years():
    rng = np.random.default_rng(0)
    x = 1985.0 + rng.integers(40, size=50_000)
    y = rng.logistic(size=50_000) < 0.1 * (x - 2005)
    problem = jaxsan.glm(x[:, None], y, penalty=NONE, intercept=True)
    found = jaxsan.covariance(problem, jaxsan.solve(problem).params, subset=[0])
    np.testing.assert_allclose(found, [[1.01e-6]], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"clusters": FIRMS[1:]}, ValueError, "a label for each of the 300 rows"),
        ({"clusters": 0 * FIRMS}, ValueError, "only one label"),
        ({"clusters": np.where(np.arange(N) == 7, np.nan, FIRMS)}, ValueError, "missing in row 7"),
        ({"clusters": ["a", None, *FIRMS[2:]]}, ValueError, "missing in row 1"),
        ({"clusters": FIRMS, "kind": "model"}, ValueError, 'needs kind="sandwich"'),
        ({"subset": []}, ValueError, "subset is empty"),
        ({"subset": [0, 10]}, ValueError, "index 10, and there are 10"),
        ({"subset": [0.5]}, TypeError, "vector of indices"),
        ({"subset": [0, 8]}, ValueError, r"singular.* at \[0, 8\]"),
    ],
)
def test_bad_options_are_named(options, error, message):
    X, y = raw("logistic")
    with pytest.raises(error, match=message):
        jaxsan.covariance(*fitted(np.c_[X, X[:, 0]], y), **options)
