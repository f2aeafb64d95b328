"""Epochs that are one Newton step on all rows, and the shapes that take them."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, assert_never_rises, key, member, needs_kernel, pair, shaped

import jaxsan
from benchmarks import trust
from jaxsan._solvers.adaptive import metrics, newton_epoch

pytestmark = pytest.mark.usefixtures("quick_compilation")
rng = np.random.default_rng(0)
TALL = rng.normal(2, 1, (2500, 6)) * np.logspace(-1, 3, 6)
SIGNAL = (TALL / TALL.std(axis=0) - 2) @ rng.normal(size=6) / 3
TARGETS = {
    "squared": SIGNAL + rng.normal(size=2500),
    "poisson": rng.poisson(np.exp(SIGNAL)),
    "logistic": np.sign(SIGNAL + rng.logistic(size=2500)),
}


@pytest.mark.parametrize(("loss", "limit"), [("squared", 1), ("poisson", 7), ("logistic", 6)])
def test_few_columns_take_the_epochs_of_newtons_method(loss, limit):
    weights = np.arange(2500) % 3
    problem, f = pair(TALL, TARGETS[loss], loss=loss, intercept=True, sample_weight=weights)
    solution = jaxsan.solve(problem)
    assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= limit


@pytest.mark.slow
def test_copied_columns_with_no_penalty_do_not_drift():
    X, y = np.c_[TALL[:, :3], TALL[:, :3]], TARGETS["squared"]
    problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l2(0), intercept=True)
    w, A = np.asarray(jaxsan.solve(problem).params), np.c_[X, np.ones(2500)]
    assert_close(A @ w, A @ np.linalg.lstsq(A, y)[0], 1e-6)
    assert np.abs(w).max() < 100


@pytest.mark.slow
def test_single_steps_still_work_where_rows_are_not_needed():
    problem, f = pair(TALL, TARGETS["logistic"], intercept=True)
    solver = jaxsan.adaptive_san()
    first = solver.init(problem)

    def run(index_of, count):
        def step(j, state):
            return solver.update(problem, state, index=index_of(j))

        return jax.jit(lambda state: jax.lax.fori_loop(0, count, step, state))(first).params

    assert_close(run(lambda j: None, 2500), solver.epoch(problem, first).params, 1e-9)
    for index_of in (lambda j: j, lambda j: None):
        assert f.value(run(index_of, 2000)) < f.value(first.params) - 0.01


def test_an_epoch_ends_at_the_minimum_along_a_dense_solve():
    problem, f = pair(TALL, TARGETS["poisson"], loss="poisson", intercept=True)
    solver, start = jaxsan.adaptive_san(), np.zeros(7)
    step = -np.linalg.solve(f.hessian(start), f.grad(start))
    best = scipy.optimize.brentq(lambda c: f.grad(c * step) @ step, 0, 2)
    move = np.asarray(solver.epoch(problem, solver.init(problem)).params)
    taken = move @ step / (step @ step)
    assert_close(move / step, np.full(7, taken), 1e-8)
    assert taken == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    "shape, options, expected",
    [
        ((5000, 60, 60), {}, True),
        ((500, 60, 60), {}, False),
        ((5000, 200, 200), {}, False),
        ((5000, 200, 200), {"loss": "squared"}, True),
        ((50_000, 400, 8), {}, True),
        ((5000, 1000, 8), {}, False),
        ((10_000, 1000, 80), {}, False),
        ((5000, 10, 10), {"loss": "multinomial"}, False),
        ((5000, 10, 10), {"loss": lambda t, y: (t - y) ** 2}, False),
    ],
)
def test_the_choice_goes_by_cost(shape, options, expected):
    assert newton_epoch.is_cheapest(shaped(*shape, **options).on_backend("native")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["auto", "full", "diagonal"])
def test_a_named_metric_takes_row_steps(metric):
    problem, solver = jaxsan.glm(TALL, TARGETS["logistic"]), jaxsan.adaptive_san(metric)
    a, b = (solver.epoch(problem, solver.init(problem, key(seed))).params for seed in (0, 1))
    assert np.array_equal(a, b) == (metric == "auto")


@needs_kernel
@pytest.mark.slow
def test_a_large_sparse_table_of_categories_and_raw_columns_alone_or_in_a_batch():
    rng, n = np.random.default_rng(0), 30_000
    town, year = rng.integers(200, size=n), rng.normal(2000, 10, n)
    columns = [np.eye(200)[town], np.eye(20)[town // 10], year, year + rng.normal(size=n)]
    X = scipy.sparse.csr_array(np.column_stack(columns))
    y = np.sign(rng.normal(size=200)[town] + (year - 2000) / 10 + rng.logistic(size=n))
    problem, f = pair(X, y, 1e-4, intercept=True)
    assert metrics.choose(problem, "auto") is metrics.Diagonal
    batch = jax.vmap(lambda x: jaxsan.solve(problem.with_penalty(jaxsan.l2(x))))(np.r_[1e-2, 1e-4])
    constant = jax.jit(lambda: jaxsan.solve(problem))()
    for solution in (jaxsan.solve(problem), member(batch, 1), constant):
        assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 6
        assert_never_rises(solution)


@needs_kernel
def test_an_idle_metric_is_zero_whatever_its_memory_held():
    problem = shaped(10, 2, 2).on_backend("native")
    for _ in range(3):
        jax.numpy.ones((100_003, 24), np.float32).block_until_ready().delete()
        assert not np.asarray(metrics.zero_rows(problem, (100_003, 24), (), True)).any()


@pytest.mark.slow
def test_a_row_near_its_kink_does_not_vouch_for_an_intercept_between_two_medians():
    assert trust.run(482, rows=2400).error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1, 3, 7, 12, 38])
def test_converged_means_right_on_tall_raw_problems(first):
    results = [trust.run(seed, rows=2400) for seed in range(first, 1000, 40)]
    assert not [str(result) for result in results if result.is_wrong]
    # In float32, row steps too leave up to six of these 25 at the limit of precision.
    unsolved = [r for r in results if r.status is not jaxsan.Status.CONVERGED and r.error < np.inf]
    assert len(unsolved) <= (0 if results[0].raw.dtype == np.float64 else 6)
