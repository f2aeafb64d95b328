"""Bounds, against SciPy and against their optimality conditions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, assert_never_rises, failed_solve
from structures import SCALES, D, flat, loss_grad, raw, row_loss, start, violation

import jaxsan
from benchmarks.trust import sweep

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

LOW = np.array([-np.inf, -0.1, 0.3, 0, 0, -np.inf, -0.1, 0.1]) / SCALES
HIGH = np.array([0.3, np.inf, 0.3, np.inf, 1, 0.1, 0.1, np.inf]) / SCALES
NONE = jaxsan.l2(0)


def bounded(loss, layout=np.asarray, bounds=(LOW, HIGH), penalty=NONE):
    X, y = raw(loss)
    return jaxsan.glm(layout(X), y, loss=loss, penalty=penalty, intercept=True, bounds=bounds)


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=slow)])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_least_squares_is_scipys(layout, backend):
    (X, y), high = raw("squared"), np.where(LOW == HIGH, np.inf, HIGH)
    solver = jaxsan.adaptive_san(backend=backend)
    solution = jaxsan.solve(bounded("squared", layout, (LOW, high)), solver)
    limits = np.r_[LOW, -np.inf], np.r_[high, np.inf]
    peer = scipy.optimize.lsq_linear(np.c_[X, np.ones(len(y))], y, limits, "bvls", tol=1e-14)
    np.testing.assert_allclose(solution.params, peer.x, rtol=1e-5, atol=1e-15)
    for end, limit in zip((-1, 1), limits, strict=True):
        np.testing.assert_array_equal(solution.params == limit, peer.active_mask == end)
    assert 2 <= np.count_nonzero(peer.active_mask) < D
    assert_never_rises(solution)


def test_more_columns_than_rows_is_scipys_nnls():
    rng = np.random.default_rng(0)
    X, y = rng.random((80, 1500)), rng.random(80)
    solution = jaxsan.solve(jaxsan.glm(X, y, loss="squared", penalty=NONE, bounds=(0, None)))
    assert_close(X @ solution.params, X @ scipy.optimize.nnls(X, y)[0], 1e-5)
    assert solution.params.min() == 0


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("seed", range(4))
def test_random_bounds_meet_the_optimality_conditions(loss, seed):
    rng, (X, y) = np.random.default_rng(seed), raw(loss, seed)
    low, high = np.sort(rng.normal(0, 0.2, (2, D)), axis=0) / SCALES
    low, l1 = np.where(rng.random(D) < 0.3, -np.inf, low), 0.01 * (seed % 2)
    options = {"penalty": jaxsan.l1(l1) if l1 else NONE, "intercept": True, "bounds": (low, high)}
    solution = jaxsan.solve(problem := jaxsan.glm(X, y, loss=loss, **options))
    w, grad = solution.params, loss_grad(loss, X, y, solution.params)
    assert violation(w[:-1], grad[:-1], l1, low=low, high=high) < 1e-6 > np.abs(grad[-1]).max()
    assert np.linalg.norm(problem.grad(w)) <= 1e-6 < np.abs(grad).max()


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_a_function_of_ones_own_has_the_glms_fit(wrap):
    problem = jaxsan.finite_sum(row_loss, raw("logistic"), bounds=({"w": LOW}, {"w": HIGH}))
    solution = wrap(lambda problem: jaxsan.solve(problem, params=start()))(problem)
    found, expected = flat(solution.params), np.asarray(jaxsan.solve(bounded("logistic")).params)
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    is_active = (expected[:-1] == LOW) | (expected[:-1] == HIGH)
    np.testing.assert_array_equal(found[:-1][is_active], expected[:-1][is_active])
    assert solution.converged and solution.passes < 40


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_the_function_is_never_called_outside(wrap):
    """At the bound the Hessian of w¹·⁵ is infinite, so differences of the gradient stand in."""
    seen, x = [], np.linspace(0.1, 3, 12)

    def loss(w, row):
        jax.debug.callback(lambda w: seen.append(np.array(w)), w)
        return (w[0] * jnp.exp(-w[1] * row[0]) + w[2] ** 1.5 - row[1]) ** 2

    low, high = np.array([0.5, 0.1, 0]), np.array([1.7, 5, np.inf])
    problem = jaxsan.finite_sum(loss, (x, 2 * np.exp(-x) + 0.2), bounds=(low, high))
    solution = wrap(lambda w: jaxsan.solve(problem, params=w))(np.array([9.0, -3, -1]))
    jax.effects_barrier()
    assert len(seen) > 10 and np.all((low <= seen) & (seen <= high))
    peer = scipy.optimize.least_squares(
        lambda w: w[0] * np.exp(-w[1] * x) + w[2] ** 1.5 - 2 * np.exp(-x) - 0.2,
        [1, 1, 1],
        bounds=(low, high),
        ftol=1e-14,
    )
    assert_close(solution.params, peer.x, 1e-4)
    assert solution.converged and solution.params[0] == 1.7


def test_a_start_outside_is_projected():
    problem, solver = bounded("logistic"), jaxsan.adaptive_san()
    given = np.full(D + 1, 50.0)
    at_once = failed_solve("budget", problem, params=given, max_epochs=0)
    for params in (at_once.params, solver.init(problem, params=given).params):
        np.testing.assert_array_equal(params[:-1], np.clip(given[:-1], LOW, HIGH))


def test_a_bound_on_a_column_of_years_does_not_overflow_the_start():
    x = np.arange(2000.0, 2010)
    options = {"loss": "poisson", "penalty": NONE, "intercept": True, "bounds": (0.5, None)}
    assert jaxsan.solve(jaxsan.glm(x[:, None], x - 1999, **options)).params[0] == 0.5


@pytest.mark.parametrize("own", [False, True])
def test_a_bound_gives_separable_classes_a_minimum_only_on_its_side(own):
    x, y = np.array([[-2.0], [-1], [1], [2]]), np.array([0.0, 0, 1, 1])

    def arguments(bounds):
        if own:
            return jaxsan.finite_sum(row_loss, (x, y), bounds=bounds), None, None, start(1)
        return (jaxsan.glm(x, y, penalty=NONE, intercept=True, bounds=bounds),)

    params = jaxsan.solve(*arguments((None, 12.0))).params
    assert (flat(params) if own else params)[0] == 12
    status = failed_solve("no minimum", *arguments((-12.0, None))).status
    assert status == (jaxsan.Status.RUNAWAY if own else jaxsan.Status.SEPARABLE)


def test_a_saddle_in_a_corner_is_left():
    problem = jaxsan.finite_sum(lambda w, y: (w[0] * w[1] - y) ** 2, np.arange(5.0), bounds=(0, 9))
    assert abs(jaxsan.solve(problem, params=np.zeros(2)).params.prod() - 2) < 1e-4


@slow
def test_thousands_of_effects():
    rng = np.random.default_rng(0)
    group, y = rng.permutation(np.arange(20_000) % 2000), rng.normal(size=20_000)
    problem = jaxsan.finite_sum(lambda w, r: (w[r[0]] - r[1]) ** 2, (group, y), bounds=(0, 0.4))
    solution, means = jaxsan.solve(problem, params=np.zeros(2000)), np.bincount(group, y) / 10
    assert_close(solution.params, means.clip(0, 0.4), 1e-4)
    assert np.all(solution.params[means < 0] == 0) and solution.passes < 200


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_non_negative_factorisation_takes_hundreds_of_passes_and_not_thousands(wrap):
    rng, (i, j) = np.random.default_rng(0), np.divmod(np.arange(2400), 40)
    U, V, *first = (rng.random((size, 3)) for size in (60, 40) * 2)
    y = (U @ V.T).ravel() + 0.05 * rng.normal(size=2400)
    problem = jaxsan.finite_sum(
        lambda w, row: (w[0][row[0]] @ w[1][row[1]] - row[2]) ** 2, (i, j, y), bounds=(0, None)
    )
    solution = wrap(lambda w: jaxsan.solve(problem, params=w))(first)
    assert solution.converged and solution.value < 0.05**2 and solution.passes < 2000
    assert min(x.min() for x in solution.params) >= 0


@slow
@pytest.mark.float32
def test_a_bound_that_float32_must_round_is_met_exactly():
    (X, y), high = raw("logistic"), np.float32(0.1)
    ours = jaxsan.solve(jaxsan.finite_sum(row_loss, (X, y), bounds=(None, 0.1)), params=start())
    assert (
        ours.params["w"].max()
        == high
        == jaxsan.solve(bounded("logistic", bounds=(None, 0.1))).params[:-1].max()
    )


@slow
@pytest.mark.parametrize("own", [False, True])
def test_a_batch_of_bounds_and_the_derivative_in_them(own):
    X, y = raw("logistic")

    def fit(high):
        if not own:
            return jaxsan.solve(bounded("logistic", bounds=(None, high)), tol=1e-10).params[:-1]
        problem = jaxsan.finite_sum(row_loss, (X, y), bounds=(None, {"w": high}))
        return jaxsan.solve(problem, params=start(), tol=1e-10).params["w"]

    highs = np.array([0.05, 0.2])
    w, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(fit, (x,), (1.0,))))(highs)
    for high, params, slope in zip(highs, w, slopes, strict=True):
        assert_close(slope, (fit(high + 1e-5) - fit(high - 1e-5)) / 2e-5, 1e-4)
        assert np.any(params == high) and np.all(slope[params == high] == 1)
    assert_close(jax.grad(lambda x: fit(x).sum())(0.2), slopes[1].sum(), 1e-6)


def test_a_path_stays_inside_and_starts_where_the_first_coefficient_may_enter():
    X, y = raw("squared")
    path = jaxsan.path(bounded("squared", bounds=(0, None), penalty=jaxsan.l1(1.0)), num=8)
    assert_close(path.strengths[0], np.max(X.T @ (y - y.mean())) / len(y), 1e-6)
    assert (
        path.params[:, :-1].min() == 0
        and not path.params[0, :-1].any()
        and path.params[1, :-1].any()
    )


def test_a_pickled_problem_and_its_state_resume():
    problem = bounded("poisson")
    saved = pickle.dumps((problem, failed_solve("budget", problem, max_epochs=1).state))
    restored, state = pickle.loads(saved)
    assert_close(jaxsan.solve(restored, state=state).params, jaxsan.solve(problem).params, 1e-6)


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ((1, 0), ValueError, "cross: low is 1, and high is 0"),
        (([0] * 7 + [2], 1), ValueError, r"cross at .*\[7\]: low is 2"),
        ((np.nan, None), ValueError, r"bounds\[0\] is nan"),
        ((None, np.r_[np.ones(7), np.nan]), ValueError, r"bounds\[1\]\[7\] is nan"),
        ((np.inf, None), ValueError, r"bounds\[0\] is inf"),
        ((np.zeros(3), None), ValueError, r"bounds\[0\] has shape \(3,\)"),
        (0.0, TypeError, r"pass a pair \(low, high\)"),
        ([(0, 1)] * D, TypeError, r"pass a pair \(low, high\)"),
    ],
)
def test_bad_bounds_are_named(bounds, error, message):
    with pytest.raises(error, match=message):
        bounded("squared", bounds=bounds)
    with pytest.raises(error, match=message):
        problem = jaxsan.finite_sum(lambda w, x: (w @ x) ** 2, np.eye(D), bounds=bounds)
        jaxsan.solve(problem, params=np.ones(D))


def test_none_in_a_list_is_no_bound():
    listed = bounded("squared", bounds=([None if x == -np.inf else x for x in LOW], list(HIGH)))
    assert_close(jaxsan.solve(listed).params, jaxsan.solve(bounded("squared")).params)


@slow
def test_traced_bounds_that_cross_are_invalid_input():
    fit = jax.vmap(lambda low: jaxsan.solve(bounded("squared", bounds=(low, 1.0))).status)
    found = fit(np.array([0, 2, np.nan]))
    assert found.tolist() == [jaxsan.Status.CONVERGED, *[jaxsan.Status.INVALID_INPUT] * 2]


@pytest.mark.parametrize("name", ["san", "sana", "san_id", "sag", "svrg", "snm", "iqn"])
def test_other_solvers_refuse_them_by_name(name):
    with pytest.raises(ValueError, match=rf"{name} needs a smooth objective.* has bounds"):
        jaxsan.solve(bounded("squared"), getattr(jaxsan, name)())


@slow
@pytest.mark.parametrize("first", range(4))
def test_a_slice_of_the_sweeps(first):
    results = [sweep.run(seed, structured=True) for seed in range(5000 + first, 5200, 4)]
    results += [sweep.run_sum(seed, structured=True) for seed in range(first, 180, 30)]
    assert not [str(result) for result in results if result.is_wrong]
    assert sum(result.status == jaxsan.Status.CONVERGED for result in results) >= 44
