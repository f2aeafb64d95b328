"""Solves Burgers' equation with a physics-informed network, and compares it with the exact answer.

    pip install ".[plot]"
    python -m examples.pinn    # at the root of a checkout; it saves pinn.png

The equation is ∂u/∂t + u ∂u/∂x = ν ∂²u/∂x², from u = −sin πx, with u = 0 at x = ±1. The rows are
points at which it should hold. The start and the ends are a penalty on the whole network.
"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsan

VISCOSITY = 0.05
Network = list[tuple[jax.Array, jax.Array]]


def u(network: Network, t: jax.Array, x: jax.Array) -> jax.Array:
    signal = jnp.stack([t, x])
    for weights, bias in network[:-1]:
        signal = jnp.tanh(signal @ weights + bias)
    return (signal @ network[-1][0] + network[-1][1])[0]


def misfit(network: Network, point: jax.Array) -> jax.Array:
    slope = jax.grad(u, 2)
    rate, bend = jax.grad(u, 1)(network, *point), jax.grad(slope, 2)(network, *point)
    return (rate + u(network, *point) * slope(network, *point) - VISCOSITY * bend) ** 2


def conditions(network: Network) -> jax.Array:
    line, on_line = np.linspace(0, 1, 50), jax.vmap(u, (None, 0, 0))
    t = np.r_[0 * line, line, line]
    x = np.r_[2 * line - 1, 0 * line - 1, 0 * line + 1]
    return jnp.mean((on_line(network, t, x) + np.sin(np.pi * x)) ** 2)


def exact(t: float, x: np.ndarray) -> np.ndarray:
    """By the Cole–Hopf transform, and Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    angles = np.pi * (x[:, None] - 2 * np.sqrt(VISCOSITY * t) * nodes)
    shares = weights * np.exp(-np.cos(angles) / (2 * np.pi * VISCOSITY))
    return -(np.sin(angles) * shares).sum(axis=1) / shares.sum(axis=1)


def fit(max_passes: float = 3000) -> jaxsan.Solution:
    rng, sizes = np.random.default_rng(0), itertools.pairwise([2, 16, 16, 16, 1])
    start = [(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in sizes]
    problem = jaxsan.finite_sum(misfit, rng.uniform([0, -1], 1, (1000, 2)), penalty=conditions)
    # With no noise, f would fall for long. So the budget is meant to end the run.
    with warnings.catch_warnings(action="ignore", category=jaxsan.ConvergenceWarning):
        return jaxsan.solve(problem, params=start, max_passes=max_passes)


def plot(solution: jaxsan.Solution, path: str) -> None:
    from matplotlib.figure import Figure

    figure, x = Figure(figsize=(11, 3.5), layout="constrained"), np.linspace(-1, 1, 201)
    shape, error, loss = figure.subplots(1, 3)
    for t in 0.1, 0.4, 0.9:
        found = jax.vmap(u, (None, None, 0))(solution.params, t, x)
        shape.plot(x, found, label=f"t = {t}")
        shape.plot(x[::8], exact(t, x[::8]), "k.", markersize=3)
        error.plot(x, found - exact(t, x))
    shape.set(xlabel="x", title="The network, and the exact u as dots")
    shape.legend()
    error.set(xlabel="x", title="Its error")
    loss.semilogy(solution.history.value)
    loss.set(xlabel="epoch", title="f")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(fit(), "pinn.png")
