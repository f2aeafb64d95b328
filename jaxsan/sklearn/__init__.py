"""scikit-learn estimators over `jaxsan.glm` and the default solver. Needs the `sklearn` extra."""

from jaxsan._core import extras

extras.require("sklearn", extra="sklearn")

# ruff: noqa: E402
from jaxsan.sklearn._classifier import SANClassifier
from jaxsan.sklearn._cross_validated import SANClassifierCV, SANRegressorCV
from jaxsan.sklearn._regressor import SANRegressor

__all__ = ["SANClassifier", "SANClassifierCV", "SANRegressor", "SANRegressorCV"]

for _name in __all__:  # A pickle names a class's module, so that must be one that never moves.
    globals()[_name].__module__ = __name__
