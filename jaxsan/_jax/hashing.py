"""Random numbers as a hash of a seed and a counter. They cost a few nanoseconds each."""

from typing import Any, cast

import jax
import numpy as np
from jax.typing import DTypeLike

_u32 = np.uint32
_GOLDEN = _u32(0x9E3779B9)  # 2³² over the golden ratio, whose multiples spread evenly.

FIXED_SEED = cast(jax.Array, np.arange(2, dtype=_u32))
"""For random numbers that must not depend on the user's key."""


def mix(x: jax.Array) -> jax.Array:
    """A bijection of 32 bits in which every bit affects all others (MurmurHash3's constants)."""
    x = (x ^ (x >> 16)) * _u32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * _u32(0xC2B2AE35)
    return x ^ (x >> 16)


def bits(seed: jax.Array, stream: int, counter: jax.Array) -> jax.Array:
    """32 random bits for each counter. Streams are independent of each other."""
    return mix(mix(counter ^ seed[0]) + seed[1] + _u32(stream * int(_GOLDEN) % 2**32))


def sign_rows(seed: jax.Array, rows: Any, columns: Any, dtype: DTypeLike) -> jax.Array:
    """Some rows of an endless table of random signs. The arrays may be NumPy's or JAX's."""
    multipliers = bits(seed, 10, rows.astype(_u32))[:, None] | _u32(1)
    return 1 - 2 * ((multipliers * bits(seed, 11, columns.astype(_u32))) >> 31).astype(dtype)


def fixed_signs(count: int, size: int, dtype: DTypeLike) -> jax.Array:
    """Rows of random signs that are the same in every run. They are NumPy's, even in a trace."""
    return sign_rows(FIXED_SEED, np.arange(count), np.arange(size), dtype)


def advanced(seed: jax.Array, count: jax.Array) -> jax.Array:
    """Another seed for each count."""
    return seed + count.astype(_u32) * _GOLDEN
