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
_BOUNDED = (*_WITH_L1, "cpusmall", "casp.csv", "randhie.csv", "bikeshare.csv")
_GROUPED = (*_WITH_L1[:-1], "casp.csv", "wide")  # On sector.scale, no peer finishes.
_EVENTS = {"l1": _WITH_L1, "path": _WITH_L1, "bounds": _BOUNDED, "groups": _GROUPED}
NAMES = (*_LOSSES, *(f"{event}:{name}" for event, names in _EVENTS.items() for name in names))

_GROUP_SIZE = 5


class Task(NamedTuple):
    """The mean loss plus a penalty, with X in each usable format.

    With no `strengths` the penalty is ‖w‖² / 2n, and X has a last column of ones. Otherwise there
    is a fit for each strength of an L1 penalty, and no such column.

    Attributes:
        is_bounded: Whether no coefficient may be negative, but that of the ones.
        groups: Where each group of neighbouring columns begins, if the penalty is a group lasso.
    """

    loss: str
    formats: dict[str, Any]
    y: np.ndarray
    strengths: np.ndarray | None
    is_bounded: bool = False
    groups: np.ndarray | None = None

    @property
    def low(self) -> np.ndarray:
        return np.r_[np.zeros(self.X.shape[1] - 1), -np.inf]

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.groups, append=self.X.shape[1])

    def norms(self, x: np.ndarray) -> np.ndarray:
        """For each coefficient, its group's norm of x over the root of the group's size."""
        return np.sqrt(np.add.reduceat(x * x, self.groups) / self.sizes).repeat(self.sizes)

    @property
    def X(self) -> Any:
        return next(iter(self.formats.values()))

    def error(self, w: Any) -> float:
        """The largest norm of a gradient, or of a smallest subgradient."""
        if self.strengths is None:
            grad = self.loss_grad(w) + w / len(self.y)
            if self.is_bounded:
                grad = np.where(w < self.low, np.inf, grad * ((w > self.low) | (grad < 0)))
            return float(np.linalg.norm(grad))
        if self.groups is not None:
            grad, (strength,) = self.loss_grad(w := np.ravel(w)), self.strengths
            held = grad * (1 - strength / np.maximum(self.norms(grad), strength))
            sizes = np.where(self.norms(w) > 0, self.norms(w), np.inf)
            return float(
                np.linalg.norm(np.where(sizes < np.inf, grad + strength * w / sizes, held))
            )
        norms = []
        for strength, fit in zip(self.strengths, np.atleast_2d(w), strict=True):
            grad = self.loss_grad(fit)
            held = np.maximum(np.abs(grad) - strength, 0)
            norms.append(np.linalg.norm(np.where(fit == 0, held, grad + strength * np.sign(fit))))
        return float(np.max(norms))

    def loss_grad(self, w: Any) -> np.ndarray:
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
    loss, made = _LOSSES.get(name, "squared"), {"generated": _generated, "wide": _wide}
    X, y = made[name]() if name in made else datasets.load(name)
    if loss == "logistic":
        y = datasets.binary(y)
    elif loss == "multinomial":
        y = np.unique(y, return_inverse=True)[1]
    ones, formats = np.ones((len(y), int(event in ("", "bounds")))), {}
    if scipy.sparse.issparse(X):
        X = scipy.sparse.hstack([X, ones], format="csr")
        indices = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        formats["sparse"] = scipy.sparse.csr_matrix((X.data, *indices), shape=X.shape)
        if X.shape[1] <= 1000:
            formats["dense"] = X.toarray()
    else:
        formats["dense"] = np.hstack([X, ones])
    task = Task(loss, formats, np.array(y), None, event == "bounds")
    if event in ("", "bounds"):
        return task
    pulls = np.abs(task.loss_grad(np.zeros(X.shape[1])))
    if event == "groups":
        task = task._replace(groups=np.arange(0, X.shape[1], _GROUP_SIZE))
        pulls = task.norms(pulls)
    return task._replace(
        strengths=pulls.max() * np.geomspace(1, 0.01, 100)[0 if event == "path" else -1 :]
    )


def _wide() -> tuple[Any, np.ndarray]:
    """Dense, with ten times as many columns as rows, of which forty groups have an effect."""
    rng, (n, d) = np.random.default_rng(0), (500, 5000)
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, d // _GROUP_SIZE)).repeat(_GROUP_SIZE, axis=1)
    return X, X[:, : 40 * _GROUP_SIZE] @ rng.normal(size=40 * _GROUP_SIZE) + rng.normal(size=n)


def _generated() -> tuple[Any, np.ndarray]:
    """A large dense X, which no real set here has: rows of norm 1, with 50 shared factors."""
    rng, (n, d, factors) = np.random.default_rng(0), (40_000, 2_000, 50)
    loadings = rng.normal(size=(factors, d)) / np.arange(1, factors + 1)[:, None] ** 0.5
    X = rng.normal(size=(n, d))
    X += rng.normal(size=(n, factors)) @ (loadings / 2)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    scores = X @ rng.normal(size=d)
    return X, np.sign(4 * (scores - scores.mean()) / scores.std() + rng.logistic(size=n))
