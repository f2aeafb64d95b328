"""`SANClassifier`, and how labels become a loss."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import numpy.typing as npt
import scipy.special
from jax.typing import DTypeLike
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxsan._core.types import HostMatrix, MatrixLike, Strengths
from jaxsan._jax.trees import PyTree
from jaxsan._problems import inputs
from jaxsan._problems.linear.losses import for_classes
from jaxsan.sklearn._base import GivenPenalty, LinearModel, non_negative
from jaxsan.sklearn._fitting import Fit, Task


class Classifier(ClassifierMixin, LinearModel):
    """What `SANClassifier` and `SANClassifierCV` share."""

    class_weight: Mapping[Any, float] | str | None
    classes_: np.ndarray
    score = LinearModel.score

    __metadata_request__decision_function: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__predict_proba: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__predict_log_proba: ClassVar[dict[str, bool]] = {"offset": True}

    def _validated(self, X: MatrixLike, y: npt.ArrayLike) -> tuple[HostMatrix, np.ndarray]:
        X, y = self._read(X, y)
        check_classification_targets(y)
        return X, y

    def _task(
        self, X: HostMatrix, y: np.ndarray, weights: np.ndarray, offset: npt.ArrayLike | None
    ) -> Task:
        classes, codes = np.unique(y, return_inverse=True)
        weights = weights * self._class_weights(classes, y, np.bincount(codes, weights))[codes]
        has_weight = np.bincount(codes, weights) > 0
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes.item()!r}; at least two are needed.")
        if not has_weight.any():
            raise ValueError("y has no class with a weight above zero; check class_weight.")

        # A class of no weight has an intercept of −∞, which no solver reaches: it is left out.
        kept = has_weight if self.fit_intercept else np.ones_like(has_weight)
        if offset is not None:
            offset = inputs.offsets(
                offset, y.shape if len(classes) == 2 else (len(y), len(classes))
            )
        if (count := int(kept.sum())) == 1:
            return Task(X, codes, weights, None, classes, kept)
        if len(classes) == 2:
            return Task(X, codes, weights, {"loss": for_classes(2)}, classes, kept, offset)
        codes = np.maximum(np.cumsum(kept) - 1, 0)[codes]
        loss = {"loss": for_classes(3), "num_classes": count}
        return Task(
            X, codes, weights, loss, classes, kept, None if offset is None else offset[:, kept]
        )

    def _start(self, task: Task) -> tuple[np.ndarray, np.ndarray] | None:
        if not np.array_equal(task.classes, self.classes_):
            return None
        if len(self.classes_) == 2:
            start, sizes = (self.coef_[0], self.intercept_), -abs(self.intercept_)
        else:
            sizes = self.intercept_[task.kept]
            start = self.coef_[task.kept].T, sizes
        return None if _absent_intercept(sizes.dtype) in sizes else start

    def _adopt(self, task: Task, fit: Fit) -> None:
        (_, width), dtype, count = task.X.shape, task.X.dtype, len(task.classes)
        logits = np.where(task.kept, 0, _absent_intercept(dtype))
        self.intercept_ = np.diff(logits) if count == 2 else logits
        self.coef_ = np.zeros((len(self.intercept_), width), dtype)
        if task.loss and count == 2:
            self.coef_, self.intercept_ = fit.coef[None], fit.intercept[None]
        elif task.loss:
            # A shift of all classes alike changes no probability. scikit-learn's is zero.
            shift = 0 if fit.is_nonsmooth else fit.coef.mean(axis=1)
            self.coef_[task.kept] = fit.coef.T - shift
            self.intercept_[task.kept] = fit.intercept - fit.intercept.mean()
        self.classes_, self.n_iter_ = task.classes, np.array([fit.epochs], np.int32)

    def _scores(self, margins: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        best = margins[..., 0] > 0 if margins.shape[2] == 1 else margins.argmax(axis=2)
        codes = np.searchsorted(self.classes_, y)
        return np.average(best == codes[:, None], axis=0, weights=weights)

    def _class_weights(self, classes: np.ndarray, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        given = self.class_weight
        if given is None:
            return np.ones(len(classes))
        if isinstance(given, Mapping):
            for label, weight in given.items():
                non_negative(f"class_weight[{label!r}]", weight)
            return compute_class_weight(dict(given), classes=classes, y=y)
        if isinstance(given, str) and given == "balanced":
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        raise ValueError(f'class_weight is {given!r}; pass a dict of labels, "balanced" or None.')

    def decision_function(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray:
        """The margins, (n, classes). For two classes, the log odds of `classes_[1]`, (n,)."""
        margins = self._margins(X, offset)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def _logits(self, X: MatrixLike, offset: npt.ArrayLike | None) -> np.ndarray:
        margins = self._margins(X, offset)
        return np.pad(margins, ((0, 0), (1, 0))) if margins.shape[1] == 1 else margins

    def predict(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray:
        """The most probable label of each row, (n,)."""
        best = self._logits(X, offset).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray:
        """The probability of each of `classes_`, (n, classes)."""
        return scipy.special.softmax(self._logits(X, offset), axis=1)

    def predict_log_proba(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to zero."""
        return scipy.special.log_softmax(self._logits(X, offset), axis=1)


def _absent_intercept(dtype: DTypeLike) -> np.floating:
    """Stands for −∞, and keeps margins and log probabilities finite."""
    return np.log(np.finfo(dtype).tiny)


class SANClassifier(GivenPenalty, Classifier):
    """Logistic regression, multinomial for three classes or more, fitted by `adaptive_san`.

    It minimises Σ s_i loss_i / Σ s_i + alpha (l1_ratio ‖coef‖₁ + ½ (1 − l1_ratio) ‖coef‖²),
    where s_i is a row's sample weight times the weight of its class.

    Args:
        alpha: The strength of the penalty, at least 0. `LogisticRegression(C)` has
            alpha = 1 / (C Σ s_i). None means 1 / Σ s_i, which is C = 1. It may have a value for
            each feature, as a vector or as a dict of a DataFrame's columns.
        l1_ratio: The share of the penalty that is L1, from 0 to 1.
        fit_intercept: Whether to fit an intercept. It is never penalised.
        class_weight: A dict from label to weight, or `"balanced"` to give every class the same
            total weight. None means ones.
        tol: The gradient norm to reach. None means 1e-11 in float64 and 1e-5 in float32, or the
            rounding error if that is larger, and also `solve`'s test of the answer itself.
        max_iter: The budget of epochs.
        warm_start: Whether to start from the previous fit's coefficients.
        random_state: Seeds the order of the rows: an integer, a `RandomState`, or None.
        bounds: (low, high) on the coefficients, as for `jaxsan.glm`.

    Attributes:
        classes_: The sorted labels.
        coef_: (1, features) for two classes, and otherwise (classes, features).
        intercept_: (1,) or (classes,).
        n_iter_: The epochs of the last fit, (1,).
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if X had names that are all strings.
        coef_names_: Those of the coefficients. A column of categories has one for each level.

    Examples:
        >>> from jaxsan.sklearn import SANClassifier
        >>> model = SANClassifier().fit([[0.0], [1.0], [3.0], [4.0]], ["low", "low", "up", "up"])
        >>> print(model.predict([[0.5], [5.0]]), model.predict_proba([[2.0]]).round(3))
        ['low' 'up'] [[0.5 0.5]]
    """

    def __init__(
        self,
        alpha: Strengths | None = None,
        *,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        tol: float | None = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.bounds = bounds
