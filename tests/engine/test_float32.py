"""In float32, a linear model ends with the right answer or with a status that says it has not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
from helpers import needs_kernel

import jaxsan
from benchmarks.trust import sweep
from jaxsan import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow
NONE = jaxsan.l2(0)
BENDS = np.diff(np.eye(20), 2, axis=0)


def quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
        return jaxsan.solve(problem, **options)


def splines(seed):
    rng = np.random.default_rng(seed)
    x, knots = np.sort(rng.uniform(size=300)), np.r_[0, 0, 0, np.linspace(0, 1, 18), 1, 1, 1]
    basis = scipy.interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    return basis, np.sin(6 * x) + 0.2 * rng.normal(size=300)


def smoothed(basis, y, strength):
    stacked = np.r_[basis, (len(y) * strength) ** 0.5 * BENDS]
    return basis @ np.linalg.lstsq(stacked, np.r_[y, np.zeros(18)])[0]


@pytest.mark.float32
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("strength", "intercept"), [(1, True), (1e4, True), (5e7, False)])
def test_a_penalised_spline_is_fitted(layout, strength, intercept):
    for seed in range(6):
        basis, y = splines(seed)
        penalty = jaxsan.quadratic(strength / 0.3, layout(0.3 * BENDS.T @ BENDS))
        problem = jaxsan.glm(basis, y, loss="squared", penalty=penalty, intercept=intercept)
        found = problem.predict(jaxsan.solve(problem).params)
        np.testing.assert_allclose(found, smoothed(basis, y, strength), atol=2e-3)


@pytest.mark.float32
@pytest.mark.parametrize("form", ["glm", "sum", "traced"])
def test_a_quadratic_penalty_is_never_negative(form):
    def value(P, w):
        penalty = jaxsan.quadratic(1e4, P)
        if form == "sum":
            return jaxsan.finite_sum(lambda w, x: x, np.zeros(1), penalty=penalty).value(w)
        return jaxsan.glm(np.zeros((1, 20)), [0], loss="squared", penalty=penalty).value(w)

    P, rng = np.float32(BENDS.T @ BENDS / 7), np.random.default_rng(0)
    lines = jnp.asarray(1e4 * rng.normal(size=(50, 2)) @ [np.ones(20), np.arange(20)])
    each = jax.jit(jax.vmap(value, (None, 0))) if form == "traced" else None
    found = each(P, lines) if each else jax.vmap(lambda w: value(P, w))(lines)
    assert np.all(np.asarray(found) >= 0)


@pytest.mark.float32
@needs_kernel
@pytest.mark.parametrize("strength", [1.0, 1e6])
def test_a_long_smoother_is_right_or_says_that_it_is_not(strength):
    size, rng = 3000, np.random.default_rng(0)
    y = np.sin(np.linspace(0, 6, size)) + 3 + 0.2 * rng.normal(size=size)
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    X, P = scipy.sparse.eye_array(size, format="csr"), bends.T @ bends
    problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.quadratic(strength, P))
    solution = quietly(problem, max_epochs=8)
    assert solution.converged == (strength == 1)
    if solution.converged:
        best = scipy.sparse.linalg.spsolve((X + size * strength * P).tocsc(), y)
        np.testing.assert_allclose(solution.params, best, atol=2e-3)


OPTIONS = {
    "default": lambda unit: {},
    "none": lambda unit: {"penalty": NONE},
    "l1": lambda unit: {"penalty": jaxsan.l1(0.01 * unit)},
    "bounds": lambda unit: {"penalty": NONE, "bounds": (0, None)},
    "groups": lambda unit: {"penalty": jaxsan.group_lasso(0.01 * unit, [0, 1])},
    "quadratic": lambda unit: {"penalty": jaxsan.quadratic(0.01, [[1, -1], [-1, 1]])},
}
CASES = [
    *(("logistic", 3e7, 1, x) for x in ("default", "none", "l1")),
    *(("squared", 0, 1e-23, x) for x in ("none", "l1", "bounds")),
    *(("multinomial", 2e5, 1, x) for x in ("bounds", "groups", "quadratic")),
]


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=slow)])
@pytest.mark.parametrize(("loss", "centre", "unit", "name"), CASES)
def test_a_column_that_float32_loses_is_never_falsely_converged(loss, centre, unit, name, backend):
    options = {"loss": loss, "intercept": True} | OPTIONS[name](unit)
    for seed in range(4):
        rng, shift = np.random.default_rng(seed), np.array([0, centre])
        X = np.float32(unit * rng.normal(size=(500, 2)) + shift)
        centred = X - shift
        t = centred / unit @ [[1, 0, 0.5], [1, -1, 0]] + rng.gumbel(size=(500, 3))
        y = {"logistic": t[:, 0] > t[:, 1], "squared": t[:, 0], "multinomial": t.argmax(1)}[loss]
        solver = jaxsan.adaptive_san(backend=backend)
        solution = quietly(jaxsan.glm(X, y, **options), solver=solver)
        if solution.status is not Status.PRECISION_LIMIT:
            exact, w = jaxsan.glm(centred, y, **options), np.array(solution.params, float)
            w[-1] += shift @ w[:-1]
            best = exact.predict(jaxsan.solve(exact).params)
            assert solution.converged
            np.testing.assert_allclose(exact.predict(w), best, atol=3e-3)


def test_a_column_that_is_constant_but_for_rounding_is_no_obstacle_under_a_penalty():
    rng = np.random.default_rng(0)
    shares, y = np.float32(rng.dirichlet(np.ones(9), 300)), rng.integers(3, size=300)
    X = np.c_[shares[:, :2], shares.sum(axis=1), np.full(300, 7, np.float32)]
    for penalty in (jaxsan.l2([0, 0, 0.01, 0]), jaxsan.l1(1e-3)):
        assert jaxsan.solve(jaxsan.glm(X, y, loss="multinomial", penalty=penalty)).converged


@needs_kernel
@pytest.mark.parametrize(
    "seed", [7004051, 8068367, 8043827, 8059439, 8032020, 7000860, 9502461, 9505528]
)
def test_structured_draws_that_were_falsely_converged(seed):
    assert not sweep.run(seed, structured=True).is_wrong


@needs_kernel
def test_the_huge_margins_of_a_saturated_class_excuse_no_error_in_the_others():
    assert not sweep.run(9104687).is_wrong


@needs_kernel
@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 3e-5), (np.float64, 1e-6)])
def test_nearly_collinear_columns_among_more_than_a_thousand(dtype, gap):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        Z = rng.normal(size=(2500, 1100)) * (rng.random((2500, 1100)) < 0.02)
        y = Z[:, 0] + Z @ rng.normal(size=1100) / 5 + 0.3 * rng.normal(size=2500)
        X = np.c_[Z[:, 1] + gap * Z[:, 0], Z[:, 1:]].astype(dtype)
        problem = jaxsan.glm(scipy.sparse.csr_array(X), y, loss="squared", penalty=NONE)
        solution = quietly(problem)
        if solution.status is not Status.PRECISION_LIMIT:
            Z[:, 0] = (X[:, 0] - X[:, 1]) / gap
            best = Z @ np.linalg.solve(Z.T @ Z, Z.T @ y)
            found = X @ np.asarray(solution.params, float)
            assert solution.converged and abs(found - best).max() < 0.01 * best.std()


@slow
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_members_of_a_batch_are_judged_as_they_are_alone(loss):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 2))
    y = np.digitize(Z.sum(axis=1) + rng.logistic(size=300), [0] if loss == "logistic" else [-1, 1])
    tables = np.float32([Z + np.array([0, centre]) for centre in (0, 600, 3e7)])

    def status(X):
        problem = jaxsan.glm(X, y, loss=loss, penalty=NONE, intercept=True, bounds=(0, None))
        return quietly(problem).status_code

    expected = [Status.CONVERGED, Status.CONVERGED, Status.PRECISION_LIMIT]
    assert jax.vmap(status)(tables).tolist() == list(map(status, tables)) == expected
