"""SAN and SANA against the paper, step for step, on every path."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import (
    D,
    N,
    as_tree,
    as_vector,
    assert_close,
    key,
    make_data,
    make_options,
    needs_kernel,
    pair,
    tree_problem,
)

import jaxsan
from jaxsan import Status
from jaxsan._solvers.paper import san

METHODS = ["san", "sana"]
X, Y = make_data()


def make(method, **options):
    return getattr(jaxsan, method)(**options)


def some_indices(method, seed, count=60):
    """Random steps, then a repeated row and, for SAN, averaging steps back to back."""
    drawn = np.random.default_rng(seed).integers(N + (method == "san"), size=count)
    return [*map(int, drawn), 2, 2, *([N, N] if method == "san" else []), 2, N - 1, 0]


def drawn_indices(method, state, count, order="uniform"):
    probability = 1 / (N + 1) if method == "san" else 0
    return np.asarray(_draw(state.sampler, N, count, order, probability)[0])


_draw = jax.jit(san.draw, static_argnums=(1, 2, 3))


def follow(solver, problem, f, step, indices, start):
    """Checks w and α after every step, for parameters of any structure."""
    state = solver.init(problem, key(0), start)
    w, alphas = as_vector(start), np.zeros((f.n, f.d))
    for j in indices:
        state = solver.update(problem, state, index=j)
        w, alphas = step(f, w, alphas, j, solver.step_size)
        assert_close((as_vector(state.params), as_vector(state.alphas, (f.n,))), (w, alphas))
    assert state.status == Status.RUNNING


@pytest.mark.parametrize("step_size", [1.0, 0.6, 1.3])
@pytest.mark.parametrize("steps", [oracle.STEPS, oracle.PROJECTIONS], ids=["algorithm", "kkt"])
@pytest.mark.parametrize("method", METHODS)
def test_every_step_is_the_papers(method, steps, step_size):
    seed = int(10 * step_size)
    problem, f = pair(*make_data(seed))
    start = np.random.default_rng(seed).normal(size=D)
    solver = make(method, step_size=step_size)
    follow(solver, problem, f, steps[method], some_indices(method, seed, 30), start)


@pytest.mark.parametrize(
    "method, linear_solver", [("san", "hessian"), ("san", "cg"), ("sana", "auto"), ("sana", "cg")]
)
def test_a_finite_sum_over_a_pytree_takes_the_same_steps(method, linear_solver):
    solver = make(method, step_size=0.8, linear_solver=linear_solver)
    start, indices = as_tree(np.linspace(-1, 1, D)), some_indices(method, 0, 30)
    follow(solver, tree_problem(X, Y), oracle.GLM(X, Y), oracle.STEPS[method], indices, start)


@pytest.mark.parametrize("linear_solver", ["hessian", "cg"])
def test_a_glm_takes_the_same_steps_by_any_linear_solver(linear_solver):
    problem, f = pair(X, Y, strength=0.1, delta=0.5, **make_options())
    solver = jaxsan.san(linear_solver=linear_solver)
    # From zero, as a GLM starts: automatic derivatives are at their most fragile there.
    follow(solver, problem, f, oracle.san_step, some_indices("san", 1, 30), np.zeros(D + 1))


def test_a_custom_loss_and_penalty_take_the_same_steps():
    loss = jaxsan.custom_loss(lambda t, y: jnp.log1p(jnp.exp(-y * t)))
    penalty = jaxsan.custom_penalty(lambda w: jnp.sqrt(1 + w**2) - 1, strength=0.1)
    problem = jaxsan.glm(X, Y, loss=loss, penalty=penalty, **make_options())
    f = oracle.GLM(X, Y, strength=0.1, delta=1.0, **make_options())
    solver = jaxsan.san()
    assert solver.backend_for(problem) == "xla"
    state = solver.init(problem, key(0))
    w, alphas = oracle.run("san", f, drawn_indices("san", state, N))
    state = solver.epoch(problem, state)
    assert_close((state.params, state.alphas), (w, alphas))
    assert_close(jax.jit(problem.evaluate)(w), (f.value(w), f.grad(w)))


@pytest.mark.parametrize("backend", [pytest.param("native", marks=needs_kernel), "xla"])
@pytest.mark.parametrize(
    "method, loss, delta, layout, extras, dtype",
    [
        ("san", "logistic", None, "dense", False, np.float64),
        ("sana", "squared", 0.5, "dense", True, np.float64),
        ("san", "pseudo_huber", 2.0, "csr", True, np.float64),
        ("sana", "logistic", None, "csr", False, np.float32),
        ("san", "squared", 0.5, "dense", True, np.float32),
    ],
)
def test_epochs_are_the_papers_on_both_back_ends(
    method, loss, delta, layout, extras, dtype, backend
):
    X, y = make_data(1, loss)
    X[5] = 0
    X = scipy.sparse.csr_array(X, dtype=dtype) if layout == "csr" else X.astype(dtype)
    strength = np.linspace(0, 0.2, D) if extras else None
    problem, f = pair(X, y, strength, delta, loss=loss, **(make_options() if extras else {}))
    solver = make(method, step_size=0.9, backend=backend)
    state, indices = make(method).init(problem, key(4)), []
    for _ in range(4):
        indices.extend(drawn_indices(method, state, N))
        state = solver.epoch(problem, state)
    assert (N in indices) == (method == "san")
    assert state.params.dtype == state.alphas.dtype == dtype
    tol = 1e-10 if dtype == np.float64 else 1e-5
    assert_close((state.params, state.alphas), oracle.run(method, f, indices, 0.9), tol)
    measured = jax.jit(type(problem).evaluate)(problem.on_backend(backend), state.params)
    assert_close(measured, (f.value(state.params), f.grad(state.params)), tol)


@pytest.mark.parametrize("method", METHODS)
def test_a_shuffled_epoch_is_n_updates_from_the_middle_of_a_shuffle(method):
    problem, solver = jaxsan.glm(X, Y), make(method, sampling="shuffle")
    state = make(method).init(problem, key(5))
    for _ in range(7):
        state = solver.update(problem, state)
    stepped = state
    for _ in range(4):
        state = solver.epoch(problem, state)
        for _ in range(N):
            stepped = solver.update(problem, stepped)
        assert_close(*[(s.params, s.alphas, s.sampler) for s in (state, stepped)])


def test_a_shuffled_epoch_visits_every_row_and_a_uniform_one_does_not():
    problem = jaxsan.glm(X, Y)

    def rows_visited(order):
        state = jaxsan.sana(sampling=order).epoch(problem, jaxsan.sana().init(problem, key(0)))
        # Rows that were never visited still share one α.
        return len(np.unique(state.alphas, axis=0))

    assert rows_visited("shuffle") == N > rows_visited("uniform")


@pytest.mark.parametrize("probability", [None, 0.5])
def test_san_averages_with_the_given_probability(probability):
    problem, solver = jaxsan.glm(X, Y), jaxsan.san(averaging_probability=probability)
    state, averaged, steps = jaxsan.san().init(problem, key(0)), 0, 600
    for _ in range(steps):
        before, state = state, solver.update(problem, state)
        averaged += np.array_equal(before.params, state.params)
    p = probability or 1 / (N + 1)
    assert abs(averaged - steps * p) < 3.5 * np.sqrt(steps * p * (1 - p))


@pytest.mark.parametrize("method", METHODS)
def test_at_the_solution_the_alphas_are_the_gradients_of_the_rows(method):
    problem, f = pair(X, Y)
    state = jaxsan.solve(problem, make(method), key(0), tol=1e-12).state
    assert isinstance(state, jaxsan.SANState)
    assert_close(state.alphas, np.array([f.row_grad(f.minimiser(), j) for j in range(N)]), 1e-9)


@pytest.mark.float32
@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("method", METHODS)
def test_a_long_float32_run_does_not_drift(method, backend):
    problem, f = pair(X, Y)
    solver = make(method, backend=backend)

    @jax.jit
    def run(problem, state):
        return jax.lax.fori_loop(0, 10_000, lambda _, s: solver.epoch(problem, s), state)

    state = run(problem, make(method).init(problem, key(0)))
    assert f.grad_norm(state.params) < 5e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_one_row_and_one_column(method):
    problem, f = pair([[0.5]], [2.0], loss="squared", strength=0.1, intercept=True)
    solver = make(method)
    state = solver.init(problem, key(0))
    for _ in range(1500):
        state = solver.epoch(problem, state)
    assert_close(state.params, f.minimiser(), 1e-8)
