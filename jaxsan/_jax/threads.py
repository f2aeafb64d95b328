"""The threads on which Python runs large jobs side by side.

There are as many as NumPy's BLAS may use. So whatever limits that limits these too, whether it is
`threadpoolctl`, `OMP_NUM_THREADS` or a joblib worker.
"""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

import jax
import numpy as np
import threadpoolctl

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_THREADS = 8  # A pass over the rows is bound by memory, which more threads do not speed up.
_NAME = "jaxsan"

_held_limits: list[int] = []  # What BLAS's limits were, while `without_blas_threads` holds them.


@functools.cache
def _pool() -> concurrent.futures.Executor:
    # It starts a thread only when none is idle. Jobs wait for other jobs, so it must never run out.
    return concurrent.futures.ThreadPoolExecutor(1024, _NAME)


@functools.cache
def _blas_libraries() -> list[threadpoolctl.LibController]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def count() -> int:
    """How many threads a job may use at this moment."""
    limits = _held_limits or [library.get_num_threads() for library in _blas_libraries()]
    return min(_MOST_THREADS, *limits or [os.cpu_count() or 1])


def is_blas_held() -> bool:
    """Whether `without_blas_threads` is holding it to one thread."""
    return bool(_held_limits)


@contextlib.contextmanager
def without_blas_threads() -> Iterator[None]:
    """Holds BLAS to one thread meanwhile, if the process has no thread of anyone else's.

    Its threads spin for a tenth of a second after each factorisation, on the cores that the next
    passes need. But its limit is the whole process's. Another thread would be slowed by ours, or
    would save it and then restore it for good.
    """
    is_alone = sum([not thread.name.startswith(_NAME) for thread in threading.enumerate()]) == 1
    if _held_limits or not is_alone:
        yield
        return
    libraries = _blas_libraries()
    try:
        _held_limits[:] = [library.get_num_threads() for library in libraries]
        for library in libraries:
            library.set_num_threads(1)
        yield
    finally:
        for library, limit in zip(libraries, _held_limits, strict=False):
            library.set_num_threads(limit)
        _held_limits.clear()


def submit(call: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Starts `call(*arguments)` on another thread."""
    try:
        return _pool().submit(call, *arguments)
    except RuntimeError:  # Once the main thread has ended, Python allows no pool.
        done = Future[Result]()
        done.set_result(call(*arguments))
        return done


def each(call: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """`call(job)` for every job, in order. The caller's thread does its share."""
    lanes, has_x64 = min(count(), len(jobs)), jax.enable_x64.value

    def in_thread(own: Sequence[Job]) -> list[Result]:
        with jax.enable_x64(has_x64), jax.debug_nans(False), np.errstate(all="ignore"):
            return [call(job) for job in own]

    others = [submit(in_thread, jobs[k::lanes]) for k in range(1, lanes)]
    found = [[call(job) for job in jobs[::lanes]], *(other.result() for other in others)]
    return [found[k % lanes][k // lanes] for k in range(len(jobs))]
