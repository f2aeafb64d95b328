"""The estimators that choose their penalty by cross-validation."""

import copy
import numbers
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import numpy.typing as npt
import sklearn
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from jaxsan._analysis.path import checked_grid
from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._core.types import HostMatrix, MatrixLike
from jaxsan._jax.trees import PyTree
from jaxsan._problems.linear.losses import Loss
from jaxsan.sklearn import _grid
from jaxsan.sklearn._base import LinearModel, flag, sample_weights
from jaxsan.sklearn._classifier import Classifier
from jaxsan.sklearn._fitting import Options, Task, Whole, fit_path, total_losses
from jaxsan.sklearn._regressor import Regressor
from jaxsan.sklearn._scoring import Scorer, mean_over_folds

# A default grid whose scores still rise at its end is stretched by this factor, at most so often.
_STRETCH, _MOST_STRETCHES = 1e-3, 3
# Such a grid can end so low that a gradient g leaves the coefficients off by g / alpha.
_COEFFICIENT_ERROR = 1e-8


class _Folds(NamedTuple):
    """The checked arguments of `fit`, the task of all the rows, and how to split and score them."""

    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None
    whole: Task
    splits: list[tuple[np.ndarray, np.ndarray]]
    scorer: Scorer


class _Trial(NamedTuple):
    """One grid on all the folds.

    Attributes:
        merits: For each strength, what the choice goes by. Higher is better.
        errors: Their standard errors over the folds.
        failures: The messages of the fits that fell short.
        is_open: Whether nothing is known of the strengths beyond its ends.
    """

    grid: np.ndarray
    scores: np.ndarray
    merits: np.ndarray
    errors: np.ndarray
    failures: list[str]
    is_open: bool = True


class _CrossValidated(LinearModel):
    alphas: Any
    cv: Any
    scoring: Any
    n_jobs: int | None
    penalty_factor: npt.ArrayLike | None
    one_standard_error: bool

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True, "offset": True}

    def fit(
        self,
        X: MatrixLike,
        y: npt.ArrayLike,
        sample_weight: npt.ArrayLike | None = None,
        groups: npt.ArrayLike | None = None,
        offset: npt.ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Scores a path on each fold, and fits all the rows with the best penalty.

        Args:
            X: (n, features).
            y: (n,).
            sample_weight: Weights of at least 0, for the fits and for the scores.
            groups: Passed to the `split` of `cv`, as `GroupKFold` needs.
            offset: Added to the margins, in the fits and in the scores.
            **params: With scikit-learn's metadata routing on, what `cv` and `scoring` request.
        """
        X, y = self._begin_fit(X, y, sample_weight, offset)
        weights = sample_weights(sample_weight, len(y))
        to_split, to_score = self._routed(
            None if sample_weight is None else weights, groups, params
        )
        splits = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, **to_split))
        if not splits:
            raise ValueError("cv gives no folds; if it is a generator, it may have been used up.")
        task = self._task(X, y, weights, offset)
        offset = None if offset is None else np.asarray(offset)
        scorer, factors = Scorer(self, self.scoring, X, y, offset, to_score), self._factors(X)
        folds = _Folds(y, weights, offset, task, splits, scorer)
        is_cautious = flag("one_standard_error", self.one_standard_error)
        candidates = [
            self._options(x, task, factors)._replace(factors=factors) for x in self._l1_ratios()
        ]
        trials = [self._search(folds, options) for options in candidates]

        if scorer.ignores_weights:
            warnings.warn("scoring takes no sample_weight, so the scores ignore it.", stacklevel=2)
        if failures := [message for trial in trials for message in trial.failures]:
            count = f"{len(failures)} of its {sum(x.scores.size for x in trials)} fits on the folds"
            self._warn(f"did not converge in {count}. {failures[0]}", stacklevel=3)
        ratio, place = _grid.best(np.array([trial.merits for trial in trials]))
        if is_cautious:
            place = _grid.within_one_error(trials[ratio].merits, trials[ratio].errors, place)
        alpha, options = float(trials[ratio].grid[place]), candidates[ratio]
        tol = min(options.default_tol, _COEFFICIENT_ERROR * alpha or np.inf)
        self._fit(task, alpha, options._replace(default_tol=tol))
        self._warn_if_at_an_end(trials[ratio], alpha)
        self.alpha_, self.l1_ratio_ = alpha, options.l1_ratio
        chosen = slice(None) if np.ndim(self.l1_ratio) else 0
        self.alphas_ = np.array([trial.grid for trial in trials])[chosen]
        self.scores_ = np.array([trial.scores for trial in trials])[chosen]
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Where the keywords of `fit` go, if scikit-learn's metadata routing is on."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        for name, child, method in [("cv", self.cv, "split"), ("scoring", self.scoring, "score")]:
            if hasattr(child, "get_metadata_routing"):
                router.add(
                    **{name: child}, method_mapping=MethodMapping().add(caller="fit", callee=method)
                )
        return router

    def _routed(
        self, weights: np.ndarray | None, groups: npt.ArrayLike | None, params: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords of the splitter and of the scorer. Only an object can make requests."""
        to_split = {"groups": groups}
        to_score = {} if weights is None else {"sample_weight": weights}
        if not sklearn.get_config()["enable_metadata_routing"]:
            if params:
                raise TypeError(
                    f"fit got {', '.join(params)}, which it passes on only after "
                    "sklearn.set_config(enable_metadata_routing=True)."
                )
            return to_split, to_score
        if given := {k: x for k, x in (to_split | to_score | params).items() if x is not None}:
            routed = process_routing(self, "fit", **given)
            to_split |= routed["cv"].split if "cv" in routed else {}
            to_score = routed["scoring"].score if "scoring" in routed else to_score
        return to_split, to_score

    def _factors(self, X: HostMatrix) -> Any:
        if self.penalty_factor is None:
            return self._per_feature("penalty_factor", 1.0, X, 0.0)
        if not np.any(factors := self._per_feature("penalty_factor", self.penalty_factor, X, 1.0)):
            raise ValueError("penalty_factor is all zero, which leaves no penalty to choose.")
        return factors

    def _l1_ratios(self) -> np.ndarray:
        ratios = np.atleast_1d(checks.real_array("l1_ratio", self.l1_ratio))
        if not ratios.size:
            raise ValueError("l1_ratio is empty; pass a number from 0 to 1, or a list of them.")
        return ratios

    def _search(self, folds: _Folds, options: Options) -> _Trial:
        if not isinstance(self.alphas, numbers.Integral):
            grid = checked_grid("alphas", self.alphas, float, "or their number")
            return self._try(folds, grid, options)
        num = checks.count("alphas", self.alphas, 1)
        trial = self._try(folds, _grid.default_grid(folds.whole, num, options), options)
        for _ in range(_MOST_STRETCHES):
            if trial.failures or not self._rises_at(-1, trial):
                break
            wider = self._try(
                folds, np.geomspace(trial.grid[0], _STRETCH * trial.grid[-1], num), options
            )
            # Its steps are longer, so it may straddle the best strength.
            if not np.nanmax(wider.merits) >= trial.merits[-1]:
                return trial._replace(is_open=False)
            trial = wider
        return trial

    def _rises_at(self, end: int, trial: _Trial) -> bool:
        perfect = 0 if self.scoring is None else np.inf  # A deviance is never below zero.
        return _grid.rises_at(end, trial.grid, trial.merits, perfect)

    def _warn_if_at_an_end(self, trial: _Trial, alpha: float) -> None:
        """Beyond the top of a default grid there is only the empty model."""
        ends = {-1: "weakest"} | (
            {} if isinstance(self.alphas, numbers.Integral) else {0: "strongest"}
        )
        for end, name in ends.items():
            if trial.is_open and alpha == trial.grid[end] and self._rises_at(end, trial):
                warnings.warn(
                    f"{type(self).__name__} chose alpha={trial.grid[end]:.3g}, the {name} of its "
                    "grid, where the score was still rising. Pass alphas that reach further.",
                    stacklevel=3,
                )

    def _try(self, folds: _Folds, grid: np.ndarray, options: Options) -> _Trial:
        whole = Whole.of(folds.whole, grid, len(folds.splits), options)
        # The solver releases the interpreter's lock, so threads can share the work.
        results = Parallel(self.n_jobs, prefer="threads")(
            delayed(self._on_fold)(folds, whole, split, grid, options) for split in folds.splits
        )
        scores, losses, sizes, failures = zip(*results, strict=True)
        table, weights = np.array(scores, float).T, np.array(sizes)
        if self.scoring is None:
            merits = -np.sum(losses, axis=0) / (weights.sum() or 1)
            errors = _grid.standard_errors(
                np.array(losses).T / np.where(weights > 0, weights, 1), weights
            )
        else:
            merits = mean_over_folds(table)
            errors = _grid.standard_errors(table, np.ones(len(sizes)))
        return _Trial(grid, table, merits, errors, [x for each in failures for x in each])

    def _on_fold(
        self,
        folds: _Folds,
        whole: Whole,
        split: tuple[np.ndarray, np.ndarray],
        alphas: np.ndarray,
        options: Options,
    ) -> tuple[list[float], np.ndarray, float, list[str]]:
        """Each alpha's score and held-out loss, the weight of those rows, and any failures."""
        X, y = folds.whole.X, folds.y
        train, test = (np.arange(len(y))[rows] for rows in split)
        # Held-out rows get no weight, so every fold has the shape and the classes of the whole.
        own = folds.weights * np.bincount(train, minlength=len(y))
        if not own.any():
            raise ValueError("cv gives a fold whose training rows all have a weight of zero.")
        task = self._task(X, y, own, folds.offset)
        fits, models = fit_path(whole, task, alphas, options), [copy.copy(self) for _ in alphas]
        for model, fit in zip(models, fits, strict=True):
            model.__dict__.pop("feature_names_in_", None)
            model._schema, model.n_features_in_ = None, X.shape[1]  # It gets the expanded rows.
            model._adopt(task, fit)
        losses, weights = np.zeros(len(alphas)), folds.whole.weights[test]
        if self.scoring is None:
            # A class that the fit has never seen is equally unlikely at every strength.
            is_seen = (
                True if task.kept is None else task.kept[np.searchsorted(task.classes, y[test])]
            )
            weights = weights * is_seen
            losses = total_losses(task.of_rows(test, weights), fits, options)
        failures = [fit.message for fit in fits if fit.status != Status.CONVERGED]
        return folds.scorer.of_fold(models, test), losses, weights.sum(), failures


class SANClassifierCV(_CrossValidated, Classifier):
    """`SANClassifier` with the `alpha` and `l1_ratio` that score best in cross-validation.

    Args:
        alphas: The strengths to try, or their number. That many run from the top of
            `jaxsan.path`'s grid until no column is held back, and further while the score rises.
        l1_ratio: A number from 0 to 1, or a list of them to try.
        cv: As in scikit-learn: a number of stratified folds, a splitter, or pairs of row indices.
            None means five folds.
        scoring: A scorer or its name. With None the held-out deviance chooses, and `scores_`
            holds accuracies.
        n_jobs: How many paths run at once, in threads.
        fit_intercept: As for `SANClassifier`.
        class_weight: As for `SANClassifier`. It weights the fits and the deviance, not `scores_`.
        tol: As for `SANClassifier`, but at most 1e-8 · `alpha_` by default. On the folds,
            None means the default of `jaxsan.solve`.
        max_iter: The budget of epochs of each fit.
        random_state: Seeds the order of the rows, and not the folds.
        bounds: As for `SANClassifier`.
        penalty_factor: Multiplies the strength of each feature: a vector, or a dict of a
            DataFrame's columns, in which the others get 1. With 0, a feature is free.
        one_standard_error: Whether to choose the strongest penalty whose mean score is within one
            standard error of the best, for the best `l1_ratio`.

    Attributes:
        alpha_: The chosen strength.
        l1_ratio_: The chosen share of L1.
        alphas_: The grid, strongest first: (alphas,), or (ratios, alphas) for a list of ratios.
        scores_: Like `alphas_`, with a last axis of folds. A fold that has no score is NaN.

    Its other attributes and its methods are those of `SANClassifier`, fitted to all the rows.

    Examples:
        >>> import numpy as np
        >>> from jaxsan.sklearn import SANClassifierCV
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(500, 3))
        >>> model = SANClassifierCV(10, l1_ratio=1.0).fit(X, 2 * X[:, 0] > rng.logistic(size=500))
        >>> print(model.scores_.shape, abs(model.coef_[0]).round())
        (10, 5) [2. 0. 0.]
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
        bounds: tuple[PyTree, PyTree] | None = None,
        penalty_factor: npt.ArrayLike | None = None,
        one_standard_error: bool = False,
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
        self.bounds = bounds
        self.penalty_factor = penalty_factor
        self.one_standard_error = one_standard_error


class SANRegressorCV(_CrossValidated, Regressor):
    """`SANRegressor` with the `alpha` and `l1_ratio` that score best in cross-validation.

    It takes the `loss` of `SANRegressor`. Its other parameters and attributes are those of
    `SANClassifierCV`, except that the folds are not stratified, and by default `scores_` holds R².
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
        bounds: tuple[PyTree, PyTree] | None = None,
        penalty_factor: npt.ArrayLike | None = None,
        one_standard_error: bool = False,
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
        self.bounds = bounds
        self.penalty_factor = penalty_factor
        self.one_standard_error = one_standard_error
