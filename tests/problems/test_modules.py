"""Equinox and flax modules as the parameters of a `finite_sum`."""

import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import import_nnx

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 2))
Y = np.sin(X[:, 0]) + X[:, 1] + 0.1 * rng.normal(size=40)
FIT = np.linalg.lstsq(np.c_[X, np.ones(40)], Y)[0]


class Line(eqx.Module):
    w: jax.Array
    b: jax.Array
    order: jax.Array
    key: jax.Array
    gain: float = 2.0
    is_on: bool = True
    link: object = jnp.negative

    def __call__(self, x):
        return self.link(self.gain * x[self.order] @ self.w) + (self.b if self.is_on else 0)


def line():
    return Line(jnp.zeros(2), jnp.zeros(()), jnp.array([1, 0]), jax.random.key(0))


def squared(model, row):
    return 0.5 * jnp.sum((model(row[0]) - row[1]) ** 2)


def check_fit(model):
    np.testing.assert_allclose([model(x) for x in X[:4]], X[:4] @ FIT[:2] + FIT[2], atol=1e-5)


def test_value_and_grad_leave_the_fixed_fields_out():
    problem = jaxsan.finite_sum(squared, (X, Y), penalty=jaxsan.pseudo_huber(1.0))
    value, grad = eqx.filter_jit(lambda m: (problem.value(m), problem.grad(m)))(line())
    np.testing.assert_allclose(value, np.mean(Y**2) / 2)
    np.testing.assert_allclose(grad.w, 2 * (Y @ X)[::-1] / 40)
    assert grad.gain is grad.order is grad.link is grad.key is None


def test_a_strength_is_a_module_or_names_its_fields():
    model = eqx.tree_at(lambda m: (m.w, m.b), line(), (jnp.ones(2), jnp.ones(())))
    mapped = jax.tree.map(lambda x: float(x.ndim) if eqx.is_inexact_array(x) else x, model)
    for strength in (mapped, eqx.filter(mapped, eqx.is_array_like), {"w": 1.0, "b": 0.0}):
        problem = jaxsan.finite_sum(lambda m, x: x, np.zeros(1), penalty=jaxsan.l2(strength))
        assert problem.value(model) == 1


def test_args_may_hold_modules_and_functions():
    def fun(b, row, model, outer):
        return outer(squared(model, row)) + b

    problem = jaxsan.finite_sum(fun, (X, Y), args=(line(), jnp.sqrt))
    value = jax.jit(lambda p: p.with_snapshots(jnp.zeros(())).value(jnp.zeros(())))(problem)
    np.testing.assert_allclose(value, np.mean(abs(Y)) / 2**0.5)


def test_a_state_is_stored_and_stepped():
    problem, solver = jaxsan.finite_sum(squared, (X, Y)), jaxsan.san()
    state = solver.init(problem, params=eqx.tree_at(lambda m: m.link, line(), abs))
    stored = pickle.loads(pickle.dumps(state))
    assert jax.tree.structure(stored) == jax.tree.structure(state)
    assert solver.update(problem, stored, 0).params.b != 0


def test_errors_name_the_leaf():
    problem = jaxsan.finite_sum(squared, (X, Y))
    with pytest.raises(TypeError, match=r"dtype int64: params\['b'\]"):
        jaxsan.solve(problem, params={"model": line(), "b": 0})
    with pytest.raises(TypeError, match=r"params\[1\] is a function"):
        jaxsan.solve(problem, params=[0.0, squared])
    with pytest.raises(TypeError, match=r"params\.order is not trained.*args"):
        eqx.filter_jit(lambda m: jaxsan.san().init(problem, params=m))(line())


@pytest.mark.slow
def test_equinox_solves_and_resumes():
    problem = jaxsan.finite_sum(squared, (X, Y))
    state = jaxsan.adaptive_san().init(problem, params=line())
    model = jaxsan.solve(problem, state=state, tol=1e-8).params
    assert type(model) is Line and type(model.gain) is float and model.link is jnp.negative
    check_fit(model)


@pytest.mark.slow
def test_equinox_filters_trace_the_fixed_arrays():
    problem, orders = jaxsan.finite_sum(squared, (X, Y)), jnp.array([[0, 1], [1, 0]])
    models = eqx.filter_vmap(lambda x: eqx.tree_at(lambda m: m.order, line(), x))(orders)
    fit = eqx.filter_jit(eqx.filter_vmap(lambda m: jaxsan.solve(problem, params=m, tol=1e-8)))
    solution = fit(models)
    np.testing.assert_allclose(solution.params.w, -FIT[orders] / 2, atol=1e-6)
    np.testing.assert_array_equal(solution.params.order, orders)
    with pytest.raises(TypeError, match=r"params\.order is not trained"):
        jaxsan.solve(problem, state=jax.tree.map(lambda x: x[0], solution.state))


@pytest.mark.slow
def test_linen():
    model = nn.Dense(1, param_dtype=float)
    problem = jaxsan.finite_sum(lambda v, row: squared(lambda x: model.apply(v, x), row), (X, Y))
    fitted = jaxsan.solve(problem, params=model.init(jax.random.key(0), X[0]), tol=1e-8).params
    check_fit(lambda x: model.apply(fitted, x)[0])


@pytest.mark.slow
@pytest.mark.parametrize("is_split", [False, True])
def test_nnx(is_split):
    nnx = import_nnx()

    class Net(nnx.Module):
        def __init__(self):
            self.norm = nnx.BatchNorm(
                2, use_running_average=True, use_bias=False, use_scale=False, rngs=nnx.Rngs(0)
            )
            self.drop = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(0))
            self.linear = nnx.Linear(2, 1, param_dtype=float, rngs=nnx.Rngs(0))

        def __call__(self, x):
            return self.linear(self.drop(self.norm(x)))[0]

    graph, state = nnx.split(Net())

    def build(params):
        return nnx.merge(graph, params) if is_split else params

    penalty = jaxsan.l2({"linear": {"kernel": 1e-9, "bias": 0.0}})
    problem = jaxsan.finite_sum(lambda p, row: squared(build(p), row), (X, Y), penalty=penalty)
    solution = jaxsan.solve(problem, params=state if is_split else Net(), tol=1e-8)
    jaxsan.adaptive_san().check_state(problem, solution.state)
    model = build(solution.params)
    check_fit(model)
    assert type(model) is Net and model.norm.var[...].tolist() == [1, 1]
    np.testing.assert_allclose(problem.value(solution.params), solution.value)
    assert max(abs(x).max() for x in jax.tree.leaves(problem.grad(solution.params))) < 1e-7
