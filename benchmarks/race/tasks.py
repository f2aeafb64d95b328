"""The problems of the race, and the check of a result, which uses NumPy alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, softmax

from benchmarks import datasets

TARGET = 1e-6

_BINARY = (
    *("phishing", "mushrooms", "ijcnn1", "a9a", "w8a", "covtype.binary"),
    *("sms_spam_tfidf", "sector.scale", "news20", "generated"),
    *("splice_all", "german.numer", "australian", "heart_scale"),
)
_LOSSES = dict.fromkeys(_BINARY, "logistic") | {
    **dict.fromkeys(("abalone_scale", "cpusmall", "casp.csv"), "squared"),
    **dict.fromkeys(("randhie.csv", "bikeshare.csv"), "poisson"),
    **dict.fromkeys(("dna.scale", "letter.scale"), "multinomial"),
}
_WITH_L1 = ("ijcnn1", "a9a", "w8a", "sms_spam_tfidf", "sector.scale")
NAMES = (*_LOSSES, *(f"{event}:{name}" for event in ("l1", "path") for name in _WITH_L1))


class Task(NamedTuple):
    """The mean loss plus a penalty, with X in each usable format.

    With no `strengths` the penalty is ‖w‖² / 2n, and X has a last column of ones. Otherwise there
    is a fit for each strength of an L1 penalty, and no such column.
    """

    loss: str
    formats: dict[str, Any]
    y: np.ndarray
    strengths: np.ndarray | None

    @property
    def X(self) -> Any:
        return next(iter(self.formats.values()))

    def error(self, w: Any) -> float:
        """The largest norm of a gradient, or of a smallest subgradient."""
        if self.strengths is None:
            return float(np.linalg.norm(self._loss_grad(w) + w / len(self.y)))
        norms = []
        for strength, fit in zip(self.strengths, np.atleast_2d(w), strict=True):
            grad = self._loss_grad(fit)
            held = np.maximum(np.abs(grad) - strength, 0)
            norms.append(np.linalg.norm(np.where(fit == 0, held, grad + strength * np.sign(fit))))
        return float(np.max(norms))

    def _loss_grad(self, w: Any) -> np.ndarray:
        y, t = self.y, self.X @ np.asarray(w, float)
        with np.errstate(all="ignore"):
            slopes = {
                "logistic": lambda: -y * expit(-y * t),
                "squared": lambda: t - y,
                "poisson": lambda: np.exp(t) - y,
                "multinomial": lambda: softmax(t, axis=1) - (y[:, None] == np.arange(t.shape[1])),
            }[self.loss]()
        return self.X.T @ slopes / len(y)


def load(name: str) -> Task:
    event, _, name = name.rpartition(":")
    loss = _LOSSES[name]
    X, y = _generated() if name == "generated" else datasets.load(name)
    if loss == "logistic":
        y = datasets.binary(y)
    elif loss == "multinomial":
        y = np.unique(y, return_inverse=True)[1]
    ones, formats = np.ones((len(y), 0 if event else 1)), {}
    if scipy.sparse.issparse(X):
        X = scipy.sparse.hstack([X, ones], format="csr")
        indices = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        formats["sparse"] = scipy.sparse.csr_matrix((X.data, *indices), shape=X.shape)
        if X.shape[1] <= 1000:
            formats["dense"] = X.toarray()
    else:
        formats["dense"] = np.hstack([X, ones])
    strengths = None
    if event:
        zeroing = np.abs(X.T @ y).max() / (2 * len(y))
        strengths = zeroing * np.geomspace(1, 0.01, 100)[-1 if event == "l1" else 0 :]
    return Task(loss, formats, np.array(y), strengths)


def _generated() -> tuple[Any, np.ndarray]:
    """A large dense X, which no real set here has: rows of norm 1, with 50 shared factors."""
    rng, (n, d, factors) = np.random.default_rng(0), (40_000, 2_000, 50)
    loadings = rng.normal(size=(factors, d)) / np.arange(1, factors + 1)[:, None] ** 0.5
    X = rng.normal(size=(n, d))
    X += rng.normal(size=(n, factors)) @ (loadings / 2)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    scores = X @ rng.normal(size=d)
    return X, np.sign(4 * (scores - scores.mean()) / scores.std() + rng.logistic(size=n))
