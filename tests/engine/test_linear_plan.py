"""The method that a linear model's shape gets, and that each one reaches the minimum."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_never_rises, key, member, needs_kernel, pair, shaped

import jaxsan
from benchmarks.trust import sweep
from jaxsan._engine.plan import plan
from jaxsan._jax.control import HOST
from jaxsan._problems.linear.model import LinearModel

pytestmark = pytest.mark.usefixtures("quick_compilation")
rng = np.random.default_rng(0)
TALL = rng.normal(2, 1, (9000, 6)) * np.logspace(-1, 3, 6)
SIGNAL = (TALL / TALL.std(axis=0) - 2) @ rng.normal(size=6) / 3
TARGETS = {
    "squared": SIGNAL + rng.normal(size=9000),
    "poisson": rng.poisson(np.exp(SIGNAL)),
    "logistic": np.sign(SIGNAL + rng.logistic(size=9000)),
}


def plan_of(problem, metric="auto"):
    return plan(LinearModel(HOST, jaxsan.adaptive_san()._bind(problem)), metric)


@needs_kernel
@pytest.mark.parametrize(
    "shape, options, rank, is_always_full, has_row_steps",
    [
        ((5000, 60, 60), {}, 60, True, False),
        ((500, 60, 60), {}, 60, True, False),
        ((50_000, 400, 8), {}, 400, True, False),
        ((5000, 1000, 8), {}, 1000, False, True),
        ((200, 3000, 3000), {}, 128, False, True),
        ((5000, 3000, 8), {}, 0, False, True),
        ((5000, 3000, 8), {"loss": lambda t, y: (t - y) ** 2}, 0, False, False),
        ((5000, 3000, 8), {"penalty": jaxsan.l1(0.1)}, 0, False, False),
    ],
)
def test_the_choice_goes_by_cost(shape, options, rank, is_always_full, has_row_steps):
    chosen = plan_of(shaped(*shape, **options))
    assert (*chosen.ranks, chosen.is_always_full, chosen.row_passes > 0) == (
        rank,
        is_always_full,
        has_row_steps,
    )


@pytest.mark.parametrize(("loss", "limit"), [("squared", 1), ("poisson", 7), ("logistic", 6)])
def test_few_columns_take_the_epochs_of_newtons_method(loss, limit):
    weights = np.arange(9000) % 3
    problem, f = pair(TALL, TARGETS[loss], loss=loss, intercept=True, sample_weight=weights)
    solution = jaxsan.solve(problem)
    assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= limit


def test_copied_columns_with_no_penalty_do_not_drift():
    X, y = np.c_[TALL[:, :3], TALL[:, :3]], TARGETS["squared"]
    problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l2(0), intercept=True)
    w, A = np.asarray(jaxsan.solve(problem).params), np.c_[X, np.ones(9000)]
    assert_close(A @ w, A @ np.linalg.lstsq(A, y)[0], 1e-6)
    assert np.abs(w).max() < 100


def test_an_epoch_moves_along_a_dense_solve():
    problem, f = pair(TALL, TARGETS["poisson"], loss="poisson", intercept=True)
    solver, start = jaxsan.adaptive_san(), np.zeros(7)
    step = -np.linalg.solve(f.hessian(start), f.grad(start))
    move = np.asarray(solver.epoch(problem, solver.init(problem)).params)
    assert_close(move / step, np.full(7, move @ step / (step @ step)), 1e-8)
    assert abs(f.grad(move) @ step) <= abs(f.grad(start) @ step) / 3


@needs_kernel
@pytest.mark.parametrize("metric", ["auto", "full", "diagonal"])
def test_a_named_metric_takes_row_steps(metric):
    problem, solver = jaxsan.glm(TALL, TARGETS["logistic"]), jaxsan.adaptive_san(metric)
    a, b = (solver.epoch(problem, solver.init(problem, key(seed))).params for seed in (0, 1))
    assert np.array_equal(a, b) == (metric == "auto")


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.slow
def test_a_sampled_hessian_copes_with_columns_that_few_rows_have(backend):
    rng, n = np.random.default_rng(0), 50_000
    X = rng.normal(size=(n, 500)) + rng.normal(size=(n, 1))
    X[:, :10] = 1e3 * (np.arange(n)[:, None] // 4 == np.arange(10))
    y = np.sign(X[:, 10:] @ rng.normal(size=490) / 22 + rng.logistic(size=n))
    y[:40] = np.resize([1, -1], 40)
    problem, f = pair(X, y, intercept=True)
    assert plan_of(problem).sample < n / 2
    solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
    assert f.grad_norm(solution.params) <= 1e-6 and solution.passes <= 80


@needs_kernel
@pytest.mark.slow
def test_a_large_sparse_table_of_categories_and_raw_columns_alone_or_in_a_batch():
    rng, n = np.random.default_rng(0), 30_000
    town, year = rng.integers(200, size=n), rng.normal(2000, 10, n)
    columns = [np.eye(200)[town], np.eye(20)[town // 10], year, year + rng.normal(size=n)]
    X = scipy.sparse.csr_array(np.column_stack(columns))
    y = np.sign(rng.normal(size=200)[town] + (year - 2000) / 10 + rng.logistic(size=n))
    problem, f = pair(X, y, 1e-4, intercept=True)
    batch = jax.vmap(lambda x: jaxsan.solve(problem.with_penalty(jaxsan.l2(x))))(np.r_[1e-2, 1e-4])
    constant = jax.jit(lambda: jaxsan.solve(problem))()
    for solution in (jaxsan.solve(problem), member(batch, 1), constant):
        assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 6
        assert_never_rises(solution)


def test_a_row_near_its_kink_does_not_vouch_for_an_intercept_between_two_medians():
    assert sweep.run(482, rows=2400).error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1, 3, 7, 12, 38])
def test_converged_means_right_on_tall_raw_problems(first):
    results = [sweep.run(seed, rows=2400) for seed in range(first, 1000, 40)]
    assert not [str(result) for result in results if result.is_wrong]
    assert sum(result.status is jaxsan.Status.CONVERGED for result in results) >= 20
    unsolved = [r for r in results if r.status is not jaxsan.Status.CONVERGED and r.error < np.inf]
    assert not (unsolved and results[0].raw.dtype == np.float64)


@pytest.mark.parametrize("seed", [1292, 142, 3253, 2763, 1296, 2140])
def test_no_budget_is_spent_going_to_and_fro(seed):
    """Across a sharp bend, after coordinate descent has gone astray, and at the rounding floor."""
    result = sweep.run(seed)
    assert not result.is_wrong and result.epochs < 200
