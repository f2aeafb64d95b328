"""The metric that takes the place of SAN's identity, learned from a GLM's curvature.

It is D⁻¹ = n (κ H + ∇²R), where H = mean(φ''·a aᵀ) and κ ∝ damping · √(p/n) for p effective
parameters. Row steps move a vector v in the metric's own coordinates, where they are cheap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _memory, _trees
from jaxsan._backend import inner_loop
from jaxsan._batching import select
from jaxsan._linalg import matmul, per_row
from jaxsan._problems.compress import FILL_LIMIT
from jaxsan._problems.glm import GLM
from jaxsan._problems.matrices import Dense, Matrix, fold_blocks
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import visits
from jaxsan._solvers.adaptive.state import MEAN_SHARE
from jaxsan._stored import stored

# A full metric costs O(d²) a row to apply, and saves most of the epochs on correlated columns.
FULL_LIMIT = 1024
# The transformed copy may have FILL_LIMIT times the room of a sparse X, or else this many entries.
_SMALL = 2**22

_SAMPLE_PER_COLUMN, _SMALLEST_SAMPLE = 20, 2000  # Rows that estimate a full H.


# Factors on κ. A diagonal overstates the curvature in the directions where correlated columns
# cancel. Those are the slow ones, so its steps start longer.
_FULL_STIFFNESS, _DIAGONAL_STIFFNESS = 1.5, 0.1
# With more columns than rows they cancel more still. The factor falls as (n / d)², down to this.
_WIDEST = 0.1

_MOST_LEVERAGE = 1.25  # The mean over the rows, under a diagonal.


def _stiffness(variances: jax.Array, penalty: jax.Array, damping: jax.Array, n: int) -> jax.Array:
    """κ. It balances the noise of long steps against the bias of short ones."""
    parameters = _trees.sums(jnp.where(variances > 0, variances / (variances + penalty), 0))[0]
    return damping * jnp.sqrt((1 + parameters) / n)


@stored
class Full(NamedTuple):
    """D = basis·basisᵀ. In its coordinates w − anchor = basis·v, and the rows are X·basis.

    The rows only steer, since every epoch starts from exact margins and an exact gradient. So
    they are float32, which halves the memory that an epoch reads.
    """

    basis: jax.Array
    rows: jax.Array

    @classmethod
    def per_row_leaves(cls) -> Any:
        return cls._make((False, True))

    @classmethod
    def empty(cls, problem: GLM, like: Any, is_idle: bool) -> "Full":
        n, d = problem.matrix.shape
        width = -(-d // 8) * 8  # Whole vectors for the kernel.
        rows = zero_rows(problem, (n, width), like, is_idle)
        return cls(jnp.zeros((d, d), problem.dtype), rows)

    def rebuilt(
        self,
        problem: GLM,
        margins: jax.Array,
        curvatures: jax.Array,
        norms: jax.Array,
        penalty: jax.Array,
        damping: jax.Array,
        needed: jax.Array,
    ) -> tuple["Full", jax.Array]:
        """The new metric where it is `needed`, and each row's aᵀD a."""
        n = problem.num_examples
        hessian = _hessian(problem, jnp.where(needed, curvatures, 0), norms)
        hessian = problem.device_mean(hessian)
        stiffness = _FULL_STIFFNESS * _stiffness(_diagonal(hessian), penalty, damping, n)
        basis = problem.inverse_root(n * _add_to_diagonal(stiffness * hessian, penalty))
        basis = jnp.where(needed, basis, self.basis)
        rows, norms = transform(problem, basis, self.rows, needed)
        return Full(basis, rows), norms

    def direction(self, grad: jax.Array) -> jax.Array:
        """D·grad, in the metric's coordinates."""
        padding = [(0, self.rows.shape[1] - len(grad))] + [(0, 0)] * (grad.ndim - 1)
        return jnp.pad(matmul(self.basis.T, grad), padding)

    def to_params(self, v: jax.Array, centre_total: jax.Array) -> jax.Array:
        return matmul(self.basis, v[: len(self.basis)])

    def matrix(self, problem: GLM) -> Matrix:
        return Dense(self.rows)

    def scales(self, columns: Any) -> Any:
        return jnp.ones((), self.basis.dtype)

    def overlap(self, index: jax.Array) -> Any:
        return jnp.zeros((), self.basis.dtype)


@inner_loop
def zero_rows(problem: GLM, shape: tuple[int, int], like: Any, is_idle: bool) -> jax.Array:
    """Float32 zeros, for each member of a `vmap` that batches any of `like`."""
    return jnp.zeros(shape, jnp.float32)


@inner_loop
def transform(problem: GLM, basis: jax.Array, rows: jax.Array, needed: jax.Array) -> Any:
    """X·basis written over the float32 `rows`, and the squared norm of each row.

    `basis` is upper triangular, and `rows` is padded with columns of zeros. Where it is not
    `needed`, `rows` already holds the product and the norms are unused.
    """

    def write(out: jax.Array, start: jax.Array, block: jax.Array, _: jax.Array) -> jax.Array:
        product = matmul(block, basis).astype(out.dtype)
        return lax.dynamic_update_slice(out, product, (start, jnp.int32(0)))

    rows = fold_blocks(problem.matrix, write, rows)
    return rows, jnp.sum(jnp.square(rows.astype(problem.dtype)), axis=1)


def _hessian(problem: GLM, curvatures: jax.Array, norms: jax.Array) -> jax.Array:
    """H, from a sample of the rows if they are many. `norms` are the old metric's, or zeros."""
    n, d = problem.matrix.shape
    size = max(_SAMPLE_PER_COLUMN * d, _SMALLEST_SAMPLE)
    if n <= 2 * size:
        return problem.gram(curvatures / n)
    # Rows are drawn by leverage, which finds the few that alone inform some direction.
    leverage, total = _trees.sums(curvatures * norms, curvatures)
    known = leverage > 0
    shares = curvatures * (jnp.where(known, norms / leverage, 1 / total) + 0.25 / total)
    chances = jnp.minimum(size * shares, 1)
    words = sampling.bits(jnp.zeros(2, jnp.uint32), 5, jnp.arange(n, dtype=jnp.uint32))
    drawn = (words >> 8).astype(problem.dtype) + 0.5 < chances * 2**24
    most = int(1.25 * size + 6 * size**0.5)  # The draws expected, and five standard deviations.
    hessian = gram_of_few(problem, jnp.where(drawn, curvatures / (n * chances), 0), most)
    # The first time there are no leverages, and the exact diagonal makes up for missed columns.
    exact = problem.moments(jnp.where(known, 0, curvatures / n))[1]
    return _add_to_diagonal(hessian, jnp.where(exact > 2 * _diagonal(hessian), exact, 0))


@inner_loop
def gram_of_few(problem: GLM, weights: jax.Array, most: int) -> jax.Array:
    """`problem.gram(weights)`, where at most `most` weights are not zero."""
    counts = jnp.cumsum(weights != 0, dtype=jnp.int32)
    ranks = jnp.arange(1, most + 1, dtype=jnp.int32)
    chosen = jnp.minimum(jnp.searchsorted(counts, ranks), len(weights) - 1)
    rows = problem.matrix.take(chosen)
    return matmul(rows.T, jnp.where(ranks <= counts[-1], weights[chosen], 0)[:, None] * rows)


def _diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.ravel()[:: len(matrix) + 1]


def _add_to_diagonal(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + vector, matrix)


@stored
class Diagonal(NamedTuple):
    """H as the columns' variances plus the rank-one term of their means, which centres them.

    Then D = diag(inverse) − centre·centreᵀ, and w − anchor = v + centre_total·centre. A step
    touches the entries of v that its row has, and the one number `centre_total`. `overlaps` is
    X·centre.
    """

    inverse: jax.Array
    centre: jax.Array
    overlaps: jax.Array

    @classmethod
    def per_row_leaves(cls) -> Any:
        return cls._make((False, False, True))

    @classmethod
    def empty(cls, problem: GLM, like: Any, is_idle: bool) -> "Diagonal":
        n, d = problem.matrix.shape
        return cls(*(jnp.zeros(size, problem.dtype) for size in (d, d, n)))

    def rebuilt(
        self,
        problem: GLM,
        margins: jax.Array,
        curvatures: jax.Array,
        norms: jax.Array,
        penalty: jax.Array,
        damping: jax.Array,
        needed: jax.Array,
    ) -> tuple["Diagonal", jax.Array]:
        n, finfo = problem.num_examples, jnp.finfo(problem.dtype)
        first, second, mean_curvature = problem.device_mean(
            (*problem.moments(curvatures / n), _trees.sums(curvatures)[0] / n)
        )
        means = first * lax.rsqrt(jnp.maximum(mean_curvature, finfo.tiny))
        varies = second - means**2 > finfo.eps**0.6 * second
        varies &= jnp.arange(len(varies), dtype=jnp.int32) < len(varies) - problem.intercept
        variances = jnp.where(varies, second - means**2, 0)
        wideness = min(max((n / len(variances)) ** 2, _WIDEST), 1)
        stiffness = _stiffness(variances, penalty, jnp.minimum(damping, 1), n)
        stiffness *= _DIAGONAL_STIFFNESS * wideness
        diagonal, means = stiffness * variances + penalty, jnp.sqrt(stiffness) * means
        # A constant column may have no diagonal at all. It gets the largest one that still lets it
        # offset the other columns' means: a smaller one would cancel against the rank-one term.
        (load,) = _trees.sums(jnp.where(varies, means**2 / diagonal, 0))
        diagonal = jnp.where(varies, diagonal, penalty + stiffness * second / (10 + 10 * load))
        inverse = jnp.where(diagonal > 0, 1 / (n * diagonal), 0)
        centre = inverse * means * lax.rsqrt(1 / n + _trees.sums(inverse * means**2)[0])
        overlaps = problem.multiply(centre)
        norms = jnp.maximum(problem.multiply(inverse, True) - overlaps**2, 0)
        share = _share_of_diagonal(problem, _largest(problem, margins, curvatures) * norms, damping)
        metric = Diagonal(share * inverse, jnp.sqrt(share) * centre, jnp.sqrt(share) * overlaps)
        return select(needed, metric, self), share * norms

    def direction(self, grad: jax.Array) -> jax.Array:
        centre = per_row(self.centre, grad)
        overlap = _trees.sums(centre * grad)[0] if grad.ndim == 1 else matmul(self.centre, grad)
        return per_row(self.inverse, grad) * grad - centre * overlap

    def to_params(self, v: jax.Array, centre_total: jax.Array) -> jax.Array:
        return v + per_row(self.centre, v) * centre_total[None]

    def matrix(self, problem: GLM) -> Matrix:
        return problem.matrix

    def scales(self, columns: Any) -> Any:
        return self.inverse[columns]

    def overlap(self, index: jax.Array) -> Any:
        return self.overlaps[index]


def _largest(problem: GLM, margins: jax.Array, means: jax.Array) -> jax.Array:
    """A bound on each row's curvature in any direction, given its mean over the classes."""
    if not problem.loss.margin_shape:
        return means
    each = problem.weighted(problem.loss.curvature(margins, problem.targets))
    return jnp.minimum(each.shape[1] * means, 2 * jnp.max(each, axis=1))


def _share_of_diagonal(problem: GLM, leverages: jax.Array, damping: jax.Array) -> jax.Array:
    """A factor on all of D. A larger κ would leave the steps in rare columns as long as before.

    A row needs about as many visits as its leverage, and an epoch has only n to give. If few are
    needed, the steps grow until their average holds a whole Newton step on the penalty.
    """
    n = problem.num_examples
    (total,) = _trees.sums(jnp.minimum(leverages, visits.HEAVIEST))
    need = jnp.maximum(problem.device_mean(total) / (_MOST_LEVERAGE * n), MEAN_SHARE)
    return 1 / jnp.maximum(jnp.minimum(need, 1), damping * need)


Metric = Full | Diagonal


def choose(problem: GLM, metric: str) -> type[Metric]:
    """By cost, from the shapes alone."""
    if metric == "auto":
        n, d = problem.matrix.shape
        affordable = n * d <= max(FILL_LIMIT * problem.matrix.values.size, _SMALL)
        fits = 4 * n * d <= _memory.capacity() / 4
        return Full if d <= FULL_LIMIT and affordable and fits else Diagonal
    return Full if metric == "full" else Diagonal
