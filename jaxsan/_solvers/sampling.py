"""Draws row indices from a key and a counter.

Draw k is a hash of the key and k. So `epoch` can make n draws at once and still equal n calls of
`update`, a shuffle needs no stored permutation, and a draw costs a few nanoseconds, where
`jax.random.permutation` costs more than the step that it feeds.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsan._jax.hashing import bits, mix
from jaxsan._stored import stored

SAMPLINGS = ("uniform", "shuffle")

_u32 = np.uint32

# One for each round of a shuffle. With four, a row is still correlated with its place.
_MULTIPLIERS = (0x2C1B3C6D, 0x297A2D39, 0x7FEB352D, 0x846CA68B, 0x21F0AAAD, 0x735A2D97)


@stored
class Sampler(NamedTuple):
    """A position in a random stream. All fields are uint32.

    Attributes:
        seed: Two words from the key.
        draws: How many draws were made, modulo 2³².
        lap: How many shuffles were finished.
        position: How many rows of the current shuffle were visited.
    """

    seed: jax.Array
    draws: jax.Array
    lap: jax.Array
    position: jax.Array


def key_words(seed: int) -> np.ndarray:
    """Those of `jax.random.key(seed)`, which would have to be compiled."""
    return np.array(divmod(seed, 2**32), _u32)


def check_key(key: Any) -> Any:
    """Accepts one typed or raw key. None stands for `jax.random.key(0)`."""
    if key is None:
        return key_words(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key has shape {shape}; pass one key, and use vmap for many.")
    elif dtype != _u32 or shape not in ((2,), (4,)):
        found = repr(key) if shape is None else f"a {dtype} array of shape {shape}"
        raise TypeError(f"key is {found}; pass one key, such as jax.random.key(0).")
    return key


def seed_of(key: Any, xp: ModuleType) -> Any:
    """Two words from a checked key. `xp` is NumPy or JAX's."""
    words = xp.asarray(key if key.dtype == _u32 else jax.random.key_data(key))
    seed = xp.array([0x243F6A88, 0x85A308D3], _u32)
    for word in words:
        seed = mix(seed ^ word)
    return seed


def start(key: jax.Array) -> Sampler:
    zero = jnp.zeros((), _u32)
    return Sampler(seed_of(key, jnp), zero, zero, zero)


def _below(word: jax.Array, n: int) -> jax.Array:
    """⌊word · n / 2³²⌋, from 16-bit halves because JAX may have no 64-bit integers."""
    high, low, n_high, n_low = word >> 16, word & 0xFFFF, _u32(n >> 16), _u32(n & 0xFFFF)
    first = high * n_low + ((low * n_low) >> 16)
    second = low * n_high + (first & 0xFFFF)
    return high * n_high + (first >> 16) + (second >> 16)


def permute(seed: jax.Array, lap: jax.Array, position: jax.Array, n: int) -> jax.Array:
    """The row at `position` of the shuffle numbered `lap`.

    Each round scrambles the numbers below the largest power of two that is at most n, and then
    mirrors the range so that the next round reaches the rest. Between pairs of rounds, the even
    numbers are dealt to the front and the odd ones to the back. Every part is a bijection.
    """
    width = n.bit_length() - 1
    mask, half, size = _u32(2**width - 1), width // 2 + 1, _u32(n)

    def rotate(x: jax.Array, word: jax.Array) -> jax.Array:
        x = x + _below(word, n)
        return jnp.where(x >= size, x - size, x)

    word, x = bits(seed, 2, lap), position
    for turn, odd in enumerate(_MULTIPLIERS):
        word = mix(word + _u32(odd))
        if turn in (2, 4):
            # For n just under a power of two, the rounds alone keep the two halves apart.
            x = (x >> 1) + (x & 1) * _u32((n + 1) // 2)
        if turn % 2 == 0:
            x = rotate(x, word)
        y = ((x ^ word) * _u32(odd)) & mask
        y = ((y ^ (y >> half)) * _u32(0x9E3779B1)) & mask
        x = size - 1 - jnp.where(x <= mask, y ^ (y >> half), x)
    return x


def bernoulli(sampler: Sampler, count: int, probability: ArrayLike) -> jax.Array:
    """For each of the next `count` draws, true with the given probability."""
    words = bits(sampler.seed, 0, sampler.draws + jnp.arange(count, dtype=_u32))
    # In float32 on purpose: the draws are then the same with and without x64.
    return words.astype(jnp.float32) < jnp.asarray(probability, jnp.float32) * 2.0**32


def draw(
    sampler: Sampler, n: int, count: int, sampling: str, unused: jax.Array | None = None
) -> tuple[jax.Array, Sampler]:
    """The next `count` ≤ n rows. A draw that is `unused` uses up no row of a shuffle."""
    steps = jnp.arange(count, dtype=_u32)
    if sampling == "uniform":
        rows = _below(bits(sampler.seed, 1, sampler.draws + steps), n)
    else:
        visits = steps + 1 if unused is None else jnp.cumsum(~unused, dtype=_u32)
        laps, positions = _wrap(sampler.lap, sampler.position + visits - 1, n)
        rows = permute(sampler.seed, laps, positions, n)
        lap, position = _wrap(sampler.lap, sampler.position + visits[-1], n)
        sampler = sampler._replace(lap=lap, position=position)
    return rows.astype(jnp.int32), sampler._replace(draws=sampler.draws + _u32(count))


def _wrap(lap: jax.Array, position: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    over = position >= n
    return lap + over.astype(_u32), jnp.where(over, position - _u32(n), position)
