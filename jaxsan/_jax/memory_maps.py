"""Keeps a process that compiles for ever more shapes below Linux's limit of memory maps.

JAX keeps every program that it has compiled, and each holds hundreds of maps. At the limit XLA
aborts the process.
"""

import gc
import time
from pathlib import Path

from jaxsan._jax import programs

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SECONDS_BETWEEN_COUNTS = 2  # A count takes milliseconds, and compiling adds under 1,000 a second.

_last_count_time = time.monotonic()
_kept = 0  # The maps that were left after the last clearing, which are not ours to free.


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")


def make_room() -> None:
    """Frees this library's programs once half of the room is used."""
    global _last_count_time, _kept
    if (now := time.monotonic()) < _last_count_time + _SECONDS_BETWEEN_COUNTS:
        return
    _last_count_time = now
    try:
        if _count() > (_kept + int(_LIMIT.read_text())) / 2:
            programs.forget_all()
            gc.collect()
            _kept = _count()
    except (OSError, ValueError):  # Other systems have no such limit.
        pass
