"""The default solver on real data, with no option set. `benchmarks.linear.epochs` has all sets."""

import datasets
import numpy as np
import pytest
from helpers import key, needs_kernel, pair
from scipy.special import expit

import jaxsan


@needs_kernel
@pytest.mark.parametrize("name, limit", [("australian", 13), ("w8a", 9), ("sms_spam_tfidf", 9)])
def test_binary_sets_converge_in_few_epochs_and_at_other_penalties(name, limit):
    X, y = datasets.paper_setup(name, dense=False)
    n, given = len(y), X.toarray() if name == "australian" else X
    for strength, seeds in [(1 / n, 5), (n**-0.5, 1), (0.01 / n, 1)]:
        problem = jaxsan.glm(given, y, penalty=jaxsan.l2(strength))
        for seed in range(seeds):
            solution = jaxsan.solve(problem, key=key(seed))
            w = np.asarray(solution.params)
            assert np.linalg.norm(strength * w - X.T @ (y * expit(-y * (X @ w))) / n) <= 1e-6
            assert strength != 1 / n or solution.epochs <= limit


@needs_kernel
@pytest.mark.slow
def test_curvature_spread_over_a_hundred_classes_does_not_shorten_the_steps():
    X, y = datasets.load("sector.scale")
    labels = np.unique(y, return_inverse=True)[1]
    solution = jaxsan.solve(jaxsan.glm(X, labels, loss="multinomial", intercept=True))
    assert solution.converged and solution.epochs <= 12


@needs_kernel
def test_raw_counts_agree_with_scikit_learn():
    models = pytest.importorskip("sklearn.linear_model")
    X, y = datasets.load("bikeshare.csv")
    problem, f = pair(X, y, loss="poisson", intercept=True)
    model = models.PoissonRegressor(alpha=1 / len(y), solver="newton-cholesky", tol=1e-10).fit(X, y)
    solution = jaxsan.solve(problem)
    assert f.grad_norm(solution.params) <= 1e-6
    assert solution.value == pytest.approx(f.value([*model.coef_, model.intercept_]), rel=1e-11)


@pytest.mark.float32
def test_raw_columns_converge_in_float32_and_spend_no_budget_on_rounding():
    X, y = datasets.paper_setup("australian")
    problem, f = pair(X, y)
    for seed in range(5):
        solution = jaxsan.solve(problem, key=key(seed))
        assert solution.epochs <= 30
        assert f.value(solution.params) - f.value(f.minimiser()) < 1e-7
