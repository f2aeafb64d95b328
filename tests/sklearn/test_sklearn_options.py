"""The estimators' offsets, strengths per feature, bounds, factors and one-standard-error rule."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.special
import sklearn
from helpers import assert_close
from sklearn.metrics import mean_poisson_deviance, r2_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from structures import D, N, raw

import jaxsan
from jaxsan.sklearn import SANClassifier, SANClassifierCV, SANRegressor, SANRegressorCV

OFFSET = np.random.default_rng(1).normal(size=N)
FACTORS = np.array([0, 1, 2, 3, 1, 1, 0.5, 1])


def test_a_regressor_is_glums():
    glum, (X, y), low = pytest.importorskip("glum"), raw("poisson"), np.full(D, -0.005)
    ours = SANRegressor(0.05 * FACTORS, l1_ratio=0.5, loss="poisson", bounds=(low, None))
    peer = glum.GeneralizedLinearRegressor(
        family="poisson",
        alpha=0.05,
        l1_ratio=0.5,
        P1=FACTORS,
        P2=FACTORS,
        lower_bounds=low,
        gradient_tol=1e-10,
    )
    ours, peer = (x.fit(X, y, offset=OFFSET) for x in (ours, peer))
    assert_close(ours.coef_, peer.coef_, 1e-6)
    assert_close(ours.predict(X, offset=OFFSET), peer.predict(X, offset=OFFSET), 1e-5)
    assert ours.coef_.min() == -0.005


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_classifier_is_the_glm(loss):
    (X, y), offset = raw(loss), OFFSET if loss == "logistic" else np.outer(OFFSET, [0, 1, 2])
    model = SANClassifier(0.01 * FACTORS, bounds=(0, None)).fit(X, y, offset=offset)
    options = {"penalty": jaxsan.l2(0.01 * FACTORS), "bounds": (0, None), "offset": offset}
    problem = jaxsan.glm(X, y, loss=loss, intercept=True, **options)
    found = model.predict_proba(X, offset)[:, 1 if loss == "logistic" else slice(None)]
    assert_close(found, problem.predict(jaxsan.solve(problem).params), 1e-4)
    assert model.coef_.min() == 0


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
@pytest.mark.slow
def test_the_one_standard_error_rule_by_hand(scoring):
    X, alphas = raw("poisson")[0], np.geomspace(3, 1e-3, 15)
    y = np.random.default_rng(0).poisson(np.exp(0.3 * X[:, 3] - 0.2 * X[:, 5] + OFFSET))
    options = {"l1_ratio": 1.0, "loss": "poisson", "bounds": (None, 0.25)}

    def deviance(alpha, train, test):
        model = SANRegressor(alpha * FACTORS, **options).fit(
            X[train], y[train], offset=OFFSET[train]
        )
        return mean_poisson_deviance(y[test], model.predict(X[test], OFFSET[test]))

    table = np.array([[deviance(x, *fold) for fold in KFold(5).split(X)] for x in alphas])
    means, best = table.mean(axis=1), table.mean(axis=1).argmin()
    expected = np.argmax(means <= means[best] + table[best].std(ddof=1) / 5**0.5)
    for is_cautious, place in [(False, best), (True, expected)]:
        model = SANRegressorCV(
            alphas,
            scoring=scoring,
            penalty_factor=FACTORS,
            one_standard_error=is_cautious,
            **options,
        )
        assert model.fit(X, y, offset=OFFSET).alpha_ == alphas[place]
    assert 0 < expected < best
    assert scoring is None or np.allclose(model.scores_, -table, rtol=1e-4)
    assert_close(
        model.coef_,
        SANRegressor(model.alpha_ * FACTORS, **options).fit(X, y, offset=OFFSET).coef_,
        1e-7,
    )


def test_a_default_grid_starts_where_the_factors_leave_only_the_free_feature():
    X, y = raw("logistic")
    top = SANClassifierCV(4, l1_ratio=1.0, penalty_factor=FACTORS).fit(X, y).alphas_[0]
    fits = (SANClassifier(x * top * FACTORS, l1_ratio=1.0).fit(X, y) for x in (1, 0.999))
    assert [np.count_nonzero(x.coef_) for x in fits] == [1, 2]


@pytest.mark.parametrize(
    "model", [SANClassifier({"age": 0.1}), SANClassifierCV(4, scoring="neg_log_loss")]
)
def test_a_dataframe_with_a_factor(model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(40, 9, N), "town": rng.choice(["b", "a", "c"], N)})
    y = rng.random(N) < scipy.special.expit(2.0 * (table["town"] == "b") - 1)
    model = pickle.loads(pickle.dumps(model.fit(table, y)))
    assert model.coef_names_.tolist() == ["age", "town[a]", "town[b]", "town[c]"]
    assert model.feature_names_in_.tolist() == ["age", "town"] and model.n_features_in_ == 2
    assert model.predict(pd.DataFrame({"town": ["c", "b"], "age": 40})).tolist() == [False, True]
    with pytest.raises(ValueError, match="level 'd' in row 0"):
        model.predict(pd.DataFrame({"age": [40], "town": ["d"]}))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SANRegressor([1, 2]), {}, r"alpha has shape \(2,\)"),
        (SANRegressor(-FACTORS), {}, r"alpha\[1\] is -1"),
        (SANRegressor(bounds=(1, 0)), {}, "bounds cross"),
        (SANRegressor(), {"offset": OFFSET[1:]}, "offset has shape"),
        (SANRegressorCV(penalty_factor=0 * FACTORS), {}, "penalty_factor is all zero"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*raw("squared"), **options)


@pytest.mark.parametrize("kind", [SANRegressor, SANRegressorCV])
def test_a_fit_with_an_offset_is_scored_with_one_or_raises(kind):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(300, 2)), rng.uniform(0, 6, 300)
    y, model = rng.poisson(np.exp(X[:, 0] / 2 + offset)), kind(loss="poisson")
    options = {"params": {"offset": offset}, "error_score": "raise", "cv": 2}
    for scoring in (None, "neg_mean_poisson_deviance"):
        with pytest.raises(ValueError, match="fitted with an offset"):
            cross_val_score(model, X, y, scoring=scoring, **options)
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(model, X, y, **options).min() > 0.95
        assert (
            r2_score(y, make_pipeline(model).fit(X, y, offset=offset).predict(X, offset=offset))
            > 0.95
        )
    model.fit(X, y, offset=offset)
    assert model.score(X, y, offset=offset) == r2_score(y, model.predict(X, offset))
    assert_close(model.predict(X, offset=0) * np.exp(offset), model.predict(X, offset))
    assert model.fit(X, y).score(X, y) < 0.5


def test_a_classifier_is_scored_with_its_offset():
    X, y = raw("logistic")
    model = SANClassifier().fit(X, y, offset=9 * (2 * y - 1))
    assert model.score(X, y, offset=9 * (2 * y - 1)) == 1
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.score(X, y)
