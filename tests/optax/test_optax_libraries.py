"""`jaxsan.optax.adaptive_san` in the training loops of flax and equinox."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsan import Status
from jaxsan.optax import adaptive_san, apply_gradients, san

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
        return apply_gradients(state, grads, index=j, value_fn=loss, x=x, y=y)

    params = model.init(jax.random.key(0), X[0])
    state = first = TrainState.create(apply_fn=model.apply, params=params, tx=adaptive_san(4))
    for j in STEPS:
        state = serialization.from_bytes(first, serialization.to_bytes(step(state, j, X[j], Y[j])))
    assert_least_squares(state.params["params"]["kernel"], state.params["params"]["bias"])
    assert state.opt_state.status == Status.RUNNING
    assert state.step == len(STEPS) and state.tx is first.tx
    with pytest.raises(TypeError, match=r"use jaxsan\.optax\.apply_gradients"):
        state.apply_gradients(grads=state.params)
    with pytest.raises(TypeError, match="pass a flax TrainState"):
        apply_gradients(state.opt_state, state.params)


def test_flax_train_state_passes_the_keywords_through_multi_steps():
    train_state = pytest.importorskip("flax.training.train_state")

    def loss(params, x, y):
        return jnp.mean((x @ params["w"] + params["b"] - y) ** 2)

    @jax.jit
    def step(state, x, y):
        return apply_gradients(state, jax.grad(loss)(state.params, x, y), value_fn=loss, x=x, y=y)

    params, tx = {"w": np.zeros(3), "b": np.zeros(())}, optax.MultiSteps(adaptive_san(2), 2)
    state = train_state.TrainState.create(apply_fn=None, params=params, tx=tx)
    for j in STEPS * 6:
        state = step(state, X[j], Y[j])
    assert_least_squares(state.params["w"], state.params["b"])


@pytest.mark.parametrize("is_compiled", [True, False])
def test_nnx_optimizer_on_a_model_that_changes_its_own_state(is_compiled):
    nnx = pytest.importorskip("flax.nnx")

    class Model(nnx.Module):
        def __init__(self):
            self.linear, self.calls = (
                nnx.Linear(3, 1, rngs=nnx.Rngs(0)),
                nnx.BatchStat(jnp.zeros(())),
            )

        def __call__(self, x):
            self.calls[...] += 1
            return self.linear(x)[:, 0]

    def loss(model, x, y):
        return jnp.mean((model(x) - y) ** 2)

    def step(model, optimizer, j, x, y):
        grads = nnx.grad(loss)(model, x, y)
        graph, _, rest = nnx.split(model, nnx.Param, ...)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True), x, y)

        optimizer.update(model, grads, index=j, value_fn=value_fn)

    model, step = Model(), nnx.jit(step) if is_compiled else step
    optimizer = nnx.Optimizer(model, adaptive_san(4), wrt=nnx.Param)
    for j in STEPS:
        step(model, optimizer, j, X[j], Y[j])
    assert_least_squares(model.linear.kernel[...], model.linear.bias[...])
    assert optimizer.opt_state.status[...] == Status.RUNNING and model.calls[...] == len(STEPS)


@pytest.mark.parametrize("make", [adaptive_san, san])
def test_an_equinox_partial_gets_only_the_keywords_that_it_names(make):
    eqx = pytest.importorskip("equinox")

    def loss(scale, w, x, y):
        return scale * jnp.mean((x @ w - y) ** 2)

    w, optimizer = jnp.zeros(3), make(4)

    def update(value_fn):
        grads, state = jax.grad(loss, 1)(0.5, w, X[0], Y[0]), optimizer.init(w)
        return optimizer.update(grads, state, w, index=0, value_fn=value_fn, x=X[0], y=Y[0])[0]

    expected, partial = update(lambda w, x, y: loss(0.5, w, x, y)), eqx.Partial(loss, 0.5)
    assert expected.all()
    for value_fn in (partial, eqx.Partial(partial, y=Y[0]), eqx.filter_jit(partial)):
        np.testing.assert_allclose(update(value_fn), expected)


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
