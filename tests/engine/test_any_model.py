"""`adaptive_san` on raw models of many sizes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.special
from helpers import assert_close, assert_never_rises, key, keys, member

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")


def logistic(w, row):
    return jax.nn.softplus(-row[1] * (row[0] @ w)) + w @ w * (0.5 / ROWS)


ROWS = 9001  # More than a chunk and two samples, and a multiple of nothing.


def raw_table(seed=0):
    """Columns of all scales, uncentred, and one that only three rows have."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(ROWS, 6))
    y = np.sign(Z[:, :3].sum(axis=1) + rng.logistic(size=ROWS))
    Z[:, 4], Z[:, 5], y[:3] = np.arange(ROWS) < 3, 1, [1, 1, -1]
    return (Z + np.eye(6)[0] * 100) * [1e3, 1e-2, 1, 1e5, 1e4, 1], y


@pytest.mark.slow
def test_raw_columns_need_few_epochs_and_a_run_resumes_exactly():
    X, y = raw_table()
    problem, f, start = jaxsan.finite_sum(logistic, (X, y)), oracle.GLM(X, y), np.zeros(6)
    assert_close(jax.jit(jax.value_and_grad(problem.value))(start), (f.value(start), f.grad(start)))
    for seed in range(3):
        solution = jaxsan.solve(problem, key=key(seed), params=start, tol=1e-6)
        assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 14
        assert_never_rises(solution)
    with pytest.warns(jaxsan.ConvergenceWarning):
        state = jaxsan.solve(problem, key=key(2), params=start, tol=1e-6, max_epochs=1).state
    resumed = jaxsan.solve(problem, state=pickle.loads(pickle.dumps(state)), tol=1e-6)
    assert resumed.epochs == solution.epochs - 1
    assert_close(resumed.params, solution.params, 0)


@pytest.mark.slow
def test_n_updates_close_an_epoch():
    problem, solver = jaxsan.finite_sum(logistic, raw_table()), jaxsan.adaptive_san()
    start = solver.init(problem, key(0), np.zeros(6))
    before = jax.lax.fori_loop(1, ROWS, lambda _, state: solver.update(problem, state), start)
    stepped = solver.update(problem, before)
    assert (before.position, before.record.age) == (ROWS - 1, 0)
    assert (stepped.position, stepped.record.age) == (0, 1)
    assert stepped.anchor.value == pytest.approx(problem.value(stepped.params))
    assert stepped.anchor.value < problem.value(before.params) < start.anchor.value
    # An eager epoch sums in another order, which shows in the differences of its last gradients.
    traced = jax.jit(solver.epoch)(problem, before)
    assert_close(traced.params, solver.epoch(problem, before).params, 1e-9)


def softmax(w, row):
    logits = row[0] @ w
    return jax.nn.logsumexp(logits) - logits[row[1]] + jnp.sum(w**2) * 0.5e-4


@pytest.mark.slow
@pytest.mark.parametrize("n, orders, limit", [(600, 0, 12), (5000, 0, 14), (5000, 3, 25)])
def test_many_parameters_with_a_sketch_and_then_a_better_metric(n, orders, limit):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, 30))
    y = np.argmax(Z[:, :5] + rng.gumbel(size=(n, 5)), axis=1)
    X = (Z + 1) * 10 ** rng.uniform(0, orders, 30)
    problem = jaxsan.finite_sum(softmax, (X, y))
    solution = jaxsan.solve(problem, params=np.zeros((30, 5)), tol=1e-6)
    w = np.asarray(solution.params)
    grad = X.T @ (scipy.special.softmax(X @ w, axis=1) - np.eye(5)[y]) / n + 1e-4 * w
    assert np.linalg.norm(grad) <= 1e-6 and solution.epochs <= limit


@pytest.mark.slow
def test_a_member_of_a_batch_gets_what_it_gets_alone():
    def fit(key):
        problem = jaxsan.finite_sum(logistic, raw_table())
        return jaxsan.solve(problem, key=key, params=np.zeros(6), tol=1e-6)

    batch = jax.vmap(fit)(keys(2))
    for i in range(2):
        alone = fit(keys(2)[i])
        assert member(batch, i).epochs == alone.epochs
        assert_close(member(batch, i).params, alone.params, 1e-8)


def poisson(w, row):
    return jnp.exp(row[0] @ w) - row[1] * (row[0] @ w)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1, 3e9])
def test_counts_of_any_size_with_a_full_set_of_dummies(scale):
    X, y = np.c_[np.eye(2), np.ones(2)], scale * np.array([1, 2])
    w = jaxsan.solve(jaxsan.finite_sum(poisson, (X, y)), params=np.zeros(3)).params
    assert np.abs(w).max() < 30
    np.testing.assert_allclose(np.exp(X @ w), y, 1e-5)


@pytest.mark.slow
def test_a_million_parameters_need_memory_for_a_few_moves_and_a_sketch_only():
    data = np.arange(5000, dtype=np.int32) * 200, np.ones(5000)
    problem = jaxsan.finite_sum(lambda w, row: (w[row[0]] - row[1]) ** 2, data)
    solver = jaxsan.adaptive_san()
    state = jax.eval_shape(solver.init, problem, None, np.zeros(10**6))
    moves = state.memory.secants.moves.size
    assert moves == 8 * 10**6
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) - 2 * moves < 6 * 10**6
    memory = jax.jit(solver.epoch).lower(problem, state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200 * 8 * 10**6


@pytest.mark.slow
def test_a_function_with_only_a_reverse_rule_is_solved():
    softplus = jax.custom_vjp(lambda t: jnp.logaddexp(t, 0))
    softplus.defvjp(lambda t: (jnp.logaddexp(t, 0), t), lambda t, g: (g * jax.nn.sigmoid(t),))
    rows = np.random.default_rng(0).normal(0.3, size=(5000, 3))
    problem = jaxsan.finite_sum(lambda w, row: softplus(-row @ w), rows)
    w = jaxsan.solve(problem, params=np.zeros(3)).params
    assert np.linalg.norm(scipy.special.expit(-rows @ w) @ rows / len(rows)) <= 1e-6
