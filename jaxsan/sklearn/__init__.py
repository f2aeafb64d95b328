"""scikit-learn estimators over `jaxsan.glm` and the default solver. Needs the `sklearn` extra."""

# The classes are defined here because a pickle names their module.

from jaxsan import _extras

_extras.require("sklearn", extra="sklearn")

# ruff: noqa: E402
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxsan import _checks
from jaxsan._problems.losses import LOSSES, for_classes
from jaxsan._status import Status
from jaxsan.sklearn._fitting import Fit, fit_glm

__all__ = ["SANClassifier", "SANRegressor"]

_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _LinearModel(BaseEstimator):
    """What the two estimators share."""

    alpha: float | None
    fit_intercept: bool
    tol: float | None
    max_iter: int
    warm_start: bool
    random_state: Any
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _can_start_warm(self, X: Any) -> bool:
        wanted = _flag("warm_start", self.warm_start)
        return wanted and hasattr(self, "coef_") and self.coef_.shape[-1] == X.shape[1]

    def _checked_options(self, weights: np.ndarray) -> dict[str, Any]:
        alpha = 1 / weights.sum() if self.alpha is None else _non_negative("alpha", self.alpha)
        return {
            "alpha": alpha,
            "intercept": _flag("fit_intercept", self.fit_intercept),
            "seed": int(check_random_state(self.random_state).randint(2**31 - 1)),
            "tol": None if self.tol is None else _non_negative("tol", self.tol),
            "max_epochs": min(_checks.count("max_iter", self.max_iter, 0), 2**31 - 2),
        }

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray, start: Any, **loss: Any) -> Fit:
        fit = fit_glm(X, y, weights, start=start, **self._checked_options(weights), **loss)
        if fit.status == Status.INVALID_INPUT:
            raise ValueError(f"The loss or its gradient overflows {X.dtype}; scale X and y down.")
        if fit.status != Status.CONVERGED:
            warnings.warn(
                f"{type(self).__name__} stopped after {fit.epochs} epochs with a gradient norm of "
                f"{fit.grad_norm:.3g} (tol {fit.tol:.3g}). {fit.message} In this "
                "estimator, the budget is max_iter and the penalty's strength is alpha.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return fit

    def _margins(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


class SANClassifier(ClassifierMixin, _LinearModel):
    """Logistic regression, multinomial for three classes or more, fitted by `adaptive_san`.

    It minimises Σ s_i loss_i / Σ s_i + ½ alpha ‖coef‖², where s_i is a row's sample weight times
    the weight of its class.

    Args:
        alpha: The strength of the penalty, at least 0. `LogisticRegression(C)` has
            alpha = 1 / (C Σ s_i). None means 1 / Σ s_i, which is C = 1.
        fit_intercept: Whether to fit an intercept. It is never penalised.
        class_weight: A dict from label to weight, or `"balanced"` to give every class the same
            total weight. None means ones.
        tol: The gradient norm to reach. None means 1e-10 in float64 and 1e-5 in float32, or the
            rounding error if that is larger, and also `solve`'s test of the answer itself.
        max_iter: The budget of epochs.
        warm_start: Whether to start from the previous fit's coefficients.
        random_state: Seeds the order of the rows: an integer, a `RandomState`, or None.

    Attributes:
        classes_: The sorted labels.
        coef_: (1, features) for two classes, and otherwise (classes, features).
        intercept_: (1,) or (classes,).
        n_iter_: The epochs of the last fit, (1,).
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if X had names that are all strings.

    Example:
        >>> from jaxsan.sklearn import SANClassifier
        >>> model = SANClassifier().fit([[0.0], [1.0], [3.0], [4.0]], ["low", "low", "up", "up"])
        >>> print(model.predict([[0.5], [5.0]]), model.predict_proba([[2.0]]).round(3))
        ['low' 'up'] [[0.5 0.5]]
    """

    classes_: np.ndarray

    def __init__(
        self,
        alpha: float | None = None,
        *,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        tol: float | None = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to X, (n, features), and labels y, (n,), with weights of at least 0."""
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = _sample_weights(sample_weight, len(y))
        weights = weights * self._class_weights(classes, y, np.bincount(codes, weights))[codes]
        has_weight = np.bincount(codes, weights) > 0
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes.item()!r}; at least two are needed.")
        if not has_weight.any():
            raise ValueError("y has no class with a weight above zero; check class_weight.")

        # A class of no weight has an intercept of −∞, which no solver reaches: it is left out.
        kept = has_weight if self.fit_intercept else np.ones_like(has_weight)
        is_warm = self._can_start_warm(X) and self._is_start_for(classes, kept)
        if kept.sum() == 1:
            self._checked_options(weights)
            logits = np.where(kept, 0, _absent_intercept(X.dtype))
            self.intercept_ = np.diff(logits) if len(classes) == 2 else logits
            self.coef_, epochs = np.zeros((len(self.intercept_), X.shape[1]), X.dtype), 0
        elif len(classes) == 2:
            start = (self.coef_[0], self.intercept_) if is_warm else None
            fit = self._solve(X, codes, weights, start, loss=for_classes(2))
            self.coef_, self.intercept_ = fit.coef[None], fit.intercept[None]
            epochs = fit.epochs
        else:
            codes, k = np.maximum(np.cumsum(kept) - 1, 0)[codes], int(kept.sum())
            start = (self.coef_[kept].T, self.intercept_[kept]) if is_warm else None
            fit = self._solve(X, codes, weights, start, loss=for_classes(3), num_classes=k)
            self.coef_ = np.zeros((len(classes), X.shape[1]), X.dtype)
            self.intercept_ = np.full(len(classes), _absent_intercept(X.dtype), X.dtype)
            # A shift of all classes alike changes no probability. scikit-learn's is zero.
            self.coef_[kept] = fit.coef.T - fit.coef.mean(axis=1)
            self.intercept_[kept] = fit.intercept - fit.intercept.mean()
            epochs = fit.epochs
        self.classes_, self.n_iter_ = classes, np.array([epochs], np.int32)
        return self

    def _is_start_for(self, classes: np.ndarray, kept: np.ndarray) -> bool:
        """Whether the last fit had these classes, and left out none of those now kept."""
        if not np.array_equal(classes, self.classes_):
            return False
        intercepts = -abs(self.intercept_) if len(classes) == 2 else self.intercept_[kept]
        return _absent_intercept(intercepts.dtype) not in intercepts

    def _class_weights(self, classes: np.ndarray, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        given = self.class_weight
        if given is None:
            return np.ones(len(classes))
        if isinstance(given, Mapping):
            for label, weight in given.items():
                _non_negative(f"class_weight[{label!r}]", weight)
            return compute_class_weight(dict(given), classes=classes, y=y)
        if isinstance(given, str) and given == "balanced":
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        raise ValueError(f'class_weight is {given!r}; pass a dict of labels, "balanced" or None.')

    def decision_function(self, X: Any) -> np.ndarray:
        """The margins, (n, classes). For two classes, the log odds of `classes_[1]`, (n,)."""
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def _logits(self, X: Any) -> np.ndarray:
        margins = self._margins(X)
        return np.pad(margins, ((0, 0), (1, 0))) if margins.shape[1] == 1 else margins

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each row, (n,)."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, (n, classes)."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to zero."""
        return scipy.special.log_softmax(self._logits(X), axis=1)


class SANRegressor(RegressorMixin, _LinearModel):
    """Ridge, robust or Poisson regression, fitted by `adaptive_san`.

    It minimises Σ s_i loss_i / Σ s_i + ½ alpha ‖coef‖², where s_i is a row's sample weight.

    Args:
        alpha: The strength of the penalty, at least 0. It is `PoissonRegressor`'s alpha, and
            `Ridge`'s divided by Σ s_i. None means 1 / Σ s_i.
        loss: Of the margin t: `"squared"` is ½ (t − y)², `"pseudo_huber"` is √(1 + (t − y)²) − 1,
            and `"poisson"` is exp(t) − y t, for y ≥ 0.
        fit_intercept: Whether to fit an intercept. It is never penalised.
        tol: The gradient norm to reach. None means 1e-10 in float64 and 1e-5 in float32, or the
            rounding error if that is larger, and also `solve`'s test of the answer itself.
        max_iter: The budget of epochs.
        warm_start: Whether to start from the previous fit's coefficients.
        random_state: Seeds the order of the rows: an integer, a `RandomState`, or None.

    Attributes:
        coef_: (features,).
        intercept_: A scalar.
        n_iter_: The epochs of the last fit.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if X had names that are all strings.

    Example:
        >>> from jaxsan.sklearn import SANRegressor
        >>> model = SANRegressor(alpha=0, loss="poisson").fit([[0.0], [1.0], [2.0]], [1, 2, 4])
        >>> print(model.predict([[3.0]]).round(3))
        [8.]
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        loss: str = "squared",
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        loss = LOSSES.get(str(self.loss))
        tags.target_tags.positive_only = loss is not None and not loss.accepts(-1.0)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to X, (n, features), and targets y, (n,), with weights of at least 0."""
        regressions = [name for name, loss in LOSSES.items() if not loss.max_classes]
        loss = _checks.option("loss", self.loss, regressions)
        X, y = validate_data(self, X, y, y_numeric=True, **_INPUT)
        start = (self.coef_, self.intercept_) if self._can_start_warm(X) else None
        fit = self._solve(X, y, _sample_weights(sample_weight, len(y)), start, loss=loss)
        self.coef_, self.intercept_, self.n_iter_ = fit.coef, fit.intercept[()], fit.epochs
        self._fitted_loss = loss
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected target of each row, (n,): for counts, the exponential of its margin."""
        margins = self._margins(X)
        return LOSSES[self._fitted_loss].mean(margins)


def _absent_intercept(dtype: Any) -> np.floating:
    """Stands for −∞, and keeps margins and log probabilities finite."""
    return np.log(np.finfo(dtype).tiny)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def _non_negative(name: str, value: Any) -> float:
    array = _checks.non_negative(name, _checks.real_array(name, value))
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; pass one number.")
    return float(array)


def _sample_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = _checks.real_array("sample_weight", 1 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weights.shape}; the rows of X need {(n,)}.")
    weights = _checks.non_negative("sample_weight", weights.astype(float))
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive.")
    return np.broadcast_to(weights, n)
