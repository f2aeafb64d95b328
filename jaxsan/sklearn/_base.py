"""What all the estimators share: the checks of their options, and one fit."""

import abc
import warnings
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import numpy.typing as npt
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_random_state, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._core.types import HostMatrix, MatrixLike, Strengths
from jaxsan._data import frames, labels, tables
from jaxsan._jax.trees import PyTree
from jaxsan._problems import inputs
from jaxsan._problems.linear.features import Features
from jaxsan._problems.penalties import checked_l1_ratio, checked_strength, l2
from jaxsan._storage import old_pickles
from jaxsan.sklearn._fitting import Fit, Options, Task, fit_glm

if TYPE_CHECKING:
    from sklearn.utils import Tags

INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class LinearModel(BaseEstimator, abc.ABC):
    """A subclass turns the data into a `Task`, and a `Fit` into its attributes."""

    fit_intercept: bool
    tol: float | None
    max_iter: int
    random_state: Any
    coef_: np.ndarray
    intercept_: np.ndarray
    l1_ratio: Any
    bounds: tuple[PyTree, PyTree] | None
    _schema: tables.Schema | None
    _has_offset: bool

    _held_out_offset: np.ndarray | None = None  # Of the rows that a copy is being scored on.

    # With scikit-learn's metadata routing on, cross-validation then passes each fold's offset.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__predict: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"offset": True}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(old_pickles.estimator_fields(state))

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @abc.abstractmethod
    def _validated(self, X: MatrixLike, y: npt.ArrayLike) -> tuple[HostMatrix, np.ndarray]: ...

    @abc.abstractmethod
    def _task(
        self, X: HostMatrix, y: np.ndarray, weights: np.ndarray, offset: npt.ArrayLike | None
    ) -> Task: ...

    @abc.abstractmethod
    def _start(self, task: Task) -> tuple[np.ndarray, np.ndarray] | None:
        """The last fit's coefficients and intercept as `task` takes them, if they suit it."""

    @abc.abstractmethod
    def _adopt(self, task: Task, fit: Fit) -> None:
        """Sets the fitted attributes."""

    @abc.abstractmethod
    def _scores(self, margins: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """`score` of several fits like this one, from their margins: (rows, fits, classes)."""

    def _begin_fit(
        self,
        X: MatrixLike,
        y: npt.ArrayLike,
        sample_weight: npt.ArrayLike | None,
        offset: npt.ArrayLike | None,
    ) -> tuple[HostMatrix, np.ndarray]:
        labels.check_order({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
        X, y = self._validated(X, y)
        self._has_offset = offset is not None
        return X, y

    def _read(
        self, X: MatrixLike, y: npt.ArrayLike, **options: Any
    ) -> tuple[HostMatrix, np.ndarray]:
        """scikit-learn's checks. A DataFrame's factors become a column for each level first."""
        table, X = tables.read(X), frames.unwrapped(X)
        self._schema = (table if self.fit_intercept else table.with_constant()).schema
        if not frames.is_frame(X):
            return validate_data(self, X, y, **INPUT, **options)
        validate_data(self, X, y, skip_check_array=True)
        return check_X_y(table.matrix(), y, estimator=self, **INPUT, **options)

    @property
    def coef_names_(self) -> np.ndarray:
        """The name of each coefficient, such as "shop[north]", if X was a DataFrame with names."""
        if not (self._schema and self._schema.has_names):
            raise AttributeError("coef_names_ needs a fit to a DataFrame whose columns have names.")
        return np.array(self._schema.features, object)

    def score(
        self,
        X: MatrixLike,
        y: npt.ArrayLike,
        sample_weight: npt.ArrayLike | None = None,
        offset: npt.ArrayLike | None = None,
    ) -> float:
        """A classifier's accuracy, or a regressor's R². A fit with an offset needs one here."""
        labels.check_order({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
        metric = accuracy_score if is_classifier(self) else r2_score
        return metric(y, self.predict(X, offset), sample_weight=sample_weight)

    @abc.abstractmethod
    def predict(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray: ...

    def _per_feature(self, name: str, strengths: Strengths, X: HostMatrix, default: float) -> Any:
        checked = checked_strength(strengths, name)
        return Features(X.shape[1], self._schema, ()).each(name, checked, default)

    def _bounds(self, task: Task, strengths: Any) -> Any:
        """Bounds on the levels of a free factor need a reference level, which they hold at zero."""
        features = Features(task.X.shape[1], self._schema, ())
        if (box := features.bounds(self.bounds)) is None or not (
            self._schema and self._schema.has_factors
        ):
            return box
        low, high = (np.broadcast_to(x, features.count).astype(float) for x in box)
        is_absent = abs(task.X).T @ task.weights == 0  # Such a level cannot be the reference.
        ends = np.where(is_absent, np.nan, [low, high])
        references = list(features.references(l2(strengths), ends, self.fit_intercept))
        low[references] = high[references] = 0
        return low, high

    def _options(
        self, l1_ratio: npt.ArrayLike, task: Task, strengths: np.ndarray | float
    ) -> Options:
        return Options(
            l1_ratio=checked_l1_ratio(l1_ratio),
            intercept=flag("fit_intercept", self.fit_intercept),
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            tol=None if self.tol is None else non_negative("tol", self.tol),
            max_epochs=checks.count("max_iter", self.max_iter, 0),
            bounds=self._bounds(task, strengths),
        )

    def _fit(
        self, task: Task, alpha: np.ndarray | float, options: Options, start: Any = None
    ) -> None:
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

    def _features(self, X: MatrixLike) -> HostMatrix:
        schema = self._schema
        if schema and schema.has_factors:
            X = tables.as_in(schema, X)
            if (width := np.shape(X)[-1]) != self.coef_.shape[-1]:
                raise ValueError(
                    f"X has {width} features; pass a DataFrame with the columns "
                    f"{list(schema.names[:8])}."
                )
            return X
        # scikit-learn checks the names of a DataFrame if they are strings, and ignores any others.
        if not hasattr(self, "feature_names_in_"):
            return validate_data(self, tables.as_in(schema, X), reset=False, **INPUT)
        tables.as_in(None, X)  # It refuses a category, and names a missing value.
        return validate_data(self, frames.unwrapped(X), reset=False, **INPUT)

    def _margins(self, X: MatrixLike, offset: npt.ArrayLike | None) -> np.ndarray:
        check_is_fitted(self)
        labels.check_order({"X": X, "offset": offset})
        offset = self._held_out_offset if offset is None else offset
        if offset is None and self._has_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, so it needs that of these "
                "rows too. Pass it as offset, or offset=0 for none. In cross-validation, call "
                "sklearn.set_config(enable_metadata_routing=True), and leave scoring as None."
            )
        margins = self._features(X) @ self.coef_.T + self.intercept_
        if offset is None or (np.isscalar(offset) and offset == 0):
            return margins
        shape = margins.shape if margins[0].size > 1 else margins.shape[:1]
        return margins + inputs.offsets(offset, shape).reshape(margins.shape).astype(margins.dtype)


class GivenPenalty(LinearModel):
    """An estimator that is told its penalty, and does not search for one."""

    alpha: Strengths | None
    warm_start: bool

    def fit(
        self,
        X: MatrixLike,
        y: npt.ArrayLike,
        sample_weight: npt.ArrayLike | None = None,
        offset: npt.ArrayLike | None = None,
    ) -> Self:
        """Fits to X, (n, features), and y, (n,), with weights of at least 0.

        `offset` is added to the margins, as a log exposure is. It is (n,), or (n, classes) for
        three classes or more. To predict or to score, pass that of the new rows.
        """
        X, y = self._begin_fit(X, y, sample_weight, offset)
        task = self._task(X, y, sample_weights(sample_weight, len(y)), offset)
        alpha = 1 / task.weights.sum() if self.alpha is None else self.alpha
        alpha = self._per_feature("alpha", alpha, X, 0.0)
        options = self._options(self.l1_ratio, task, alpha)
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


def sample_weights(sample_weight: npt.ArrayLike | None, n: int) -> np.ndarray:
    weights = checks.real_array("sample_weight", 1 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weights.shape}; the rows of X need {(n,)}.")
    weights = checks.non_negative("sample_weight", weights.astype(float))
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive.")
    return np.broadcast_to(weights, n)
