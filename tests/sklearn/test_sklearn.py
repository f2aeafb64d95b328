"""The estimators, against scikit-learn's own. They run with x64 off, as users have it."""

import pickle
import subprocess
import sys
import warnings

import jax
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

import jaxsan
from benchmarks.common import logistic_regression
from jaxsan._native import library
from jaxsan.sklearn import SANClassifier, SANRegressor

pytestmark = [
    pytest.mark.float32,
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]

rng = np.random.default_rng(0)
X = rng.normal(size=(203, 6)) * [1, 10, 0.1, 1, 3, 1] + [0, 5, 0, -2, 0, 0]
SIGNAL = X @ [0.5, 0.05, 3, -0.4, 0, 0.2] - 1
REAL = SIGNAL + rng.normal(size=len(X))
COUNTS = rng.poisson(np.exp(SIGNAL))
LABELS = {2: np.where(REAL > 0.5, "yes", "no"), 3: np.array(list("cab"))[np.digitize(REAL, [0, 1])]}
WEIGHTS = rng.choice([0, 1, 2.5, 7], len(X))
EXACT = {"solver": "newton-cg", "tol": 1e-12, "max_iter": 1000}


def assert_same_model(model, reference, atol=1e-7):
    for name in ("coef_", "intercept_"):
        found, expected = getattr(model, name), getattr(reference, name)
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [SANClassifier(), *(SANRegressor(loss=x) for x in ("squared", "pseudo_huber", "poisson"))],
    ids=repr,
)
@pytest.mark.slow
def test_check_estimator(estimator):
    check_estimator(estimator)


@pytest.mark.filterwarnings("ignore:.*[lL]ine [sS]earch")
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("weighting", ["none", "samples", "dict", "balanced"])
def test_the_conversion_from_c(classes, weighting):
    y, C = LABELS[classes], 0.3
    weights = np.ones(len(y)) if weighting == "none" else WEIGHTS
    class_weight = {"dict": {str(y[0]): 4.0}, "balanced": "balanced"}.get(weighting)
    total = weights @ compute_sample_weight(class_weight if weighting == "dict" else None, y)
    model = SANClassifier(1 / (C * total), class_weight=class_weight).fit(X, y, weights)
    reference = logistic_regression(1 / (C * total), total, class_weight=class_weight, **EXACT)
    assert_same_model(model, reference.fit(X, y, weights))
    assert model.n_iter_.shape == reference.n_iter_.shape
    np.testing.assert_array_equal(model.predict(X), reference.predict(X))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        found, expected = getattr(model, method)(X), getattr(reference, method)(X)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_default_alpha_is_c_of_one():
    y, options = LABELS[2], {"class_weight": {"yes": 3}}
    reference = linear_model.LogisticRegression(**options, **EXACT).fit(X, y, WEIGHTS)
    assert_same_model(SANClassifier(**options).fit(X, y, WEIGHTS), reference)


@pytest.mark.parametrize(("alpha", "intercept"), [(20, True), (20, False), (0, True)])
def test_the_conversion_from_ridge(alpha, intercept):
    model = SANRegressor(alpha / WEIGHTS.sum(), fit_intercept=intercept).fit(X, REAL, WEIGHTS)
    reference = linear_model.Ridge(alpha, fit_intercept=intercept).fit(X, REAL, WEIGHTS)
    assert_same_model(model, reference)


def test_poisson_regressor_has_the_same_alpha():
    model = SANRegressor(0.2, loss="poisson").fit(X, COUNTS, WEIGHTS)
    reference = linear_model.PoissonRegressor(alpha=0.2, solver="newton-cholesky", tol=1e-12)
    assert_same_model(model, reference.fit(X, COUNTS, WEIGHTS))
    model.set_params(loss="squared")  # Only the next fit may see this.
    np.testing.assert_allclose(model.predict(X), reference.predict(X), rtol=1e-6)


def test_pseudo_huber_is_stationary():
    y = REAL + 1000 * (np.arange(len(X)) < 5)
    model = SANRegressor(0.01, loss="pseudo_huber").fit(X, y)
    residuals = model.predict(X) - y
    slopes = residuals / np.hypot(1, residuals)
    gradient = np.append(X.T @ slopes / len(X) + 0.01 * model.coef_, slopes.mean())
    assert np.linalg.norm(gradient) < 1.01e-10


def test_a_class_without_weight_is_never_predicted():
    y = np.where(np.arange(len(X)) < 20, "_", LABELS[3])
    model = SANClassifier(class_weight="balanced").fit(X, y, y != "_")
    without = SANClassifier(class_weight="balanced").fit(X[20:], y[20:])
    assert list(model.classes_) == ["_", "a", "b", "c"]
    expected = np.pad(without.predict_proba(X), ((0, 0), (1, 0)))
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("classes", "label"), [(2, "no"), (2, "yes"), (3, "b")])
def test_the_only_class_with_weight_is_certain(monkeypatch, classes, label, dtype):
    monkeypatch.delattr("jaxsan.sklearn._fitting.solve_quietly")
    y, features = LABELS[classes], X.astype(dtype)
    model = SANClassifier(alpha=0).fit(features, y, y == label)
    assert model.coef_.shape == (1 if classes == 2 else 3, 6) and model.n_iter_ == [0]
    assert model.coef_.dtype == model.intercept_.dtype == dtype
    assert (model.predict(features) == label).all()
    assert np.allclose(model.predict_proba(features), model.classes_ == label, atol=1e-30)
    assert np.isfinite(model.predict_log_proba(features)).all()


def test_one_class_with_weight_and_no_intercept_is_the_penalised_minimum():
    weights = LABELS[2] == "yes"
    model = SANClassifier(0.1, fit_intercept=False).fit(X, LABELS[2], weights)
    rows, w = X[weights], model.coef_[0]
    np.testing.assert_allclose(1 / (1 + np.exp(rows @ w)) @ rows / len(rows), 0.1 * w, atol=1e-8)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_that_had_no_weight_gives_no_warm_start(classes):
    y, first = LABELS[classes], LABELS[classes] == LABELS[classes][0]
    model = SANClassifier(warm_start=True, random_state=0).fit(X, y, first)
    weights = np.where(first, 1, 1e-4)
    cold = SANClassifier(random_state=0).fit(X, y, weights)
    assert_same_model(model.fit(X, y, weights), cold, atol=0)


def test_bagging_with_a_rare_class():
    y = np.arange(200) < 2
    bag = BaggingClassifier(SANClassifier(), n_estimators=20, random_state=1).fit(X[:200], y)
    expected = np.zeros(len(X))
    drawn = [np.bincount(rows, minlength=200) for rows in bag.estimators_samples_]
    assert any(not counts[y].any() for counts in drawn)
    for counts in (counts for counts in drawn if counts[y].any()):
        peer = linear_model.LogisticRegression(**EXACT).fit(X[:200], y, counts)
        expected += peer.predict_proba(X)[:, 1] / 20
    np.testing.assert_allclose(bag.predict_proba(X)[:, 1], expected, atol=1e-6)


def test_log_probabilities_stay_finite():
    model = SANClassifier().fit(X, LABELS[2])
    margins = model.decision_function(1e4 * X)
    expected = -np.logaddexp(0, np.c_[margins, -margins])
    np.testing.assert_allclose(model.predict_log_proba(1e4 * X), expected, atol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_precision_is_that_of_x(dtype, x64):
    jax.config.update("jax_enable_x64", x64)
    model = SANClassifier().fit(X.astype(dtype), LABELS[2])
    assert jax.config.jax_enable_x64 == x64
    assert model.coef_.dtype == model.intercept_.dtype == dtype
    assert model.predict_proba(X.astype(dtype)).dtype == dtype
    reference = linear_model.LogisticRegression(**EXACT).fit(X, LABELS[2])
    assert_same_model(model, reference, 1e-7 if dtype == np.float64 else 3e-3)


def test_frames_keep_their_names_and_labels():
    frame = pd.DataFrame(X, columns=list("uvwxyz"))
    model = SANClassifier().fit(frame, pd.Series(LABELS[3], dtype="category"))
    assert list(model.feature_names_in_) == list("uvwxyz")
    assert set(model.predict(frame)) == {"a", "b", "c"}
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


def test_a_pickle_holds_no_jax_and_prediction_compiles_nothing(compilations):
    model = SANClassifier().fit(X, LABELS[3])
    compilations.clear()
    stored = pickle.dumps(model)
    assert b"jax" not in stored.replace(b"jaxsan.sklearn", b"")
    np.testing.assert_array_equal(pickle.loads(stored).predict(X[:7]), model.predict(X)[:7])
    assert not compilations


def test_random_state_decides_the_result():
    # Only row steps draw rows, and they serve a wide X that is sparse.
    wide = scipy.sparse.random_array((len(X), 1100), density=0.1, format="csr", rng=0)
    first, same, other = (SANRegressor(random_state=s).fit(wide, REAL).coef_ for s in (1, 1, 2))
    assert np.array_equal(first, same) and not np.array_equal(first, other)


@pytest.mark.parametrize("classes", [2, 3])
def test_warm_start(classes):
    y, options = LABELS[classes], {"random_state": 0, "tol": 1e-6}
    model = SANClassifier(0.01, warm_start=True, **options).fit(X, y)
    assert model.fit(X, y).n_iter_ == 0
    cold = SANClassifier(0.0101, **options).fit(X, y)
    assert 0 < model.set_params(alpha=0.0101).fit(X, y).n_iter_ < cold.n_iter_
    for data in [(X[:150], y[:150]), (X[:, :3], y), (X[:, :3], LABELS[5 - classes])]:
        assert_same_model(model.fit(*data), cold.fit(*data), 1e-3)


def test_a_warm_start_that_overflows_is_dropped():
    model = SANRegressor(loss="poisson", warm_start=True).fit(X, COUNTS)
    cold = SANRegressor(loss="poisson").fit(1000 * X, COUNTS)
    assert_same_model(model.fit(1000 * X, COUNTS), cold)


@pytest.mark.parametrize(
    ("model", "y", "status"),
    [
        (SANClassifier(max_iter=1), np.median(REAL) < REAL, jaxsan.Status.MAX_EPOCHS),
        (SANRegressor(tol=1e-10), 1e12 * REAL, jaxsan.Status.PRECISION_LIMIT),
        (SANClassifier(0), X[:, 0] > 0, jaxsan.Status.SEPARABLE),
    ],
)
def test_there_is_one_warning_and_it_is_scikit_learns(model, y, status):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y)
    assert [(w.category, w.filename) for w in caught] == [(ConvergenceWarning, __file__)]
    assert status.message in str(caught[0].message)


def test_the_default_tol_gives_way_to_rounding():
    model = SANRegressor(1 / len(X)).fit(X, 1e12 * REAL)
    np.testing.assert_allclose(model.coef_, linear_model.Ridge().fit(X, 1e12 * REAL).coef_, 1e-9)


def test_a_grid_search_compiles_nothing(compilations):
    wide = np.c_[X, np.random.default_rng(1).normal(size=(len(X), 40))]
    pipeline = make_pipeline(StandardScaler(), SANRegressor())
    grid = {"sanregressor__alpha": [None, 0, 0.1, 100], "sanregressor__max_iter": [500, 5000]}
    search = GridSearchCV(pipeline, grid, error_score="raise").fit(wide, REAL)
    assert search.best_params_["sanregressor__alpha"] == 0.1
    assert compilations == [] or library.obstacle()


@pytest.mark.parametrize(
    ("backend", "tables"),
    # Precision must not leak from one thread to another. One process is enough, and is slow.
    [("threading", [X, X.astype(np.float32)] * 2), ("loky", [X])],
)
@pytest.mark.slow
def test_joblib(backend, tables, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    fits = [joblib.delayed(SANRegressor(random_state=0).fit)(table, REAL) for table in tables]
    for model, table in zip(joblib.Parallel(2, backend=backend)(fits), tables, strict=True):
        alone = SANRegressor(random_state=0).fit(table, REAL)
        assert model.coef_.dtype == table.dtype
        assert_same_model(model, alone, 1e-8)


def test_an_estimator_makes_the_fit_of_solve():
    model = SANClassifier(tol=1e-9, random_state=0).fit(X[:131], LABELS[2][:131])
    with jax.enable_x64(True):
        problem = jaxsan.glm(X[:131], LABELS[2][:131] == "yes", intercept=True)
        plain = jaxsan.solve(problem, tol=1e-9)
    np.testing.assert_allclose(np.append(model.coef_, model.intercept_), plain.params, atol=1e-6)
    assert model.n_iter_ <= plain.epochs


def test_wide_sparse_data_fits_as_ridge_does():
    rng = np.random.default_rng(2)
    wide = scipy.sparse.random(301, 3001, density=0.01, format="csr", random_state=rng)
    y = rng.normal(size=301) + 100
    assert_same_model(SANRegressor().fit(wide, y), linear_model.Ridge().fit(wide.toarray(), y))


@pytest.mark.parametrize(
    ("model", "y", "weights", "message"),
    [
        (SANRegressor(-1), REAL, None, "alpha is -1"),
        (SANRegressor([1, 2]), REAL, None, "alpha has shape"),
        (SANRegressor(tol=np.nan), REAL, None, "tol is nan"),
        (SANRegressor(max_iter=2.5), REAL, None, "max_iter is 2.5"),
        (SANRegressor(fit_intercept="no"), REAL, None, "fit_intercept is 'no'"),
        (SANRegressor(loss="logistic"), REAL, None, "loss is 'logistic'; choose from"),
        (SANRegressor(loss="poisson"), -1 - COUNTS, None, r"y\[0\] is -"),
        (SANRegressor(), 1e200 * REAL, None, "overflows float64"),
        (SANRegressor(), REAL, -np.ones(len(X)), r"sample_weight\[0\] is -1"),
        (SANRegressor(), REAL, WEIGHTS[1:], r"sample_weight has shape \(202,\)"),
        (SANClassifier(class_weight="auto"), LABELS[2], None, "class_weight is 'auto'"),
        (SANClassifier(class_weight={"no": -1}), LABELS[2], None, r"class_weight\['no'\] is -1"),
        (SANClassifier(), np.full(len(X), "yes"), None, "only one class, 'yes'"),
        (SANClassifier(class_weight={"no": 0, "yes": 0}), LABELS[2], None, "no class with a"),
        (SANClassifier(-1, class_weight={"no": 0}), LABELS[2], None, "alpha is -1"),
    ],
)
def test_bad_input_is_named(model, y, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(X, y, weights)
    assert not hasattr(model, "coef_")


def test_a_missing_scikit_learn_is_named():
    code = "import sys; sys.modules['sklearn'] = None; import jaxsan; jaxsan.sklearn"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in result.stderr
