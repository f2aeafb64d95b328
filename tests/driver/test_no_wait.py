"""An eager fit of a built-in linear model compiles nothing."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, make_data, needs_kernel

import jaxsan
from jaxsan._jax import memory_maps
from jaxsan.sklearn import SANClassifier, SANRegressorCV

each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])


@needs_kernel
@each_layout
@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "multinomial"])
@pytest.mark.parametrize("penalty", [jaxsan.l2(0.0), jaxsan.l1(0.01), jaxsan.pseudo_huber(0.1)])
def test_nothing_is_compiled(layout, loss, penalty, compilations):
    X, y = make_data(loss=loss, n=83, d=4)
    problem = jaxsan.glm(layout(X), y, loss=loss, penalty=penalty, intercept=True)
    solver = jaxsan.adaptive_san()
    solution = jaxsan.solve(problem, state=solver.epoch(problem, solver.init(problem)))
    assert solution.converged and np.all(jaxsan.path(problem, num=3).converged)
    assert all(
        np.isfinite(jaxsan.covariance(problem, solution.params, x)).all()
        for x in ("sandwich", "model")
    )
    assert compilations == []


@needs_kernel
def test_the_estimators_compile_nothing(compilations):
    X, y = make_data(loss="squared", n=83, d=4)
    SANClassifier(warm_start=True).fit(X, y > 0).fit(X[1:], y[1:] > 0).predict_proba(X)
    SANRegressorCV(alphas=3, cv=2, l1_ratio=0.5).fit(X, y).predict(X)
    assert compilations == []


@pytest.mark.parametrize(
    "view", [np.asfortranarray, lambda x: np.repeat(x, 2, 1)[:, ::2], lambda x: x.astype(">f8")]
)
def test_any_layout_in_memory_gives_the_same_fit(view):
    X, y = make_data(n=3000, d=90)
    assert_close(*(jaxsan.solve(jaxsan.glm(x, y)).params for x in (X, view(X))))


@pytest.mark.slow
@pytest.mark.skipif(not memory_maps._MAPS.exists(), reason="only Linux limits the memory maps")
def test_many_shapes_stay_below_the_limit_of_memory_maps(monkeypatch, tmp_path):
    def fit(n):
        problem = jaxsan.finite_sum(lambda w, x: (w - x) ** 2, np.arange(float(n)))
        assert_close(jaxsan.covariance(problem, (n - 1) / 2)[0, 0], np.arange(n).var() / n)
        return memory_maps._count()

    first = fit(2)
    each = fit(3) - first
    (limit := tmp_path / "limit").write_text(str(first + 6 * each))
    for name, value in {"_LIMIT": limit, "_SECONDS_BETWEEN_COUNTS": 0, "_kept": first}.items():
        monkeypatch.setattr(memory_maps, name, value)
    assert each > 0 and max(map(fit, range(4, 14))) < first + 6 * each
