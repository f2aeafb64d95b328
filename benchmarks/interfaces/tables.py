"""Generated data for the built-in models, and strengths that suit it."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.random import Generator
from sklearn import preprocessing


def table(rng: Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns that share five factors, and margins of size 2 that a tenth of them explain."""
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 5)) @ rng.normal(size=(5, d)) / 3
    margins = X[:, : 1 + d // 10] @ rng.normal(size=1 + d // 10)
    return X, 2 * margins / margins.std()


def regression(rng: Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    X, margins = table(rng, n, d)
    return X, margins + rng.normal(size=n)


def classes(rng: Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    X, margins = table(rng, n, d)
    return X, (margins > rng.logistic(size=n)).astype(int)


def text(rng: Generator, n: int, d: int) -> tuple[Any, np.ndarray]:
    """Rows of norm 1 with about forty words, which are drawn by Zipf's law."""
    rows, words = np.arange(n).repeat(40), (d ** rng.random(40 * n)).astype(int)
    X = preprocessing.normalize(scipy.sparse.csr_matrix((np.ones(40 * n), (rows, words)), (n, d)))
    margins = X @ rng.normal(size=d)
    return X, (4 * (margins - margins.mean()) / margins.std() > rng.logistic(size=n)).astype(int)


def features(rng: Generator, n: int, d: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """ReLU features of thirty inputs, and `count` classes."""
    X = np.maximum(rng.normal(size=(n, 30)) @ rng.normal(size=(30, d)), 0) / d**0.5
    y = np.argmax(X @ rng.normal(size=(d, count)) + rng.gumbel(size=(n, count)), axis=1)
    y[:count] = np.arange(count)  # Every class occurs.
    return X, y


def zeroing_strength(X: np.ndarray, y: np.ndarray) -> float:
    return np.abs(X.T @ y).max() / len(y)


def group_strength(X: np.ndarray, y: np.ndarray, size: int) -> float:
    """A fiftieth of that which zeroes all the groups of `size` columns."""
    return np.linalg.norm((X.T @ y).reshape(-1, size), axis=1).max() / (50 * len(y) * size**0.5)
