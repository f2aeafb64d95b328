"""Allocates arrays that XLA can adopt, and refuses an allocation that cannot fit."""

import functools
import math
import os
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxsan._jax import devices

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> float:
    """The bytes of memory of the default device; infinite if the system does not tell."""
    return _capacity_of(devices.default_platform())


@functools.cache
def _capacity_of(platform: str) -> float:
    stats = jax.local_devices(backend=platform)[0].memory_stats()
    if stats and stats.get("bytes_limit"):
        return stats["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_fits(nbytes: int, what: str, advice: str) -> None:
    if nbytes > capacity():
        raise MemoryError(
            f"{what} needs {nbytes / 1e9:,.1f} GB, and the device has "
            f"{capacity() / 1e9:,.1f} GB. {advice}"
        )


def check_batch_fits(token: jax.Array, nbytes: int, what: str, advice: str) -> jax.Array:
    """Like `check_fits`, for one allocation per member of each `vmap` that batches `token`.

    Returns `token`, which the caller must go on to use.
    """
    check_fits(nbytes, what, advice)

    @jax.custom_batching.custom_vmap
    def identity(token: jax.Array) -> jax.Array:
        return token

    @identity.def_vmap
    def _(size: int, batched: list[bool], token: jax.Array) -> tuple[jax.Array, bool]:
        copies = size if batched[0] else 1
        name = f"{what}, for each of {copies} members of a vmap,"
        return check_batch_fits(token, copies * nbytes, name, "Use a smaller batch."), batched[0]

    return identity(token)


def aligned(shape: tuple[int, ...], dtype: DTypeLike, zeroed: bool = False) -> np.ndarray:
    """An array on a 64-byte boundary, which XLA's CPU device adopts with no further copy."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = (np.zeros if zeroed else np.empty)(nbytes + 64, np.uint8)
    skip = -memory.__array_interface__["data"][0] % 64
    return memory[skip : skip + nbytes].view(dtype).reshape(shape)
