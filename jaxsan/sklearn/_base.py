"""What all the estimators share: the checks of their options, and one fit."""

import abc
import warnings
from typing import Any, Self

import numpy as np
import numpy.typing as npt
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._data.tables import refuse_categories
from jaxsan._problems.penalties import checked_l1_ratio
from jaxsan.sklearn._fitting import Fit, Options, Task, fit_glm

INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class LinearModel(BaseEstimator, abc.ABC):
    """A subclass turns the data into a `Task`, and a `Fit` into its attributes."""

    fit_intercept: bool
    tol: float | None
    max_iter: int
    random_state: Any
    coef_: np.ndarray
    intercept_: Any

    l1_ratio: Any = 0.0  # For a pickle of format version 1, which has none.

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @abc.abstractmethod
    def _validated(self, X: Any, y: npt.ArrayLike) -> tuple[Any, np.ndarray]: ...

    @abc.abstractmethod
    def _task(self, X: Any, y: np.ndarray, weights: np.ndarray) -> Task: ...

    @abc.abstractmethod
    def _start(self, task: Task) -> tuple[np.ndarray, np.ndarray] | None:
        """The last fit's coefficients and intercept as `task` takes them, if they suit it."""

    @abc.abstractmethod
    def _adopt(self, task: Task, fit: Fit) -> None:
        """Sets the fitted attributes."""

    def _options(self, l1_ratio: npt.ArrayLike) -> Options:
        return Options(
            l1_ratio=checked_l1_ratio(l1_ratio),
            intercept=flag("fit_intercept", self.fit_intercept),
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            tol=None if self.tol is None else non_negative("tol", self.tol),
            max_epochs=min(checks.count("max_iter", self.max_iter, 0), 2**31 - 2),
        )

    def _fit(self, task: Task, alpha: float, options: Options, start: Any = None) -> None:
        fit = fit_glm(task, alpha, options, start)
        if fit.status == Status.INVALID_INPUT:
            raise ValueError(
                f"The loss or its gradient overflows {task.X.dtype}; scale X and y down."
            )
        if fit.status != Status.CONVERGED:
            self._warn(fit.message, stacklevel=4)
        self._adopt(task, fit)

    def _warn(self, message: str, stacklevel: int) -> None:
        warnings.warn(
            f"{type(self).__name__} {message} In this estimator, the budget is max_iter and the "
            "penalty's strength is alpha.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )

    def _margins(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        refuse_categories("X", X)
        return validate_data(self, X, reset=False, **INPUT) @ self.coef_.T + self.intercept_


class GivenPenalty(LinearModel):
    """An estimator that is told its penalty, and does not search for one."""

    alpha: float | None
    warm_start: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to X, (n, features), and y, (n,), with weights of at least 0."""
        X, y = self._validated(X, y)
        task = self._task(X, y, sample_weights(sample_weight, len(y)))
        options = self._options(self.l1_ratio)
        alpha = 1 / task.weights.sum() if self.alpha is None else non_negative("alpha", self.alpha)
        is_warm = flag("warm_start", self.warm_start) and hasattr(self, "coef_")
        start = self._start(task) if is_warm and self.coef_.shape[-1] == X.shape[1] else None
        self._fit(task, alpha, options, start)
        return self


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def non_negative(name: str, value: object) -> float:
    array = checks.non_negative(name, checks.real_array(name, value))
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; pass one number.")
    return float(array)


def sample_weights(sample_weight: npt.ArrayLike, n: int) -> np.ndarray:
    weights = checks.real_array("sample_weight", 1 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weights.shape}; the rows of X need {(n,)}.")
    weights = checks.non_negative("sample_weight", weights.astype(float))
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive.")
    return np.broadcast_to(weights, n)
