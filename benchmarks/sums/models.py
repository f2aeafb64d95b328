"""Ten models written in JAX, on raw real data, each with ½‖θ‖²/n on all its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.special import gammaln

import jaxsan
from benchmarks import datasets


class Model(NamedTuple):
    """`loss(params, row)` is one row's term, without the penalty of `strength` · ½‖θ‖²/n."""

    loss: Callable[[Any, Any], jax.Array]
    data: tuple[np.ndarray, ...]
    start: Any
    strength: float = 1

    def term(self, params: Any, row: Any) -> jax.Array:
        if not self.strength:
            return self.loss(params, row)
        squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
        return self.loss(params, row) + squares * (self.strength / (2 * len(self.data[1])))

    def problem(self) -> jaxsan.Problem:
        return jaxsan.finite_sum(self.term, self.data)

    def objective(self, params: Any, data: Any) -> jax.Array:
        """f, as a peer is given it."""
        return jnp.mean(jax.vmap(self.term, (None, 0))(params, data))


def logistic(w: jax.Array, row: Any) -> jax.Array:
    return jax.nn.softplus(-row[1] * (row[0] @ w))


def negative_binomial(params: Any, row: Any) -> jax.Array:
    (x, y), log_r = row, params["log_size"]
    r, t = jnp.exp(log_r), x @ params["w"]
    both = jnp.logaddexp(log_r, t)
    return gammaln(r) + gammaln(y + 1) - gammaln(y + r) - r * (log_r - both) - y * (t - both)


def gaussian(params: Any, row: Any) -> jax.Array:
    log_scale = row[0] @ params["scale"]
    return log_scale + 0.5 * ((row[1] - row[0] @ params["mean"]) * jnp.exp(-log_scale)) ** 2


def softmax(w: jax.Array, row: Any) -> jax.Array:
    logits = row[0] @ w
    return jax.nn.logsumexp(logits) - logits[row[1]]


def _rows(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = datasets.load(name)
    return np.c_[X.toarray() if scipy.sparse.issparse(X) else X, np.ones(len(y))], y


def _binary(name: str, every: int = 1) -> Model:
    X, y = _rows(name)
    return Model(logistic, (X[::every].copy(), datasets.binary(y)[::every]), np.zeros(X.shape[1]))


def _classes(name: str, features: int = 0) -> Model:
    X, y = _rows(name)
    if features:
        mix = np.random.default_rng(0).normal(size=(X.shape[1], features)) / X.shape[1] ** 0.5
        X = np.c_[np.maximum(X @ mix, 0), np.ones(len(y))]
    labels, codes = np.unique(y, return_inverse=True)
    return Model(softmax, (X, codes.astype(np.int32)), np.zeros((X.shape[1], len(labels))))


def _counts() -> Model:
    X, y = _rows("randhie.csv")
    return Model(negative_binomial, (X, y), {"w": np.zeros(X.shape[1]), "log_size": np.zeros(())})


def _spread() -> Model:
    X, y = _rows("casp.csv")
    return Model(gaussian, (X, y), {name: np.zeros(X.shape[1]) for name in ("mean", "scale")})


MODELS: dict[str, Callable[[], Model]] = {
    "logistic, australian": lambda: _binary("australian"),
    "logistic, german.numer": lambda: _binary("german.numer"),
    "logistic, ijcnn1": lambda: _binary("ijcnn1"),
    "logistic, a9a": lambda: _binary("a9a"),
    "logistic, a sixth of covtype": lambda: _binary("covtype.binary", every=6),
    "negative binomial, randhie": _counts,
    "Gaussian with a log scale, casp": _spread,
    "softmax, dna.scale": lambda: _classes("dna.scale"),
    "softmax, letter.scale": lambda: _classes("letter.scale"),
    "softmax, ReLU features of letter": lambda: _classes("letter.scale", features=128),
}
