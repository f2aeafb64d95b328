"""Models that are not convex: the right minimum, or a status that says what is there instead."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsan
from benchmarks.trust import nist, raw_sums, sum_draws, sweep
from jaxsan import Status
from jaxsan._engine import metric

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::jaxsan.ConvergenceWarning"),
]
slow = pytest.mark.slow
each_precision = pytest.mark.parametrize("dtype", [np.float64, np.float32])

T = np.linspace(0, 50, 300)
NOISE = np.random.default_rng(0).normal(size=300)
COLUMNS = np.random.default_rng(1).normal(size=(300, 4))
DOSES = np.array([0, 0.3, 1, 3, 10, 30, 100]), np.array([0.01, 0.02, 0.12, 0.42, 0.84, 0.97, 0.99])


def squares(curve, x, y, dtype=np.float64):
    data = np.asarray(x, dtype), np.asarray(y, dtype)
    return jaxsan.finite_sum(lambda b, row: (curve(b, row[0]) - row[1]) ** 2 / 2, data)


def fit(curve, x, y, start, dtype=np.float64, **options):
    return jaxsan.solve(squares(curve, x, y, dtype), params=np.array(start, dtype), **options)


def decay(b, t):
    return b[0] * jnp.exp(-b[1] * t) + b[2]


def two_decays(b, t):
    return b[0] * jnp.exp(-b[1] * t) + b[2] * jnp.exp(-b[3] * t)


def sigmoid(b, x):
    return jax.nn.sigmoid(b[0] * x + b[1])


def hill(b, dose):
    u = (dose / b[1]) ** b[2]
    return b[0] * u / (1 + u)


def peak(b, x):
    return b[0] * jnp.exp(-(((x - b[1]) / b[2]) ** 2))


@each_precision
def test_a_decay_that_runs_down_a_valley_is_not_converged(dtype):
    y = 100 * (np.exp(-T / 10) + 100 + 0.05 * NOISE)
    solution = fit(decay, T, y, [50, 0.05, 12000], dtype)
    if solution.converged:
        np.testing.assert_allclose(solution.value, 12.8, rtol=0.01)
    else:
        assert solution.status in (Status.RUNAWAY, Status.PRECISION_LIMIT)
        assert solution.status == Status.RUNAWAY or dtype == np.float32


@each_precision
def test_a_saturated_start_is_left(dtype):
    x = np.linspace(4000, 6000, 50)
    solution = fit(sigmoid, x, 1 / (1 + np.exp((5000 - x) / 300)), [1, 1], dtype)
    assert solution.converged
    np.testing.assert_allclose(solution.params, [1 / 300, -5000 / 300], rtol=1e-3)


@each_precision
@pytest.mark.parametrize(
    ("curve", "start", "idle"),
    [
        (peak, [1, 900, 2], (0, 1, 2)),
        (lambda b, x: b[0] + jnp.exp(-((x - b[1]) ** 2)), [1, 900], (1,)),
        (lambda b, x: jnp.maximum(b[0] * x + b[1], 0), [-5, -3], (0, 1)),
    ],
)
def test_a_model_that_misses_the_data_is_flat(curve, start, idle, dtype):
    y = np.exp(-((T - 20) ** 2))
    with pytest.warns(jaxsan.ConvergenceWarning, match="overlaps the data.*include params\\["):
        solution = fit(curve, T, y - 1 * (len(idle) == 2), start, dtype)
    assert solution.status == Status.FLAT and solution.runaway == idle


@slow
def test_a_hessian_that_is_nan_does_not_stall_the_run_or_its_errors():
    solution = fit(hill, *DOSES, [1, 3, 1.2])
    assert solution.converged
    np.testing.assert_allclose(solution.params, [1.00, 3.62, 1.60], atol=0.005)
    # At a dose of zero the curve is zero whatever the parameters, so that row adds nothing.
    without = squares(hill, *(x[1:] for x in DOSES))
    errors = (jaxsan.covariance(x, solution.params) for x in (squares(hill, *DOSES), without))
    np.testing.assert_allclose(*errors, rtol=1e-4)


@slow
def test_a_batch_under_jit_has_the_same_ends():
    starts = np.array([[1, 3, 1.2], [1, 3, 2.5], [1, 1e200, 2.5]])
    problem = squares(hill, *DOSES)
    found = jax.jit(jax.vmap(lambda w: jaxsan.solve(problem, params=w)))(starts)
    np.testing.assert_allclose(found.params[:2], [[1.00, 3.62, 1.60]] * 2, atol=0.005)
    assert list(found.converged) == [True, True, False]


@pytest.mark.parametrize(
    ("curve", "x", "y", "start"),
    [
        (sigmoid, T - 25, T > 25, [0.1, 0.1]),
        (lambda b, t: jnp.exp(-b[0] * t), T, T == 0, [1]),
        (lambda b, t: b[0] * t / (b[1] + t), T, T + 0.002 * T**2 + 0.1 * NOISE, [50, 30]),
    ],
)
def test_a_sum_of_squares_with_no_minimum_is_not_called_separable(curve, x, y, start):
    with pytest.warns(jaxsan.ConvergenceWarning, match="grow without bound") as caught:
        assert fit(curve, x, y, start).status == Status.RUNAWAY
    assert "separable" not in str(caught[0].message)


def test_a_symmetric_start_leaves_its_saddle():
    y = np.exp(-T / 3) + np.exp(-T / 20) + 0.01 * NOISE
    solution = fit(two_decays, T, y, [1, 0.1, 1, 0.1])
    assert solution.converged
    np.testing.assert_allclose(np.sort(solution.params[1::2]), [1 / 20, 1 / 3], rtol=0.03)
    product = fit(lambda b, t: b[0] * b[1] * t, T, 3 * T + NOISE, [0, 0])
    assert product.converged and abs(np.prod(product.params) - 3) < 0.01


def test_many_parameters_that_all_start_at_a_saddle_leave_it():
    def product(b, x):
        return b[:80] @ b[80:] * x

    solution = fit(product, T, T, np.zeros(160))
    assert solution.converged and product(solution.params, 1) == pytest.approx(1)


@slow
@pytest.mark.parametrize("seed", [11001846, 11002926, 11000781, 11002221])
def test_a_peak_that_a_penalty_holds_outside_the_data_is_flat(seed):
    assert sweep.run_sum(seed, 60, structured=True).status == Status.FLAT


@slow
def test_a_parameter_that_has_saturated_since_the_last_metric_is_told():
    assert sweep.run_sum(18106407).status == Status.RUNAWAY
    assert sweep.run_sum(18400296, 60, structured=True).status == Status.FLAT


@pytest.mark.float32
def test_powells_singular_function_converges():
    def term(w, k):
        squares = (w[0] + 10 * w[1]) ** 2, 5 * (w[2] - w[3]) ** 2
        return jnp.stack([*squares, (w[1] - 2 * w[2]) ** 4, 10 * (w[0] - w[3]) ** 4])[k]

    problem = jaxsan.finite_sum(term, np.arange(4))
    assert abs(jaxsan.solve(problem, params=np.float32([3, -1, 0, 1])).params).max() < 1e-6


@slow
def test_a_mixture_whose_weights_tend_to_zero_is_called_usable():
    def term(w, x):
        return -jax.nn.logsumexp(jax.nn.log_softmax(w["logits"]) - (x - np.array([0, 2, 6])) ** 2)

    problem = jaxsan.finite_sum(term, np.linspace(-0.5, 2.5, 50))
    with pytest.warns(jaxsan.ConvergenceWarning, match=r"infimum and the fit is usable.*logits\[2"):
        found = jaxsan.solve(problem, params={"logits": np.array([1.0, 0, 0])})
    np.testing.assert_allclose(jax.nn.softmax(found.params["logits"]), [0.5, 0.5, 0], atol=1e-5)


@slow
def test_another_solver_does_not_call_a_plateau_converged():
    solution = fit(peak, T, np.exp(-((T - 20) ** 2)), [1, 900, 2], solver=jaxsan.san())
    assert solution.status == Status.FLAT


@pytest.mark.slow
def test_a_kink_ends_the_run_early_with_its_cause():
    problem = jaxsan.finite_sum(lambda b, r: abs(b[0] * r[0] + b[1] - r[1]), (T, T + NOISE))
    with pytest.warns(jaxsan.ConvergenceWarning, match="cannot be lowered.*kinks"):
        solution = jaxsan.solve(problem, params=np.array([0.5, 0.03]))
    assert solution.status == Status.STALLED and solution.epochs < 50


@slow
@each_precision
@pytest.mark.parametrize(
    ("curve", "x", "start"),
    [
        (lambda b, x: b[0] * jnp.exp(b[1] + b[2] * x), COLUMNS[:, 0], [1, 0, 0]),
        (lambda b, x: 2 * jnp.tanh(x @ b / jnp.linalg.norm(b)), COLUMNS, np.ones(4)),
        (lambda b, x: x @ jax.nn.softmax(b), COLUMNS + COLUMNS[:, :1] * 0.2, np.zeros(4)),
        (lambda b, x: jnp.exp(x @ b), COLUMNS * [1, 1, 0, 1], np.ones(4) / 9),
        (lambda b, x: b[0] * jnp.exp(x / jax.lax.stop_gradient(b[1])), COLUMNS[:, 0], [2, 3]),
        (lambda b, x: b[0] * jnp.exp(b[1] * x), COLUMNS[:, 0], [2, 0.7, 5]),
        (peak, 5000 + COLUMNS[:, 0], [2, 5000.5, 1.5]),
    ],
)
def test_symmetries_and_unused_or_frozen_parameters_are_no_fault(curve, x, start, dtype):
    start = np.array(start, float)
    y = jax.vmap(curve, (None, 0))(start + 0.1 * np.cos(np.arange(len(start))), x) + 0.1 * NOISE
    solution = fit(curve, x, y, start, dtype)
    assert solution.converged and solution.value < 0.0055


def test_f_does_not_rise_on_a_plateau():
    def mixture(b, y):
        densities = -(((y - b[1]) * jnp.exp(-b[2])) ** 2) / 2 - b[2]
        return -jax.nn.logsumexp(jax.nn.log_softmax(b[0]) + densities)

    problem = jaxsan.finite_sum(mixture, NOISE + 4 * (T > 15))
    solution = jaxsan.solve(problem, params=np.array([[0, 0], [1, 1.0], [0, 0]]), max_epochs=50)
    assert solution.value <= np.nanmin(solution.history.value) * 1.05


@each_precision
def test_the_groups_with_no_events_are_all_named(dtype):
    rng = np.random.default_rng(0)
    group, x = rng.integers(500, size=5000), rng.normal(size=5000)
    y = rng.poisson(np.exp(0.5 * x + rng.normal(-1, 1, 500)[group]))
    data = x.astype(dtype), group, y.astype(dtype)
    problem = jaxsan.finite_sum(
        lambda b, r: jnp.exp(t := b[0] * r[0] + b[1 + r[1]]) - r[2] * t, data
    )
    solution = jaxsan.solve(problem, params=np.zeros(501, dtype))
    empty = np.flatnonzero((np.bincount(group, y) == 0) & (np.bincount(group) > 0))
    assert solution.status == Status.RUNAWAY and solution.epochs <= 5
    assert solution.runaway == tuple(1 + empty)


@slow
@pytest.mark.skipif(not nist.names(), reason="JAXSAN_DATA does not hold NIST's regressions")
def test_nists_regressions():
    cases = [(name, start) for name in nist.names() for start in (0, 1)]
    double, single = ([nist.fit(*x, dtype) for x in cases] for dtype in (np.float64, np.float32))
    assert len(cases) == 54 and sum(x.is_reached for x in double) >= nist.REACHED_IN_FLOAT64
    assert not [x for x in double + single if x.fault]


@slow
@pytest.mark.parametrize("first", range(len(sum_draws.MAKERS)))
def test_no_status_of_a_random_sum_is_wrong(first):
    results = [sweep.run_sum(seed, 100) for seed in range(first, 180, len(sum_draws.MAKERS))]
    assert not [x for x in results if x.fault]
    assert any(x.status == Status.CONVERGED for x in results)


def test_the_judge_knows_a_wrong_status():
    draw = sum_draws.draw(0)
    residual = lambda b: draw.on_rows(draw.family.residual, b)  # noqa: E731
    best = scipy.optimize.least_squares(residual, draw.truth, x_scale="jac", xtol=1e-14).x
    flat = np.array(
        [draw.data[1][0] - draw.data[1][1:].mean(), 1e9 * best[1], draw.data[1][1:].mean()]
    )
    draw = draw._replace(start=3 * best)
    assert not raw_sums.fault(draw, best, Status.CONVERGED)
    assert raw_sums.fault(draw, 1.01 * best, Status.CONVERGED) == "can be lowered"
    assert raw_sums.fault(draw, flat, Status.CONVERGED) == "is on a flat"
    assert raw_sums.fault(draw, best, Status.RUNAWAY) == "is at the minimum"
    assert raw_sums.fault(draw, best, Status.SEPARABLE) == "not separable"


@slow
@pytest.mark.parametrize("seed", [2005535, 2007186, 4005035, 4007345])
def test_the_wall_of_a_valley_or_a_steep_tail_does_not_pass_for_a_minimum(seed, monkeypatch):
    monkeypatch.setattr(metric, "_DAMPING", 0)  # With damping, these runs never get there.
    assert sweep.run_sum(seed).status in (Status.RUNAWAY, Status.FLAT)


@slow
@pytest.mark.parametrize("seed", [2005535, 2007186, 4005035, 4007345])
def test_damped_steps_stay_out_of_those_valleys(seed):
    result = sweep.run_sum(seed)
    assert result.status == Status.CONVERGED and result.is_best


@pytest.mark.parametrize("start", [(10, 10), (1, 2)])
def test_far_down_beales_valley_is_no_minimum(start):
    data = np.arange(1, 4), np.array([1.5, 2.25, 2.625])
    problem = jaxsan.finite_sum(lambda w, row: (row[1] - w[0] * (1 - w[1] ** row[0])) ** 2, data)
    with pytest.warns(jaxsan.ConvergenceWarning, match="grow without bound"):
        jaxsan.solve(problem, params=np.array(start, float))


@slow
@pytest.mark.parametrize("seed", [2002235, 2003315])
def test_a_run_that_meets_such_a_wall_may_go_on_to_the_best_minimum(seed):
    result = sweep.run_sum(seed)
    assert result.status == Status.CONVERGED and result.is_best


@pytest.mark.float32
def test_a_plateau_is_told_though_a_bound_keeps_its_parameter_from_zero():
    x = np.linspace(1, 1.04, 50)
    problem = jaxsan.finite_sum(
        lambda b, row: (jnp.tanh((row[0] - b[0]) / b[1]) - row[1]) ** 2,
        (x, np.tanh((x - 1.02) / 0.005)),
        bounds=([None, 0.002], [None, 0.01]),
    )
    solution = jaxsan.solve(problem, params=jnp.array([0.6, 0.003]))
    assert solution.status == Status.FLAT and solution.runaway == (0, 1)


@slow
def test_creeping_along_a_gradient_that_is_nan_does_not_spend_the_budget():
    assert sweep.run_sum(3002854, max_epochs=30).status == Status.STALLED


@slow
@pytest.mark.parametrize("seed", [4005860, 4006280, 4007121])
def test_a_valley_in_float32_does_not_pass_for_a_symmetry(seed):
    assert not sweep.run_sum(seed).is_wrong


@slow
@pytest.mark.parametrize(
    ("seed", "structured", "status"),
    [
        pytest.param(14004275, False, Status.RUNAWAY, id="down from a plateau"),
        pytest.param(14101416, True, Status.FLAT, id="a peak that bounds hold outside the data"),
    ],
)
def test_a_run_near_a_plateau_ends_with_a_true_status(seed, structured, status):
    assert sweep.run_sum(seed, structured=structured).status == status


@slow
def test_a_likelihood_whose_terms_have_cancelled_to_noise_is_not_converged():
    assert not sweep.run_sum(14002556).is_wrong


@slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(15005419, id="separable classes"),
        pytest.param(15006093, id="kinks narrower than the rounding"),
        pytest.param(15003768, id="a weak direction under the floor"),
        pytest.param(15006091, id="a lost direction under the floor"),
    ],
)
def test_a_regression_of_ones_own_in_float32_has_a_true_status(seed):
    assert not sweep.run(seed, own_loss=True).is_wrong


@slow
@pytest.mark.parametrize(
    "curve", [lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), lambda b, x: b[0] * x / (b[1] + x)]
)
def test_no_start_in_float32_converges_down_a_valley(curve):
    """The data bends upwards, so with both parameters positive the best curve is a line."""
    x = np.linspace(0.01, 1, 50)
    problem = squares(curve, x, x + 0.2 * x**2 + 0.02 * NOISE[:50], np.float32)
    for start in 10 ** np.random.default_rng(0).uniform(-1, 1, (15, 2)):
        solution = jaxsan.solve(problem, params=start.astype(np.float32), max_epochs=100)
        assert not (solution.converged and solution.params[1] > 0)
