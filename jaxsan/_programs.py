"""Small compiled programs that Python calls many times, compiled and run on all the cores."""

import collections
import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
THREADS = min(_CORES or 1, 8)
"""For a pass over a large array."""

# Each program holds some memory maps, and a process dies at Linux's limit of 65,530.
_MOST_PROGRAMS = 96

_programs: collections.OrderedDict[Hashable, Future[Any]] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(THREADS, "jaxsan")


def compiled(fun: Callable[..., Any], options: Hashable, *arguments: Any) -> Future[Any]:
    """`fun(options, *arguments)` for arguments of these types. It compiles in the background."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)
    key = fun, options, structure, types, jax.enable_x64.value, jax.default_device.value
    with _lock:
        if (found := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return found
    # A new function each time, so that JAX's own caches do not keep the program alive.
    lowered = jax.jit(functools.partial(fun, options)).lower(*arguments)
    with _lock:
        _programs[key] = found = _pool().submit(lowered.compile)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return found


def total(call: Callable[[T], Any], jobs: Sequence[T]) -> np.ndarray:
    """The sum of `call(job)` over the jobs. XLA runs one thread's calls one after another."""

    def add_up(own: Sequence[T]) -> np.ndarray:
        waiting, found = call(own[0]), 0
        for job in own[1:]:
            # The next call is on its way before this thread waits for the last.
            last, waiting = waiting, call(job)
            found = found + np.asarray(last)
        return found + np.asarray(waiting)

    def in_thread(own: Sequence[T], has_x64: bool) -> np.ndarray:
        with jax.enable_x64(has_x64), jax.debug_nans(False), np.errstate(all="ignore"):
            return add_up(own)

    lanes, has_x64 = min(THREADS, len(jobs)), jax.enable_x64.value
    others = [_pool().submit(in_thread, jobs[k::lanes], has_x64) for k in range(1, lanes)]
    found = add_up(jobs[::lanes])
    for other in others:
        found = found + other.result()
    return found
