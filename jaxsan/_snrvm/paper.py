"""The distributions with which SNRVM is SAN, SANA or SAN-id on the function-splitting system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._core.node import static
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems.base import Problem
from jaxsan._snrvm.distributions import Distribution, Linear, Pair
from jaxsan._snrvm.system import Splitting, System
from jaxsan._solvers import sampling
from jaxsan._solvers.paper.san import check_probability
from jaxsan._solvers.paper.san import draw as draw_iterations
from jaxsan._solvers.sampling import Sampler


def _problem(F: System) -> Problem:
    if not isinstance(F, Splitting):
        raise TypeError("This distribution needs F = jaxsan.sketches.splitting(problem).")
    return F.problem


def _row(rows: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def _hessian_metric(problem: Problem, params: PyTree, index: jax.Array, used: Any) -> Linear:
    """The inverse of diag(∇²f_j(w), I, …, I), or of the identity if not `used`."""
    w, unravel = ravel_pytree(params)
    hessian = jax.jacfwd(lambda w: flat(problem.row_grad(unravel(w), index)))(w)
    factor = jnp.linalg.cholesky(jnp.where(used, hessian, jnp.eye(w.size, dtype=w.dtype)))
    return lambda v: type(v)(
        (unravel(jax.scipy.linalg.cho_solve((factor, True), flat(v[0]))), v[1])
    )


class RowOrAverage(Distribution):
    """Made by `san` and `san_id`. Outcome n is the equation mean(α) = 0."""

    averaging_probability: jax.Array | float | None
    metric: str = static()

    def _probability(self, n: int) -> jax.Array | float:
        return 1 / (n + 1) if self.averaging_probability is None else self.averaging_probability

    def num_outcomes(self, F: System, x: PyTree) -> int:
        return _problem(F).num_examples + 1

    def weights(self, F: System, x: PyTree) -> jax.Array:
        n = _problem(F).num_examples
        return jnp.append(jnp.full(n, (1 - self._probability(n)) / n), self._probability(n))

    def draw(self, F: System, x: PyTree, sampler: sampling.Sampler) -> tuple[jax.Array, Sampler]:
        n = _problem(F).num_examples
        indices, sampler = draw_iterations(sampler, n, 1, "uniform", self._probability(n))
        return indices[0], sampler

    def epoch_length(self, F: System, x: PyTree) -> int:
        return _problem(F).num_examples

    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        problem = _problem(F)
        is_row, index = draw < problem.num_examples, jnp.minimum(draw, problem.num_examples - 1)
        uses_hessian = self.metric == "hessian"
        inverse = _hessian_metric(problem, x[0], index, is_row) if uses_hessian else None
        return lambda r: select(is_row, _row(r[1], index), r[0]), inverse


class RowAndAverage(Distribution):
    """Made by `sana`."""

    def num_outcomes(self, F: System, x: PyTree) -> int:
        return _problem(F).num_examples

    def epoch_length(self, F: System, x: PyTree) -> int:
        return _problem(F).num_examples

    def pair(self, F: System, x: PyTree, draw: jax.Array) -> Pair:
        return lambda r: (r[0], _row(r[1], draw)), _hessian_metric(_problem(F), x[0], draw, True)


def san(averaging_probability: jax.Array | float | None = None) -> Distribution:
    """SAN's distribution, for `splitting(problem)`.

    With probability π, 1/(n + 1) by default, it draws mean(α) = 0 and W = I: that is index n.
    Otherwise it draws a row j, the equation ∇f_j(w) = α_j and W = diag(∇²f_j(w), I, …, I), so
    each ∇²f_j must be positive definite. A key gives the same draws as it does in `jaxsan.san`.
    """
    return RowOrAverage(check_probability(averaging_probability), "hessian")


def san_id(averaging_probability: jax.Array | float | None = None) -> Distribution:
    """SAN's sketches with the identity metric, for `splitting(problem)`."""
    return RowOrAverage(check_probability(averaging_probability), "identity")


def sana() -> Distribution:
    """SANA's distribution: a row's equation together with mean(α) = 0, in SAN's metric."""
    return RowAndAverage()
