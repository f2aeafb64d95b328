"""scikit-learn estimators over `jaxsan.glm` and the default solver. Needs the `sklearn` extra.

`warm_start` starts from zero if that is better, if the classes or columns changed, or if a class
has gained its first weight. A class of no weight stays in `classes_`, and with an intercept its
probability is negligible. If only one class has weight, as in some bagged resamples, it is
predicted with certainty. `y` itself must hold two classes.
"""

from jaxsan._core import extras

extras.require("sklearn", extra="sklearn")

# ruff: noqa: E402
from jaxsan.sklearn._classifier import SANClassifier
from jaxsan.sklearn._cross_validated import SANClassifierCV, SANRegressorCV
from jaxsan.sklearn._regressor import SANRegressor

__all__ = ["SANClassifier", "SANClassifierCV", "SANRegressor", "SANRegressorCV"]

for _name in __all__:  # A pickle names a class's module, so that must be one that never moves.
    globals()[_name].__module__ = __name__
