"""SAN-id against the dense KKT system of its projection."""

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
    pair,
    shapes,
    trace_update,
    tree_problem,
)

import jaxsan
from jaxsan import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

INDICES = [4, 3, 4, N, 9, 9, 0, N, 4]


def projection(f, w, alphas, j, step_size):
    """Towards the nearest (w, α_j) that solves row j's linearised equation."""
    if j == f.n:
        return oracle.san_projection(f, w, alphas, j, step_size)
    constraints = np.hstack([f.row_hessian(w, j), -np.eye(f.d)])
    kkt = np.block([[np.eye(2 * f.d), constraints.T], [constraints, np.zeros((f.d, f.d))]])
    move = step_size * np.linalg.solve(kkt, np.r_[np.zeros(2 * f.d), alphas[j] - f.row_grad(w, j)])
    return w + move[: f.d], alphas + np.outer(np.arange(f.n) == j, move[f.d : 2 * f.d])


def assert_projects(problem, f, start=None, tol=1e-10, **options):
    solver = jaxsan.san_id(0.8, **options)
    state, expected = solver.init(problem, params=start), (np.zeros(f.d), np.zeros((N, f.d)))
    for j in INDICES:
        state, expected = solver.update(problem, state, j), projection(f, *expected, j, 0.8)
    assert_close((as_vector(state.params), as_vector(state.alphas, (N,))), expected, tol)
    assert state.status == Status.RUNNING


def test_the_papers_closed_form_is_the_projection():
    f, rng = oracle.GLM(*make_data()), np.random.default_rng(0)
    w, alphas = rng.normal(size=D), rng.normal(size=(N, D))
    H = f.row_hessian(w, 2)
    alpha = alphas[2] - np.linalg.solve(np.eye(D) + H @ H, alphas[2] - f.row_grad(w, 2))
    expected_w, expected_alphas = projection(f, w, alphas, 2, 1.0)
    assert_close((w - H @ (alpha - alphas[2]), alpha), (expected_w, expected_alphas[2]))


@pytest.mark.parametrize(
    "loss, layout",
    [("logistic", np.asarray), ("poisson", scipy.sparse.csr_array), ("multinomial", np.asarray)],
)
def test_a_glm_step_is_the_projection(loss, layout):
    X, y = make_data(loss=loss)
    assert_projects(*pair(layout(X), y, np.linspace(0, 1, D), 0.5, loss=loss, **make_options()))


@pytest.mark.parametrize("linear_solver", ["hessian", "cg"])
def test_a_step_over_a_pytree_is_the_projection(linear_solver):
    X, y = make_data()
    start = as_tree(np.zeros(D))
    assert_projects(tree_problem(X, y), oracle.GLM(X, y), start, linear_solver=linear_solver)


@pytest.mark.float32
def test_long_rows_keep_their_precision_in_float32():
    X, y = make_data(loss="squared")
    with jax.numpy_dtype_promotion("strict"):
        assert_projects(*pair(100 * X, y, loss="squared"), tol=1e-4)


def test_negative_curvature_is_no_obstacle():
    problem = jaxsan.glm(np.eye(1), [1.0], loss=lambda t, y: y * t - t**2, penalty=jaxsan.l2(0.0))
    solver = jaxsan.san_id()
    state = solver.update(problem, solver.init(problem), 0)
    assert_close((state.params[0], state.alphas[0, 0]), (2 / 5, 1 / 5))
    assert state.status == Status.RUNNING


def test_a_step_on_which_cg_fails_is_skipped():
    scales = np.geomspace(1, 1e8, 40)
    problem = jaxsan.finite_sum(lambda w, x: jnp.sum(x * w**2 / 2 - w), scales[None])
    solver = jaxsan.san_id(linear_solver="cg")
    with pytest.warns(jaxsan.ConvergenceWarning, match="Conjugate gradients"):
        state = solver.update(problem, solver.init(problem, params=np.zeros(40)), 0)
    assert not np.any(state.params) and not np.any(state.table.pending)


def test_it_is_slower_than_san_but_reaches_the_minimum():
    problem, f = pair(*make_data())
    slow = jaxsan.solve(problem, jaxsan.san_id(), key(0), tol=1e-9)
    assert slow.converged and slow.backend == "xla"
    assert_close(slow.params, f.minimiser(), 1e-7)
    indices = np.random.default_rng(0).integers(N + 1, size=20 * N)
    assert 100 * f.grad_norm(oracle.run("san", f, indices)[0]) < slow.history.grad_norm[20]


def test_a_glm_step_touches_single_rows_and_forms_no_matrix():
    steps = trace_update(jaxsan.san_id(), jaxsan.glm(*make_data(n=100)))
    on_all_rows = {e.primitive.name for e in steps if shapes(e) & {(100, D), (100,)}}
    assert on_all_rows <= {"jit", "dynamic_slice", "dynamic_update_slice"}
    assert not any((D, D) in shapes(e) for e in steps)


def test_the_kernel_is_refused():
    with pytest.raises(RuntimeError, match="does not implement san_id"):
        jaxsan.san_id(backend="native").init(jaxsan.glm(*make_data()))
