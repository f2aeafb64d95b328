"""The problems of the race, and the check of a result, which uses NumPy alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit, softmax

from benchmarks import datasets

TARGET = 1e-6

BINARY = (
    *("phishing", "mushrooms", "ijcnn1", "a9a", "w8a", "covtype.binary.scale", "covtype.binary"),
    *("sms_spam_tfidf", "sector.scale", "news20", "synthetic-epsilon", "synthetic-rcv1"),
    *("splice_all", "german.numer", "australian", "heart_scale"),
)
LOSSES = dict.fromkeys(BINARY, "logistic") | {
    "abalone_scale": "squared",
    "casp.csv": "squared",
    "randhie.csv": "poisson",
    "bikeshare.csv": "poisson",
    "dna.scale": "multinomial",
    "letter.scale": "multinomial",
}


class Task(NamedTuple):
    """The mean loss plus ‖w‖² / 2n. X has a last column of ones, in each usable format."""

    loss: str
    formats: dict[str, Any]
    y: np.ndarray

    def grad_norm(self, w: Any) -> float:
        X, y, w = self.formats.get("CSR", self.formats.get("dense")), self.y, np.asarray(w, float)
        t = X @ w
        with np.errstate(all="ignore"):
            slopes = {
                "logistic": lambda: -y * expit(-y * t),
                "squared": lambda: t - y,
                "poisson": lambda: np.exp(t) - y,
                "multinomial": lambda: softmax(t, axis=1) - (y[:, None] == np.arange(t.shape[1])),
            }[self.loss]()
        return float(np.linalg.norm(X.T @ slopes + w) / len(y))


def repeats(seconds: float) -> int:
    """How many more times every entrant repeats a fit of this length. The fastest counts."""
    return max(1, min(20, int(1.5 / seconds)))


def load(name: str) -> Task:
    loss = LOSSES[name]
    X, y = _STAND_INS[name]() if name in _STAND_INS else datasets.load(name)
    if loss == "logistic":
        y = datasets.binary(y)
    elif loss == "multinomial":
        y = np.unique(y, return_inverse=True)[1]
    ones, formats = np.ones((len(y), 1)), {}
    if scipy.sparse.issparse(X):
        X = scipy.sparse.hstack([X, ones], format="csr")
        indices = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        formats["CSR"] = scipy.sparse.csr_matrix((X.data, *indices), shape=X.shape)
        if X.shape[1] <= 1000:
            formats["dense"] = X.toarray()
    else:
        formats["dense"] = np.hstack([X, ones])
    return Task(loss, formats, np.array(y))


def _labels(X: Any, rng: np.random.Generator) -> np.ndarray:
    scores = X @ rng.normal(size=X.shape[1])
    scores = (scores - scores.mean()) / scores.std()
    return np.sign(4 * scores + rng.logistic(size=len(scores)))


def _epsilon() -> tuple[Any, np.ndarray]:
    """A tenth of epsilon's 400,000 × 2,000: dense rows of norm 1, with 50 shared factors."""
    rng, (n, d, factors) = np.random.default_rng(0), (40_000, 2_000, 50)
    loadings = rng.normal(size=(factors, d)) / np.arange(1, factors + 1)[:, None] ** 0.5
    X = rng.normal(size=(n, d))
    X += rng.normal(size=(n, factors)) @ (loadings / 2)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X, _labels(X, rng)


def _rcv1() -> tuple[Any, np.ndarray]:
    """rcv1's 20,242 × 47,236 with about 74 entries a row: tf-idf of words drawn by Zipf's law."""
    rng, (n, d) = np.random.default_rng(0), (20_242, 47_236)
    frequencies = 1 / (np.arange(d) + 10.0)
    rows = np.repeat(np.arange(n), 5 + rng.geometric(1 / 75, size=n))
    columns = rng.choice(d, size=len(rows), p=frequencies / frequencies.sum())
    X = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(n, d))
    X = X @ scipy.sparse.diags(np.log(n / (1.0 + X.getnnz(axis=0))))
    X = scipy.sparse.diags(1 / scipy.sparse.linalg.norm(X, axis=1)) @ X
    return X.tocsr().sorted_indices(), _labels(X, rng)


_STAND_INS = {"synthetic-epsilon": _epsilon, "synthetic-rcv1": _rcv1}
