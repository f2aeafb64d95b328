"""The block steps of one epoch on a `finite_sum`: which metric, how many blocks, and the run."""

import math

import jax
import jax.numpy as jnp

from jaxsan import _memory
from jaxsan._problems import curvature
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive import blocks
from jaxsan._solvers.adaptive.state import AdaptiveSANState
from jaxsan._trees import PyTree

PATIENCE = 14
"""The epochs with a cheap metric, if there are many parameters, before a better one is bought."""

_LARGEST_FULL, _HIGH_RANK, _LARGEST_SKETCH = 1024, 128, 2**25

# A full metric needs few steps. A sketch leaves a wide spectrum, and so needs many: iterations
# within one block, or many blocks with momentum.
_BLOCKS_IF_FULL, _ITERATIONS, _BLOCKS_IF_SKETCH, _MOMENTUM = 16, 16, 64, 0.6

_RTOL = 0.1  # With a cheap sketch, a new anchor is worth more than further iterations.
_RHO_OF_ONE_BLOCK = 1e-3  # It has no noise to damp.


def ranks(n: int, p: int, linear_solver: str) -> list[int | None]:
    """The rank of the first metric, and of a better one if there is any. None is a full metric."""
    low = curvature.FIRST_RANK
    if p <= (2 * low if linear_solver == "cg" else curvature.FULL_LIMIT):
        return [None]
    if linear_solver == "hessian":
        what = f"With its working copies, the Hessian of {p:,} parameters"
        _memory.check_fits(32 * p * p, what, 'Pass linear_solver="auto".')
        return [None]
    most = min(_HIGH_RANK, _LARGEST_SKETCH // p, p // 2)
    # The sketch is cheaper, against an epoch, when it is taken from a sample of the rows.
    first = low if curvature.sample_size(n, p, low) == n or most < 2 * low else 2 * low
    if p <= _LARGEST_FULL and linear_solver == "auto":
        return [first, None]
    return [first, most] if most > 2 * low else [first]


def run(
    problem: Problem, state: AdaptiveSANState, total: PyTree, average: PyTree, rank: int | None
) -> tuple[PyTree, PyTree, jax.Array]:
    """`total` and `average` after the steps, and the size of ∇²f along w."""
    n, seed = problem.num_examples, state.sampler.seed_of_lap()
    point = curvature.point_of(state.anchor.params, state.anchor.grad)
    w, grad, unravel = point
    drawn = curvature.visits(problem, point, seed, rank)
    metric, scales = curvature.learn(problem, point, drawn, seed, rank)

    is_high = rank is not None and rank > 2 * curvature.FIRST_RANK
    if drawn is None and not is_high:  # Too few rows for a part of them to stand for the whole.
        cut, rho, momentum = blocks.Blocks(n, 1, _ITERATIONS if rank else 1), _RHO_OF_ONE_BLOCK, 0.0
    elif is_high:  # Small blocks were slow: trade noise for work.
        cut = blocks.cut(n, 1) if drawn else blocks.Blocks(n, 1, 1)
        cut = cut._replace(iterations=max(_ITERATIONS, 4 * _ITERATIONS // cut.number))
        rho, momentum = _RHO_OF_ONE_BLOCK if cut.number == 1 else 0.1, 0.0
    elif rank:
        cut, rho, momentum = blocks.cut(n, _BLOCKS_IF_SKETCH), 1.0, _MOMENTUM
    else:  # ρ weighs the noise of a block, which grows with the parameters, against short steps.
        cut = blocks.cut(n, min(_BLOCKS_IF_FULL, round(math.sqrt(n / w.size))))
        rho, momentum = cut.number * math.sqrt(w.size / n), 0.0

    def step_of(block: jax.Array, moved: jax.Array) -> jax.Array:
        part = problem
        if drawn is not None and cut.number > 1:
            part = problem.take(*drawn.at(cut.places(block, problem.device_seed(seed))))
        grad_of = jax.grad(lambda w: part.value(unravel(w)))
        now, times = jax.linearize(grad_of, w + moved)
        alpha, damping = grad_of(w) - grad, state.damping.astype(w.dtype)
        rtol = 0 if is_high else _RTOL
        return blocks.step(alpha - now, times, metric.solve, rho * damping, cut.iterations, rtol)

    sums = point.flat(total), point.flat(average)
    moved, mean = blocks.run(cut, jnp.int32(0), jnp.int32(n), step_of, *sums, momentum)
    sizes = jnp.where(scales > 0, w / scales, 0)
    return unravel(moved), unravel(mean), jnp.where(w @ w > 0, sizes @ sizes / (w @ w), 0)
