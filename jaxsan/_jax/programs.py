"""Small compiled programs that Python calls many times, compiled and run on all the cores."""

import collections
import contextlib
import functools
import importlib.util
import operator
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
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
_blas_limits: list[Any] = []  # One for each thread that is within `_with_the_cores`.


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(THREADS, "jaxsan")


@functools.cache
def _blas() -> Any:
    if importlib.util.find_spec("threadpoolctl") is None:
        return None
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _with_the_cores() -> Iterator[None]:
    """Holds NumPy's BLAS to one thread meanwhile, if `threadpoolctl` is installed.

    Its threads spin for a while after each factorisation, which can double the time of the passes.
    """
    with _lock:
        is_first = not _blas_limits and _blas() is not None
        _blas_limits.append(_blas().limit(limits=1) if is_first else None)
    try:
        yield
    finally:
        with _lock:
            # The first limit is the last to be taken off, whichever thread ends last.
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For the engine in Python. A trial step may overflow, which the search expects, and undoes."""
    with (
        _with_the_cores(),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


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

    # Waking a thread costs about what it saves on one job.
    lanes = max(1, min(THREADS, len(jobs) // 2))
    return functools.reduce(operator.add, each(add_up, [jobs[k::lanes] for k in range(lanes)]))


def each(call: Callable[[T], Any], jobs: Sequence[T]) -> list[Any]:
    """`call(job)` for every job, side by side."""
    lanes, has_x64 = min(THREADS, len(jobs)), jax.enable_x64.value

    def in_thread(own: Sequence[T]) -> list[Any]:
        with jax.enable_x64(has_x64), jax.debug_nans(False), np.errstate(all="ignore"):
            return [call(job) for job in own]

    others = [_pool().submit(in_thread, jobs[k::lanes]) for k in range(1, lanes)]
    found = [[call(job) for job in jobs[::lanes]], *(other.result() for other in others)]
    return [found[k % lanes][k // lanes] for k in range(len(jobs))]
