"""Eager fits that share a Gram matrix, against NumPy and scikit-learn."""

import collections

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import needs_kernel
from sklearn import linear_model
from sklearn.model_selection import KFold, cross_val_score

import jaxsan
from jaxsan._native.library import OnHost
from jaxsan._problems.linear.sharing import reweighted, with_gram
from jaxsan.sklearn import SANClassifier, SANClassifierCV, SANRegressor, SANRegressorCV

pytestmark = needs_kernel


def regression(n=300, d=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    return X, X[:, :3] @ [1, -2, 3] + rng.normal(size=n)


def squares(X, y, strength=0.0, **options):
    options = {"penalty": jaxsan.l2(strength), "intercept": True} | options
    return jaxsan.glm(X, y, loss="squared", **options)


def gram_of(problem):
    return with_gram(jaxsan.adaptive_san()._bind(problem), fits=1).gram


def predictions(X, params):
    return X @ np.asarray(params[:-1], float) + float(params[-1])


@pytest.fixture
def readings(monkeypatch):
    """Counts the kernel's calls that read X."""
    counts, call = collections.Counter(), OnHost.call

    def counted(self, name, *arguments, **options):
        counts[name] += not options.get("is_hessian")
        return call(self, name, *arguments, **options)

    monkeypatch.setattr(OnHost, "call", counted)
    return counts


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("d", "share"), [(1, 1), (7, 1), (8, 1), (33, 1), (9, 0.5), (60, 0.05)])
def test_the_normal_equations_are_numpys_in_float64(d, share, dtype):
    rng = np.random.default_rng(d)
    X = (rng.normal(size=(203, d)) * (rng.random((203, d)) < share)).astype(dtype)
    (y, offset), weights = rng.normal(size=(2, 203)).astype(dtype), rng.integers(3, size=203)
    given = X if share == 1 else scipy.sparse.csr_array(X)
    problem = squares(given, y, sample_weight=weights, offset=offset, intercept=False)
    rows = np.c_[X, y.astype(float) - offset]
    expected = rows.T * np.asarray(problem.weights, float) @ rows / 203
    np.testing.assert_allclose(gram_of(problem).means, expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_ridge_fit_reads_its_rows_once(readings, dtype):
    X, y = (x.astype(dtype) for x in regression())
    problem = squares(X, y, 0.1)
    solution = jaxsan.solve(problem)
    assert +readings == {"normal_equations": 1}
    peer = linear_model.Ridge(0.1 * len(y)).fit(X.astype(float), y.astype(float))
    tol = 300 * np.finfo(dtype).eps ** 0.8
    np.testing.assert_allclose(solution.params, [*peer.coef_, peer.intercept_], atol=tol)
    np.testing.assert_allclose(solution.value, problem.value(solution.params), tol)


def test_a_whole_lasso_path_reads_them_once(readings):
    (X, y), grid = regression(), np.geomspace(3, 1e-3, 30)
    found = jaxsan.path(squares(X, y, penalty=jaxsan.l1(1.0), intercept=False), grid)
    assert +readings == {"normal_equations": 1}
    expected = linear_model.lasso_path(X, y, alphas=grid, tol=1e-12, max_iter=10**5)[1].T
    np.testing.assert_allclose(found.params, expected, atol=1e-5)
    np.testing.assert_array_equal(found.params == 0, expected == 0)


def test_a_lasso_on_a_full_set_of_dummies_can_do_without_the_rows():
    X, y = regression()
    X[:, 3:] = np.eye(5)[np.arange(300) % 5]
    problem = squares(X, y, penalty=jaxsan.l1(0.01))
    assert gram_of(problem).is_exact and not gram_of(squares(X, y)).is_exact
    expected = linear_model.Lasso(0.01, tol=1e-12, max_iter=10**5).fit(X, y).predict(X)
    np.testing.assert_allclose(predictions(X, jaxsan.solve(problem).params), expected, atol=1e-5)


@pytest.mark.parametrize("digits", range(8))
@pytest.mark.parametrize("trouble", ["uncentred", "collinear", "no noise"])
def test_the_rows_take_over_before_the_matrix_loses_its_digits(trouble, digits):
    Z, y = regression()
    X, noise = Z.copy(), 10.0**-digits if trouble == "no noise" else 1
    if trouble == "uncentred":
        X[:, 0] += 10.0**digits
    elif trouble == "collinear":
        X[:, 1] = Z[:, 0] + 10.0**-digits * Z[:, 1]
    else:
        y = Z[:, 0] + noise * y.std() * np.random.default_rng(1).normal(size=300)
    basis = np.c_[Z, np.ones(300)]
    best, solution = basis @ np.linalg.lstsq(basis, y)[0], jaxsan.solve(squares(X, y))
    assert np.abs(predictions(X, solution.params) - best).max() < 1e-3 * noise
    assert solution.value == pytest.approx(np.mean((best - y) ** 2) / 2, rel=1e-6, abs=0)


def test_a_fold_subtracts_its_held_out_rows_unless_they_held_most_of_a_column():
    X, y = regression()
    X[:, 0] *= np.where(np.arange(300) < 5, 1e6, 1)
    weights = np.random.default_rng(0).uniform(1, 2, 300)
    whole = with_gram(jaxsan.adaptive_san()._bind(squares(X, y, sample_weight=weights)), fits=1)
    own = weights * (np.arange(300) < 240)
    expected = gram_of(squares(X, y, sample_weight=own)).means
    np.testing.assert_allclose(reweighted(whole, own, True).gram.means, expected, 1e-11)
    assert reweighted(whole, weights * (np.arange(300) >= 60), True).gram is None


@pytest.mark.parametrize("shape", [(300, 8), (40, 200)])
@pytest.mark.parametrize("is_binary", [False, True])
def test_folds_that_share_a_matrix_score_as_fits_of_their_own_do(shape, is_binary):
    (X, y), grid, folds = regression(*shape), [1.0, 0.1], KFold(3)
    y = y > 0 if is_binary else y
    search, plain = [(SANRegressorCV, SANRegressor), (SANClassifierCV, SANClassifier)][is_binary]
    with pytest.warns(UserWarning, match="of its grid"):
        found = search(grid, cv=folds).fit(X, y).scores_
    expected = [cross_val_score(plain(alpha), X, y, cv=folds) for alpha in grid]
    np.testing.assert_allclose(found, expected, 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [False, True])
def test_wide_ridge_takes_a_few_passes(readings, intercept, dtype):
    X, y = (x.astype(dtype) for x in regression(60, 1500))
    rng = np.random.default_rng(0)
    weights, strengths = rng.integers(3, size=60), rng.uniform(0.5, 2, 1500) / 60
    problem = squares(X, y, strengths, intercept=intercept, sample_weight=weights)
    solution = jaxsan.solve(problem)
    assert solution.epochs <= 4 and not readings["walk"]
    peer = linear_model.Ridge(weights.sum(), fit_intercept=intercept)
    expected = peer.fit(X / strengths**0.5, y, weights).coef_ / strengths**0.5
    np.testing.assert_allclose(solution.params[:1500], expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("loss", ["logistic", "poisson", "pseudo_huber"])
@pytest.mark.parametrize("spread", [0, 2])
def test_any_loss_on_wide_raw_columns_reaches_its_minimum(loss, spread):
    X, y = regression(50, 400)
    X = (X + 3) * 10 ** np.random.default_rng(0).uniform(-spread, spread, 400)
    y = {"logistic": y > 0, "poisson": np.round(abs(y))}.get(loss, y)
    problem = jaxsan.glm(X, y, loss=loss, intercept=True, penalty=jaxsan.l2(0.1))
    assert gram_of(problem).is_sound
    solution = jaxsan.solve(problem)
    assert np.linalg.norm(jax.grad(problem.value)(solution.params)) < 2e-6
    assert solution.epochs < 20


def test_coordinate_descent_on_large_groups_meets_the_conditions_of_a_minimum():
    X, y = regression(400, 120)
    problem = squares(X, y, penalty=jaxsan.group_lasso(0.003, np.arange(120) // 40))
    w = np.asarray(jaxsan.solve(problem, tol=1e-12).params)
    pulls = (X.T @ (y - predictions(X, w)) / 400).reshape(3, 40)
    units = w[:-1].reshape(3, 40) / np.linalg.norm(w[:-1].reshape(3, 40), axis=1, keepdims=True)
    np.testing.assert_allclose(pulls, 0.003 * 40**0.5 * units, atol=1e-11)


def test_a_wide_x_whose_small_columns_would_be_lost_keeps_its_row_steps():
    X, y = regression(30, 200)
    X[:, :20] *= 1e8
    problem = squares(X, y, 0.1)
    assert not gram_of(problem).is_sound and jaxsan.solve(problem).converged


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_stream_is_read_once_for_a_fit_and_once_for_a_whole_path(dtype):
    (X, y), reads = (x.astype(dtype) for x in regression(50_000)), []
    weights, grid = np.arange(50_000) % 3, np.geomspace(1, 1e-3, 8)

    def batches():
        reads.append(None)
        return zip(*(np.array_split(x, 7) for x in (X, y, weights)), strict=True)

    penalty = jaxsan.elastic_net(0.01, 0.5)
    problem = squares(jaxsan.stream(batches), None, penalty=penalty)
    solution, fits = jaxsan.solve(problem), jaxsan.path(problem, grid).params
    assert solution.passes == 1 and len(reads) == 3
    for alpha, params in [(0.01, solution.params), *zip(grid, fits, strict=True)]:
        peer = linear_model.ElasticNet(alpha, tol=1e-10).fit(X.astype(float), y, weights)
        np.testing.assert_allclose(params, [*peer.coef_, peer.intercept_], atol=1e-4)
    assert jaxsan.solve(problem, state=solution.state).converged
