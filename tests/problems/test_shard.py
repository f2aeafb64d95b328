"""`shard` on several devices. They are set before JAX starts, so the cases run in a child."""

import re
import tempfile
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import run_as_script

import jaxsan


def mesh(count):
    return jax.sharding.Mesh(np.array(jax.devices()[:count]), ("rows",))


def sorted_rows(n, classes=2):
    rng = np.random.default_rng(0)
    y = np.arange(n) * classes // n
    return rng.normal(size=(n, 4)) + y[:, None], y


def check_optimum(problem, solver=None):
    """The gradient is that of the problem before it was sharded."""
    solution = jaxsan.solve(jaxsan.shard(problem, mesh(4)), solver, tol=1e-8, max_epochs=100)
    grad = jax.jit(jax.grad(problem.value))(np.asarray(solution.params))
    assert np.linalg.norm(grad) <= 2e-8


def dense():
    X, y = sorted_rows(203)
    extras = {"sample_weight": 1.0 + np.arange(203) % 3, "offset": X[:, 0] ** 2 / 9}
    check_optimum(jaxsan.glm(X, y, intercept=True, **extras))


def sparse_multinomial():
    X, y = sorted_rows(203, 3)
    problem = jaxsan.glm(scipy.sparse.csr_array(X * (X > 0)), y, loss="multinomial")
    check_optimum(problem, jaxsan.adaptive_san(metric="diagonal"))


def fewer_rows_than_devices_on_xla():
    check_optimum(jaxsan.glm(*sorted_rows(3)), jaxsan.adaptive_san(backend="xla"))


def finite_sum():
    X, y = sorted_rows(203)
    problem = jaxsan.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, 1.0 * y))
    solution = jaxsan.solve(jaxsan.shard(problem, mesh(4)), params=jnp.zeros(4), tol=1e-8)
    np.testing.assert_allclose(solution.params, np.linalg.lstsq(X, y)[0], atol=1e-7)


def lasso_path_and_covariance():
    X, y = sorted_rows(203)
    extras = {"penalty": jaxsan.l1(1.0), "sample_weight": 1.0 + np.arange(203) % 3}
    whole = jaxsan.glm(X * [1, 1, 0.01, 1], y, intercept=True, **extras)
    problems = whole, jaxsan.shard(whole, mesh(4))
    paths = [jaxsan.path(problem, num=3) for problem in problems]
    np.testing.assert_allclose(paths[0].params, paths[1].params, atol=1e-5)
    np.testing.assert_array_equal(paths[0].params == 0, paths[1].params == 0)
    found = [jaxsan.covariance(problem, paths[0].params[1]) for problem in problems]
    np.testing.assert_allclose(*found, rtol=1e-7)


def structure_clusters_and_a_subset():
    (X, y), firms = sorted_rows(203), np.arange(203) % 17
    penalty = jaxsan.group_lasso(0.05, [0, 0, 1, 1]) + jaxsan.quadratic(0.1, np.ones((4, 4)))
    options = {"penalty": penalty, "bounds": (None, np.array([0.02, 1, 1, 1]))}
    X *= [1, 1, 0.01, 0.01]

    def loss(w, row):
        return jnp.logaddexp(0, row[0] @ w) - row[1] * (row[0] @ w)

    for whole in (jaxsan.glm(X, y, **options), jaxsan.finite_sum(loss, (X, 1.0 * y), **options)):
        problems = whole, jaxsan.shard(whole, mesh(4))
        fits = [np.asarray(jaxsan.solve(x, params=np.ones(4)).params) for x in problems]
        np.testing.assert_allclose(*fits, atol=1e-5)
        assert fits[1][0] == 0.02 and fits[1][1] > 0 and not fits[1][2:].any()
        assert np.linalg.norm(problems[1].grad(fits[1])) <= 1e-6
        found = [jaxsan.summary(x, fits[0], clusters=firms, subset=[1]).errors for x in problems]
        np.testing.assert_allclose(*found, rtol=1e-7)


def jit_vmap_and_grad():
    X, y = sorted_rows(203)
    sharded = jaxsan.shard(jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l2(0.1)), mesh(4))

    def total(problem, key):
        return jaxsan.solve(problem, key=key, tol=1e-10).params.sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(total, allow_int=True), (None, 0)))
    values, grads = batched(sharded, jax.random.split(jax.random.key(0), 2))
    hessian = X.T @ X / 203 + 0.1 * np.eye(4)
    w = np.linalg.solve(hessian, X.T @ y / 203)
    np.testing.assert_allclose(values, w.sum(), rtol=1e-6)
    slope = -np.linalg.solve(hessian, w).sum()
    np.testing.assert_allclose(grads.parts.penalty.strength, slope, rtol=1e-6)


def memory_and_traffic():
    solver, problem = jaxsan.adaptive_san(), jaxsan.glm(*sorted_rows(8000))

    def held(count):
        leaves = jax.tree.leaves(jaxsan.shard(problem, mesh(count)))
        return sum(x.addressable_shards[0].data.nbytes for x in leaves)

    def reductions(n):
        sharded = jaxsan.shard(jaxsan.glm(*sorted_rows(n)), mesh(4))
        lowered = jax.jit(solver.epoch).lower(sharded, jax.eval_shape(solver.init, sharded))
        text = lowered.compile().as_text()
        assert not re.search("all-gather|all-to-all|collective-permute", text)
        return sorted(re.findall(r"= (.*?) all-reduce\(", text))

    assert held(4) < 0.26 * held(1)
    assert reductions(20003) == reductions(40003) != []


def float32_resumes_exactly_from_orbax():
    import orbax.checkpoint as ocp

    jax.config.update("jax_enable_x64", False)
    solver, problem = jaxsan.adaptive_san(), jaxsan.shard(jaxsan.glm(*sorted_rows(203)), mesh(4))
    first = solver.init(problem)
    state = solver.epoch(problem, first)
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(Path(folder, "state"), state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(Path(folder, "state"), first)
    assert state.params.dtype == np.float32
    chex.assert_trees_all_equal(*[solver.epoch(problem, s) for s in (state, restored)], strict=True)


@pytest.mark.slow
def test_several_devices():
    run_as_script(__file__, 600)


def test_refusals():
    problem = jaxsan.glm(*sorted_rows(9))
    sharded = jaxsan.shard(problem, mesh(1))
    with pytest.raises(TypeError, match="mesh is a list"):
        jaxsan.shard(problem, jax.devices())
    with pytest.raises(ValueError, match="already sharded"):
        jaxsan.shard(sharded, mesh(1))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda p: jaxsan.shard(p, mesh(1)))(problem)
    with pytest.raises(ValueError, match="update cannot"):
        jaxsan.adaptive_san().update(sharded, None)
    for solver in (jaxsan.san, jaxsan.sana, jaxsan.sag, jaxsan.svrg, jaxsan.snm, jaxsan.iqn):
        with pytest.raises(ValueError, match="cannot run a sharded"):
            jaxsan.solve(sharded, solver())


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    for case in (
        dense,
        sparse_multinomial,
        fewer_rows_than_devices_on_xla,
        finite_sum,
        lasso_path_and_covariance,
        structure_clusters_and_a_subset,
        jit_vmap_and_grad,
        memory_and_traffic,
        float32_resumes_exactly_from_orbax,
    ):
        print(case.__name__, flush=True)
        case()
