"""What the user froze stays frozen, or the optimiser says that it cannot work so."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import import_nnx

import jaxsan
from jaxsan import Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

rng = np.random.default_rng(0)
X = rng.normal([45, 500, 0.3], [12, 150, 0.1], size=(400, 3))
Y = 1.0 * (X @ [0.05, -0.01, 4] + 2 + rng.logistic(size=400) > 0)
BATCHES, START = 8, {"w": jnp.ones(3), "b": jnp.array([2.0, 0.5])}


def plain(params, x, y):
    return optax.sigmoid_binary_cross_entropy(x @ params["w"] + params["b"].sum(), y).mean()


def train(optimizer, loss, epochs=25):
    @jax.jit
    def step(params, state, j, x, y):
        grads = jax.grad(loss)(params, x, y)
        updates, state = optimizer.update(grads, state, params, index=j, value_fn=loss, x=x, y=y)
        return optax.apply_updates(params, updates), state

    params, state = START, optimizer.init(START)
    for j in list(range(BATCHES)) * epochs:
        params, state = step(params, state, j, X[j::BATCHES], Y[j::BATCHES])
    return params, Status(int(optax.tree.get(state, "status")))


@pytest.mark.parametrize("is_free", [np.array([False, False]), np.array([False, True])])
def test_stop_gradient_holds_from_a_saturated_start(is_free):
    def loss(params, x, y):
        b = jnp.where(is_free, params["b"], jax.lax.stop_gradient(params["b"]))
        return plain(params | {"b": b}, x, y)

    params, status = train(jaxsan.optax.adaptive_san(BATCHES), loss)
    np.testing.assert_array_equal(params["b"][~is_free], START["b"][~is_free])
    options = {"offset": np.full(400, 2.5), "intercept": is_free.any(), "penalty": jaxsan.l2(0)}
    best = jaxsan.solve(jaxsan.glm(X, Y, **options)).params
    np.testing.assert_allclose(params["w"], best[:3], rtol=1e-4)
    assert status == Status.RUNNING


def test_updates_that_are_discarded_are_reported():
    chain = optax.chain(jaxsan.optax.adaptive_san(BATCHES), optax.freeze({"w": False, "b": True}))
    params, status = train(chain, plain, epochs=4)
    np.testing.assert_array_equal(params["b"], START["b"])
    assert status == Status.LOST_UPDATES and "stop_gradient" in status.message


@pytest.mark.parametrize("steps", [2, 3])
def test_multi_steps_is_reported(steps):
    wrapped = optax.MultiSteps(jaxsan.optax.adaptive_san(BATCHES), steps)
    assert train(wrapped, plain, epochs=2)[1] == Status.WRONG_GRADIENT


@pytest.mark.parametrize("name", ["BatchStat", "Variable", "Cache", "Scale"])
def test_only_the_params_of_an_nnx_module_are_trained_and_penalised(name):
    nnx = import_nnx()
    kind = type(name, (nnx.Variable,), {}) if name == "Scale" else getattr(nnx, name)

    class Model(nnx.Module):
        def __init__(self):
            self.w, self.scale = nnx.Param(jnp.zeros(3)), kind(jnp.array([12, 150, 0.1]))

    def loss(model, row):
        return optax.sigmoid_binary_cross_entropy(row[0] / model.scale[...] @ model.w[...], row[1])

    problem = jaxsan.finite_sum(loss, (X, Y), penalty=jaxsan.l2(0.1))
    model = jaxsan.solve(problem, params=Model()).params
    np.testing.assert_array_equal(model.scale[...], [12, 150, 0.1])
    best = jaxsan.solve(jaxsan.glm(X / [12, 150, 0.1], Y, penalty=jaxsan.l2(0.1))).params
    np.testing.assert_allclose(model.w[...], best, rtol=1e-4)
