"""Lets the processes of `jax.distributed` tell each other small things, from Python."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsan._jax.trees import PyTree

T = TypeVar("T")

_FEWEST_BYTES = 2**10


def gathered(own: PyTree) -> list[Any]:
    """What each process has passed, in their order. As bytes, since JAX may have no float64."""
    from jax.experimental.multihost_utils import process_allgather

    message = pickle.dumps(own)
    # Each length compiles a program, so there are few of them.
    bits = process_allgather(np.int32(max(len(message), _FEWEST_BYTES).bit_length())).max()
    padded = np.frombuffer(message.ljust(1 << int(bits)), np.uint8)
    return [pickle.loads(row.tobytes()) for row in process_allgather(padded)]


def results(work: Callable[[], T]) -> list[T]:
    """That of `work()` in each process. If one fails, all raise, so that none waits for ever."""
    try:
        own = work()
    except Exception as error:
        gathered((None, f"{type(error).__name__}: {error}"))
        raise
    found = gathered((own, None))
    for number, (_, fault) in enumerate(found):
        if fault is not None:
            raise RuntimeError(f"Process {number} has failed with a {fault}")
    return [x for x, _ in found]
