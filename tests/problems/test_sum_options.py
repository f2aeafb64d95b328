"""The `args`, `penalty` and `sample_weight` of `finite_sum`, against ridge regression by NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
X, Y, S = rng.normal(size=(12, 2)), rng.normal(size=12) + 2, np.arange(12.0) % 3
START = {"w": np.array([0.5, -2.0]), "b": 3.0}


def squared(params, row, shift=0.0):
    return 0.5 * (row[0] @ params["w"] + params["b"] - row[1] - shift) ** 2


def ridge(shift=0.5, strength=0.1, weights=S):
    penalty = jaxsan.l2({"w": strength, "b": 0.0})
    return jaxsan.finite_sum(squared, (X, Y), args=(shift,), penalty=penalty, sample_weight=weights)


def exact(shift=0.5, strength=0.1, weights=S):
    A, s = np.c_[np.ones(12), X], weights / weights.sum()
    hessian = A.T * s @ A + np.diag([0, strength, strength])
    return np.linalg.solve(hessian, A.T @ (s * (Y + shift)))


def flat(params):
    return jnp.append(params["b"], params["w"])


def test_factors_and_weights_leave_the_penalty_alone():
    problem, rows, factors = ridge(), jnp.array([1, 3, 5]), jnp.array([2.0, 1.0, 0.5])
    losses, penalty = S / S.mean() * squared(START, (X, Y), 0.5), 0.05 * 4.25
    np.testing.assert_allclose(problem.value(START), losses.mean() + penalty)
    np.testing.assert_allclose(problem.row_values(START), losses + penalty)
    np.testing.assert_allclose(problem.row_value(START, 2), losses[2] + penalty)
    taken = problem.take(rows, factors).row_values(START)
    np.testing.assert_allclose(taken, losses[rows] * factors + penalty)


def test_chunks_count_the_penalty_once():
    x, s = np.linspace(0, 1, 8195), np.arange(8195) % 3
    problem = jaxsan.finite_sum(jnp.multiply, x, penalty=jaxsan.l2(1.0), sample_weight=s)
    mean = np.average(x, weights=s)
    found = jax.jit(lambda p: (p.value(2.0), *p.evaluate(2.0), p.row_values(2.0).mean()))(problem)
    np.testing.assert_allclose(found, [2 * mean + 2, 2 * mean + 2, mean + 2, 2 * mean + 2])


def test_a_row_of_weight_zero_is_absent():
    @jax.jit
    def derivatives(weights, w):
        x = np.array([-1.0, 4.0, 0.0])
        problem = jaxsan.finite_sum(lambda w, x: -jnp.sqrt(w * x), x, sample_weight=weights)
        return problem.value(w), problem.grad(w), jax.grad(problem.grad)(w)

    np.testing.assert_allclose(derivatives(np.array([0.0, 3.0, 0.0]), 1.0), [-2, -1, 0.5])
    wall = jaxsan.finite_sum(lambda w, x: x / w, np.ones(2), sample_weight=[0, 1])
    assert wall.value(0.0) == np.inf


@pytest.mark.parametrize(
    ("strength", "params", "expected"),
    [
        (2.0, {"a": np.ones(2), "b": 1.0}, 3),
        ((2.0, 0.0), (np.ones(2), np.full(2, 5.0)), 2),
        ([2.0, 4.0], np.ones(2), 3),
        ({"a": [2.0, 4.0], "b": 2}, {"a": np.ones((3, 2)), "b": [1.0, 1.0]}, 11),
        ({"a": np.array([[2.0], [0.0]])}, {"a": np.ones((2, 3))}, 3),
    ],
)
def test_a_strength_is_a_prefix(strength, params, expected):
    problem = jaxsan.finite_sum(lambda w, x: x, np.zeros(1), penalty=jaxsan.l2(strength))
    assert jax.jit(problem.value)(params) == expected


def test_a_free_leaf_may_leave_the_domain_of_a_custom_penalty():
    penalty = jaxsan.custom_penalty(lambda w: -jnp.sqrt(w), {"a": 2.0, "b": 0.0})
    params = {"a": jnp.float32(4), "b": jnp.float64(-1)}
    problem = jaxsan.finite_sum(lambda w, x: x, np.zeros(1), penalty=penalty).with_snapshots(params)
    assert jax.jit(problem.evaluate)(params) == (-4, {"a": -0.5, "b": 0})


@pytest.mark.parametrize(
    ("strength", "message"),
    [
        ({"w": 1.0}, r"no entry for params\['b'\]"),
        ({"w": 1.0, "bias": 0.0}, r"strength\['bias'\] matches nothing"),
        ({"w": np.ones(3), "b": 0.0}, r"strength\['w'\] has shape \(3,\).*params\['w'\]"),
        (np.ones(2), r"shape \(\) of params\['b'\]"),
        ({"w": -1.0, "b": 0.0}, r"strength\['w'\] is -1"),
    ],
)
def test_a_bad_strength_is_named(strength, message):
    with pytest.raises(ValueError, match=message):
        jaxsan.solve(jaxsan.finite_sum(squared, (X, Y), penalty=jaxsan.l2(strength)), params=START)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": 1.0}, TypeError, "pass a tuple"),
        ({"penalty": 0.1}, TypeError, "penalty is 0.1"),
        ({"sample_weight": S[1:]}, ValueError, "rows of data need"),
        ({"sample_weight": -S}, ValueError, r"sample_weight\[1\]"),
        ({"sample_weight": 0 * S}, ValueError, "all zero"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jaxsan.finite_sum(squared, (X, Y), **options)


def test_glm_takes_a_list_and_refuses_a_tree():
    problem = jaxsan.glm(X, Y, loss="squared", penalty=jaxsan.l2([1, 2]))
    assert problem.penalty.strength.tolist() == [1, 2]
    with pytest.raises(ValueError, match="only a finite_sum"):
        jaxsan.glm(X, Y, loss="squared", penalty=jaxsan.l2({"w": 1.0}))


def test_a_pickle_without_the_newer_fields_opens():
    old = jaxsan.finite_sum(squared, (X, Y))
    for field in ("weights", "args", "penalty", "total_weight"):
        del vars(old)[field]
    value = jax.jit(lambda problem: problem.value(START))(pickle.loads(pickle.dumps(old)))
    np.testing.assert_allclose(value, squared(START, (X, Y)).mean())


def test_new_values_do_not_compile_update(compilations):
    solver = jaxsan.san()
    state = solver.init(ridge(), params=START)
    first = solver.update(ridge(), state, 1)
    compilations.clear()
    second = solver.update(ridge(1.5, 0.2, 2 - S), state, 1)
    assert not compilations and first.params["b"] != second.params["b"]


@pytest.mark.slow
def test_new_values_do_not_compile_solve(compilations):
    jaxsan.solve(ridge(), params=START, tol=1e-9)
    compilations.clear()
    solution = jaxsan.solve(ridge(1.5, 0.2, 2 - S), params=START, tol=1e-9)
    assert not compilations
    np.testing.assert_allclose(flat(solution.params), exact(1.5, 0.2, 2 - S), atol=1e-7)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def total(*theta):
        return flat(jaxsan.solve(ridge(*theta), params=START, tol=1e-10).params).sum()

    batch = np.array([0.5, 1.0]), np.array([0.1, 0.0]), np.stack([S, S + 1])
    values, grads = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1, 2))))(*batch)
    for i, theta in enumerate(zip(*batch, strict=True)):
        np.testing.assert_allclose(values[i], exact(*theta).sum(), rtol=1e-7)
        for k, step in enumerate((1e-6, 1e-6, 1e-6 * np.eye(12)[4])):
            up, down = (exact(*theta[:k], theta[k] + h, *theta[k + 1 :]) for h in (step, -step))
            np.testing.assert_allclose(np.sum(grads[k][i] * step), sum(up - down) / 2, rtol=1e-5)


@pytest.mark.slow
def test_shard():
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    solution = jaxsan.solve(jaxsan.shard(ridge(), mesh), params=START, tol=1e-9)
    np.testing.assert_allclose(flat(jax.device_get(solution.params)), exact(), atol=1e-7)
