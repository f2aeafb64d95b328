"""`jaxsan.optax.adaptive_san` in the training loops of flax and equinox."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsan import Status
from jaxsan.optax import adaptive_san

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

RNG = np.random.default_rng(0)
X = RNG.normal(2, 1, (4, 25, 3)) * [0.01, 1, 100]
Y = X @ [50, -1, 0.02] + RNG.normal(size=(4, 25))
STEPS = [0, 1, 2, 3] * 6


def assert_least_squares(kernel, bias):
    expected = np.linalg.lstsq(np.c_[X.reshape(-1, 3), np.ones(100)], Y.ravel())[0]
    np.testing.assert_allclose(np.r_[np.ravel(kernel), bias], expected, 1e-3)


def test_flax_train_state():
    linen = pytest.importorskip("flax.linen")
    from flax import serialization
    from flax.training.train_state import TrainState

    model = linen.Dense(1)

    def loss(params, x, y):
        return jnp.mean((model.apply(params, x)[:, 0] - y) ** 2)

    @jax.jit
    def step(state, j, x, y):
        grads = jax.grad(loss)(state.params, x, y)
        updates, opt_state = state.tx.update(
            grads, state.opt_state, state.params, index=j, value_fn=loss, x=x, y=y
        )
        params = optax.apply_updates(state.params, updates)
        return state.replace(step=state.step + 1, params=params, opt_state=opt_state)

    params = model.init(jax.random.key(0), X[0])
    state = first = TrainState.create(apply_fn=model.apply, params=params, tx=adaptive_san(4))
    for j in STEPS:
        state = serialization.from_bytes(first, serialization.to_bytes(step(state, j, X[j], Y[j])))
    assert_least_squares(state.params["params"]["kernel"], state.params["params"]["bias"])
    assert state.opt_state.status == Status.RUNNING


def test_nnx_optimizer():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, adaptive_san(4), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, j, x, y):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params):
            return jnp.mean((nnx.merge(graph, params, rest)(x)[:, 0] - y) ** 2)

        optimizer.update(model, jax.grad(loss)(params), index=j, value_fn=loss)

    for j in STEPS:
        step(model, optimizer, j, X[j], Y[j])
    assert_least_squares(model.kernel[...], model.bias[...])
    assert optimizer.opt_state.status[...] == Status.RUNNING


def test_equinox_loop():
    eqx = pytest.importorskip("equinox")
    model, optimizer = eqx.nn.MLP(3, 1, 0, 0, key=jax.random.key(0)), adaptive_san(4)

    @eqx.filter_jit
    def step(model, state, j, x, y):
        params, rest = eqx.partition(model, eqx.is_inexact_array)

        def loss(params):
            return jnp.mean((jax.vmap(eqx.combine(params, rest))(x)[:, 0] - y) ** 2)

        grads = jax.grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, index=j, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for j in STEPS:
        model, state = step(model, state, jnp.asarray(j), X[j], Y[j])
    assert_least_squares(model.layers[0].weight, model.layers[0].bias)
    assert state.status == Status.RUNNING
