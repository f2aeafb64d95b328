"""Awkward but valid input, of the kinds that have tripped other solvers."""

import chex
import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import D, N, assert_close, failed_solve, key, make_data, pair

import jaxsan
from jaxsan import Status
from jaxsan._jax import memory

X, Y = make_data()


def test_a_badly_scaled_column_is_reported():
    problem = jaxsan.glm(X * [1e5, 1, 1, 1, 1], Y)
    failed_solve("scaling", problem, jaxsan.san())


def test_weights_act_as_repeated_and_dropped_rows():
    weights = np.resize([0, 1, 1000], N)
    problem = jaxsan.glm(X, Y, sample_weight=weights, intercept=True, penalty=jaxsan.l2(1e-3))
    X_repeated, y_repeated = np.repeat(X, weights, axis=0), np.repeat(Y, weights)
    reference = oracle.GLM(X_repeated, y_repeated, strength=1e-3, intercept=True)
    solution = jaxsan.solve(problem, jaxsan.san(), tol=1e-10, max_epochs=20_000)
    assert_close(solution.params, reference.minimiser(), 1e-6)


def test_uncentred_sparse_input_with_an_intercept():
    X, y = make_data(loss="squared")
    X, y = np.abs(X), y + 100
    problem, f = pair(scipy.sparse.csr_array(X), y, loss="squared", intercept=True)
    solution = jaxsan.solve(problem, jaxsan.san(), key(0))
    assert_close(solution.params, f.minimiser(), 1e-4)
    dense = jaxsan.glm(X, y, loss="squared", intercept=True)
    state = jaxsan.san().init(dense, key(0))
    for _ in range(solution.epochs):
        state = jaxsan.san().epoch(dense, state)
    assert_close(solution.params, state.params)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("margin", [0, 40, -40, 1000, -1000])
def test_extreme_margins_give_the_right_finite_steps(margin, x64):
    with jax.enable_x64(x64):
        problem, f = pair(np.tile(np.eye(D)[0], (N, 1)), Y)
        solver, start = jaxsan.san(), np.eye(D)[0] * margin
        state = stepped = solver.init(problem, key(0), start)
        tol = 1e-10 if x64 else 1e-4
        for j in (np.argmin(Y), np.argmax(Y)):
            new = solver.update(problem, state, index=int(j))
            assert_close((new.params, new.alphas), oracle.run("san", f, [j], start=start), tol)
        for _ in range(N):
            stepped = solver.update(problem, stepped)
        assert_close(solver.epoch(problem, state).params, stepped.params, tol)


def test_the_objective_and_its_automatic_derivatives_at_extreme_margins():
    problem, f = pair(np.tile(np.eye(D)[0], (N, 1)), Y)
    derivatives = jax.jit(
        lambda w: (problem.value(w), problem.grad(w), jax.hessian(problem.value)(w))
    )
    for margin in (0, 40, -40, 1000, -1000):
        w = np.eye(D)[0] * margin
        assert_close(derivatives(w), (f.value(w), f.grad(w), f.hessian(w)))


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_start_that_is_not_finite_stops_at_once(value):
    start = np.full(D, value)
    solution = failed_solve("start", jaxsan.glm(X, Y), jaxsan.san(), key(0), start, tol=1e-6)
    assert solution.status is Status.INVALID_INPUT and solution.epochs == 0


@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_separable_data_with_no_penalty_has_no_minimum(tol):
    points = np.tile(
        [[2.0, 0, 0, 0, 0], [1, 1, 0, 0, 0], [-1, 1, 0, 0, 0], [-2, 0, 0, 0, 0]], (6, 1)
    )
    problem = jaxsan.glm(points, points[:, 0] > 0, penalty=jaxsan.l2(0))
    solution = failed_solve("separable", problem, jaxsan.san(), key(0), tol=tol)
    assert solution.status is Status.SEPARABLE


def test_overlapping_classes_need_no_penalty():
    problem, f = pair(X, np.resize([1, -1], N), strength=0.0)
    solution = jaxsan.solve(problem, jaxsan.san(), key(0), tol=1e-6, max_epochs=255)
    assert f.grad_norm(solution.params) <= 1e-6


@pytest.mark.float32
@pytest.mark.parametrize("solver", [jaxsan.san(), None], ids=["san", "default"])
def test_a_float64_tolerance_with_x64_off_is_reported_early(solver):
    solution = failed_solve("jax_enable_x64", jaxsan.glm(X, Y), solver, tol=1e-10)
    assert solution.status is Status.PRECISION_LIMIT and solution.epochs < 120
    assert oracle.GLM(X, Y).grad_norm(solution.params) < 1e-6


@pytest.mark.float32
@pytest.mark.slow
def test_no_seed_leaves_the_minimum_at_the_rounding_floor():
    problem, f = pair(X, Y)
    runs = jax.vmap(lambda k: jaxsan.solve(problem, key=k, tol=1e-10))(
        jax.random.split(key(0), 200)
    )
    assert np.all(runs.status == Status.PRECISION_LIMIT) and runs.epochs.max() < 60
    assert max(map(f.grad_norm, np.asarray(runs.params))) < 1e-6


@pytest.mark.float32
@pytest.mark.slow
def test_a_slow_solver_is_not_taken_to_be_at_the_rounding_floor():
    problem, keys = jaxsan.glm(X, Y), jax.random.split(key(0), 200)
    runs = jax.vmap(lambda k: jaxsan.solve(problem, jaxsan.san_id(), k))(keys)
    assert runs.converged.all() and np.all(runs.tol == np.float32(1e-5))


@pytest.mark.float32
def test_the_default_tolerance_is_reachable_in_float32_with_large_targets():
    X, y = make_data(loss="squared")
    problem, f = pair(X, 1e5 * y, loss="squared")
    solution = jaxsan.solve(problem, jaxsan.san())
    assert 1e-5 < solution.grad_norm <= solution.tol
    assert_close(np.asarray(solution.params) / 1e5, f.minimiser() / 1e5, 1e-5)


def unsorted_with_repeats(X):
    """CSR with int64 indices, in which each row holds each column twice, in falling order."""
    columns = np.tile(np.arange(D)[::-1], 2 * N)
    matrix = scipy.sparse.csr_array(
        (np.tile(X[:, ::-1] / 2, 2).ravel(), columns, np.arange(N + 1) * 2 * D), shape=X.shape
    )
    matrix.indices, matrix.indptr = np.int64(matrix.indices), np.int64(matrix.indptr)
    return matrix


@pytest.mark.parametrize(
    "convert",
    [
        unsorted_with_repeats,
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.coo_array,
        scipy.sparse.lil_array,
        scipy.sparse.bsr_array,
        np.asfortranarray,
        np.ndarray.tolist,
        jax.numpy.asarray,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X: X.astype(">f8"),
    ],
)
def test_every_form_of_x_gives_the_same_steps_and_is_left_as_it_was(convert):
    def run(X):
        problem = jaxsan.glm(X, Y, loss="squared", intercept=True)
        return jaxsan.san().epoch(problem, jaxsan.san().init(problem, key(0))).params

    given = convert(X)
    assert_close(run(given), run(X))
    for field in ("indices", "indptr"):
        np.testing.assert_array_equal(getattr(given, field, 0), getattr(convert(X), field, 0))


@pytest.mark.parametrize("labels", [Y > 0, np.uint8(Y > 0), np.int8(Y), list(Y)], ids=type)
def test_every_form_of_labels_gives_the_same_problem(labels):
    assert_close(jaxsan.glm(X, labels), jaxsan.glm(X, Y), 0)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.uint8])
def test_narrow_weights_are_summed_at_full_precision(dtype):
    X, y = make_data(n=1000)
    weights = np.resize([255, 3, 100], 1000)
    narrow = jaxsan.glm(X, y, sample_weight=weights.astype(dtype))
    assert_close(narrow, jaxsan.glm(X, y, sample_weight=weights), 1e-14)


def test_a_problem_keeps_its_own_copy_of_the_data():
    X, y = make_data()
    problems = jaxsan.glm(X, y, offset=y), jaxsan.finite_sum(jax.numpy.vdot, X)
    before = jax.tree.map(np.array, problems)
    X[:], y[:] = 0, 0
    chex.assert_trees_all_equal(problems, before, strict=True)


def test_three_penalties_over_five_sparse_folds_compile_once(compilations):
    X, y = make_data(n=30, loss="squared")
    for fold in range(5):
        rows = np.arange(30) % 5 != fold
        for strength in (0.05, 0.1, 1):
            options = {"loss": "squared", "intercept": True, "penalty": jaxsan.l2(strength)}
            problem = jaxsan.glm(scipy.sparse.csr_array(X[rows]), y[rows], **options)
            jaxsan.solve(problem, jaxsan.san(), key(0))
            if (fold, strength) == (0, 0.05):
                compilations.clear()
    assert compilations == []


def test_a_wide_sparse_problem_stays_sparse_and_only_a_table_is_refused(monkeypatch):
    assert 1e8 < memory.capacity() < 1e14
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)
    n, d, rng = 10_000, 1_000_000, np.random.default_rng(0)
    entries = (np.ones(10 * n), rng.integers(d, size=10 * n), np.arange(n + 1) * 10)
    problem = jaxsan.glm(scipy.sparse.csr_array(entries, shape=(n, d)), rng.random(n) < 0.5)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(problem)) < 4e6
    with pytest.raises(MemoryError, match='metric="diagonal"'):
        jaxsan.adaptive_san("full").init(problem)
    for begin in (jaxsan.san().init, lambda problem: jaxsan.solve(problem, jaxsan.sana())):
        with pytest.raises(MemoryError, match=r"10,000 × 1,000,000 numbers needs 80\.0 GB"):
            begin(problem)
    state = jax.eval_shape(jaxsan.solve, problem).state
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) < 100 * (n + d)
