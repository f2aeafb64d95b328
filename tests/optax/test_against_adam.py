"""On small networks, `jaxsan.optax.adaptive_san` ends about as low as a tuned Adam."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsan import Status
from jaxsan.optax import adaptive_san

pytestmark = [pytest.mark.slow, pytest.mark.float32]

ROWS, EPOCHS = 1792, 100


def against_adam(hidden, activation, batches, strength=0.0, kept=1.0, seed=0):
    """Our last loss on the digits over Adam's best, the network, and our state."""
    X, y = pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True)
    X, y, rng = jnp.float32(X[:ROWS] / 16), jnp.asarray(y[:ROWS]), np.random.default_rng(seed)
    sizes = itertools.pairwise([64, *hidden, 10])
    start = [(np.float32(rng.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in sizes]
    order = np.concatenate([rng.permutation(ROWS) for _ in range(EPOCHS)])
    order = order.reshape(EPOCHS * batches, -1)
    keys = jax.random.split(jax.random.key(seed), len(order))

    def loss(net, rows, key):
        x = X[rows]
        for weights, bias in net[:-1]:
            x = activation(x @ weights + bias)
            x = x if kept == 1 else x * jax.random.bernoulli(key, kept, x.shape) / kept
        logits = x @ net[-1][0] + net[-1][1]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, y[rows])
        return losses.mean() + strength / 2 * optax.tree.norm(net, squared=True)

    def train(optimizer):
        def step(carry, batch):
            (net, state), (rows, key) = carry, batch
            grads = jax.grad(loss)(net, rows, key)
            updates, state = optimizer.update(grads, state, net, value_fn=loss, rows=rows, key=key)
            return (optax.apply_updates(net, updates), state), None

        net, state = jax.lax.scan(step, (start, optimizer.init(start)), (order, keys))[0]
        return jax.vmap(loss, (None, None, 0))(net, np.arange(ROWS), keys[:16]).mean(), net, state

    @jax.jit
    def adam(rate):
        return train(optax.adam(optax.cosine_decay_schedule(rate, len(order))))[0]

    value, net, state = jax.jit(lambda: train(adaptive_san(batches)))()
    assert state.status == Status.RUNNING
    return value / min(map(adam, [0.007, 0.045, 0.3])), net, state


@pytest.mark.parametrize("units", [13, 14])  # 985 and 1,060 parameters.
def test_there_is_no_cliff_where_the_whole_hessian_ceases_to_fit(units):
    ratio, _, state = against_adam([units], jax.nn.gelu, 7, strength=1 / 1800)
    assert ratio < 1.02 and not state.curvature.has_bought


def test_steps_along_flat_directions_do_not_saturate_a_deep_network():
    """With no penalty the last losses are near zero, and chance spreads them over decades."""
    runs = [against_adam([16] * 4, jax.nn.sigmoid, 28, seed=seed) for seed in range(5)]
    assert np.median([ratio for ratio, _, _ in runs]) < 1
    assert max(np.abs(weights).max() for _, net, _ in runs for weights, _ in net) < 1000


@pytest.mark.parametrize("seed", range(2))
def test_the_noise_of_dropout_does_not_freeze_the_steps(seed):
    """Such a run ends at one to two and a half times Adam's loss, and a frozen one at four."""
    ratio, _, state = against_adam([64], jax.nn.relu, 28, kept=0.8, seed=seed)
    assert ratio < 3 and state.pace.damping < 10 and state.noise > 0
