"""What the eager fits of a linear model share: a Gram matrix, if that pays, and X itself."""

import dataclasses

import numpy as np

from jaxsan._engine.plan import gram_pays, row_gram_pays
from jaxsan._jax import programs
from jaxsan._jax.control import from_numpy
from jaxsan._problems import inputs
from jaxsan._problems.linear.gram import Gram, RowGram
from jaxsan._problems.linear.problem import GLM

_LEAST_LEFT = 0.01  # Of a column's squares. With less, a difference would lose too many digits.


def with_gram(problem: GLM, fits: int) -> GLM:
    """For so many fits, at the problem's own strength or at higher ones."""
    gram = problem.gram or _new_gram(problem, fits)
    if isinstance(gram, Gram) and gram.is_exact is None:
        penalty, zeros = problem.column_penalty(np), from_numpy(np.zeros(len(gram.pulls)))
        thresholds = None if penalty.nonsmooth is None else penalty.nonsmooth.least_slopes(zeros)
        with programs.on_host():
            gram = gram.judged(np.asarray(penalty.curvature(zeros)), thresholds)
    return problem if gram is problem.gram else dataclasses.replace(problem, gram=gram)


def reweighted(whole: GLM, weights: np.ndarray, only_drops_rows: bool) -> GLM:
    """The same X with other sample weights, as for a fold. It inherits what it can of the Gram."""
    gram = whole.gram
    if isinstance(gram, Gram):
        gram = _without(whole, gram, weights == 0) if only_drops_rows else None
    shares, total = inputs.weights(weights, len(weights))
    shares, facts = (from_numpy(np.asarray(x, whole.dtype)) for x in (shares, [total, 0]))
    return dataclasses.replace(whole, weights=shares, join_facts=facts, gram=gram)


def _without(whole: GLM, gram: Gram, is_dropped: np.ndarray) -> Gram | None:
    """It reads only the rows that are dropped."""
    own = 1 if whole.weights is None else np.asarray(whole.weights)
    dropped = dataclasses.replace(whole, weights=(own * is_dropped).astype(whole.dtype))
    left = gram.means - normal_equations(dropped)
    if not np.all(left.diagonal() >= _LEAST_LEFT * gram.means.diagonal()):
        return None
    return Gram(left / np.mean(own * ~is_dropped, dtype=float))


def normal_equations(problem: GLM) -> np.ndarray:
    """The `means` of its `Gram`."""
    return np.asarray(problem.kernel(np).normal_equations()) / problem.num_examples


def _new_gram(problem: GLM, fits: int) -> Gram | RowGram | None:
    if problem.backend != "native" or not problem.penalty.is_quadratic:
        return None
    n, columns = problem.num_examples, problem.columns
    if columns.is_quadratic and gram_pays(n, columns, problem.is_smooth, fits):
        return Gram(normal_equations(problem))
    if problem.loss.margin_shape or not (problem.is_smooth and row_gram_pays(n, columns, fits)):
        return None
    penalty, features = problem.column_penalty(np), slice(problem.num_features)
    ridges = np.asarray(penalty.curvature(problem.default_params(np)))[features]
    if penalty.is_coupled or not ridges.all():
        return None
    with programs.on_host():
        return RowGram.of(problem.matrix.on_host()[:, features], ridges)
