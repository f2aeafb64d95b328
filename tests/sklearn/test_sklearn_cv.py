"""`l1_ratio`, and the estimators that cross-validate, against scikit-learn's own search."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils.estimator_checks import check_estimator
from test_sklearn import COUNTS, LABELS, REAL, WEIGHTS, X, assert_same_model

import jaxsan
from benchmarks.common import logistic_regression
from jaxsan.sklearn import SANClassifier, SANClassifierCV, SANRegressor, SANRegressorCV

pytestmark = [
    pytest.mark.float32,
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]
slow = pytest.mark.slow


@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [SANClassifierCV(3), SANRegressorCV(3, l1_ratio=1.0), SANClassifier(l1_ratio=0.5)],
    ids=repr,
)
def test_check_estimator(estimator):
    check_estimator(estimator)


@slow
def test_the_lasso_and_the_top_of_its_grid_are_scikit_learns():
    model = SANRegressorCV(10, l1_ratio=0.7, scoring="neg_mean_squared_error").fit(X, REAL)
    peer = linear_model.ElasticNetCV(alphas=10, l1_ratio=0.7, tol=1e-12).fit(X, REAL)
    np.testing.assert_allclose(model.alphas_[0], peer.alphas_[0])
    assert model.alphas_[-1] <= peer.alphas_[-1]
    peer.set_params(alphas=model.alphas_).fit(X, REAL)
    np.testing.assert_allclose(-model.scores_, peer.mse_path_, rtol=1e-5)
    assert_same_model(model, peer)


@slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*the strongest of its grid")
@pytest.mark.parametrize("classes", [2, 3])
def test_groups_weights_and_ratios_give_what_a_grid_search_does(classes):
    data = pd.DataFrame(X, columns=list("abcdef")), LABELS[classes]
    grid, rest = {"alpha": [0.3, 0.03, 0.003], "l1_ratio": [0, 1]}, {"class_weight": "balanced"}
    search = {"cv": GroupKFold(3), "scoring": "neg_log_loss"}
    given = {"sample_weight": WEIGHTS, "groups": np.arange(len(X)) % 7}
    model = SANClassifierCV(grid["alpha"][::-1], l1_ratio=[0, 1], n_jobs=2, **search, **rest)
    model = pickle.loads(pickle.dumps(model.fit(*data, **given)))
    peer = GridSearchCV(SANClassifier(**rest), grid, **search).fit(*data, **given)
    means = peer.cv_results_["mean_test_score"].reshape(3, 2).T
    np.testing.assert_allclose(model.scores_.mean(axis=2), means, rtol=1e-4)
    assert {"alpha": model.alpha_, "l1_ratio": model.l1_ratio_} == peer.best_params_
    assert_same_model(model, peer.best_estimator_)
    assert list(model.feature_names_in_) == list("abcdef")


@slow
def test_one_large_column_does_not_keep_the_others_out_of_the_grid():
    model = SANClassifierCV(8, l1_ratio=1.0).fit(X * [1, 1e5, 1, 1, 1, 1], LABELS[2])
    assert np.count_nonzero(model.coef_) >= 3


@slow
def test_classes_keep_their_zeros():
    model = SANClassifier(0.05, l1_ratio=1.0).fit(X, LABELS[3])
    peer = logistic_regression(0.05, len(X), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    assert_same_model(model, peer.fit(X, LABELS[3]), 1e-6)
    np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


@slow
def test_a_loss_may_be_an_object():
    model = SANRegressor(0.1, loss=jaxsan.tweedie(1.3)).fit(X, COUNTS)
    peer = linear_model.TweedieRegressor(power=1.3, alpha=0.1, solver="newton-cholesky", tol=1e-12)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(restored.predict(X), peer.fit(X, COUNTS).predict(X), rtol=1e-6)


@slow
def test_a_scorer_that_takes_no_weights_is_used_without_them():
    model = SANRegressorCV([9, 0.01], scoring=lambda model, X, y: model.score(X, y), cv=2)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        assert model.fit(X, REAL, WEIGHTS).alpha_ == 0.01


@slow
def test_folds_that_fall_short_warn():
    with pytest.warns(ConvergenceWarning) as caught:
        SANRegressorCV([0.1, 0.01], l1_ratio=1, max_iter=0, cv=2).fit(X, REAL)
    assert "4 of its 4 fits" in str(caught[0].message)


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (SANRegressor(l1_ratio=2), "l1_ratio is 2"),
        (SANRegressorCV(l1_ratio=[0.5, -1]), "l1_ratio is -1"),
        (SANRegressorCV(l1_ratio=[]), "l1_ratio is empty"),
        (SANRegressorCV([]), "alphas is empty"),
        (SANRegressorCV([1, -1]), r"alphas\[1\] is -1"),
        (SANRegressorCV(0), "alphas is 0"),
        (SANRegressorCV([1], cv=[]), "no folds"),
    ],
)
def test_bad_options_are_named(estimator, cause):
    with pytest.raises(ValueError, match=cause):
        estimator.fit(X, REAL)
