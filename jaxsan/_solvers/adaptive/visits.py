"""Which rows the row steps of a GLM visit, and how often.

A row's leverage u = φ''·aᵀD a is the share of its own residual that a step on it removes, over
the share that is left. With even leverages every row is visited once.
"""

import jax
import jax.numpy as jnp

from jaxsan._backend import inner_loop
from jaxsan._problems.glm import GLM
from jaxsan._solvers import sampling
from jaxsan._solvers.sampling import Sampler

LIGHT = 0.1  # A row below this share of the typical leverage is visited less often...
FEWEST = 0.1  # ...but not less often than this, since its curvature may return.
HEAVIEST = 1000.0


def expected_visits(leverages: jax.Array) -> jax.Array:
    """For each row; they sum to n."""
    n = len(leverages)
    u = jnp.clip(jnp.nan_to_num(leverages), 1e-30, HEAVIEST)
    base = jnp.clip(u / (LIGHT * jnp.mean(u / (1 + u))), FEWEST, 1)
    # A row above 1 pins w, and the other rows keep pulling w away from it between its visits.
    extra = jnp.maximum(u - 1, 0)
    visits = base + extra * (n / jnp.maximum(n, jnp.sum(extra)))
    total = jnp.sum(visits)
    return visits * (n / jnp.maximum(n, total)) + u * (jnp.maximum(n - total, 0) / jnp.sum(u))


@inner_loop
def order(problem: GLM, curvatures: jax.Array, norms: jax.Array, sampler: Sampler) -> jax.Array:
    """n rows in a random order, each within one visit of what it expects."""
    n, leverages = len(norms), curvatures * norms
    phase = (sampling.bits(sampler.seed, 3, sampler.lap) >> 9).astype(leverages.dtype) / 2**23
    # Summing the departures from one visit keeps float32 exact enough for any n.
    surplus = jnp.floor(jnp.cumsum(expected_visits(leverages) - 1) + phase).astype(jnp.int32)
    ends = jnp.arange(1, n + 1, dtype=jnp.int32) + surplus
    marks = jnp.zeros(n, jnp.int32).at[jnp.maximum(ends[:-1], 0)].add(1, mode="drop")
    slots = sampling.permute(sampler.seed, sampler.lap, jnp.arange(n, dtype=jnp.uint32), n)
    return jnp.cumsum(marks, dtype=jnp.int32)[slots]
