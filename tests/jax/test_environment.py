"""Where a solve runs: the data's device, an exported program, a forked process."""

import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from helpers import assert_close, make_data, needs_kernel

import jaxsan
from jaxsan._native import library

FORK = """
import multiprocessing, numpy as np, jaxsan, pytest

def fit():
    return str(jaxsan.solve(jaxsan.glm(np.eye(2), [0, 1])).status)

def resume():
    jaxsan.solve(problem)

def in_child(fun):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(fun).get(60)

assert in_child(fit) == "converged"  # Importing is harmless.
problem = jaxsan.glm(np.eye(2), [0, 1])
fit()
for fun in (fit, resume):
    with pytest.raises(RuntimeError, match="spawn"):
        in_child(fun)
assert fit() == "converged"
"""


@needs_kernel
def test_the_back_end_follows_the_data(monkeypatch):
    X, y = make_data()
    placed, free = jaxsan.glm(jax.device_put(X, jax.devices("cpu")[0]), y), jaxsan.glm(X, y)
    gpu = type("Device", (), {"platform": "gpu"})()
    on_gpu = types.SimpleNamespace(committed=True, sharding=types.SimpleNamespace(device_set={gpu}))
    assert "the data is on a GPU" in library.device_obstacle([on_gpu])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert jaxsan.san().backend_for(placed) == "native"
    assert jaxsan.san().backend_for(free) == "xla"


@pytest.mark.filterwarnings("error")
def test_a_missing_kernel_is_told_once_and_only_where_it_would_have_run(monkeypatch):
    monkeypatch.setattr(library, "obstacle", lambda: "there is no kernel")
    library.say_it_is_unused.cache_clear()
    problem = jaxsan.glm(*make_data())
    for solver in (jaxsan.san(backend="xla"), jaxsan.san_id()):
        jax.eval_shape(solver.init, problem)
    with pytest.warns(UserWarning, match="runs on XLA.*there is no kernel"):
        jax.eval_shape(jaxsan.san().init, problem)
    jax.eval_shape(jaxsan.sana().init, problem)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_export_needs_xla():
    X, y = make_data(loss="squared")

    def export(backend):
        def fit(X, y):
            problem = jaxsan.glm(X, y, loss="squared")
            return jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend), tol=1e-10).params

        return jax.export.export(jax.jit(fit))(X, y)

    expected = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ y)
    assert_close(export("xla").call(X, y), expected, 1e-7)
    if library.obstacle() is None:
        with pytest.raises(ValueError, match="custom call"):
            export("auto")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_a_fit_raises():
    env = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", FORK]
    child = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
    assert child.returncode == 0, child.stderr
