"""SNRVM against dense formulas, the paper's solvers and the classical linear methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import D, N, as_tree, assert_close, key, keys, make_data, tree_problem
from jax.tree_util import Partial

import jaxsan
from jaxsan import Status, sketches, snrvm

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

RNG = np.random.default_rng(0)
A, SOLUTION, START = RNG.normal(size=(6, 4)), RNG.normal(size=4), np.zeros(4)
SPD = A.T @ A + np.eye(4)


def linear(A, b, x):
    return A @ x - b


def system(A, b=None):
    return Partial(linear, A, A @ SOLUTION if b is None else b)


def step(distribution, F, x, index=None, step_size=1.0):
    solver = snrvm(distribution, step_size)
    return solver.update(F, solver.init(F, x), index)


@pytest.mark.parametrize(
    ("name", "tree"), [("san", False), ("sana", False), ("san_id", False), ("san", True)]
)
def test_it_is_the_papers_method_step_for_step(name, tree):
    X, y = make_data()
    problem, params = jaxsan.glm(X, y, penalty=jaxsan.pseudo_huber(0.1)), np.linspace(-1, 1, D)
    if tree:
        problem, params = tree_problem(X, y), as_tree(params)
    options = {} if name == "sana" else {"averaging_probability": 0.3}
    method = getattr(jaxsan, name)(0.8, **options)
    solver, F = snrvm(getattr(sketches, name)(**options), 0.8), sketches.splitting(problem)
    theirs, ours = method.init(problem, key(1), params), solver.init(F, F.start(params), key(1))
    indices = [3, 3, 0, N - 1, N, 7, 3] if tree else [None] * N
    for index in indices:
        theirs, ours = method.update(problem, theirs, index), solver.update(F, ours, index)
        assert_close(ours.x, (theirs.params, theirs.alphas))
    assert solver.distribution.epoch_length(F, ours.x) == N


def curved(x):
    v = jnp.append(x["a"], x["b"])
    return {"first": jnp.tanh(A[:2] @ v) - 0.1, "rest": (A[2:] @ v**3).reshape(2, 2)}


@pytest.mark.parametrize("kind", ["dense", "diagonal", "function"])
def test_a_step_is_the_closed_form_on_pytrees(kind):
    v = SOLUTION
    W, options = {
        "dense": (SPD, {"metric": SPD}),
        "diagonal": (np.diag([1.0, 2, 3, 4]), {"metric": [1, 2, 3, 4]}),
        "function": (
            np.diag(1 + v**2),
            {"inverse_metric": lambda x, v: jax.tree.map(lambda a, b: b / (1 + a**2), x, v)},
        ),
    }[kind]
    values = np.append(np.tanh(A[:2] @ v) - 0.1, A[2:] @ v**3)
    J = np.vstack([A[:2] / np.cosh(A[:2] @ v)[:, None] ** 2, A[2:] * 3 * v**2])
    distribution = sketches.row_blocks(4, **options)
    for index, rows in enumerate([slice(0, 4), slice(4, 6)]):
        x = step(distribution, curved, {"a": v[0], "b": v[1:]}, index, 0.7).x
        solved = np.linalg.solve(W, J[rows].T)
        expected = v - 0.7 * solved @ np.linalg.solve(J[rows] @ solved, values[rows])
        assert_close(np.append(x["a"], x["b"]), expected, 1e-8)


def test_rank_deficient_systems_get_the_pseudo_inverse():
    repeated = np.array([A[0], 3 * A[0], A[1], A[0] - A[1], 0 * A[0], -A[1]])
    for matrix in (repeated, A, 0 * A):
        for b in (matrix @ SOLUTION, np.arange(6.0)):
            state = step(sketches.row_blocks(6), system(matrix, b), START)
            assert state.status == Status.RUNNING
            assert_close(state.x, np.linalg.pinv(matrix) @ b)


def test_the_units_of_the_equations_do_not_change_the_rank():
    units = np.array([1e-12, 1, 1e12, 1, 0, 0])[:, None]
    for scale in (1e-200, 1, 1e200):
        assert_close(step(sketches.row_blocks(6), system(scale * units * A), START).x, SOLUTION)


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate descent"])
def test_the_classical_methods_and_their_rates(method):
    if method == "kaczmarz":
        matrix, W, weights = A, np.eye(4), np.sum(A**2, axis=1)
        directions, rho = A, np.linalg.eigvalsh(A.T @ A)[0] / weights.sum()
        solver = snrvm(sketches.row_blocks(probabilities=weights))
    else:
        matrix, W, weights = SPD, SPD, np.diag(SPD)
        directions, rho = np.eye(4), np.linalg.eigvalsh(SPD)[0] / weights.sum()
        solver = snrvm(sketches.row_blocks(probabilities=weights, metric=SPD))
    F = system(matrix)

    def run(key):
        def advance(state, _):
            state = solver.update(F, state)
            return state, state.x

        return jax.lax.scan(advance, solver.init(F, START, key), length=30)[1]

    paths = np.asarray(jax.jit(jax.vmap(run))(keys(2000)))
    paths = np.concatenate([np.zeros((2000, 1, 4)), paths], axis=1)
    errors = paths - SOLUTION
    candidates = (errors[:, :-1] @ matrix.T / weights)[..., None] * directions
    misfits = np.abs(np.diff(paths, axis=1)[:, :, None] + candidates).max(axis=-1)
    assert misfits.min(axis=-1).max() < 1e-12
    shares = np.bincount(misfits[:, 0].argmin(axis=-1), minlength=len(weights)) / 2000
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.04)
    distances = np.einsum("ski,ij,skj->k", errors, W, errors)
    assert np.all(distances[1:] <= distances[0] * (1 - rho) ** np.arange(1, 31))


def test_an_epoch_is_its_updates_and_solve_is_its_epochs():
    solver, F = snrvm(sketches.gaussian(2)), system(A)
    first = state = solver.init(F, START, key(3))
    for _ in range(3):
        state = solver.update(F, state)
    assert_close(solver.epoch(F, first), state)
    root = solver.solve(F, START, key(3), tol=1e-9)
    assert root.status is Status.CONVERGED
    assert_close(root.x, SOLUTION, 1e-8)
    assert_close(root.history[1], np.linalg.norm(A @ (state.x - SOLUTION)))
    assert root.history[root.epochs - 1] > 1e-9 >= root.history[root.epochs] == root.residual_norm
    assert np.isnan(root.history[root.epochs + 1 :]).all()

    def run(step_size, tol):
        return snrvm(sketches.gaussian(2), step_size).solve(F, START, key(3), tol)

    batch = jax.jit(jax.vmap(run))(np.array([1, 0.5, 2.5, 1]), np.array([1e-9, 1e-9, 1e3, -1]))
    assert list(batch.status) == [Status.CONVERGED] * 2 + [Status.INVALID_INPUT] * 2
    assert batch.epochs[0] == root.epochs < batch.epochs[1]
    assert_close(batch.x[0], root.x)


def test_new_data_does_not_compile_and_no_zero_is_no_success(compilations):
    solver = snrvm(sketches.gaussian(2))
    assert solver.solve(system(A), START).converged
    compilations.clear()
    with pytest.warns(jaxsan.ConvergenceWarning, match="no zero"):
        root = solver.solve(system(2 * A, np.arange(6.0)), START)
    assert (root.status, int(root.epochs)) == (Status.MAX_EPOCHS, 1000) and not root.converged
    assert not compilations


@pytest.mark.float32
def test_float32_solves_and_reports_failures():
    solver = snrvm(sketches.row_blocks())
    assert solver.solve(jnp.log, np.array([0.5, 2])).converged
    for start, status in [(9, Status.DIVERGED), (-1, Status.INVALID_INPUT)]:
        with pytest.warns(jaxsan.ConvergenceWarning, match="finite"):
            root = solver.solve(jnp.log, np.array([start, 2.0]))
        assert root.status is status
        assert root.x.dtype == np.float32 and np.isfinite(root.x).all()


def negated(F, x, key):
    return lambda r: r[:2], jnp.negative


def test_a_failed_step_is_skipped():
    with pytest.warns(jaxsan.ConvergenceWarning, match="not positive definite"):
        state = step(sketches.custom(negated), system(A), START)
    assert state.status == Status.NEGATIVE_CURVATURE and not state.x.any()
    run = jax.vmap(lambda index: step(sketches.row_blocks(6), system(A), START, index))
    states = run(np.array([0, -1, 1, 2**32]))
    assert list(states.status) == [Status.RUNNING] + [Status.INVALID_INPUT] * 3
    assert not states.x[1:].any()


def test_a_million_unknowns_need_no_square_matrix():
    x = step(sketches.row_blocks(2), jnp.expm1, np.ones(10**6), 1).x
    assert_close(np.asarray(x)[:5], np.array([1, 1, 1 / np.e, 1 / np.e, 1]))
    with pytest.raises(MemoryError, match="smaller sketch"):
        step(sketches.row_blocks(10**6), jnp.expm1, np.ones(10**6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: snrvm("rows"), "distribution is a str"),
        (lambda: snrvm(sketches.sana(), 2), "step_size is 2"),
        (lambda: sketches.gaussian(0), "size is 0"),
        (lambda: sketches.row_blocks(probabilities=[1, -1]), r"probabilities\[1\] is -1"),
        (lambda: sketches.row_blocks(probabilities=[0, 0]), "all zero"),
        (lambda: sketches.row_blocks(metric=-SPD), "not positive definite"),
        (lambda: sketches.row_blocks(metric=np.triu(SPD)), "symmetric"),
        (lambda: sketches.row_blocks(metric=A), r"metric has shape \(6, 4\)"),
        (lambda: sketches.row_blocks(metric=jnp.exp), "inverse_metric"),
        (lambda: sketches.custom(negated, 3, [1, 1]), "outcomes is 3"),
        (lambda: step(sketches.row_blocks(probabilities=[1]), system(A), START), "need 6"),
        (lambda: step(sketches.row_blocks(metric=[1]), system(A), START), "x has 4 entries"),
        (lambda: step(sketches.row_blocks(6), system(A), START, 1), "index is 1"),
        (lambda: step(sketches.gaussian(2), system(A), START, 0), "not finite"),
        (lambda: step(sketches.gaussian(), system(A), np.arange(4)), "dtype int"),
        (lambda: step(sketches.gaussian(), system(A), START * np.nan), "NaN"),
        (lambda: step(sketches.gaussian(), jnp.isnan, START), "real floats"),
        (lambda: step(sketches.san(), system(A), START), "needs F = .*splitting"),
        (lambda: step(sketches.san(), jaxsan.glm(*make_data()), START), "F is a problem"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call()
