"""Scores on held-out rows, with the metadata that scikit-learn would give them."""

import contextlib
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from jaxsan._core.types import HostMatrix


class Scorer:
    """`scoring` on the folds of X and y. `metadata` has an entry for each row, or is a constant.

    Attributes:
        ignores_weights: Whether it has turned out to take no `sample_weight`.
    """

    def __init__(
        self,
        model: Any,
        scoring: Any,
        X: HostMatrix,
        y: np.ndarray,
        offset: np.ndarray | None,
        metadata: dict[str, Any],
    ) -> None:
        self._score, self._is_default = check_scoring(model, scoring), scoring is None
        self._X, self._y, self._offset, self._metadata = X, y, offset, metadata
        self.ignores_weights = False

    def of_fold(self, models: list[Any], rows: np.ndarray) -> list[float]:
        """NaN where there is no score: on rows of no weight, and for R² on a single row."""
        given = {name: self._of_rows(x, rows) for name, x in self._metadata.items()}
        is_r2 = self._is_default and not hasattr(models[0], "classes_")
        if len(rows) < 1 + is_r2 or not np.any(given.get("sample_weight", 1)):
            return [np.nan] * len(models)
        X, y = self._X[rows], self._y[rows]
        offset = None if self._offset is None else self._offset[rows]
        if self._is_default:
            margins = _margins(models, X, offset)
            return models[0]._scores(margins, y, given.get("sample_weight")).tolist()
        return [self._of_model(model, X, y, offset, given) for model in models]

    def _of_rows(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(x)[rows] if np.shape(x)[:1] == self._y.shape else x

    def _of_model(
        self,
        model: Any,
        X: HostMatrix,
        y: np.ndarray,
        offset: np.ndarray | None,
        given: dict[str, Any],
    ) -> float:
        model._held_out_offset = offset  # A scorer has no way to pass it to `predict`.
        try:
            return self._score(model, X, y, **given)
        except TypeError:
            # No public method says whether the metric inside a scorer takes weights. If they were
            # not the cause, the call without them raises too.
            if "sample_weight" not in given:
                raise
            self.ignores_weights = True
            del given["sample_weight"]
            return self._of_model(model, X, y, offset, given)
        except ValueError:
            # A metric on probabilities counts the classes in y, and a fold may lack a rare one.
            absent = np.setdiff1d(getattr(model, "classes_", y), y)
            if absent.size:
                rows = np.r_[np.arange(len(y)), np.zeros(len(absent), int)]
                weights = np.r_[given.get("sample_weight", np.ones(len(y))), np.zeros(len(absent))]
                model._held_out_offset = None if offset is None else offset[rows]
                with contextlib.suppress(TypeError, ValueError):
                    padded = given | {"sample_weight": weights}
                    return self._score(model, X[rows], np.r_[y, absent], **padded)
            raise


def _margins(models: list[Any], X: HostMatrix, offset: np.ndarray | None) -> np.ndarray:
    """(rows, models, classes), from one product with X."""
    coefs = np.array([model.coef_ for model in models]).reshape(-1, X.shape[1])
    intercepts = np.array([model.intercept_ for model in models]).reshape(len(models), -1)
    margins = (X @ coefs.T).reshape(-1, *intercepts.shape) + intercepts
    return margins if offset is None else margins + offset.reshape(len(margins), 1, -1)


def mean_over_folds(scores: np.ndarray) -> np.ndarray:
    """Of (strengths, folds). A fold that has no score at any strength counts for nothing."""
    counts = ~np.isnan(scores).all(axis=0)
    return scores[:, counts].mean(axis=1) if counts.any() else scores[:, 0]
