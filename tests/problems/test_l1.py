"""The L1 term, against scikit-learn, skglm and glum, and against its optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_close,
    assert_never_rises,
    failed_solve,
    make_data,
    make_options,
    needs_kernel,
)
from sklearn import linear_model

import jaxsan
from benchmarks.common import logistic_regression
from benchmarks.linear import correlated_path
from benchmarks.trust import raw_problems, sweep

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 12)) * (rng.random((120, 12)) < 0.6) * np.logspace(-0.5, 1, 12) + 0.3
SIGNAL = (X / X.std(axis=0))[:, ::3] @ [0.6, -0.5, 0.4, 0.3]
WEIGHTS = rng.choice([0, 1, 2.5], 120)
TARGETS = {
    "squared": SIGNAL + rng.normal(size=120),
    "logistic": 1.0 * (SIGNAL + rng.logistic(size=120) > 0.5),
    "poisson": 1.0 * rng.poisson(np.exp(SIGNAL)),
    "gamma": np.exp(SIGNAL) * rng.gamma(3, size=120),
    "tweedie": rng.gamma(rng.poisson(np.exp(SIGNAL))),
    "multinomial": np.digitize(SIGNAL + rng.normal(size=120), [0, 1]),
}


def problem_of(loss, penalty, layout=np.asarray, weights=WEIGHTS):
    options = {"loss": loss, "penalty": penalty, "intercept": True, "sample_weight": weights}
    return jaxsan.glm(layout(X), TARGETS[loss], **options)


def assert_same_fit(problem, solution, coefficients, intercept):
    theirs = np.r_[coefficients, np.reshape(intercept, (1, *np.shape(coefficients)[1:]))]
    assert abs(solution.value - problem.value(theirs)) <= 1e-8
    np.testing.assert_array_equal(solution.params != 0, theirs != 0)
    assert 0 < np.count_nonzero(coefficients) < np.size(coefficients)


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=slow)])
@pytest.mark.parametrize("ratio", [1.0, 0.4])
def test_least_squares_is_scikit_learns(backend, ratio):
    problem = problem_of("squared", jaxsan.elastic_net(0.2, ratio))
    solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
    peer = linear_model.ElasticNet(0.2, l1_ratio=ratio, tol=1e-14, max_iter=10**5)
    peer.fit(X, TARGETS["squared"], WEIGHTS)
    assert_same_fit(problem, solution, peer.coef_, peer.intercept_)
    assert_never_rises(solution)


@slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "tweedie"])
def test_a_strength_per_feature_is_glums(backend, loss):
    glum, strengths = pytest.importorskip("glum"), np.arange(12) / 60
    problem = problem_of(loss, jaxsan.elastic_net(strengths, 0.8), scipy.sparse.csr_array)
    solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
    family = {"logistic": "binomial", "tweedie": glum.TweedieDistribution(1.5)}.get(loss, loss)
    peer = glum.GeneralizedLinearRegressor(
        family=family, alpha=1, l1_ratio=0.8, P1=strengths, P2=strengths, gradient_tol=1e-10
    ).fit(X, TARGETS[loss], WEIGHTS)
    assert_same_fit(problem, solution, peer.coef_, peer.intercept_)


@slow
def test_more_columns_than_rows_is_skglms():
    skglm = pytest.importorskip("skglm")
    wide = scipy.sparse.random_array((150, 2000), density=0.03, rng=0, format="csc")
    y = np.sign(wide @ np.random.default_rng(0).normal(size=2000))
    strength = abs(wide.T @ y).max() / 150 / 20
    problem = jaxsan.glm(wide, y, penalty=jaxsan.l1(strength), intercept=True)
    peer = skglm.SparseLogisticRegression(strength, tol=1e-12).fit(scipy.sparse.csc_matrix(wide), y)
    for backend in ("auto", "xla"):
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
        assert_same_fit(problem, solution, peer.coef_.ravel(), peer.intercept_)


@slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_classes_are_scikit_learns(backend):
    problem = problem_of("multinomial", jaxsan.elastic_net(0.05, 0.9), weights=None)
    solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
    peer = logistic_regression(
        0.05, 120, l1_ratio=0.9, solver="saga", tol=1e-12, max_iter=10**5
    ).fit(X, TARGETS["multinomial"])
    assert_same_fit(problem, solution, peer.coef_.T, peer.intercept_)


@slow
@pytest.mark.parametrize(("width", "density"), [(10, 1), (3000, 0.004)])
def test_many_classes_meet_the_optimality_conditions(width, density):
    """The kernel descends on a Gram matrix for the dense rows, and by columns for the others."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(501, width)) * (rng.random((501, width)) < density)
    y = np.argmax(A @ rng.normal(size=(width, 7)) + rng.gumbel(size=(501, 7)), axis=1)
    given = A if density == 1 else scipy.sparse.csr_array(A)
    solution = jaxsan.solve(jaxsan.glm(given, y, loss="multinomial", penalty=jaxsan.l1(0.003)))
    w = np.asarray(solution.params)
    grad = A.T @ (raw_problems.mean("multinomial", A @ w) - np.eye(7)[y]) / 501
    assert_close(grad[w != 0], -0.003 * np.sign(w[w != 0]), 1e-6)
    assert np.abs(grad[w == 0]).max() <= 0.003 and solution.epochs <= 12


def test_the_gradient_is_the_smallest_subgradient():
    problem = jaxsan.glm(np.eye(3), [6.0, 0.6, 3], loss="squared", penalty=jaxsan.l1(0.5))
    assert_close(problem.grad(np.array([0, 0, -3.0])), np.array([-1.5, 0, -2.5]))


@slow
def test_a_batch_of_strengths_and_the_derivative_on_the_support():
    def fit(strength):
        return jaxsan.solve(problem_of("squared", jaxsan.l1(strength), weights=None)).params

    w, slope = jax.jit(jax.vmap(lambda s: jax.jvp(fit, (s,), (1.0,))))(jnp.array([0.05, 0.3]))
    A = np.c_[X, np.ones(120)]
    for params, found in zip(np.asarray(w), np.asarray(slope), strict=True):
        on, expected = params != 0, np.zeros(13)
        signs = np.sign(params) * (np.arange(13) < 12)
        expected[on] = -np.linalg.solve(A[:, on].T @ A[:, on] / 120, signs[on])
        assert_close(found, expected, 1e-7)
    assert_close(jax.grad(lambda s: fit(s) @ jnp.ones(13))(0.3), slope[1].sum(), 1e-7)


@slow
@pytest.mark.usefixtures("strict_promotion")
@pytest.mark.float32
def test_a_custom_loss_in_float32_resumes():
    (A, y), loss = make_data(loss="squared"), jaxsan.custom_loss(lambda t, y: (t - y) ** 2 / 2)
    ours, theirs = (
        jaxsan.glm(A, y, loss=x, penalty=jaxsan.l1(0.05), **make_options())
        for x in (loss, "squared")
    )
    state = jaxsan.adaptive_san().epoch(ours, jaxsan.adaptive_san().init(ours))
    assert_close(jaxsan.solve(ours, state=state).params, jaxsan.solve(theirs).params, 1e-3)


@slow
def test_a_free_column_that_separates_is_told():
    A = np.c_[X[:, :3], TARGETS["logistic"] * (np.arange(120) % 2)]
    problem = jaxsan.glm(A, TARGETS["logistic"], penalty=jaxsan.l1([0.01, 0.01, 0.01, 0]))
    assert failed_solve("no minimum", problem).runaway == (3,)


@slow
@pytest.mark.parametrize("first", range(2014, 2033, 2))
def test_a_slice_of_the_later_raw_problems(first):
    results = [sweep.run(seed) for seed in range(first, 3520, 152)]
    assert not [str(result) for result in results if result.is_wrong]
    assert sum(result.status == jaxsan.Status.CONVERGED for result in results) >= 8


@slow
def test_a_gradient_that_rounds_to_zero_between_two_medians_is_not_convergence():
    assert sweep.run(2459).status is jaxsan.Status.PRECISION_LIMIT


@slow
def test_nearly_collinear_columns_do_not_stall_coordinate_descent():
    result = sweep.run(2906)
    assert result.status is jaxsan.Status.CONVERGED and not result.is_wrong


@needs_kernel
@pytest.mark.parametrize(("dtype", "most_steps"), [(np.float64, 60), (np.float32, 90)])
def test_least_squares_on_correlated_columns_takes_a_step_or_two_a_strength(dtype, most_steps):
    X, y = (x[..., :100] if x.ndim > 1 else x for x in correlated_path.data())
    problem = jaxsan.glm(X.astype(dtype), y, loss="squared", penalty=jaxsan.l1(1.0))
    path = jaxsan.path(problem, num=50)
    theirs = linear_model.lasso_path(X, y, alphas=path.strengths, tol=1e-12, max_iter=10**5)[1].T
    assert path.converged.all() and path.epochs.sum() <= most_steps
    np.testing.assert_allclose(path.params, theirs, atol=1e-3)


@pytest.mark.parametrize("ratio", [-0.1, 1.5, np.nan])
def test_a_ratio_out_of_range_is_named(ratio):
    with pytest.raises(ValueError, match=r"l1_ratio is .* from 0 to 1"):
        jaxsan.elastic_net(1.0, ratio)


@pytest.mark.parametrize("name", ["san", "sana", "san_id", "sag", "svrg", "snm", "iqn"])
def test_smooth_methods_refuse_it(name):
    with pytest.raises(ValueError, match=r"smooth objective.*L1"):
        jaxsan.solve(problem_of("squared", jaxsan.l1(0.1)), getattr(jaxsan, name)())
