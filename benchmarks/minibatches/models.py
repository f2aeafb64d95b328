"""Convex models and small networks, each on raw and on standardised columns."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_digits

from benchmarks import datasets
from benchmarks.sums import network_models as networks
from benchmarks.sums.models import MODELS, Model


def _classifier(
    X: np.ndarray, y: np.ndarray, units: int, activation: Callable[..., jax.Array], seed: int
) -> Model:
    def loss(net: networks.Layers, row: Any) -> jax.Array:
        return -jax.nn.log_softmax(networks.apply(net, row[0], activation))[row[1]]

    labels, codes = np.unique(y, return_inverse=True)
    start = networks.layers(np.random.default_rng(seed), X.shape[1], units, len(labels))
    return Model(loss, (X, codes.astype(np.int32)), start)


def _digits(units: int, seed: int) -> Model:
    return _classifier(*load_digits(return_X_y=True), units, jax.nn.gelu, seed)


def _letter(activation: Callable[..., jax.Array], seed: int) -> Model:
    X, y = datasets.load("letter.scale")
    return _classifier(X.toarray()[:8000], y[:8000], 32, activation, seed)


def _casp(seed: int) -> Model:
    X, y = (x[:8192] for x in datasets.load("casp.csv"))
    start = networks.layers(np.random.default_rng(seed), X.shape[1], 16, 16, 1)
    return networks.regression(X, ((y - y.mean()) / y.std())[:, None], start, 1)


REGRESSIONS: dict[str, Callable[[int], Model]] = {
    name: lambda seed, make=make: make() for name, make in MODELS.items()
}
NETWORKS: dict[str, Callable[[int], Model]] = {
    "digits, GELU 64-13-10": lambda seed: _digits(13, seed),
    "digits, GELU 64-14-10": lambda seed: _digits(14, seed),
    "letter, 16-32-26": lambda seed: _letter(jax.nn.tanh, seed),
    "letter, ReLU 16-32-26": lambda seed: _letter(jax.nn.relu, seed),
    "casp, 9-16-16-1": _casp,
    "abalone, 8-32-32-1": networks.abalone,
    "noisy spirals, 2-16-16-3": networks.spirals,
    "a noisy autoencoder, 12-24-3-24-12": networks.autoencoder,
    "a surface, GELU 2-24-24-1": lambda seed: networks.surface(seed, 24),
}
ALL = REGRESSIONS | NETWORKS


def standardised(model: Model) -> Model:
    """Columns that are constant stay as they are."""
    X, y = model.data
    spread = X.std(axis=0)
    X = np.where(spread > 0, (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1), X)
    return model._replace(data=(X, y))
