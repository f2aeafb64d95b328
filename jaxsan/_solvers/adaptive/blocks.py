"""SAN's step on a block of rows, in matrix operations. A `glm` on XLA and the optax optimiser
take it.

With the metric ρM in place of the identity, a block B moves w by the d with

    (ρM + ∇²f_B(w)) d = α_B − ∇f_B(w),    α_B = ∇f_B(anchor) − ∇f(anchor).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _trees
from jaxsan._batching import batch_max, select
from jaxsan._hashing import bits, uniform
from jaxsan._solvers.adaptive.state import share

Linear = Callable[[jax.Array], jax.Array]

_FEWEST_ROWS, _MOST_ROWS = 200, 2**14


class Blocks(NamedTuple):
    """How an epoch of n places is cut up. The last block may overlap the one before it."""

    n: int
    number: int
    iterations: int

    @property
    def size(self) -> int:
        return -(-self.n // self.number)

    def done_by(self, position: jax.Array) -> jax.Array:
        """A block steps once the epoch has reached its last place."""
        return jnp.where(
            position >= self.n, self.number, jnp.minimum(position // self.size, self.number - 1)
        )

    def places(self, block: jax.Array, seed: jax.Array) -> jax.Array:
        """One from each run of `number` places, so that a block is spread evenly over the rows."""
        runs = jnp.arange(self.size, dtype=jnp.uint32)
        turns = (bits(seed, 11, runs) >> 8) + block.astype(jnp.uint32)
        return (runs * self.number + turns % self.number).astype(jnp.int32) % self.n


def cut(n: int, wanted: int) -> Blocks:
    """Near `wanted` blocks: large enough for matrix operations, and small enough for memory."""
    return Blocks(n, max(min(wanted, n // _FEWEST_ROWS), -(-n // _MOST_ROWS)), 1)


class Visits(NamedTuple):
    """n draws of rows, in which a row of high leverage takes several places.

    Attributes:
        rows: The row at each place, in increasing order.
        expected: For each row, the places that it expects. A draw is weighted by the inverse.
    """

    rows: jax.Array
    expected: jax.Array

    def at(self, places: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = self.rows.at[places].get(mode="clip")
        return rows, 1 / self.expected[rows]


def visits_for(leverages: jax.Array, most: float, seed: jax.Array) -> Visits:
    """Half of the places go by leverage. A row gains nothing from more than `most` of them."""
    n, tiny = len(leverages), jnp.finfo(leverages.dtype).tiny
    shares = jnp.nan_to_num(leverages / jnp.max(leverages), nan=0) + tiny**0.5
    for _ in range(3):
        shares = jnp.minimum(shares / jnp.mean(shares), 2 * most)
    expected = (1 + shares / jnp.mean(shares)) / 2
    # Summing the departures from one place keeps float32 exact enough for any n.
    surplus = jnp.cumsum(expected - 1) + uniform(seed, 3, (), expected.dtype)
    ends = jnp.arange(1, n + 1, dtype=jnp.int32) + jnp.floor(surplus).astype(jnp.int32)
    marks = jnp.zeros(n, jnp.int32).at[jnp.maximum(ends[:-1], 0)].add(1, mode="drop")
    return Visits(jnp.cumsum(marks, dtype=jnp.int32), expected)


class _Search(NamedTuple):
    d: jax.Array
    residual: jax.Array
    direction: jax.Array
    stiff: jax.Array  # M·direction.
    size: jax.Array  # Of the last residual, squared, in M⁻¹.


def step(residual: jax.Array, times: Linear, solve: Linear, rho: Any, iterations: int) -> jax.Array:
    """d, by conjugate gradients preconditioned with M. `solve` applies M⁻¹, and `times` ∇²f_B.

    They end at negative curvature, which counts by its size.
    """

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        return _trees.sums(a * b)[0]

    def iterate(s: _Search) -> _Search:
        z = solve(s.residual)
        size = dot(s.residual, z)
        keep = jnp.where(s.size > 0, size / s.size, 0)
        direction, stiff = z + keep * s.direction, s.residual + keep * s.stiff
        product = times(direction)
        curvature = dot(direction, product)
        length = jnp.where(size == 0, 0, size / (rho * dot(direction, stiff) + jnp.abs(curvature)))
        left = jnp.where(curvature < 0, 0, s.residual - length * (rho * stiff + product))
        return _Search(s.d + length * direction, left, direction, stiff, size)

    zero = jnp.zeros_like(residual)
    start = _Search(zero, residual, zero, zero, jnp.zeros((), residual.dtype))
    if iterations == 1:
        return iterate(start).d
    return lax.fori_loop(0, iterations, lambda _, s: iterate(s), start).d


def run(
    blocks: Blocks,
    position: jax.Array,
    count: jax.Array,
    step_of: Callable[[jax.Array, jax.Array], jax.Array],
    total: jax.Array,
    average: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Adds the steps of the blocks that end within the next `count` places.

    `step_of(block, total)` is a block's step from anchor + total. One that overflows is left out,
    and the safeguard cuts back the steps that led to it.
    """
    first, end = blocks.done_by(position), blocks.done_by(position + count)

    def turn(k: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        block, (total, average) = first + k, sums
        d = step_of(block, total)
        d = select((block < end) & _trees.all_finite(d), d, jnp.zeros_like(d))
        return total + d, average + share(block, blocks.number, d.dtype) * d

    return lax.fori_loop(jnp.int32(0), batch_max(end - first), turn, (total, average))
