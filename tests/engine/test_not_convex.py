"""The default solver reaches a stationary point of smooth models that are not convex."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln

import jaxsan

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]


def test_negative_binomial_with_its_dispersion():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(500), rng.normal(size=(500, 2)) * [1, 20]]
    y = rng.negative_binomial(2, 2 / (2 + np.exp(X @ [1, 0.5, -0.02])))

    def loss(params, row):
        (x, y), log_r = row, params["log_r"]
        t, r = x @ params["w"], jnp.exp(log_r)
        log_choose = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return (r + y) * jnp.logaddexp(log_r, t) - r * log_r - y * t - log_choose

    def by_scipy(v):
        r = np.exp(v[3])
        return -scipy.stats.nbinom.logpmf(y, r, r / (r + np.exp(X @ v[:3]))).mean()

    options = {"xatol": 1e-8, "fatol": 1e-13, "maxiter": 5000}
    best = scipy.optimize.minimize(by_scipy, [1, 0.5, 0, 1], method="Nelder-Mead", options=options)
    start = {"w": np.zeros(3), "log_r": 0.0}
    solution = jaxsan.solve(jaxsan.finite_sum(loss, (X, y)), params=start, max_epochs=50)
    np.testing.assert_allclose(solution.value, best.fun, rtol=1e-9)
    found = np.append(solution.params["w"], solution.params["log_r"])
    np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_tanh_network():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 1] + 0.1 * rng.normal(size=200)
    start = eqx.nn.MLP(2, "scalar", 6, 1, jnp.tanh, key=jax.random.key(0))

    def objective(model):
        squares = sum(jnp.sum(x**2) for x in jax.tree.leaves(eqx.filter(model, eqx.is_array)))
        return 0.5 * jnp.mean((jax.vmap(model)(X) - y) ** 2) + 0.5e-3 * squares

    problem = jaxsan.finite_sum(
        lambda model, row: 0.5 * (model(row[0]) - row[1]) ** 2, (X, y), penalty=jaxsan.l2(1e-3)
    )
    solution = jaxsan.solve(problem, params=start, max_epochs=300)
    value, grad = eqx.filter_jit(eqx.filter_value_and_grad(objective))(solution.params)
    assert np.sqrt(sum(np.sum(x**2) for x in jax.tree.leaves(grad))) <= 1e-6
    values = solution.history.value[: solution.epochs + 1]
    assert np.all(np.diff(values) <= 1e-12) and value < values[0] / 5
