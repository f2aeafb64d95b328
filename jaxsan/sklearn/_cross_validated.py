"""The estimators that choose their penalty by cross-validation."""

import copy
import inspect
import numbers
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import numpy.typing as npt
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from jaxsan._analysis.path import checked_grid
from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._problems.linear.losses import Loss
from jaxsan.sklearn._base import LinearModel, sample_weights
from jaxsan.sklearn._classifier import Classifier
from jaxsan.sklearn._fitting import Options, Task, default_alphas, fit_path
from jaxsan.sklearn._regressor import Regressor


class _CrossValidated(LinearModel):
    alphas: Any
    cv: Any
    scoring: Any
    n_jobs: int | None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: npt.ArrayLike | None = None
    ) -> Self:
        """Scores a path on each fold, and fits all the rows with the best penalty.

        Args:
            X: (n, features).
            y: (n,).
            sample_weight: Weights of at least 0, for the fits and for the scores.
            groups: Passed to the `split` of `cv`, as `GroupKFold` needs.
        """
        X, y = self._validated(X, y)
        weights = sample_weights(sample_weight, len(y))
        task, candidates = self._task(X, y, weights), list(map(self._options, self._l1_ratios()))
        grids = np.array([self._grid(task, options) for options in candidates])
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups))
        if not folds:
            raise ValueError("cv gives no folds; if it is a generator, it may have been used up.")
        is_weighted = sample_weight is not None and self._scorer_takes_weights()
        # Threads share one compilation, and the solver releases the interpreter's lock.
        results = Parallel(self.n_jobs, prefer="threads")(
            delayed(self._score_path)(X, y, weights, is_weighted, fold, grid, options)
            for grid, options in zip(grids, candidates, strict=True)
            for fold in folds
        )
        if failures := [message for _, messages in results for message in messages]:
            count = f"{len(failures)} of its {grids.size * len(folds)} fits on the folds"
            self._warn(f"did not converge in {count}. {failures[0]}", stacklevel=3)
        scores = np.reshape([scores for scores, _ in results], (len(grids), len(folds), -1))
        ratio, place = _best(scores.mean(axis=1))
        alpha, options = float(grids[ratio, place]), candidates[ratio]
        self._fit(task, alpha, options)
        self.alpha_, self.l1_ratio_ = alpha, options.l1_ratio
        chosen = slice(None) if np.ndim(self.l1_ratio) else 0
        self.alphas_, self.scores_ = grids[chosen], scores.transpose(0, 2, 1)[chosen]
        return self

    def _l1_ratios(self) -> np.ndarray:
        ratios = np.atleast_1d(checks.real_array("l1_ratio", self.l1_ratio))
        if not ratios.size:
            raise ValueError("l1_ratio is empty; pass a number from 0 to 1, or a list of them.")
        return ratios

    def _scorer_takes_weights(self) -> bool:
        parameters = inspect.signature(check_scoring(self, self.scoring)).parameters.values()
        if any(x.name == "sample_weight" or x.kind == x.VAR_KEYWORD for x in parameters):
            return True
        warnings.warn("scoring takes no sample_weight, so the scores ignore it.", stacklevel=3)
        return False

    def _grid(self, task: Task, options: Options) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return checked_grid("alphas", self.alphas, float, "or their number")
        grid = default_alphas(task, checks.count("alphas", self.alphas, 1), options)
        # One large column sets the top of the grid, which may then end before the others enter.
        usual = 1 / task.weights.sum() if is_classifier(self) else np.inf
        return np.geomspace(grid[0], min(grid[-1], usual), len(grid))

    def _score_path(
        self,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        is_weighted: bool,
        fold: tuple[Any, Any],
        alphas: np.ndarray,
        options: Options,
    ) -> tuple[list[float], list[str]]:
        """The score of each alpha on one fold, and the messages of the fits that fell short."""
        train, test = (np.arange(len(y))[rows] for rows in fold)
        # Held-out rows get no weight, so every fold has the shape and the classes of the whole.
        own = weights * np.bincount(train, minlength=len(y))
        if not own.any():
            raise ValueError("cv gives a fold whose training rows all have a weight of zero.")
        task, model = self._task(X, y, own), copy.copy(self)
        model.__dict__.pop("feature_names_in_", None)
        scorer, held_out = check_scoring(model, self.scoring), (X[test], y[test])
        weighting = {"sample_weight": weights[test]} if is_weighted else {}
        scores, fits = [], fit_path(task, alphas, options)
        for fit in fits:
            model._adopt(task, fit)
            scores.append(scorer(model, *held_out, **weighting))
        return scores, [fit.message for fit in fits if fit.status != Status.CONVERGED]


def _best(means: np.ndarray) -> tuple[int, int]:
    """Of scores that are equal but for rounding, the one with the strongest penalty."""
    if np.isnan(means).all():
        raise ValueError("Every mean score is NaN; check that scoring is defined on each fold.")
    is_best = np.isclose(means, np.nanmax(means), rtol=1e-12, atol=0)
    place, ratio = np.argwhere(is_best.T)[0]
    return ratio, place


class SANClassifierCV(_CrossValidated, Classifier):
    """`SANClassifier` with the `alpha` and `l1_ratio` that score best in cross-validation.

    Args:
        alphas: The strengths to try, or the length of `jaxsan.path`'s default grid, which
            is stretched to reach `SANClassifier`'s default strength.
        l1_ratio: A number from 0 to 1, or a list of them to try.
        cv: As in scikit-learn: a number of stratified folds, a splitter, or pairs of row indices.
            None means five folds.
        scoring: A scorer or its name. None means accuracy.
        n_jobs: How many paths run at once, in threads.
        fit_intercept: As for `SANClassifier`.
        class_weight: As for `SANClassifier`. It weights the fits, and not the scores.
        tol: As for `SANClassifier`. On the folds, None means the default of `jaxsan.solve`.
        max_iter: The budget of epochs of each fit.
        random_state: Seeds the order of the rows, and not the folds.

    Attributes:
        alpha_: The chosen strength.
        l1_ratio_: The chosen share of L1.
        alphas_: The grid, strongest first: (alphas,), or (ratios, alphas) for a list of ratios.
        scores_: Like `alphas_`, with a last axis of folds.

    Its other attributes and its methods are those of `SANClassifier`, fitted to all the rows.

    Examples:
        >>> import numpy as np
        >>> from jaxsan.sklearn import SANClassifierCV
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> model = SANClassifierCV(10, l1_ratio=1.0).fit(X, X[:, 0] > 0)
        >>> print(model.scores_.shape, model.coef_[0] != 0)
        (10, 5) [ True False False]
    """

    def __init__(
        self,
        alphas: npt.ArrayLike = 20,
        *,
        l1_ratio: npt.ArrayLike = 0.0,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state


class SANRegressorCV(_CrossValidated, Regressor):
    """`SANRegressor` with the `alpha` and `l1_ratio` that score best in cross-validation.

    It takes the `loss` of `SANRegressor`. Its other parameters and attributes are those of
    `SANClassifierCV`, except that the folds are not stratified, the grid is not stretched, and the
    default score is R².
    """

    def __init__(
        self,
        alphas: npt.ArrayLike = 20,
        *,
        l1_ratio: npt.ArrayLike = 0.0,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        loss: str | Loss = "squared",
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
