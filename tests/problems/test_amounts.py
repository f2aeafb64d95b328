"""The Gamma and Tweedie losses, proportions as labels, and `predict` and `split`."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, make_data, make_options, needs_kernel
from scipy.special import expit, softmax
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, SCORES = make_data(loss="squared")
W = np.linspace(-1, 1, 6)


def amounts(power):
    return np.exp(SCORES) * ((SCORES > -0.5) | (power == 2))


@pytest.mark.parametrize("power", [1, 1.2, 1.9, 2])
def test_the_loss_is_half_scikit_learns_deviance(power):
    problem = jaxsan.glm(X, amounts(power), loss=jaxsan.tweedie(power), penalty=jaxsan.l2(0))
    expected = mean_tweedie_deviance(amounts(power), np.exp(X @ W[:5]), power=power) / 2
    assert_close(problem.value(W[:5]), expected)
    assert_close(problem.grad(W[:5]), jax.grad(problem.value)(W[:5]))


@needs_kernel
@pytest.mark.parametrize("loss", ["gamma", 1, 1.3, 2, "logistic"])
def test_the_kernel_agrees_with_jax(loss):
    y = (
        np.round(expit(3 * SCORES), 1)
        if loss == "logistic"
        else amounts(2 if loss == "gamma" else loss)
    )
    loss = loss if isinstance(loss, str) else jaxsan.tweedie(loss)
    problem, w = jaxsan.glm(X, y, loss=loss, **make_options()), jax.numpy.asarray(3 * W)

    @jax.jit
    def sweep(problem, w):
        *sums, margins = problem.passes().sweep(w)
        return sums, margins, problem.passes().terms(margins, 1.0)

    assert_close(sweep(problem.on_backend("native"), w), sweep(problem, w))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxsan.adaptive_san, jaxsan.san])
@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("power", [1.5, 2])
def test_the_fit_is_scikit_learns(solver, backend, power):
    loss, y = "gamma" if power == 2 else jaxsan.tweedie(power), amounts(power)
    problem = jaxsan.glm(X, y, loss=loss, penalty=jaxsan.l2(0.1), intercept=True)
    params = jaxsan.solve(problem, solver(backend=backend), tol=1e-9).params
    peer = TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_close(problem.predict(params, 2 * X), peer.predict(2 * X), 1e-7)


def test_a_proportion_with_a_weight_is_its_rows():
    trials = np.arange(24) % 4 + 1
    successes = np.round(expit(SCORES) * trials)
    grouped = jaxsan.glm(X, successes / trials, sample_weight=trials)
    labels = np.concatenate([np.arange(n) < k for n, k in zip(trials, successes, strict=True)])
    single = jaxsan.glm(np.repeat(X, trials, axis=0), labels)
    assert_close(grouped.value(W[:5]), single.value(W[:5]))
    assert np.linalg.norm(single.grad(jaxsan.solve(grouped).params)) <= 1e-6


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jaxsan.glm(X, amounts(1), loss="gamma"), r"y\[\d+\] is 0.*Gamma.*> 0"),
        (lambda: jaxsan.glm(X, amounts(1), loss=jaxsan.tweedie(2)), "> 0 at a power of 2"),
        (lambda: jaxsan.glm(X, SCORES, loss=jaxsan.tweedie(1.5)), "Tweedie.*>= 0"),
        (lambda: jaxsan.tweedie(0.5), "power is 0.5"),
        (lambda: jaxsan.tweedie(np.nan), "power is nan"),
        (lambda: jaxsan.glm(X, np.linspace(0, 1.1, 24)), "proportions from 0 to 1"),
        (lambda: jaxsan.glm(X, SCORES > 0, intercept=True).predict(W, X[:, 1:]), "4 columns.* 5"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_predict_adds_the_intercept_and_the_right_offset():
    options = make_options()
    problem, margins = jaxsan.glm(X, SCORES > 0, **options), X @ W[:5] + W[5]
    assert_close(problem.split(W), (W[:5], W[5]))
    assert_close(problem.predict(W), expit(margins + options["offset"]))
    assert_close(problem.predict(W, scipy.sparse.csr_array(X[:3])), expit(margins[:3]))
    assert_close(problem.predict(W, X[:3], np.ones(3)), expit(margins[:3] + 1))


def test_predict_gives_each_class_a_probability():
    problem, w = jaxsan.glm(X, np.arange(24) % 3, loss="multinomial"), np.outer(W[:5], [1, 0, 2])
    assert_close(problem.predict(w), softmax(X @ w, axis=1))
    assert_close(problem.split(w), (w, np.zeros(3)))
