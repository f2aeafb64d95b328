"""Meshes with explicit axes, and arrays that are already placed.

The number of devices is set before JAX starts, so these tests run in a child that has four.
"""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsan

pytestmark = pytest.mark.slow

N, D = 24, 4
X = np.random.default_rng(0).normal(size=(N, D))
Y = X.sum(axis=1) + np.cos(np.arange(N))
HESSIAN = (X.T @ X + np.eye(D)) / N
OPTIMUM = np.linalg.solve(HESSIAN, X.T @ Y / N)


def test_in_a_child_with_four_devices():
    if jax.device_count() >= 4:
        return
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "pytest", __file__, "-q", "-m", "slow"]
    child = subprocess.run(command, env=env, capture_output=True, text=True, timeout=900)
    assert child.returncode == 0, child.stdout + child.stderr


def ridge(X=X, y=Y, **options):
    return jaxsan.glm(X, y, loss="squared", **options)


def term(w, row, strength=1 / N):
    return (row[0] @ w - row[1]) ** 2 / 2 + strength * (w @ w) / 2


def fit(problem, **options):
    return jaxsan.solve(problem, tol=1e-9, **options).params


def check(params):
    params = np.asarray(params)
    np.testing.assert_allclose(params, np.broadcast_to(OPTIMUM, params.shape), atol=1e-7)


def put(x, mesh, *spec):
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec(*spec)))


def explicit_mesh():
    return jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2, devices=jax.devices()[:4])


if jax.device_count() >= 4:

    @pytest.fixture(params=["inside", "outside"])
    def mesh(request, quick_compilation):
        mesh = explicit_mesh()
        with jax.set_mesh(mesh) if request.param == "inside" else contextlib.nullcontext():
            yield mesh

    @pytest.fixture(params=["eager", "jit"])
    def transform(request):
        return jax.jit if request.param == "jit" else lambda fun: fun

    def test_plain(mesh, transform):
        check(transform(lambda: fit(ridge()))())

    def test_placed_glm(mesh, transform):
        def run(X, y, weights, key, params):
            params = fit(ridge(X, y, sample_weight=weights), key=key, params=params)
            return params, X @ params

        rows = [put(x, mesh, "a") for x in (X, Y, np.ones(N))]
        start = put(np.ones(D), mesh, "b")
        params, predictions = transform(run)(*rows, put(jax.random.key(1), mesh), start)
        check(params)
        np.testing.assert_allclose(predictions, X @ OPTIMUM, atol=1e-6)

    def test_placed_sum_that_closes_over_an_array(mesh, transform):
        strength = jnp.asarray(1 / N)  # Under set_mesh, it is on the mesh.

        def run(data, params):
            return fit(jaxsan.finite_sum(lambda w, r: term(w, r, strength), data), params=params)

        check(transform(run)((put(X, mesh, "a", "b"), Y), put(np.ones(D), mesh, "b")))

    def test_placed_sparse(mesh, transform):
        matrix = put(coo(), mesh, "a")
        check(transform(lambda X: fit(ridge(X)))(matrix))

    def coo():
        return sparse.BCOO((X.ravel(), np.argwhere(X)), shape=X.shape)

    @pytest.mark.parametrize("kind", ["glm", "sum"])
    def test_sharded(mesh, transform, kind):
        of_sum = jaxsan.finite_sum(term, (put(X, mesh, "a"), Y))
        problem = jaxsan.shard(ridge(put(X, mesh, "a")) if kind == "glm" else of_sum, mesh)

        def run(problem, params):
            solution = jaxsan.solve(problem, params=params, tol=1e-9)
            return solution.params + jnp.zeros(D), problem.grad(solution.params)

        params, grad = transform(run)(problem, jnp.zeros(D))
        check(params)
        np.testing.assert_allclose(grad, 0, atol=1e-8)

    def test_sharded_rounds_gather_no_rows_into_the_state(mesh, transform):
        solver, problem = jaxsan.adaptive_san(), jaxsan.shard(ridge(), mesh)
        state = transform(solver.epoch)(problem, transform(solver.init)(problem))
        assert not [x for x in jax.tree.leaves(state) if x.shape[:1] == (N,)]
        assert problem.value(state.params) < problem.value(np.zeros(D))
        check(fit(problem, state=state))

    @pytest.mark.parametrize("backend", ["auto", "xla"])
    def test_placed_keys(mesh, transform, backend):
        problem, solver = ridge(), jaxsan.adaptive_san(backend=backend)
        keys = put(jax.random.split(jax.random.key(0), 4), mesh, "a")
        check(transform(jax.vmap(lambda key: fit(problem, solver=solver, key=key)))(keys))

    def test_placed_batch_of_targets(mesh, transform):
        targets = put(np.stack([Y, Y]), mesh, "a", "b")
        check(transform(jax.vmap(lambda y: fit(ridge(y=y))))(targets))

    def test_steps(mesh, transform):
        def run(X, key, params):
            solver, problem = jaxsan.san(), ridge(X)
            state = solver.update(problem, solver.init(problem, key, params), 3)
            state = jax.lax.fori_loop(0, 2, lambda _, s: solver.update(problem, s), state)
            return solver.epoch(problem, state).params

        key = jax.random.key(1)
        found = transform(run)(put(X, mesh, "a"), put(key, mesh), put(np.ones(D), mesh, "b"))
        with jax.set_mesh(None):
            np.testing.assert_allclose(found, run(X, jax.random.key(1), np.ones(D)), atol=1e-12)

    def test_derivative(mesh, transform):
        if transform is not jax.jit and jax.sharding.get_abstract_mesh().empty:
            pytest.skip("JAX itself needs set_mesh or jit to differentiate on explicit axes")
        grad = transform(jax.grad(lambda y: fit(ridge(y=y)).sum()))(put(Y, mesh, "a"))
        np.testing.assert_allclose(grad, X @ np.linalg.solve(HESSIAN, np.ones(D)) / N, atol=1e-7)

    def test_arguments_on_different_devices(mesh):
        _, first, second, third = jax.devices()[:4]
        problem = ridge(jax.device_put(X, first), jax.device_put(Y, second), intercept=False)
        key = jax.device_put(jax.random.key(1), third)
        params = fit(problem, key=key, params=put(np.ones(D), mesh, "a"))
        check(params + jnp.zeros(D))
        data = jax.device_put(X, first), jax.device_put(Y, second)
        check(fit(jaxsan.finite_sum(term, data), key=key, params=np.ones(D)))
        keys = put(jax.random.split(jax.random.key(0), 4), mesh, "a")
        check(jax.vmap(lambda key: fit(problem, key=key))(keys))

    def test_keys_on_another_device_than_the_data(quick_compilation):
        problem = ridge(jax.device_put(X, jax.devices()[1]))
        keys = jax.device_put(jax.random.split(jax.random.key(0), 4), jax.devices()[2])
        check(jax.vmap(lambda key: fit(problem, key=key))(keys))

    def test_a_sharded_sum_that_closes_over_a_placed_array_fits_or_advises(mesh):
        strength = put(np.float64(1 / N), mesh)
        problem = jaxsan.finite_sum(lambda w, row: term(w, row, strength), (X, Y))
        try:
            check(fit(jaxsan.shard(problem, mesh), params=np.zeros(D)))
        except (ValueError, NotImplementedError) as error:
            assert "np.asarray(array)" in error.__notes__[-1]

    def test_sharding_leaves_no_whole_copy_on_the_default_device(mesh):
        tall, other = (
            np.tile(X, (1000, 1)),
            jax.make_mesh((2,), ("rows",), devices=jax.devices()[2:4]),
        )
        with jax.default_device(jax.devices()[1]):
            problem = ridge(tall, np.tile(Y, 1000))
        kept = jaxsan.shard(problem, other), problem
        large = [x for x in jax.live_arrays() if x.size >= tall.size]
        assert kept and large and not any(jax.devices()[0] in x.devices() for x in large)

    def test_sharded_over_another_mesh(mesh):
        other = jax.make_mesh((2,), ("rows",), devices=jax.devices()[2:4])
        check(fit(jaxsan.shard(ridge(), other)) + jnp.zeros(D))
