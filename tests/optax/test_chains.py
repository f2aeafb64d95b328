"""Freezing, accumulation and noise work, and a chain that cannot work is reported."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import import_nnx

import jaxsan
from jaxsan import Status
from jaxsan._jax.trees import Layout
from jaxsan._solvers.minibatches.chain import Watch
from jaxsan.optax import adaptive_san, san

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

rng = np.random.default_rng(0)
X = rng.normal([45, 500, 0.3], [12, 150, 0.1], size=(400, 3))
Y = 1.0 * (X @ [0.05, -0.01, 4] + 2 + rng.logistic(size=400) > 0)
BATCHES, START = 8, {"w": jnp.ones(3), "b": jnp.array([2.0, 0.5])}


def plain(params, x, y):
    return optax.sigmoid_binary_cross_entropy(x @ params["w"] + params["b"].sum(), y).mean()


def stepper(optimizer, loss, **extra):
    @jax.jit
    def step(params, state, **batch):
        names = inspect.signature(loss).parameters
        grads = jax.grad(loss)(params, **{k: x for k, x in batch.items() if k in names})
        keywords = batch | {"all_params": params} | extra
        updates, state = optimizer.update(grads, state, params, **{"value_fn": loss} | keywords)
        return optax.apply_updates(params, updates), state

    return step


def run(optimizer, loss=plain, epochs=25, start=START, seed=None, **extra):
    """With a seed, the rows are dealt anew for each epoch."""
    step, rng = stepper(optimizer, loss, **extra), np.random.default_rng(seed)
    params, state = start, optimizer.init(start)
    for _ in range(epochs):
        order = np.arange(len(Y)) if seed is None else rng.permutation(len(Y))
        for rows in order.reshape(BATCHES, -1):
            params, state = step(params, state, x=X[rows], y=Y[rows])
    return params, state


def status_of(state):
    return Status(int(optax.tree.get(state, "status")))


def train(optimizer, loss, **options):
    params, state = run(optimizer, loss, **options)
    return params, status_of(state)


def best_weights(has_intercept):
    options = {"offset": np.full(400, 2.5), "intercept": has_intercept, "penalty": jaxsan.l2(0)}
    return jaxsan.solve(jaxsan.glm(X, Y, **options)).params[:3]


@pytest.mark.parametrize("is_free", [np.array([False, False]), np.array([False, True])])
def test_stop_gradient_holds_from_a_saturated_start(is_free):
    def loss(params, x, y):
        b = jnp.where(is_free, params["b"], jax.lax.stop_gradient(params["b"]))
        return plain(params | {"b": b}, x, y)

    params, status = train(jaxsan.optax.adaptive_san(BATCHES), loss)
    np.testing.assert_array_equal(params["b"][~is_free], START["b"][~is_free])
    np.testing.assert_allclose(params["w"], best_weights(is_free.any()), rtol=1e-4)
    assert status == Status.RUNNING


FROZEN, FREE = {"w": False, "b": True}, {"w": True, "b": False}
FREEZERS = {
    "after": optax.chain(adaptive_san(BATCHES), optax.freeze(FROZEN)),
    "before": optax.chain(optax.freeze(FROZEN), adaptive_san(BATCHES)),
    "masked": optax.chain(optax.masked(adaptive_san(BATCHES), FREE), optax.freeze(FROZEN)),
    "selective": optax.selective_transform(adaptive_san(BATCHES), freeze_mask=FROZEN),
}


@pytest.mark.parametrize("way", FREEZERS)
def test_the_free_leaves_reach_their_minimum(way):
    params, state = run(FREEZERS[way])
    np.testing.assert_array_equal(params["b"], START["b"])
    np.testing.assert_allclose(params["w"], best_weights(False), rtol=1e-4)
    assert status_of(state) == Status.RUNNING and optax.tree.get(state, "grad_norm") < 1e-4


def test_a_leaf_that_is_thawed_is_trained():
    params, (state, _) = run(FREEZERS["after"], epochs=15)
    step = stepper(adaptive_san(BATCHES), plain)
    for rows in list(np.arange(400).reshape(BATCHES, -1)) * 15:
        params, state = step(params, state, x=X[rows], y=Y[rows])
    np.testing.assert_allclose(params["w"], best_weights(True), rtol=1e-4)
    assert state.status == Status.RUNNING


def test_a_warm_up_from_zero_freezes_nothing():
    warm_up = optax.scale_by_schedule(optax.linear_schedule(0.0, 1.0, 2 * BATCHES))
    params, status = train(optax.chain(adaptive_san(BATCHES), warm_up), plain)
    np.testing.assert_allclose(params["w"], best_weights(True), rtol=1e-4)
    assert status == Status.RUNNING


def test_updates_that_are_never_applied_are_reported_and_never_look_converged():
    _, state = run(optax.chain(adaptive_san(BATCHES), optax.set_to_zero()), epochs=4)
    assert status_of(state) == Status.LOST_UPDATES and state[0].grad_norm > 1


@pytest.mark.parametrize("seed", [None, 0], ids=["fixed", "redealt"])
@pytest.mark.parametrize("steps", [2, 4, 8])
def test_accumulated_gradients_reach_the_minimum_of_all_the_rows(steps, seed):
    inner = adaptive_san(BATCHES // steps)
    wrapped = optax.MultiSteps(inner, steps, accumulator_dtype=jnp.float64)
    params, status = train(wrapped, plain, epochs=60, seed=seed)
    np.testing.assert_allclose(params["w"], best_weights(True), rtol=1e-4)
    assert status == Status.RUNNING


def test_accumulation_works_though_the_index_is_that_of_the_small_batch():
    optimizer = optax.MultiSteps(adaptive_san(BATCHES), 2, accumulator_dtype=jnp.float64)
    step, params, state = stepper(optimizer, plain), START, optimizer.init(START)
    for j in list(range(BATCHES)) * 60:
        params, state = step(params, state, index=j, x=X[j::BATCHES], y=Y[j::BATCHES])
    np.testing.assert_allclose(params["w"], best_weights(True), rtol=1e-4)
    assert status_of(state) == Status.RUNNING


@pytest.mark.parametrize("targets", [[0.0, 1, 5, 6], [6.0, 5, 1, 0], [9.0, -4, 2, 5]])
@pytest.mark.parametrize("steps", [2, 4])
def test_accumulation_on_one_number_is_not_taken_for_weight_decay_or_a_fault(steps, targets):
    optimizer = optax.MultiSteps(adaptive_san(4 // steps), steps)
    step, w = stepper(optimizer, lambda w, y: (w - y) ** 2), jnp.zeros((), jnp.float32)
    state = optimizer.init(w)
    for y in np.float32(targets * 12):
        w, state = step(w, state, y=y)
    assert w == pytest.approx(3, 1e-4) and status_of(state) == Status.RUNNING


@pytest.mark.parametrize(
    "before",
    [optax.clip(0.1), optax.scale(8.0), optax.scale(-1.0), optax.trace(0.9), optax.scale_by_adam()],
    ids=["clip", "sum", "sign", "momentum", "adam"],
)
def test_a_gradient_that_is_biased_is_reported_and_ignored(before):
    params, status = train(optax.chain(before, adaptive_san(BATCHES)), plain)
    np.testing.assert_allclose(params["w"], best_weights(True), rtol=1e-4)
    assert status == Status.WRONG_GRADIENT


def test_the_rounding_of_a_gradient_that_has_blown_up_is_no_weight_decay():
    w = jnp.linspace(1, 2, 50)
    own, watch = 1e50 * w, Watch.start(jnp, Layout.of(w))
    found = watch.compare_gradients(
        own * (1 + 1e-14), own, w, jnp.zeros(()), 2.2e-16, may_freeze=True
    )
    assert found.agree and not found.decay.any()


def test_clipping_is_reported_beside_a_weight_decay():
    before = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.01)
    assert train(optax.chain(*before, adaptive_san(BATCHES)), plain)[1] == Status.WRONG_GRADIENT


@pytest.mark.parametrize("has_own_key", [False, True])
def test_dropout_is_noise_and_no_fault(has_own_key):
    rows, kept = (X - X.mean(axis=0)) / X.std(axis=0), 0.8

    def loss(w, x, y, key):
        return jnp.mean((x * jax.random.bernoulli(key, kept, x.shape) / kept @ w - y) ** 2)

    def other(w, x, y, key):
        return loss(w, x, y, jax.random.fold_in(key, 1))

    optimizer = adaptive_san(BATCHES)
    step = stepper(optimizer, loss, value_fn=other if has_own_key else loss)
    w, targets = jnp.zeros(3), rows @ [1.0, -2, 3]
    state = optimizer.init(w)
    for k in range(40 * BATCHES):
        batch = slice(k % BATCHES, None, BATCHES)
        w, state = step(w, state, x=rows[batch], y=targets[batch], key=jax.random.key(k))
    # On average, dropout is a ridge penalty.
    best = np.linalg.solve(rows.T @ rows + 400 * (1 / kept - 1) * np.eye(3), rows.T @ targets)
    np.testing.assert_allclose(w, best, atol=0.25)  # Three standard errors of one epoch's fit.
    assert state.status == Status.RUNNING and state.noise > 1e-4


@pytest.mark.parametrize(
    ("optimizer", "expected"),
    [
        (optax.chain(san(4), optax.scale_by_learning_rate(0.1)), Status.DIVERGED),
        (optax.chain(san(4), optax.scale(5.0)), Status.DIVERGED),
        (optax.MultiSteps(san(4), 2), Status.WRONG_GRADIENT),
        (optax.chain(optax.trace(0.9), san(4)), Status.WRONG_GRADIENT),
        (optax.chain(optax.freeze([False, True]), san(4)), Status.WRONG_GRADIENT),
        (optax.chain(san(4), optax.freeze([False, True])), Status.LOST_UPDATES),
        (optax.chain(optax.add_decayed_weights(0.1), san(4), optax.scale(0.5)), Status.RUNNING),
    ],
)
def test_the_papers_method_reports_a_chain_that_cannot_work(optimizer, expected):
    def loss(w, index):
        return (w[0] - jnp.array([0.0, 1, 5, 6])[index]) ** 2 / 2 + (w[1] - w[0] - 1) ** 2 / 2

    step, w = stepper(optimizer, loss), [jnp.zeros((), float), jnp.zeros((), float)]
    state = optimizer.init(w)
    for j in [0, 1, 2, 3] * 10:
        w, state = step(w, state, index=j)
    assert status_of(state) == expected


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
