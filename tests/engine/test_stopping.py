"""With no `tol`, "converged" means that the answer is right, whatever the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import failed_solve, key, keys

import jaxsan
from benchmarks.trust import sweep
from jaxsan import Status
from jaxsan._cli.main import main
from jaxsan._engine import convergence
from jaxsan._engine.accuracy import ACCEPTABLE_ERROR, Goal
from jaxsan._engine.plan import plan
from jaxsan._jax import programs
from jaxsan._jax.control import FALSE, HOST, TRUE
from jaxsan._problems.linear.model import LinearModel
from jaxsan.sklearn import SANClassifier, SANRegressor

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS, COLUMNS = 24, 5
rng = np.random.default_rng(0)
NORMAL, NOISE = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=ROWS)
GROUP = np.arange(ROWS) < 6


def free(X, y, loss, strength=0.0, dtype=float, **options):
    """A problem with an intercept, padded to one shape with rows of no weight."""
    (n, d), y = np.shape(X), np.asarray(y, float)
    padded = np.pad(np.asarray(X, dtype), ((0, ROWS - n), (0, COLUMNS - d)))
    options |= {"sample_weight": np.arange(ROWS) < n, "penalty": jaxsan.l2(strength)}
    return jaxsan.glm(padded, np.resize(y, ROWS), loss=loss, intercept=True, **options)


def convergence_test(problem, params):
    model = LinearModel(HOST, jaxsan.adaptive_san()._bind(problem))
    chosen, goal = plan(model), Goal(model.number(np.inf), model.number(0))
    with programs.on_host():
        point = model.evaluate(np.ravel(params), None)
        options = {"is_due": TRUE, "may_wait": FALSE, "may_escape": FALSE}
        return convergence.test(
            model, chosen, goal, model.metric_at(chosen, point), None, point, **options
        )


def predictions(X, params):
    return X @ np.asarray(params)[: X.shape[1]] + float(params[-1])


def least_squares(X, y):
    A = np.c_[(X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300), np.ones(len(X))]
    return A @ np.linalg.lstsq(A, y)[0]


@pytest.mark.parametrize(
    "loss, y, slope, intercept",
    [
        ("poisson", [1e-7, 2e-7], np.log(2), np.log(1e-7)),
        ("poisson", [3e9, 6e9], np.log(2), np.log(3e9)),
        ("poisson", [3e30, 6e30], np.log(2), np.log(3e30)),
        ("poisson", [1e-7, 1e3], np.log(1e10), np.log(1e-7)),
        ("squared", [1e-6, 2e-6], 1e-6, 1e-6),
        ("squared", [1e14, 3e14], 2e14, 1e14),
    ],
)
def test_two_points_are_fitted_at_any_scale(loss, y, slope, intercept):
    params = jaxsan.solve(free([[0], [1]], y, loss)).params
    np.testing.assert_allclose([params[0], params[-1]], [slope, intercept], 1e-5)


@pytest.mark.parametrize("strength", [0, 0.1])
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e12])
def test_a_fit_scales_with_its_targets(scale, strength):
    y = NORMAL[:, 0] + NOISE
    exact = jaxsan.solve(free(NORMAL, y, "squared", strength), tol=1e-12).params
    solution = jaxsan.solve(free(NORMAL, scale * y, "squared", strength))
    np.testing.assert_allclose(solution.params / scale, exact, atol=1e-3)


def test_a_tolerance_of_the_users_is_only_about_the_gradient():
    solution = jaxsan.solve(free([[0], [1]], [0, 1e-6], "squared"), tol=1e-6)
    assert solution.converged and solution.epochs == 0


def test_an_accurate_fit_of_large_powers_does_not_warn():
    area = np.linspace(500, 4000, ROWS)
    X, y = area[:, None] ** np.arange(1, 6), 200 * area + 1e4 * NOISE
    solution = jaxsan.solve(free(X, y, "squared"))
    np.testing.assert_allclose(predictions(X, solution.params), least_squares(X, y), atol=10)
    assert solution.grad_norm <= solution.tol


@pytest.mark.filterwarnings("ignore::jaxsan.ConvergenceWarning")
@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=pytest.mark.slow)])
def test_float32_is_right_on_raw_years_or_says_that_precision_ran_out(backend):
    x = np.arange(2015.0, 2025)
    problem = free(np.c_[x, x**2], (x - 2020) ** 2, "squared", dtype=np.float32)
    for seed in range(5):
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend), key(seed))
        is_right = solution.converged and abs(solution.params[1] - 1) < 0.02
        assert is_right or solution.status is Status.PRECISION_LIMIT


@pytest.mark.filterwarnings("ignore::jaxsan.ConvergenceWarning")
@pytest.mark.parametrize("tol", [None, 0.0])
@pytest.mark.slow
def test_nothing_drifts_along_a_direction_that_the_data_leaves_open(tol):
    i = np.arange(6)
    dummies = np.c_[np.eye(2)[i % 2], 2000 + i % 5], np.array([0.0, 2, 4, 3, 5, 7])
    copies = np.c_[NORMAL[:, :2], 3 * NORMAL[:, 0], np.full(ROWS, 7.0)], NOISE
    for X, y in (dummies, copies):
        for seed in range(100):
            params = jaxsan.solve(free(X, y, "squared"), key=key(seed), tol=tol).params
            assert np.abs(params).max() < 1e4
            np.testing.assert_allclose(predictions(X, params), least_squares(X, y), atol=1e-3)


def test_epochs_past_the_minimum_stay_there():
    X = np.c_[NORMAL[:, :2], NORMAL[:, 0], 1e4 + NORMAL[:, 2]]
    problem, solver = free(X, NOISE, "squared"), jaxsan.adaptive_san()
    state = solver.init(problem)
    for _ in range(300):
        state = solver.epoch(problem, state)
    assert np.abs(state.params[:3]).max() < 10
    np.testing.assert_allclose(predictions(X, state.params), least_squares(X, NOISE), atol=1e-7)


def test_the_estimators_use_the_same_test():
    i = np.arange(6)
    X, y = np.c_[np.eye(2)[i % 2], 2000 + i % 5], np.array([0.0, 2, 4, 3, 5, 7])
    for seed, scale in enumerate([1, 1, 1, 1e-14]):
        model = SANRegressor(alpha=0, random_state=seed).fit(X, scale * y)
        np.testing.assert_allclose(model.predict(X) / scale, least_squares(X, y), atol=1e-3)
    with pytest.warns(UserWarning, match=r"no minimum.*\[0\]"):
        SANClassifier(alpha=0).fit([[0], [0], [1]], [0, 1, 1])


@pytest.mark.parametrize(
    "loss, X, y, columns",
    [
        ("logistic", [[0], [0], [1]], [0, 1, 1], (0,)),
        ("logistic", np.c_[NORMAL[:, :2], 1e9 * GROUP], (NOISE > 0) | GROUP, (2,)),
        ("logistic", np.c_[NORMAL[:, 0], 5 + ~GROUP], (NOISE > 0) | GROUP, (1,)),
        ("poisson", np.c_[GROUP, NORMAL[:, 0]], np.where(GROUP, 0, 1 + (NOISE > 0)), (0,)),
        ("poisson", NORMAL, np.zeros(ROWS), None),
    ],
)
def test_a_problem_with_no_minimum_says_so_and_names_the_columns(loss, X, y, columns):
    solution = failed_solve("no minimum", free(X, y, loss))
    assert solution.status is Status.SEPARABLE and solution.epochs < 100
    assert columns is None or solution.runaway == columns


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4004999, 4015919, 4040927])
def test_a_rare_class_that_escapes_along_collinear_columns_is_not_convergence(seed):
    result = sweep.run(seed)
    assert result.error == np.inf and not result.is_wrong


def test_a_penalty_does_not_hold_an_intercept_with_no_events():
    problem = free(NORMAL, np.zeros(ROWS), "poisson", strength=1.0)
    assert failed_solve("no minimum", problem).status is Status.SEPARABLE


def test_a_far_outlier_or_a_weak_penalty_is_not_taken_for_separation():
    x = np.r_[1e7, NORMAL[1:, 0]]
    assert jaxsan.solve(free(x[:, None], (x + 2 * NOISE) > 0, "logistic")).converged
    assert jaxsan.solve(free([[0], [0], [1]], [0, 1, 1], "logistic", strength=1e-9)).converged


def test_the_command_names_the_feature(tmp_path, capsys):
    (path := tmp_path / "data").write_text("0 1:1\n1 1:1\n0 1:2\n1 1:2\n1 1:1 3:1\n")
    assert main(["fit", str(path), "--strength", "0", "--intercept"]) == 3
    assert "features at fault include 3." in capsys.readouterr().err


def squared(w, example):
    return 0.5 * (example[0] @ w - example[1]) ** 2


def logistic(w, example):
    return jax.nn.softplus((1 - 2 * example[1]) * (example[0] @ w))


@pytest.mark.parametrize("scale, noise", [(1e-9, 1), (1e9, 1), (1e-9, 0), (0, 0)])
def test_a_finite_sum_is_solved_at_any_scale(scale, noise):
    y = scale * (NORMAL[:, 0] + noise * NOISE)
    start = np.full(COLUMNS, float(scale == 0))
    params = jaxsan.solve(jaxsan.finite_sum(squared, (NORMAL, y)), params=start).params
    np.testing.assert_allclose(params, np.linalg.lstsq(NORMAL, y)[0], atol=1e-3 * scale + 1e-12)


def by_where(w, example):
    t = (1 - 2 * example[1]) * (example[0] @ w)
    return jnp.where(t > 30, t, jnp.log1p(jnp.exp(jnp.minimum(t, 30))))


def by_cond(w, example):
    t = (1 - 2 * example[1]) * (example[0] @ w)
    return jax.lax.cond(t > 30, lambda: t, lambda: jnp.log1p(jnp.exp(jnp.minimum(t, 30))))


@pytest.mark.parametrize("term", [logistic, by_where, by_cond])
def test_a_finite_sum_with_no_minimum_says_so_however_it_is_spelled(term):
    X, y = np.c_[NORMAL[:, :2], GROUP], 1.0 * ((NOISE > 0) | GROUP)
    solution = failed_solve("no minimum", jaxsan.finite_sum(term, (X, y)), params=np.zeros(3))
    assert solution.status is Status.RUNAWAY and solution.runaway == (2,)


def test_a_tiny_column_of_a_finite_sum_is_fitted_beside_huge_targets():
    X, y = NORMAL[:, :2] * [1e-12, 1], 1e8 * (NORMAL[:, 0] + NORMAL[:, 1] + NOISE / 10)
    params = jaxsan.solve(jaxsan.finite_sum(squared, (X, y)), params=np.zeros(2)).params
    np.testing.assert_allclose(params * np.r_[1e-12, 1], np.linalg.lstsq(NORMAL[:, :2], y)[0], 1e-3)


@pytest.mark.slow
def test_a_custom_loss_fits_huge_counts_and_finds_a_group_with_none():
    loss = jaxsan.custom_loss(lambda t, y: jnp.exp(t) - y * t)
    assert jaxsan.solve(free([[0], [1]], [3e9, 6e9], loss)).params[0] == pytest.approx(
        np.log(2), 1e-4
    )
    assert failed_solve("no minimum", free([[0], [0], [1]], [1, 2, 0], loss)).status == 8


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_own_verdict():
    def fit(y, strength, key):
        X = np.array([[0.0], [0], [1], [1]])
        problem = jaxsan.glm(X, y, loss="poisson", penalty=jaxsan.l2(strength), intercept=True)
        return jaxsan.solve(problem, key=key)

    y = np.array([[1e-7, 1e-7, 2e-7, 2e-7], [1, 2, 0, 0], [1, 2, 0, 0]])
    runs = jax.jit(jax.vmap(fit))(y, np.array([0, 0, 0.1]), keys(3))
    assert runs.status.tolist() == [Status.CONVERGED, Status.SEPARABLE, Status.CONVERGED]
    assert runs.params[0, 0] == pytest.approx(np.log(2), 1e-4)


def test_the_advice_fits_the_problem():
    problem = jaxsan.finite_sum(squared, (NORMAL, NOISE))
    with pytest.warns(jaxsan.ConvergenceWarning, match="ReLU") as caught:
        jaxsan.solve(problem, params=np.zeros(COLUMNS), max_epochs=0)
    assert "switch to" not in str(caught[0].message)
    with pytest.raises(ValueError, match="vmap"):
        jaxsan.glm(NORMAL, NORMAL, loss="squared")


def strict_problems():
    labels = np.arange(ROWS) % 3
    yield "logistic", lambda: (free(NORMAL, NOISE > 0, "logistic"), None)
    yield "sum", lambda: (jaxsan.finite_sum(squared, (NORMAL, NOISE)), np.zeros(COLUMNS))
    yield "classes", lambda: (free(NORMAL, labels, "multinomial", offset=NOISE), None)
    sparse = scipy.sparse.csr_array(np.float32(NORMAL))
    options = {"loss": "poisson", "penalty": jaxsan.pseudo_huber(0.1), "intercept": True}
    yield "sparse", lambda: (jaxsan.glm(sparse, labels, **options), None)


@pytest.mark.slow
@pytest.mark.usefixtures("strict_promotion")
@pytest.mark.parametrize("backend, metric", [("auto", "full"), ("xla", "diagonal")])
@pytest.mark.parametrize("make", [pytest.param(make, id=x) for x, make in strict_problems()])
def test_a_healthy_solve_runs_under_jaxs_strict_modes(make, backend, metric):
    with jax.debug_nans(True):
        problem, start = make()
        of_sum = {"linear_solver": "hessian" if metric == "full" else "cg"}
        options = {"metric": metric} if start is None else of_sum
        solver = jaxsan.adaptive_san(backend=backend, **options)
        assert jaxsan.solve(problem, solver, params=start).converged
        assert jax.jit(jaxsan.solve)(problem, solver, None, start).converged
        state = solver.update(problem, solver.init(problem, params=start))
        assert np.isfinite(problem.value(state.params) + problem.grad(state.params).sum())
        assert solver.epoch(problem, state).status == Status.RUNNING


@pytest.mark.slow
@pytest.mark.usefixtures("strict_promotion")
def test_a_derivative_runs_under_jaxs_strict_modes():
    def slope(strength):
        problem = jaxsan.glm([[1.0]], [1.0], loss="squared", penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem).params[0]

    with jax.debug_nans(True):
        assert jax.grad(slope)(1.0) == pytest.approx(-0.25, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(10))
def test_a_slice_of_the_sweep_of_raw_problems(first):
    results = [sweep.run(seed) for seed in range(first, 1000, 40)]
    assert not [str(result) for result in results if result.is_wrong]
    if results[0].raw.dtype == np.float64:
        assert {result.status for result in results} <= {Status.CONVERGED, Status.SEPARABLE}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [544, 674])
def test_rounding_in_a_null_direction_does_not_stall_the_newton_step_of_classes(seed):
    result = sweep.run(seed)
    assert result.status is Status.CONVERGED and not result.is_wrong


@pytest.mark.slow
def test_an_epoch_leaves_no_shift_of_all_classes_for_the_next_to_multiply():
    problem = jaxsan.glm(NORMAL, np.arange(ROWS) % 3, loss="multinomial", penalty=jaxsan.l2(1e-20))
    solver = jaxsan.adaptive_san()
    state = solver.epoch(problem, solver.init(problem, key(0), jnp.ones(problem.params_shape)))
    assert np.abs(np.mean(state.params, axis=1)).max() < 1e-12


@pytest.mark.slow
@pytest.mark.float32
def test_the_rounding_that_a_shift_of_all_classes_causes_excuses_no_error():
    problem = jaxsan.glm(NORMAL, np.arange(ROWS) % 3, loss="multinomial", intercept=True)
    params = jaxsan.solve(problem).params.at[0, 0].add(0.03).at[-1].add(2e5)
    found = convergence_test(problem, params)
    assert not found.is_met and not found.is_acceptable


@pytest.mark.slow
def test_a_short_newton_step_beside_a_kink_does_not_vouch_for_an_intercept():
    y = 1e9 * np.array([-3, -1, 1, 3])  # The minimum is at zero, by symmetry.
    problem = jaxsan.glm(np.zeros((4, 1)), y, loss="pseudo_huber", intercept=True)
    params = jnp.array([0, 1e9 - 1e4])
    found = convergence_test(problem, params)
    assert not found.is_met and not found.is_acceptable


@pytest.mark.slow
def test_a_class_of_one_row_among_nearly_collinear_columns_in_float32():
    result = sweep.run(1459)
    assert result.error == np.inf and result.status is Status.SEPARABLE


@pytest.mark.parametrize("seed", [8952, 13332, 15260, 22536])
def test_margins_that_cancel_in_float32_are_not_converged(seed):
    """Unless the answer is right after all, which depends on how the processor rounds its sums."""
    result = sweep.run(seed)
    is_right = result.status is Status.CONVERGED and result.error <= ACCEPTABLE_ERROR
    assert is_right or result.status is Status.PRECISION_LIMIT
