"""`adaptive_san` on linear models.

On XLA each shape compiles anew. So every problem here has one shape, an intercept, weights,
offsets and a strength for each feature, and each loss has two routes that all tests share.
"""

import dataclasses

import awkward
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_close,
    assert_never_rises,
    failed_solve,
    key,
    make_data,
    make_options,
    needs_kernel,
    pair,
)

import jaxsan
from benchmarks.common import logistic_regression
from jaxsan import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")

N, D = awkward.TALL
DENSE, CSR = np.asarray, scipy.sparse.csr_array

# The metric, and two routes to the same fit: on the kernel, and in XLA. Tests that need one take
# the first. The "custom" route spells out the loss and the penalty as the user's own functions.
ROUTES = {
    "logistic": ("auto", (DENSE, "auto"), (CSR, "custom")),
    "squared": ("auto", (CSR, "auto"), (DENSE, "xla")),
    "pseudo_huber": ("diagonal", (DENSE, "auto"), (CSR, "xla")),
    "poisson": ("full", (CSR, "auto"), (DENSE, "xla")),
    "multinomial": ("diagonal", (CSR, "auto"), (DENSE, "xla")),
}
DIAGONAL = [loss for loss in ROUTES if ROUTES[loss][0] == "diagonal"]
EVERY_OPTION = make_options(n=N) | {"strength": np.linspace(0, 0.02, D)}


def logistic_with_a_hole(t, y):
    """The logistic loss for y = ±1. For y = ±2 it is NaN beyond a margin of 0.2."""
    hole = jnp.where((jnp.abs(y) == 2) & (t > 0.2), jnp.nan, 0)
    return jnp.logaddexp(0, -jnp.sign(y) * t) + hole


def half_square(w):
    return w**2 / 2


def setup(X, y, loss="logistic", route=0, strength=1 / N, **options):
    """The problem, its solver and its oracle. The pseudo-Huber loss comes with that penalty."""
    metric, (layout, backend) = ROUTES[loss][0], ROUTES[loss][1 + route]
    options = {"intercept": True, "sample_weight": np.ones(N), "offset": np.zeros(N)} | options
    delta = 0.1 if loss == "pseudo_huber" else None
    problem, f = pair(layout(X), y, strength * np.ones(D), delta, loss=loss, **options)
    if backend == "custom":
        penalty, backend = jaxsan.custom_penalty(half_square, strength * np.ones(D)), "auto"
        problem = jaxsan.glm(layout(X), y, loss=logistic_with_a_hole, penalty=penalty, **options)
    return problem, jaxsan.adaptive_san(metric, backend=backend), f


def fit(X, y, loss="logistic", route=0, seed=0, start=None, tol=1e-9, **options):
    """A solution that the oracle has checked, and that oracle."""
    problem, solver, f = setup(X, y, loss, route, **options)
    start = np.zeros(problem.params_shape) if start is None else start
    solution = jaxsan.solve(problem, solver, key(seed), start, tol=tol)
    assert solution.converged and f.grad_norm(solution.params) <= 1.01 * tol
    assert_never_rises(solution)
    return solution, f


def data(loss="logistic", seed=0):
    return make_data(seed, loss, N, D)


def assert_same_path(a, b):
    assert a.epochs == b.epochs
    np.testing.assert_allclose(
        a.history.grad_norm[:2], b.history.grad_norm[:2], rtol=1e-6, atol=1e-9
    )
    assert_close(a.params, b.params, 1e-6)


@needs_kernel
@pytest.mark.parametrize("loss", ROUTES)
@pytest.mark.slow
def test_every_loss_with_every_option_on_both_layouts_and_back_ends(loss):
    options = EVERY_OPTION.copy()
    if loss == "multinomial":
        options["offset"] = np.random.default_rng(0).normal(size=(N, 3)) / 3
    (first, f), (second, _) = (fit(*data(loss), loss, route, **options) for route in (0, 1))
    assert (first.backend, second.backend) == ("native", "xla")
    assert_close(first.params, second.params, 1e-6)
    assert max(first.epochs, second.epochs) <= (20 if loss == "multinomial" else 12)
    assert_close(first.value, f.value(first.params), 1e-13)
    assert_close(np.ravel(first.params), f.minimiser(), 1e-6)


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "multinomial"])
def test_the_fit_is_scikit_learns(loss):
    models = pytest.importorskip("sklearn.linear_model")
    (X, y), weights, strength = data(loss), EVERY_OPTION["sample_weight"], 0.01
    total = strength * weights.sum()
    if loss == "squared":
        model = models.Ridge(total)
    elif loss == "poisson":
        model = models.PoissonRegressor(alpha=strength, solver="newton-cholesky", tol=1e-12)
    else:
        model = logistic_regression(strength, weights.sum(), solver="newton-cg", tol=1e-12)
    model.fit(X, y, sample_weight=weights)
    expected = np.column_stack([np.atleast_2d(model.coef_), model.intercept_]).T.squeeze()
    solution, _ = fit(X, y, loss, strength=strength, sample_weight=weights)
    assert_close(solution.params, expected, 1e-6)


def test_a_loss_that_turns_nan_stops_within_an_epoch():
    X, y = data()
    problem, solver, _ = setup(X, y, route=1)
    problem = dataclasses.replace(problem, targets=2 * problem.targets)
    solution = failed_solve("NaN", problem, solver, params=-np.eye(D + 1)[-1], tol=1e-9)
    assert solution.status is Status.DIVERGED and solution.epochs == 1
    assert solution.value <= solution.history.value[0]


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_start_that_is_not_finite_stops_at_once(value):
    problem, solver, _ = setup(*data())
    solution = failed_solve("start", problem, solver, params=np.full(D + 1, value), tol=1e-9)
    assert solution.status is Status.INVALID_INPUT and solution.epochs == 0


@pytest.mark.parametrize("route", [0, 1])
@pytest.mark.parametrize("distance", [40, 1000, 1e6])
@pytest.mark.parametrize("loss", ["logistic", "squared", "pseudo_huber", "multinomial"])
def test_far_and_saturated_starts(loss, distance, route):
    shape = (D + 1, 3) if loss == "multinomial" else (D + 1,)
    start = distance * np.random.default_rng(0).normal(size=shape)
    fit(*data(loss), loss, route, start=start)


@pytest.mark.parametrize("route", [0, 1])
@pytest.mark.parametrize("margin", [0, 40, -40, 1000, -1000])
def test_a_start_with_every_margin_extreme(margin, route):
    solution, _ = fit(*data(), route=route, start=margin * np.eye(D + 1)[-1])
    assert solution.epochs <= 30


@pytest.mark.parametrize("route", [0, 1])
@pytest.mark.parametrize(
    "factor, intercept, spread",
    [(1e6, 0, 0), (1, -800, 0), (1, -30, 0), (1, 30, 0), (1, 300, 0), (1, 0, 30)],
)
def test_poisson_steps_that_would_overflow(factor, intercept, spread, route):
    """From below a plain Newton step overflows, and from above it lowers a margin by only 1."""
    X, y = data("poisson")
    start = np.append(spread * np.random.default_rng(0).normal(size=D), intercept)
    fit(X, factor * y, "poisson", route, start=start, tol=1e-8 * factor)


def log_link(t, y):
    """The Poisson loss, in a form that overflows to NaN."""
    return jnp.exp(t) - y * jnp.log(jnp.exp(t))


@pytest.mark.parametrize("factor", [1, 1e6, 1e12])
@pytest.mark.slow
def test_huge_counts_with_a_custom_loss(factor):
    X, y = make_data(0, "poisson", 5000, D)
    problem = jaxsan.glm(X, factor * y, loss=log_link, intercept=True)
    solution = jaxsan.solve(problem, tol=1e-6 * factor)
    _, f = pair(X, factor * y, loss="poisson", intercept=True)
    assert solution.epochs <= 15 and f.grad_norm(solution.params) <= 1.01e-6 * factor


def test_a_poisson_start_that_overflows_is_reported():
    problem, solver, _ = setup(*data("poisson"), "poisson")
    solution = failed_solve("start", problem, solver, params=800 * np.eye(D + 1)[-1], tol=1e-9)
    assert solution.status is Status.INVALID_INPUT


@pytest.mark.parametrize("loss", ROUTES)
def test_a_tolerance_of_zero_ends_at_the_precision_limit(loss):
    problem, solver, f = setup(*data(loss), loss)
    solution = failed_solve("precision", problem, solver, tol=0.0)
    assert solution.status is Status.PRECISION_LIMIT and solution.epochs < 50
    assert f.grad_norm(solution.params) < 1e-13
    assert_never_rises(solution)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize(
    "seed, scale, strength", [(0, 1, 1.0), (0, 1, 1e-5), (1, 1, 1 / N), (1, 1000, 1 / N)]
)
def test_a_state_resumes_on_another_penalty_or_other_data(loss, seed, scale, strength):
    state = fit(*data(loss), loss)[0].state
    X, y = data(loss, seed)
    problem, solver, f = setup(scale * X, y, loss, strength=strength)
    solution = jaxsan.solve(problem, solver, state=state, tol=1e-9)
    assert_close(solution.history.value[0], f.value(state.params))
    assert f.grad_norm(solution.params) <= 1.01e-9
    assert_never_rises(solution)


def test_a_column_multiplied_by_1e5():
    X, y = data()
    solution, f = fit(X * np.append(1e5, np.ones(D - 1)), y, tol=1e-6)
    assert awkward.excess(f, solution.params) < 1e-10 and solution.epochs <= 30


def test_weights_act_as_repeated_and_dropped_rows():
    (X, y), weights = data(), np.resize([0, 1, 1000], N)
    solution, _ = fit(X, y, strength=1e-5, sample_weight=weights)
    _, repeated = pair(np.repeat(X, weights, axis=0), np.repeat(y, weights), 1e-5, intercept=True)
    assert repeated.grad_norm(solution.params) <= 1.01e-9


def test_uncentred_sparse_input_with_shifted_targets():
    X, y = data("squared")
    sparse, dense = (fit(np.abs(X), y + 100, "squared", route)[0] for route in (0, 1))
    assert_close(sparse.params, dense.params, 1e-6)
    problem, *_ = setup(np.abs(X), y + 100, "squared", 1)
    assert_same_path(sparse, jaxsan.solve(problem, key=key(0), tol=1e-9))
    assert sparse.epochs <= fit(X, y, "squared")[0].epochs + 5


def test_every_sparse_format_gives_the_dense_fit():
    X, y = data("squared")
    columns = np.tile(np.arange(D)[::-1], 2 * N)
    repeats = CSR((np.tile(X[:, ::-1] / 2, 2).ravel(), columns, np.arange(N + 1) * 2 * D))
    repeats.indices, repeats.indptr = np.int64(repeats.indices), np.int64(repeats.indptr)
    options, (problem, _, f) = EVERY_OPTION.copy(), setup(X, y, "squared", 1, **EVERY_OPTION)
    dense = jaxsan.solve(problem, tol=1e-9)
    assert f.grad_norm(dense.params) <= 1.01e-9
    penalty = jaxsan.l2(options.pop("strength"))
    for matrix in (repeats, scipy.sparse.csc_array(X), scipy.sparse.coo_array(X)):
        problem = jaxsan.glm(matrix, y, loss="squared", penalty=penalty, **options)
        assert_same_path(jaxsan.solve(problem, tol=1e-9), dense)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_separable_classes_with_no_penalty_have_no_minimum(loss):
    y = np.arange(N) % (2 if loss == "logistic" else 3)
    problem, solver, _ = setup(np.eye(D)[y] + 1, y, loss, strength=0)
    assert failed_solve("separable", problem, solver, tol=1e-6).status is Status.SEPARABLE


@pytest.mark.parametrize("loss", ROUTES)
def test_a_matrix_of_zeros_and_a_single_weighted_row(loss):
    X, y = data(loss)
    route = [layout for layout, _ in ROUTES[loss][1:]].index(DENSE)
    fit(0 * X, y, loss, route, strength=0)
    fit(X, y, loss, sample_weight=np.arange(N) == np.argmax(y), tol=1e-6)


def test_many_solves_compile_nothing_and_hold_no_memory(compilations):
    def live_after(solves):
        for seed in range(solves):
            problem, solver, _ = setup(
                *data("squared", seed), "squared", strength=0.1 ** (seed % 3)
            )
            jaxsan.solve(problem, solver, tol=1e-6)
        return len(jax.live_arrays())

    before = live_after(1)
    compilations.clear()
    assert live_after(100) <= before
    assert compilations == []


@pytest.mark.parametrize(
    "loss, kind",
    [(a, b) for a in ROUTES for b in awkward.KINDS],
)
def test_awkward_data_reaches_the_optimum(loss, kind):
    for seed in range(5):
        solution, f = fit(*awkward.make(kind, seed, loss), loss, seed=seed, tol=1e-6)
        assert awkward.excess(f, solution.params) < 1e-8
        assert loss in DIAGONAL or solution.epochs <= 30


@pytest.mark.parametrize("loss", DIAGONAL)
def test_row_steps_cannot_undo_strong_correlation_and_the_warning_says_what_can(loss):
    problem, solver, f = setup(*awkward.make("all_at_once", 0, loss), loss)
    with pytest.warns(jaxsan.ConvergenceWarning, match='metric="full"'):
        solution = jaxsan.solve(problem, solver, tol=1e-6, max_epochs=7)
    assert solution.grad_norm == pytest.approx(f.grad_norm(solution.params), rel=1e-4)
    assert_never_rises(solution)


@needs_kernel
@pytest.mark.slow
def test_many_classes_of_raw_word_counts():
    """Some texts are very long, and some are filed under two classes: their leverage is huge."""
    rng, (n, d, k) = np.random.default_rng(0), (1500, 6000, 12)
    y, lengths = np.arange(n) % k, rng.lognormal(4.5, 1.2, n).astype(int) + 1
    rates = rng.lognormal(0, 0.7, (k, d)) / np.arange(1, d + 1)
    X = rng.multinomial(lengths, (rates / rates.sum(axis=1, keepdims=True))[y])
    X[:50] = X[51:101]
    problem, f = pair(CSR(X), y, loss="multinomial", intercept=True)
    solution = jaxsan.solve(problem, tol=1e-6)
    assert f.grad_norm(solution.params) <= 1.01e-6 and solution.epochs <= 120


def test_columns_too_large_for_float64_get_an_honest_status():
    X, y = data("squared")
    problem, solver, f = setup(X * np.logspace(2, 14, D), y, "squared")
    solution = failed_solve("precision", problem, solver, tol=1e-6)
    assert solution.status is Status.PRECISION_LIMIT and solution.epochs < 50
    assert awkward.excess(f, solution.params) < 1e-15


@pytest.mark.parametrize("kind", awkward.KINDS)
def test_awkward_data_with_more_columns_than_rows(kind):
    for seed in range(3):
        X, y = awkward.make(kind, seed, "multinomial", awkward.WIDE)
        problem, f = pair(X, y, loss="multinomial", intercept=True)
        solution = jaxsan.solve(problem, key=key(seed))
        assert f.grad_norm(solution.params) <= 1.01e-6
        assert awkward.excess(f, solution.params) < 1e-8
        assert_never_rises(solution)


@pytest.mark.float32
@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("loss, metric", [("logistic", "auto"), ("poisson", "diagonal")])
def test_awkward_data_in_float32(loss, metric, kind):
    for seed in range(5):
        X, y = awkward.make(kind, seed, loss)
        problem, f = pair(np.float32(X), y, loss=loss, intercept=True)
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(metric), key(seed))
        assert solution.converged and (metric == "diagonal" or solution.epochs <= 30)
        assert awkward.excess(f, solution.params) < 1e-5
