"""Small compiled programs that Python calls many times, compiled and run on all the cores."""

import collections
import contextlib
import contextvars
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsan._jax import threads
from jaxsan._jax.trees import PyTree

T = TypeVar("T")

# Each program holds some memory maps, and a process dies at Linux's limit of 65,530.
_MOST_PROGRAMS = 96

_programs: collections.OrderedDict[Hashable, Future[jax.stages.Compiled]] = (
    collections.OrderedDict()
)
_jitted: list[Any] = []
_lock = threading.Lock()
_is_on_host = contextvars.ContextVar("is_on_host", default=False)


def jit(fun: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a function of this library, whose programs `forget_all` may then free."""
    _jitted.append(jitted := jax.jit(fun, **options))
    return jitted


def jit_in_place(fun: Callable[..., T], argument: int) -> Callable[..., T]:
    """`jit` for eager calls, whose result takes over the arrays of one argument if it safely can.

    That is only on the CPU. On a GPU, such a program may return stale values if two of its results
    are equal: https://github.com/jax-ml/jax/issues/39625.
    """
    donating, copying = jit(fun, donate_argnums=argument), jit(fun)

    def call(*arguments: PyTree) -> T:
        devices = jax.tree.leaves(arguments[argument])[0].devices()
        return (donating if next(iter(devices)).platform == "cpu" else copying)(*arguments)

    return call


def forget_all() -> None:
    """Frees this library's programs, and none of the user's. They compile again if called."""
    with _lock:
        _programs.clear()
    for jitted in _jitted:
        jitted.clear_cache()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For the engine in Python. A trial step may overflow, which the search expects, and undoes."""
    if _is_on_host.get():  # Entering again would cost a tenth of a small fit.
        yield
        return
    token = _is_on_host.set(True)
    try:
        with (
            threads.without_blas_threads(),
            np.errstate(all="ignore"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
        ):
            yield
    finally:
        _is_on_host.reset(token)


def compiled(
    fun: Callable[..., PyTree], options: Hashable, *arguments: PyTree
) -> Future[jax.stages.Compiled]:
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
    found = threads.submit(lowered.compile)
    with _lock:
        _programs[key] = found
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return found


def total(call: Callable[[T], jax.Array], jobs: Sequence[T]) -> np.ndarray:
    """The sum of `call(job)` over the jobs. XLA runs one thread's calls one after another."""

    def add_up(own: Sequence[T]) -> np.ndarray:
        waiting, found = call(own[0]), 0
        for job in own[1:]:
            # The next call is on its way before this thread waits for the last.
            last, waiting = waiting, call(job)
            found = found + np.asarray(last)
        return found + np.asarray(waiting)

    # Waking a thread costs about what it saves on one job.
    if (lanes := min(threads.count(), len(jobs) // 2)) <= 1:
        return add_up(jobs)
    parts = threads.each(add_up, [jobs[k::lanes] for k in range(lanes)])
    return functools.reduce(operator.add, parts)
