"""jaxsan leaves a process as it found it, and keeps to that process's limits."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from helpers import assert_close, make_data

import jaxsan
from jaxsan._jax import programs, threads

PRELUDE = """
import os, sys, threading, jax, numpy as np, jaxsan
rng = np.random.default_rng(0)
X = rng.normal(size=(40_000, 30))
y = X[:, 0] + rng.logistic(size=len(X)) > 0
fit = jax.jit(lambda s: jaxsan.solve(jaxsan.glm(X, y, penalty=jaxsan.l2(s))).params)
"""


def start(script):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PRELUDE + script]
    return subprocess.Popen(command, cwd=jaxsan.__path__[0] + "/..", **options)


def output(child):
    printed, errors = child.communicate(timeout=200)
    assert child.returncode == 0 and not errors, errors
    return printed.strip()


def mean_of(n):
    return jaxsan.solve(
        jaxsan.finite_sum(lambda w, x: (w - x) ** 2, np.arange(n * 1.0)), params=0.0
    )


@pytest.mark.slow
def test_ctrl_c_in_a_loop_of_jitted_fits_is_a_keyboard_interrupt():
    child = start("""
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
fit(0.1).block_until_ready()
try:
    print(flush=True)
    while True:
        try:
            fit(0.1).block_until_ready()
        except Exception:
            pass
except KeyboardInterrupt:
    print("interrupted")
""")
    child.stdout.readline()
    time.sleep(0.2)
    child.send_signal(signal.SIGINT)
    assert output(child) == "interrupted"


@pytest.mark.slow
def test_a_script_may_end_with_jitted_fits_still_queued():
    assert output(start("queued = [fit(0.1 / k) for k in range(1, 30)]; print('end')")) == "end"


@pytest.mark.slow
def test_a_finite_sum_runs_in_a_thread_that_outlives_the_main_one():
    child = start("""
def late():
    threading.main_thread().join()
    problem = jaxsan.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, y))
    print(jaxsan.solve(problem, params=np.zeros(30)).status)
threading.Thread(target=late).start()
""")
    assert output(child) == "converged"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_an_eager_fit_starts_no_thread_under_a_limit_of_one():
    child = start("""
import threadpoolctl
jaxsan.solve(jaxsan.glm(X[:50], y[:50]))
before = len(os.listdir("/proc/self/task"))
with threadpoolctl.threadpool_limits(1):
    jaxsan.solve(jaxsan.glm(X, y))
print(len(os.listdir("/proc/self/task")) - before)
""")
    assert output(child) == "0"


def test_jobs_run_on_as_many_threads_as_blas_may_use():
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit, "blas"):
            assert len(set(threads.each(lambda _: threading.get_ident(), range(6)))) == limit


def test_solves_in_several_threads_agree_and_never_limit_blas():
    seen = []

    def fit(_):
        with jax.enable_x64(True):
            found = mean_of(2500).params, jaxsan.solve(jaxsan.glm(*make_data())).params
        seen.append(threadpoolctl.threadpool_info())  # The other threads are still at work.
        return found

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before, fits = threadpoolctl.threadpool_info(), list(pool.map(fit, range(6)))
        assert seen == [before] * 6
        assert_close(fits, [fit(0)] * 6, 0)


@pytest.mark.slow
def test_alone_a_fit_holds_blas_to_one_thread_and_puts_the_limit_back_even_if_it_fails():
    child = start("""
import threadpoolctl
from jaxsan._jax import programs, threads
def limit():
    libraries = threadpoolctl.threadpool_info()
    return min(x["num_threads"] for x in libraries if x["user_api"] == "blas")
threadpoolctl.threadpool_limits(2, "blas")
jaxsan.solve(jaxsan.glm(X, y))
try:
    with programs.on_host(), programs.on_host():
        print(limit(), threads.count())
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print(limit())
""")
    assert output(child).split() == ["1", "2", "2"]


def test_making_room_frees_none_of_the_users_programs(compilations):
    own = jax.jit(lambda x: x + 1)
    own(1.0), mean_of(7)
    programs.forget_all()
    compilations.clear()
    own(1.0)
    assert not compilations
    assert mean_of(7).converged and compilations
