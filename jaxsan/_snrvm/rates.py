"""The quantities of the paper's theorems, from dense matrices on the host."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.flatten_util import ravel_pytree

from jaxsan._core import checks
from jaxsan._jax import programs, trees
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.penalties import L2
from jaxsan._snrvm import paper, projection
from jaxsan._snrvm.distributions import Distribution, check_distribution
from jaxsan._snrvm.solver import check_index
from jaxsan._snrvm.system import System, as_point, as_system, num_equations, splitting

_MAX_UNKNOWNS = 500  # Each outcome may need its own factorisation of a p × p matrix.
_MAX_EQUATIONS = 5000

_DISTRIBUTIONS = {"san": paper.san, "sana": paper.sana}


def residual(problem: Problem, params: PyTree, alphas: PyTree) -> jax.Array:
    """F(w, α) = [mean(α); ∇f_1(w) − α_1; …; ∇f_n(w) − α_n], as one vector in that order.

    It costs O(nd) at any size, and works under `jit` and `vmap`.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.ones((2, 1)), [0, 1])
        >>> state = jaxsan.san().init(problem)
        >>> print(jaxsan.theory.residual(problem, state.params, state.alphas))
        [ 0.   0.5 -0.5]
    """
    return _residual(splitting(problem), (problem.as_params(params), alphas))


@programs.jit
def _residual(F: System, x: PyTree) -> jax.Array:
    mean, rows = F(x)
    return jnp.append(flat(mean), jax.vmap(flat)(rows))


def _checked(F: System, distribution: Distribution, x: PyTree) -> tuple[System, PyTree, int]:
    """The system, the point and the number of outcomes."""
    check_distribution(distribution)
    F, x = as_system(F), as_point("x", x)
    if checks.is_traced((F, distribution, x)):
        raise TypeError("The theory is computed with NumPy; call it outside jit, grad and vmap.")
    p, m, count = trees.size(x), num_equations(F, x), distribution.num_outcomes(F, x)
    if count is None:
        raise ValueError("distribution is not finite, as the theorem needs; try row_blocks.")
    if p > _MAX_UNKNOWNS or max(m, count) > _MAX_EQUATIONS:
        raise ValueError(
            f"The system has {p:,} unknowns, {m:,} equations and {count:,} outcomes. The theory "
            f"uses dense matrices, and allows {_MAX_UNKNOWNS} unknowns and {_MAX_EQUATIONS:,} of "
            "each of the others. Use fewer rows or columns."
        )
    return F, x, count


def _probabilities(F: System, distribution: Distribution, x: PyTree, count: int) -> np.ndarray:
    weights = distribution.weights(F, x)
    return np.full(count, 1 / count) if weights is None else np.asarray(weights, float)


@programs.jit
def _matrices(
    F: System, distribution: Distribution, x: PyTree, index: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """SᵀJ and W⁻¹."""
    sketch, inverse = distribution.pair(F, x, index)
    identity = jnp.eye(trees.size(x), dtype=trees.dtype(x))
    return projection.linearise(F, x, sketch)[1], projection.solve_metric(inverse, x, identity)


@programs.jit
def _jacobian_and_value(F: System, x: PyTree, at: PyTree) -> tuple[jax.Array, jax.Array]:
    point, unravel = ravel_pytree(x)
    return jax.jacfwd(lambda v: flat(F(unravel(v))))(point), flat(F(at))


def _finite(array: jax.Array) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError("F or its derivative is not finite at this point.")
    return np.asarray(array, float)


def _outcomes(
    F: System, distribution: Distribution, x: PyTree, probabilities: np.ndarray
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """For each possible outcome: its probability, SᵀJ, and L such that W⁻¹ = L Lᵀ.

    L is the same object for as long as the metric stays the same.
    """
    previous, factor = np.empty(0), np.empty(0)
    for index in np.flatnonzero(probabilities):
        rows, inverse = jax.device_get(_matrices(F, distribution, x, np.int32(index)))
        rows = _finite(rows)
        if not np.array_equal(inverse, previous):
            try:
                previous, factor = inverse, np.linalg.cholesky(_finite(inverse))
            except ValueError:
                raise ValueError(
                    f"The metric of outcome {index} is not positive definite, as the theorem "
                    "needs. For SAN and SANA, penalise all parameters."
                ) from None
        yield probabilities[index], rows, factor


def _unit_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    norms[norms == 0] = 1
    return matrix / norms, norms


def _range(matrix: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    """The SVD, without the singular values that rounding alone could make."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > values[0] * eps * np.sqrt(sum(matrix.shape))
    return left[:, kept], values[kept], right[kept]


def surrogate(
    F: System,
    distribution: Distribution,
    x: PyTree,
    index: npt.ArrayLike | None = None,
    at: PyTree | None = None,
) -> float:
    """The surrogate f̂(at) = ½ F(at)ᵀ (J W⁻¹Jᵀ)† F(at), with the Jacobian J and the metric W of x.

    For F(x) = Ax − b with an invertible A, it is half the squared distance to the solution in W.

    Args:
        F: The system, as for `snrvm`. It may have 500 unknowns and 5,000 equations.
        distribution: A finite one from `jaxsan.sketches`.
        x: The iterate xᵏ.
        index: The outcome whose metric is W. None gives the expectation over all.
        at: Where to evaluate. None means x.
    """
    F, x, count = _checked(F, distribution, x)
    at = x if at is None else as_point("at", at)
    if jax.tree.map(np.shape, at) != jax.tree.map(np.shape, x):
        raise ValueError(f"at is {trees.describe(at)}; it must be like x, {trees.describe(x)}.")
    probabilities = _probabilities(F, distribution, x, count)
    if index is not None:
        probabilities = 1.0 * (np.arange(count) == check_index(index, count))
    jacobian, value = map(_finite, _jacobian_and_value(F, x, at))
    left, values, right = _range(jacobian, np.finfo(trees.dtype(x)).eps)
    # The least norm in W of a v with right·v = target, which is J v = F(at) in least squares.
    target, total, previous, square = left.T @ value / values, 0.0, None, 0.0
    for probability, _, factor in _outcomes(F, distribution, x, probabilities):
        if factor is not previous:
            previous, square = factor, np.sum(np.linalg.lstsq(right @ factor, target)[0] ** 2)
        total += probability * square / 2
    return float(total)


def rate(F: System, distribution: Distribution, x: PyTree) -> float:
    """ρ(x): the paper's theorem shrinks the expected surrogate by 1 − γρ in each step.

    With H = E[S (SᵀJ W⁻¹JᵀS)† Sᵀ], it is the smallest positive eigenvalue of
    W^(−½) JᵀH J W^(−½) over all outcomes' W. The arguments are those of `surrogate`.

    Examples:
        >>> import numpy as np, jaxsan
        >>> A = np.array([[2.0, 1.0], [1.0, 2.0]])
        >>> descent = jaxsan.sketches.row_blocks(probabilities=np.diag(A), metric=A)
        >>> print(f"{jaxsan.theory.rate(lambda x: A @ x - 1, descent, np.zeros(2)):.3f}")
        0.250
    """
    F, x, count = _checked(F, distribution, x)
    eps, p = np.finfo(trees.dtype(x)).eps, trees.size(x)
    probabilities = _probabilities(F, distribution, x, count)
    outcomes = functools.partial(_outcomes, F, distribution, x, probabilities)
    # JᵀH J is kept as rootᵀ·root: its eigenvalues near zero would be lost in the product.
    root = np.zeros((1, p))
    for probability, rows, factor in outcomes():
        scaled, norms = _unit_rows(rows @ factor)
        left, values, _ = _range(scaled, eps)
        root = np.vstack([root, np.sqrt(probability) * (left / values).T @ (rows / norms)])
        if len(root) > 4 * p:
            root = np.asarray(np.linalg.qr(root, mode="r"))
    _, values, right = _range(root, eps)
    if not values.size:
        return 0.0
    root, smallest, previous = values[:, None] * right, np.inf, None
    for _, _, factor in outcomes():
        if factor is not previous:
            previous = factor
            smallest = min(smallest, np.linalg.svd(root @ factor, compute_uv=False)[-1])
    return float(smallest**2)


class Bound(NamedTuple):
    """E‖wᵏ − w*‖² + Σ E‖α_iᵏ − ∇f_i(w*)‖² ≤ constant · (1 − γ · rate)ᵏ.

    Attributes:
        rate: ρ.
        constant: C.
        strong_convexity: The μ_f that was used.
        smoothness: The L_f that was used.
    """

    rate: float
    constant: float
    strong_convexity: float
    smoothness: float


def _known_constants(problem: Problem) -> tuple[float | None, float | None]:
    """μ_f and L_f, where they follow from the problem's form."""
    if not (isinstance(problem, GLM) and isinstance(problem.penalty, L2)):
        return None, None
    smoothness = None if problem.unbounded_part() else float(problem.max_curvature())
    return float(problem.column_penalty().strengths.min()), smoothness


def san_bound(
    problem: Problem,
    method: str = "san",
    params: PyTree | None = None,
    strong_convexity: float | None = None,
    smoothness: float | None = None,
) -> Bound:
    """The explicit ρ and C of the paper's theorem for SAN, with π = 1/(n + 1), and for SANA.

        ρ = min(1, μ³) / (14 n³ (2 + L²)² max(1, L³)),
        C = 18 n² max(1, L²) (2 + L²)² E[f̂₀(x⁰)] / min(1, μ³).

    The theorem also assumes an upper bound on the surrogate, whose constant 1/γ is not checked.

    Args:
        problem: One with (n + 1) d ≤ 500.
        method: `"san"` or `"sana"`.
        params: The start w⁰, as for a solver's `init`. All α_i start at zero.
        strong_convexity: μ, for every f_i. None takes it from a GLM's `l2` penalty.
        smoothness: L, for every f_i. None takes it from a GLM with that penalty and a built-in
            loss other than Poisson's.
    """
    distribution = _DISTRIBUTIONS[checks.option("method", method, _DISTRIBUTIONS)]()
    F = splitting(problem)
    x = F.start(params)
    _checked(F, distribution, x)
    given = {"strong_convexity": strong_convexity, "smoothness": smoothness}
    constants = []
    for (name, value), known in zip(given.items(), _known_constants(problem), strict=True):
        if value is None and not known:
            raise ValueError(
                f"{name} does not follow from this problem; pass it, or use a glm with a loss of "
                "bounded curvature, no intercept and an l2 penalty on every column."
            )
        constants.append(checks.positive(name, known if value is None else value))
    mu, L = constants
    if mu > L:
        raise ValueError(f"strong_convexity is {mu}; it must not exceed smoothness, {L}.")
    n, shared = problem.num_examples, min(1, mu**3) / (2 + L**2) ** 2
    constant = 18 * n**2 * max(1, L**2) / shared * surrogate(F, distribution, x)
    return Bound(shared / (14 * n**3 * max(1, L**3)), constant, mu, L)
