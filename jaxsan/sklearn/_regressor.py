"""`SANRegressor`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from jaxsan._core import checks
from jaxsan._core.types import HostMatrix, MatrixLike, Strengths
from jaxsan._data.columns import refuse_categories
from jaxsan._jax.trees import PyTree
from jaxsan._problems import inputs
from jaxsan._problems.linear.losses import LOSSES, Loss
from jaxsan.sklearn._base import GivenPenalty, LinearModel
from jaxsan.sklearn._fitting import Fit, Task

if TYPE_CHECKING:
    from sklearn.utils import Tags


def _definition(loss: object) -> Any:
    return loss if isinstance(loss, Loss) else LOSSES.get(str(loss))


class Regressor(RegressorMixin, LinearModel):
    """What `SANRegressor` and `SANRegressorCV` share."""

    loss: str | Loss
    score = LinearModel.score

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        loss = _definition(self.loss)
        tags.target_tags.positive_only = loss is not None and not loss.accepts(-1.0)
        return tags

    def _validated(self, X: MatrixLike, y: npt.ArrayLike) -> tuple[HostMatrix, np.ndarray]:
        if not isinstance(self.loss, Loss):
            regressions = [name for name, loss in LOSSES.items() if not loss.max_classes]
            checks.option("loss", self.loss, regressions)
        refuse_categories("y", y)
        return self._read(X, y, y_numeric=True)

    def _task(
        self, X: HostMatrix, y: np.ndarray, weights: np.ndarray, offset: npt.ArrayLike | None
    ) -> Task:
        offset = None if offset is None else inputs.offsets(offset, y.shape)
        return Task(X, y, weights, {"loss": self.loss}, offset=offset)

    def _start(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        return self.coef_, self.intercept_

    def _adopt(self, task: Task, fit: Fit) -> None:
        self.coef_, self.intercept_, self.n_iter_ = fit.coef, fit.intercept[()], fit.epochs
        self._fitted_loss = self.loss

    def _scores(self, margins: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        means = _definition(self._fitted_loss).mean(margins[..., 0])
        targets = np.broadcast_to(y[:, None], means.shape)
        return r2_score(targets, means, sample_weight=weights, multioutput="raw_values")

    def predict(self, X: MatrixLike, offset: npt.ArrayLike | None = None) -> np.ndarray:
        """The expected target of each row, (n,): with a log link, the exponential of its margin."""
        margins = self._margins(X, offset)
        return _definition(self._fitted_loss).mean(margins)


class SANRegressor(GivenPenalty, Regressor):
    """Ridge, lasso, robust, count, Gamma or Tweedie regression, fitted by `adaptive_san`.

    It minimises Σ s_i loss_i / Σ s_i + alpha (l1_ratio ‖coef‖₁ + ½ (1 − l1_ratio) ‖coef‖²),
    where s_i is a row's sample weight.

    Args:
        alpha: The strength of the penalty, at least 0. It is the alpha of `ElasticNet` and of
            `PoissonRegressor`, and `Ridge`'s divided by Σ s_i. None means 1 / Σ s_i. It may have
            a value for each feature, as a vector or as a dict of a DataFrame's columns.
        l1_ratio: The share of the penalty that is L1, from 0 to 1.
        loss: Of the margin t: `"squared"` is ½ (t − y)², `"pseudo_huber"` is √(1 + (t − y)²) − 1,
            and `"poisson"` is exp(t) − y t, for y ≥ 0. `"gamma"`, for y > 0,
            `jaxsan.tweedie(power)` and `jaxsan.negative_binomial(size)` also predict exp(t).
        fit_intercept: Whether to fit an intercept. It is never penalised.
        tol: The gradient norm to reach. None means 1e-11 in float64 and 1e-5 in float32, or the
            rounding error if that is larger, and also `solve`'s test of the answer itself.
        max_iter: The budget of epochs.
        warm_start: Whether to start from the previous fit's coefficients.
        random_state: Seeds the order of the rows: an integer, a `RandomState`, or None.
        bounds: (low, high) on the coefficients, as for `jaxsan.glm`.

    Attributes:
        coef_: (features,).
        intercept_: A scalar.
        n_iter_: The epochs of the last fit.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if X had names that are all strings.
        coef_names_: Those of the coefficients. A column of categories has one for each level.

    Examples:
        >>> from jaxsan.sklearn import SANRegressor
        >>> model = SANRegressor(alpha=0, loss="poisson").fit([[0.0], [1.0], [2.0]], [1, 2, 4])
        >>> print(model.predict([[3.0]]).round(3))
        [8.]
    """

    def __init__(
        self,
        alpha: Strengths | None = None,
        *,
        l1_ratio: float = 0.0,
        loss: str | Loss = "squared",
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.bounds = bounds
