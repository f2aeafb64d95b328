"""Cross-validation picks a good model in any units, and scores its folds as scikit-learn does."""

import numpy as np
import pytest
import sklearn
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from jaxsan.sklearn import SANClassifier, SANClassifierCV, SANRegressor, SANRegressorCV

pytestmark = [pytest.mark.float32, pytest.mark.filterwarnings("error::UserWarning")]

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 3))
Y = X @ [3, -2, 1] + 0.1 * rng.normal(size=200)
WEIGHTS, GROUPS = rng.random(200) + 0.1, np.arange(200) % 7


@pytest.mark.parametrize("ratio", [0, 0.01, 0.5, 1])
@pytest.mark.parametrize(
    ("columns", "unit"), [(1, 1000), (1, 1e-6), ([1e4, 1e-2, 1], 1), (1e-5, 1e7)]
)
def test_the_fit_is_good_in_any_units(columns, unit, ratio):
    data = (X + 3) * columns, unit * Y
    model = SANRegressorCV(l1_ratio=ratio).fit(*data)
    assert model.score(*data) > 0.998 and model.alphas_.shape == (20,)


@pytest.mark.slow
def test_a_grid_is_stretched_while_the_score_rises():
    near = np.c_[X[:, 0], X[:, 0] + 1e-3 * X[:, 1]]
    assert SANRegressorCV().fit(near, X[:, 1] + 0.1 * X[:, 2]).score(near, X[:, 1]) > 0.99


@pytest.mark.parametrize(
    ("alphas", "y", "end"), [([9, 3], Y, "weakest"), ([0.02, 1e-3], WEIGHTS, "strongest")]
)
def test_a_choice_at_the_end_of_a_given_grid_warns(alphas, y, end):
    with pytest.warns(UserWarning, match=f"the {end} of its grid"):
        SANRegressorCV(alphas, l1_ratio=1).fit(X, y)


def test_rare_events_are_chosen_by_deviance_and_scored_by_accuracy():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    y = 0.8 * X[:, 0] - 3.5 + rng.logistic(size=2000) > 0
    model = SANClassifierCV(l1_ratio=1).fit(X, y)
    assert model.coef_[0, 0] > 0.8 * SANClassifier(0).fit(X, y).coef_[0, 0] > 0.5
    assert model.alpha_ == SANClassifierCV(l1_ratio=1, scoring="neg_log_loss").fit(X, y).alpha_
    accuracies = cross_val_score(SANClassifier(model.alphas_[5], l1_ratio=1), X, y)
    np.testing.assert_allclose(model.scores_[5], accuracies)


def test_counts_are_chosen_by_their_weighted_deviance():
    y, options = np.random.default_rng(1).poisson(np.exp(Y / 9)), {"loss": "poisson", "cv": 4}
    weights = np.tile(
        WEIGHTS[:50], 4
    )  # Folds of equal weight, so that their mean is the pooled one.
    models = (SANRegressorCV(scoring=x, **options) for x in (None, "neg_mean_poisson_deviance"))
    np.testing.assert_allclose(*(model.fit(X, y, weights).alpha_ for model in models))


@pytest.mark.parametrize("seed", range(8))
def test_the_top_of_an_l1_grid_is_exactly_empty(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(300, 3)) + 2, rng.random(300) < 0.3
    model = SANClassifierCV(1, l1_ratio=1).fit(X, y)
    assert not model.coef_.any()
    assert not SANClassifier(model.alpha_, l1_ratio=1).fit(X, y).coef_.any()


@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
@pytest.mark.parametrize("rare", [1, 3])
def test_a_class_that_some_folds_lack(rare, scoring):
    y = np.repeat([0, 1, 2], [20, 20, rare])
    data = X[: len(y)] + 2 * np.eye(3)[y]
    with pytest.warns(UserWarning, match="least populated class"):
        model = SANClassifierCV(8, scoring=scoring).fit(data, y)
    assert np.isfinite(model.scores_).all() and model.score(data, y) > 0.8


def test_folds_of_one_row():
    model = SANRegressorCV(8, cv=LeaveOneOut()).fit(X[:20], Y[:20])
    assert model.score(X, Y) > 0.99 and np.isnan(model.scores_).all()


@pytest.mark.parametrize("scoring", [None, "r2", "neg_mean_squared_error"])
def test_a_fold_of_no_weight_counts_for_nothing(scoring):
    model = SANRegressorCV(8, scoring=scoring).fit(X[:50], Y[:50], np.arange(50) >= 10)
    peer = SANRegressorCV(model.alphas_, scoring=scoring, cv=4).fit(X[10:50], Y[10:50])
    assert np.isnan(model.scores_[:, 0]).all() and model.alpha_ == peer.alpha_
    np.testing.assert_allclose(model.scores_[:, 1:], peer.scores_, rtol=1e-4)


def test_a_metric_that_takes_no_weights_is_used_without_them():
    model = SANRegressorCV([1, 1e-3, 0], scoring="neg_max_error", cv=2)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(X, Y, WEIGHTS)
    fit = SANRegressor(1).fit(X[100:], Y[100:], WEIGHTS[100:])
    np.testing.assert_allclose(
        -model.scores_[0, 0], abs(fit.predict(X[:100]) - Y[:100]).max(), 1e-4
    )


@pytest.mark.parametrize("asks", [True, False, "for_scores"])
def test_metadata_is_routed_through_a_pipeline_as_for_a_grid_search(asks):
    grid, given = [1, 1e-3, 0], {"sample_weight": WEIGHTS, "groups": GROUPS}
    given |= {asks: WEIGHTS[::-1]} if isinstance(asks, str) else {}
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_squared_error, greater_is_better=False)
        search = {"cv": GroupKFold(3), "scoring": scorer.set_score_request(sample_weight=asks)}
        model = SANRegressorCV(grid, **search).set_fit_request(sample_weight=True)
        make_pipeline(FunctionTransformer(), model).fit(X, Y, **given)
        single = SANRegressor().set_fit_request(sample_weight=True)
        peer = GridSearchCV(single, {"alpha": grid}, **search).fit(X, Y, **given)
    np.testing.assert_allclose(
        model.scores_.mean(axis=1), peer.cv_results_["mean_test_score"], 1e-4
    )


def test_groups_reach_the_splitter_without_routing_and_other_metadata_does_not():
    pipeline = make_pipeline(FunctionTransformer(), SANRegressorCV(5, cv=GroupKFold(7)))
    assert pipeline.fit(X, Y, sanregressorcv__groups=GROUPS)[-1].scores_.shape == (5, 7)
    with pytest.raises(TypeError, match=r"fit got prices.*enable_metadata_routing"):
        SANRegressorCV(cv=KFold(2)).fit(X, Y, prices=Y)
