"""Small networks, with and without noise. Only one needs real data."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import datasets
from benchmarks.sums.models import Model

Layers = list[tuple[Any, Any]]


def layers(rng: np.random.Generator, *sizes: int) -> Layers:
    return [(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in itertools.pairwise(sizes)]


def apply(net: Layers, x: jax.Array, activation: Callable[..., jax.Array] = jnp.tanh) -> jax.Array:
    for weights, bias in net[:-1]:
        x = activation(x @ weights + bias)
    return x @ net[-1][0] + net[-1][1]


def string(seed: int) -> Model:
    """u″ = −(2π)² sin 2πx, with both ends held at zero."""

    def loss(net: Layers, row: Any) -> jax.Array:
        bend = jax.grad(jax.grad(lambda x: x * (1 - x) * apply(net, x[None])[0]))
        return (bend(row[0]) - row[1]) ** 2

    x, start = np.linspace(0, 1, 256), layers(np.random.default_rng(seed), 1, 20, 20, 1)
    return Model(loss, (x, -((2 * np.pi) ** 2) * np.sin(2 * np.pi * x)), start, 0)


def heat(seed: int) -> Model:
    """∂u/∂t = ∂²u/∂x² / 10. Each row also has a point of the start or of the boundary."""
    rng = np.random.default_rng(seed)
    inside, edge = rng.random((2, 300, 2))
    edge[:100, 0], edge[100:, 1] = 0, edge[100:, 1].round()

    def loss(net: Layers, row: Any) -> jax.Array:
        def u(t: jax.Array, x: jax.Array) -> jax.Array:
            return apply(net, jnp.stack([t, x]))[0]

        residual = jax.grad(u)(*row[0]) - jax.grad(jax.grad(u, 1), 1)(*row[0]) / 10
        return residual**2 + (u(*row[1]) - jnp.sin(np.pi * row[1][1])) ** 2

    return Model(loss, (inside, edge), layers(rng, 2, 16, 16, 16, 1), 0)


def regression(X: np.ndarray, y: np.ndarray, start: Layers, strength: float, **how: Any) -> Model:
    def loss(net: Layers, row: Any) -> jax.Array:
        return jnp.sum((apply(net, row[0], **how) - row[1]) ** 2)

    return Model(loss, (X, y), start, strength)


def curve(seed: int) -> Model:
    x, start = np.linspace(-1, 1, 200)[:, None], layers(np.random.default_rng(seed), 1, 8, 8, 1)
    return regression(x, np.exp(x) * np.sin(5 * x), start, 0)


def surface(seed: int, width: int) -> Model:
    rng = np.random.default_rng(seed)
    X, start = rng.uniform(-2, 2, (1000, 2)), layers(rng, 2, width, width, 1)
    return regression(X, np.sin(X[:, :1]) * np.cos(X[:, 1:]), start, 0, activation=jax.nn.gelu)


def abalone(seed: int) -> Model:
    X, y = datasets.load("abalone_scale")
    start = layers(np.random.default_rng(seed), 8, 32, 32, 1)
    return regression(X.toarray(), ((y - y.mean()) / y.std())[:, None], start, 1)


def autoencoder(seed: int) -> Model:
    rng = np.random.default_rng(seed)
    X = np.sin(rng.normal(size=(800, 3)) @ rng.normal(size=(3, 12)) / 2)
    X += 0.05 * rng.normal(size=X.shape)
    return regression(X, X, layers(rng, 12, 24, 3, 24, 12), 0.1)


def spirals(seed: int) -> Model:
    rng = np.random.default_rng(seed)
    radii, classes = rng.random(1500), rng.integers(3, size=1500)
    angles = 8 * radii + 2 * np.pi / 3 * classes + 0.5 * rng.normal(size=1500)

    def loss(net: Layers, row: Any) -> jax.Array:
        return -jax.nn.log_softmax(apply(net, row[0]))[row[1]]

    X = 2 * radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    return Model(loss, (X, classes), layers(rng, 2, 16, 16, 3), 0.03)


ALL: dict[str, Callable[[int], Model]] = {
    "a curve, 1-8-8-1": curve,
    "a string's equation, 1-20-20-1": string,
    "the heat equation, 2-16-16-16-1": heat,
    "a surface, GELU 2-24-24-1": lambda seed: surface(seed, 24),
    "a surface, GELU 2-48-48-1": lambda seed: surface(seed, 48),
    "noisy spirals, 2-16-16-3": spirals,
    "a noisy autoencoder, 12-24-3-24-12": autoencoder,
    "abalone, 8-32-32-1": abalone,
}
