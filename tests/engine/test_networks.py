"""Models with many parameters that are far from convex: the inverse, saddles, and no noise."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close
from jax.flatten_util import ravel_pytree

import jaxsan
from benchmarks.sums import network_models
from jaxsan import ConvergenceWarning, Status
from jaxsan._driver.solve import solve_quietly

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def small(noise=0.0, width=12):
    """It has 205 parameters."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (120, 2))
    y = np.sin(X[:, 0]) * np.cos(X[:, 1]) + noise * rng.normal(size=120)

    def loss(net, row):
        return (network_models.apply(net, row[0])[0] - row[1]) ** 2

    problem = jaxsan.finite_sum(loss, (X, y), penalty=jaxsan.l2(noise / 100))
    return problem, network_models.layers(rng, 2, width, width, 1)


def spend(problem, start=None, state=None, epochs=1000, **budget):
    return solve_quietly(problem, jaxsan.adaptive_san(), None, start, state, 0, epochs, **budget)


def by_scipy(problem, start, method, **options):
    w, unravel = ravel_pytree(start)
    program = jax.jit(jax.value_and_grad(lambda w: problem.value(unravel(w))))
    return scipy.optimize.minimize(
        lambda w: jax.device_get(program(w)), w, jac=True, method=method, options=options
    )


@slow
@pytest.mark.parametrize("wrap", [lambda fit: fit, jax.jit], ids=["eager", "jit"])
def test_a_network_gets_far_below_lbfgs_in_as_many_passes(wrap):
    problem, start = small()
    peer = by_scipy(problem, start, "L-BFGS-B", maxfun=800, ftol=0, gtol=0)
    assert wrap(lambda x: spend(x, start, max_passes=800).value)(problem) < peer.fun / 100


def test_a_run_resumes_with_all_that_it_has_learned():
    problem, start = small()
    half = pickle.loads(pickle.dumps(spend(problem, start, epochs=4).state))
    assert half.memory.inverse.is_in_use
    whole = spend(problem, start, epochs=8)
    assert_close(spend(problem, state=half, epochs=4).params, whole.params, 1e-9)
    for _ in range(4):
        half = jaxsan.adaptive_san().epoch(problem, half)
    assert_close(half.params, whole.params, 1e-9)


@slow
def test_each_member_of_a_batch_learns_its_own_inverse():
    problem, _ = small()
    starts = [network_models.layers(np.random.default_rng(k), 2, 12, 12, 1) for k in range(3)]
    both = jax.tree.map(lambda *x: np.stack(x), *starts)
    values = jax.vmap(lambda start: spend(problem, start, epochs=3).value)(both)
    np.testing.assert_allclose(values, [spend(problem, x, epochs=3).value for x in starts], 0.01)


@slow
def test_a_network_with_noise_converges_to_a_minimum_in_epochs_of_like_cost():
    (problem, start), passes = small(noise=0.1), []
    solution = jaxsan.solve(problem, params=start, callback=lambda s: passes.append(s.passes))
    w, unravel = ravel_pytree(solution.params)
    hessian = jax.hessian(lambda w: problem.value(unravel(w)))(w)
    assert np.linalg.eigvalsh(hessian)[0] > 0 and solution.grad_norm <= 1e-6
    assert np.diff(passes).max() < 200


def is_noiseless(model, solution):
    w, unravel = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), solution.params))
    product = jax.jvp(jax.grad(lambda w: model.objective(unravel(w), model.data)), (w,), (w,))[1]
    return solution.value < 1e-4**2 * (w @ product)


@slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("make", [network_models.curve, lambda k: network_models.surface(k, 16)])
def test_a_fit_with_no_noise_ends_by_itself_and_says_why(make, x64):
    model = make(1)
    with jax.enable_x64(x64), pytest.warns(ConvergenceWarning, match="usable|rounding error"):
        solution = jaxsan.solve(model.problem(), params=model.start)
    assert solution.status == Status.NOISELESS or not x64
    assert solution.epochs < 300 and is_noiseless(model, solution)


@slow
@pytest.mark.float32
@pytest.mark.parametrize("seed", [2, 12])
def test_a_small_network_that_creeps_at_its_rounding_error_ends_and_is_not_converged(seed):
    model = network_models.curve(seed)
    with pytest.warns(ConvergenceWarning, match="usable|rounding error"):
        assert jaxsan.solve(model.problem(), params=model.start).epochs < 300


@slow
def test_a_small_network_in_float32_ends_in_good_time_from_every_start():
    """Rounding steers these runs, so which few end in a poorer valley depends on the processor."""
    noiseless = 0
    for model in map(network_models.curve, [*range(13), 139, 347]):
        with jax.enable_x64(False), pytest.warns(ConvergenceWarning):
            solution = jaxsan.solve(model.problem(), params=model.start)
        assert solution.epochs < 300
        noiseless += solution.status == Status.NOISELESS and is_noiseless(model, solution)
    assert noiseless >= 12


@slow
def test_large_weights_do_not_make_a_noisy_fit_pass_for_one_with_no_noise():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 1))
    y = np.sin(2 * X[:, 0]) + 0.2 * rng.normal(size=120)
    problem = jaxsan.finite_sum(
        lambda net, row: (network_models.apply(net, row[0])[0] - row[1]) ** 2, (X, y)
    )
    start = network_models.layers(rng, 1, 10, 10, 1)
    with pytest.warns(ConvergenceWarning):
        solution = jaxsan.solve(problem, params=start, max_epochs=300)
    assert solution.value > 1e-3 and solution.status != Status.NOISELESS


@slow
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_fit_with_no_noise_ends_in_any_units(unit):
    model = network_models.curve(0)
    problem = jaxsan.finite_sum(lambda w, row: unit * model.loss(w, row), model.data)
    with pytest.warns(ConvergenceWarning, match="usable"):
        assert jaxsan.solve(problem, params=model.start).value < 1e-6 * unit


@slow
@pytest.mark.float32
def test_a_network_that_rounding_has_stopped_is_not_called_converged():
    model = network_models.string(0)
    with pytest.warns(ConvergenceWarning, match="rounding error"):
        assert jaxsan.solve(model.problem(), params=model.start).value < 1e-6


def test_a_spent_budget_names_the_test_that_was_missed():
    problem = jaxsan.finite_sum(lambda w, y: 1e-9 * (w - y) ** 2, np.arange(5.0))
    with pytest.warns(ConvergenceWarning, match="gradient has met its tolerance, but.*Newton"):
        jaxsan.solve(problem, params=0.0, max_epochs=0)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_factorisation_leaves_the_saddle_that_like_factors_lead_to(level, x64):
    rng = np.random.default_rng(0)
    U, V = rng.normal(size=(2, 35, 2))
    table, (i, j) = U @ V.T + 0.1 * rng.normal(size=(35, 35)), np.indices((35, 35)).reshape(2, -1)
    with jax.enable_x64(x64):
        problem = jaxsan.finite_sum(
            lambda w, row: (w[0][row[0]] @ w[1][row[1]] - row[2]) ** 2, (i, j, table.ravel())
        )
        found = jaxsan.solve(problem, params=np.full((2, 35, 2), level))
    best = np.sum(np.linalg.svd(table, compute_uv=False)[2:] ** 2) / table.size
    assert found.value == pytest.approx(best, 1e-4)


@slow
def test_many_collinear_parameters_with_a_tiny_gradient_reach_the_least_squares_fit():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(600, 200))
    X, y = Z.copy(), 1e-6 * (Z[:, :6].sum(axis=1) + rng.normal(size=600))
    X[:, 1:60:2] = Z[:, :60:2] + np.geomspace(1e-5, 1e-4, 30) * Z[:, 1:60:2]
    problem = jaxsan.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, y))
    w = jaxsan.solve(problem, jaxsan.adaptive_san(linear_solver="cg"), params=np.zeros(200)).params
    assert np.abs(X @ (w - np.linalg.lstsq(X, y)[0])).max() < 1e-3 * 1e-6


def test_only_a_state_that_may_need_the_matrix_holds_it():
    (problem, start), groups = small(), np.arange(600) % 200
    table = jaxsan.finite_sum(lambda w, k: (w[k] - k) ** 2, groups)
    assert jaxsan.adaptive_san().init(table, params=jnp.zeros(200)).memory.inverse is None
    lean = jaxsan.adaptive_san(linear_solver="cg").init(problem, params=start)
    assert lean.memory.inverse is None
    assert spend(problem, state=lean, epochs=3).state.memory.inverse.is_in_use


@slow
def test_a_fit_with_no_noise_in_large_units_ends_without_an_inverse_too():
    problem, start = small()
    large = jaxsan.finite_sum(
        lambda net, row: 1e8 * (network_models.apply(net, row[0])[0] - row[1]) ** 2, problem.data
    )
    with pytest.warns(ConvergenceWarning, match="usable"):
        solution = jaxsan.solve(large, jaxsan.adaptive_san(linear_solver="cg"), params=start)
    assert solution.status == Status.NOISELESS and solution.epochs < 300
