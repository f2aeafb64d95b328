"""Mini-batch SAN against the dense KKT system of its projection, and against `snrvm`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    D,
    N,
    as_tree,
    as_vector,
    assert_close,
    key,
    keys,
    make_data,
    make_options,
    pair,
    shapes,
    trace_update,
    tree_problem,
)

import jaxsan
from jaxsan import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

X, Y = make_data()


def projection(f, w, alphas, rows, step_size):
    """Towards the nearest solution of the rows' equations, in the metric diag(I, H_j⁻¹)."""
    hessians = [f.row_hessian(w, j) for j in rows]
    metric = scipy.linalg.block_diag(np.eye(f.d), *map(np.linalg.inv, hessians))
    constraints = np.hstack([np.vstack(hessians), -np.eye(len(rows) * f.d)])
    kkt = np.block([[metric, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    residuals = [alphas[j] - f.row_grad(w, j) for j in rows]
    move = step_size * np.linalg.solve(kkt, np.concatenate([np.zeros(len(metric)), *residuals]))
    alphas = alphas.copy()
    alphas[rows] += move[f.d : len(metric)].reshape(-1, f.d)
    return w + move[: f.d], alphas


def batches(size):
    """They overlap, so a step reads rows that are still pending."""
    rng = np.random.default_rng(0)
    return [rng.permutation(min(N, size + 2))[:size] for _ in range(4)]


def assert_projects(problem, f, size, indices, start=None, **options):
    solver = jaxsan.san(0.8, batch_size=size, **options)
    state, expected = solver.init(problem, params=start), (np.zeros(f.d), np.zeros((N, f.d)))
    for rows in indices:
        state, expected = solver.update(problem, state, rows), projection(f, *expected, rows, 0.8)
    assert_close((as_vector(state.params), as_vector(state.alphas, (N,))), expected)
    assert state.status == Status.RUNNING


@pytest.mark.parametrize(
    "loss, layout, size, rows",
    [
        ("logistic", scipy.sparse.csr_array, 4, 3),
        ("multinomial", np.asarray, 3, 3),
        ("multinomial", np.asarray, N, N),
    ],
)
def test_a_glm_step_is_the_projection(loss, layout, size, rows):
    X, y = make_data(loss=loss)
    options = make_options() | {"intercept": False}
    problem, f = pair(layout(X), y, np.linspace(0.1, 1, D), 0.5, loss=loss, **options)
    assert_projects(problem, f, size, batches(rows))


@pytest.mark.parametrize("linear_solver", ["hessian", "cg"])
def test_a_short_batch_over_a_pytree_is_the_projection(linear_solver):
    problem, start = tree_problem(X, Y), as_tree(np.zeros(D))
    assert_projects(problem, oracle.GLM(X, Y), 4, batches(3), start, linear_solver=linear_solver)


def test_one_row_is_sans_step_even_where_its_hessian_is_singular():
    problem, f = pair(X, Y, 0.0, **make_options())
    solver, indices = jaxsan.san(0.8, batch_size=7), [4, 3, N, 4, 4, N, 0]
    state = solver.init(problem)
    for j in indices:
        state = solver.update(problem, state, j)
    assert_close((state.params, state.alphas), oracle.run("san", f, indices, 0.8))


def test_a_batch_size_of_one_is_san():
    problem, solver = jaxsan.glm(X, Y), jaxsan.san(batch_size=1)
    assert jax.tree.flatten(solver) == jax.tree.flatten(jaxsan.san())
    state = solver.update(problem, solver.init(problem), np.array([4]))
    assert_close(state.params, oracle.run("san", oracle.GLM(X, Y), [4])[0])


def test_it_is_snrvm():
    sets = np.array(batches(3))

    def sketch_and_metric(F, x, draw):
        def hessian_times(j, v):
            return jax.jvp(lambda w: F.problem.row_grad(w, j), (x[0],), (v,))[1]

        rows = jnp.asarray(sets)[draw]
        return lambda r: r[1][rows], lambda v: (v[0], jax.vmap(hessian_times)(jnp.arange(N), v[1]))

    problem, solver = jaxsan.glm(X, Y), jaxsan.san(0.8, batch_size=3)
    F = jaxsan.sketches.splitting(problem)
    general = jaxsan.snrvm(jaxsan.sketches.custom(sketch_and_metric, len(sets)), 0.8)
    state, expected = solver.init(problem), general.init(F, F.start())
    for draw, rows in enumerate(sets):
        state, expected = solver.update(problem, state, rows), general.update(F, expected, draw)
        assert_close((state.params, state.alphas), expected.x)


def draws(solver, passes):
    """Whether each iteration averages, and its rows, by pass."""
    per_pass = -(-N // solver.batch_size)
    sampler = solver.init(jaxsan.glm(X, Y), key(0)).sampler
    drawn = jax.jit(lambda s: solver._draw(s, N, passes * per_pass)[0])(sampler)
    averages, rows = map(np.asarray, drawn)
    return averages.reshape(passes, -1), rows.reshape(passes, per_pass, -1)


@pytest.mark.parametrize(
    "order, probability, rate", [("shuffle", None, 1), ("uniform", 0.1, N / 9)]
)
def test_a_pass_has_n_rows_and_averages_as_often_as_san(order, probability, rate):
    averages, rows = draws(jaxsan.san(1.0, probability, order, batch_size=7), 4000)
    assert averages.sum(axis=1).mean() == pytest.approx(rate, rel=0.05)
    assert np.all((rows < N).sum(axis=2) == [7, 7, 7, 3])
    ordered = np.sort(rows, axis=2)
    assert np.all((np.diff(ordered) > 0) | (ordered[..., 1:] == N))
    visits = (rows.reshape(4000, -1, 1) == np.arange(N)).sum(axis=1)
    assert np.all(visits == 1) == (order == "shuffle")
    np.testing.assert_allclose(visits.mean(axis=0), 1, atol=0.06)


def test_an_epoch_with_a_short_batch_is_its_updates_and_converges():
    (problem, f), solver = pair(X, Y), jaxsan.san(sampling="shuffle", batch_size=7)
    state = stepped = solver.update(problem, solver.init(problem, key(1)))
    for _ in range(40):
        state = solver.epoch(problem, state)
        for _ in range(4):
            stepped = solver.update(problem, stepped)
        assert_close((state.params, state.sampler), (stepped.params, stepped.sampler))
    assert_close(state.params, f.minimiser(), 1e-7)


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("bend, indefinite", [(0.4, False), (0.6, True)])
def test_an_indefinite_batch_is_skipped(size, bend, indefinite):
    """Each row alone is definite. The first two are parallel, so their curvatures add up."""
    rows = np.eye(D)[np.r_[0, np.arange(7) % D]]
    problem = jaxsan.glm(rows, np.r_[-bend, -bend, np.ones(6)], loss=bent, penalty=jaxsan.l2(0.0))
    solver = jaxsan.san(batch_size=size)
    state = update(solver, problem, solver.init(problem), np.arange(3))
    assert state.status == (Status.NEGATIVE_CURVATURE if indefinite else Status.RUNNING)
    assert_close(state.params[0], 0 if indefinite else 2 / (1 - 2 * bend))


def bent(t, y):
    return y * t**2 / 2 - t


@jax.jit
def update(solver, problem, state, index):
    return solver.update(problem, state, index)


@pytest.mark.parametrize(
    "index, error, message",
    [
        ([1, 5, 1], ValueError, "repeats the row 1"),
        ([1, 2, N], IndexError, f"has the row {N}"),
        ([1, -1, 2], IndexError, "has the row -1"),
        ([1, 2, 2**32], IndexError, f"has the row {2**32}"),
        ([1, 2, 3, 4], TypeError, "1 to batch_size=3"),
        (np.zeros(0, int), TypeError, "1 to batch_size=3"),
        ([1.0, 2.0, 3.0], TypeError, "float64"),
    ],
)
def test_a_bad_batch_is_refused_or_if_traced_skipped(index, error, message):
    problem, solver = jaxsan.glm(X, Y), jaxsan.san(batch_size=3)
    state = solver.update(problem, solver.init(problem), np.arange(3))
    with pytest.raises(error, match=message):
        solver.update(problem, state, index)
    if error is not TypeError:
        after = update(solver, problem, state, np.array(index))
        assert after.status == Status.INVALID_INPUT
        assert_close((after.params, after.alphas), (state.params, state.alphas), 0)


def test_bad_batch_sizes_are_refused():
    problem = jaxsan.glm(X, Y)
    for size, error in [(0, ValueError), (2.0, TypeError), (N + 1, ValueError)]:
        with pytest.raises(error, match=f"batch_size is {size}"):
            jaxsan.solve(problem, jaxsan.san(batch_size=size))
    with pytest.raises(RuntimeError, match="batch_size is 3"):
        jaxsan.san(backend="native", batch_size=3).init(problem)
    for made, used in [(1, 3), (3, 1), (3, 7)]:
        state = jaxsan.san(batch_size=made).init(problem)
        with pytest.raises(ValueError, match=f"made with batch_size={made}"):
            jaxsan.san(batch_size=used).epoch(problem, state)


@pytest.mark.parametrize("size, side, other", [(3, 3, D), (7, D, 7)])
def test_the_smaller_system_is_solved(size, side, other):
    steps = trace_update(jaxsan.san(batch_size=size), jaxsan.glm(X, Y))
    formed = set().union(*map(shapes, steps))
    assert (side, side) in formed and (other, other) not in formed


@pytest.mark.parametrize("members", [1, 4])
def test_no_step_copies_the_table(members):
    n, solver = 1009, jaxsan.san(batch_size=7)
    problem = jaxsan.glm(*make_data(n=n))

    def run(problem, state, indices):
        return jax.lax.scan(lambda s, j: (solver.update(problem, s, j), None), state, indices)[0]

    states = jax.eval_shape(jax.vmap(solver.init, (None, 0)), problem, keys(members))
    indices = np.zeros((members, 9, 7), np.int32)
    text = jax.jit(jax.vmap(run, (None, 0, 0))).lower(problem, states, indices).compile().as_text()
    loops = text[: text.index("\nENTRY")]
    table = rf"f64\[({members},)?{n},{D}\]\S* "
    assert re.search(table, loops) and not re.search(table + r"(copy|select|transpose)\(", loops)
