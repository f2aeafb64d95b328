"""`covariance`, against statsmodels and against its formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from helpers import assert_close

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 3)) * [1, 30, 0.01] + [0, 100, 0]
A = np.c_[X, np.ones(90)]
SIGNAL = X @ [0.5, 0.01, 20] - 1
WEIGHTS = rng.choice([1.0, 2, 5], 90)
TARGETS = {
    "squared": SIGNAL + rng.normal(size=90) * (1 + abs(X[:, 0])),
    "logistic": 1.0 * (SIGNAL + rng.logistic(size=90) > 0),
    "poisson": 1.0 * rng.poisson(np.exp(SIGNAL)),
    "gamma": np.exp(SIGNAL) * rng.gamma(3, size=90),
    "tweedie": rng.gamma(rng.poisson(np.exp(SIGNAL))),
}
Y = TARGETS["squared"]


def linear(X, y, loss="squared", penalty=None, **options):
    return jaxsan.glm(X, y, loss=loss, penalty=penalty or jaxsan.l2(0), intercept=True, **options)


def assert_same(found, expected, tol=1e-7):
    errors = np.sqrt(np.diag(expected))
    units = np.where(errors > 0, errors, 1)
    assert_close(found / np.outer(units, units), expected / np.outer(units, units), tol)


@slow
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("loss", TARGETS)
@pytest.mark.parametrize("weighting", ["none", "precision", "frequency"])
def test_both_kinds_are_those_of_statsmodels(loss, weighting):
    sm = pytest.importorskip("statsmodels.api")
    families, log, y = sm.families, sm.families.links.Log(), TARGETS[loss]
    family = {
        "squared": families.Gaussian(),
        "logistic": families.Binomial(),
        "poisson": families.Poisson(),
        "gamma": families.Gamma(log),
        "tweedie": families.Tweedie(log, 1.5),
    }[loss]
    weights, by_frequency = (
        np.ones(90) if weighting == "none" else WEIGHTS,
        weighting == "frequency",
    )
    rows = np.repeat(np.arange(90), weights.astype(int) if by_frequency else 1)
    peer = sm.GLM(y[rows], A[rows], family, var_weights=None if by_frequency else weights)
    problem = linear(scipy.sparse.csr_array(X), y, loss, sample_weight=weights)
    for kind, name in (("model", "nonrobust"), ("sandwich", "HC0")):
        fit = peer.fit(cov_type=name, tol=1e-13, tol_criterion="params")
        found = jaxsan.covariance(problem, fit.params, kind, frequency_weights=by_frequency)
        assert_same(found, fit.cov_params())


@slow
def test_classes_sum_to_zero_and_their_contrasts_are_those_of_statsmodels():
    y = np.digitize(Y, [-0.5, 0.5])
    peer = pytest.importorskip("statsmodels.api").MNLogit(y, A).fit(disp=0)
    params = np.c_[np.zeros(4), peer.params]
    found = np.asarray(jaxsan.covariance(linear(X, y, "multinomial"), params, "model"))
    contrasts = np.concatenate([np.kron(np.eye(4), [[-1, c, 1 - c]]) for c in (1, 0)])
    assert_same(contrasts @ found @ contrasts.T, peer.cov_params())
    assert_close(found.reshape(12, 4, 3).sum(axis=2), np.zeros((12, 4)), 1e-8)


def by_formula(params, ridge, on):
    gradients = (A @ params - Y)[:, None] * A[:, on]
    gradients -= np.average(gradients, axis=0, weights=WEIGHTS)
    shares = WEIGHTS[:, None] / WEIGHTS.sum()
    inverse = np.linalg.inv(A[:, on].T @ (shares * A[:, on]) + np.diag(ridge[on]))
    expected = np.zeros((4, 4))
    expected[np.ix_(on, on)] = inverse @ (shares * gradients).T @ (shares * gradients) @ inverse
    return expected


def test_a_penalty_enters_the_hessian_and_zeros_are_known():
    params = np.array([0.3, 0.01, 0, -1])
    problem = linear(X, Y, penalty=jaxsan.elastic_net(0.4, 0.25), sample_weight=WEIGHTS)
    expected = by_formula(params, np.array([0.3, 0.3, 0.3, 0]), params != 0)
    assert_same(jaxsan.covariance(problem, params), expected)


@pytest.mark.usefixtures("strict_promotion")
def test_a_finite_sum_in_the_order_of_its_leaves_under_jit():
    def term(w, row):
        return (row[0] @ w["a"] + w["b"] - row[1]) ** 2 / 2

    penalty = jaxsan.l2({"a": 0.3, "b": 0.0})
    problem = jaxsan.finite_sum(term, (X, Y), penalty=penalty, sample_weight=WEIGHTS)
    params = np.array([0.3, 0.01, 2, -1])
    found = jax.jit(jaxsan.covariance)(problem, {"b": params[3], "a": params[:3]})
    assert_same(found, by_formula(params, np.array([0.3, 0.3, 0.3, 0]), params != 0))


def test_collinear_parameters_are_named_and_are_nan_under_jit_too():
    problem = linear(np.c_[X[:, :2], 3 * X[:, 0]], Y)
    with pytest.raises(ValueError, match=r"singular.*\[0, 2\]"):
        jaxsan.covariance(problem, np.zeros(4), subset=[0, 2])
    found = np.asarray(jax.jit(jaxsan.covariance)(problem, np.zeros(4)))
    assert np.isnan(found[::2]).all() and np.isnan(found[:, ::2]).all()
    assert_same(found[1::2, 1::2], jaxsan.covariance(linear(X[:, :2], Y), np.zeros(3))[1:, 1:])


@slow
def test_other_faults_are_named():
    with pytest.raises(ValueError, match="not a minimum"):
        jaxsan.covariance(jaxsan.finite_sum(lambda w, x: jnp.cos(w) * x**2, Y), 0.0)
    with pytest.raises(ValueError, match="dispersion"):
        jaxsan.covariance(linear(X[:4], Y[:4]), np.zeros(4), "model")
    with pytest.raises(ValueError, match="kind is 'robust'"):
        jaxsan.covariance(linear(X, Y), np.zeros(4), "robust")
    with pytest.raises(ValueError, match=r"params\[0\] is nan"):
        jaxsan.covariance(linear(X, Y), np.full(4, np.nan))


def test_the_sandwich_of_classes_on_a_large_column():
    """Only the penalty sees a shift of all classes, and beside such a column it is tiny."""
    rng = np.random.default_rng(0)
    unit = rng.normal(size=(3000, 2))
    X, y = (unit + 5) * [1, 1e3], np.digitize(unit[:, 0] + rng.logistic(size=3000), [-1, 1])
    problem = jaxsan.glm(X, y, loss="multinomial", penalty=jaxsan.l2(0.01))
    params = np.asarray(jaxsan.solve(problem).params)
    p = scipy.special.softmax(X @ params, axis=1)
    grads = (X[:, :, None] * (p - np.eye(3)[y])[:, None]).reshape(3000, -1)
    curvatures = p[:, :, None] * (np.eye(3) - p[:, None])
    hessian = np.einsum("ia,ib,icd->acbd", X, X, curvatures).reshape(6, 6) / 3000 + 0.01 * np.eye(6)
    effects = np.linalg.solve(hessian, (grads - grads.mean(axis=0)).T) / 3000
    found = np.diagonal(jaxsan.covariance(problem, params))
    np.testing.assert_allclose(found, (effects**2).sum(axis=1), rtol=1e-4)
