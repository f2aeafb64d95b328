"""Two real processes, on loopback, run the example."""

import contextlib
import json
import os
import runpy
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.special

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "several_processes.py"

MISMATCH = """
import runpy, sys, jax, jaxsan, numpy as np, pytest
process = int(sys.argv[2])
runpy.run_path(sys.argv[1])["connect_on_loopback"](process, 2, int(sys.argv[-1]), 10)
mesh = jax.make_mesh((jax.device_count(),), ("rows",))
with pytest.raises(ValueError, match="differ in their kind"):
    jaxsan.shard(jaxsan.glm(np.ones((2, 2 + process)), [0, 1]), mesh)
with pytest.raises(ValueError, match="differ in their penalty"):
    jaxsan.shard(jaxsan.glm(np.eye(2), [0, 1], penalty=jaxsan.l2(1.0 + process)), mesh)
"""

OTHER_PROBLEMS = """
import contextlib, runpy, sys, jax, jaxsan, numpy as np, scipy.sparse
process, example = int(sys.argv[2]), runpy.run_path(sys.argv[1])
jax.config.update("jax_enable_x64", True)
example["connect_on_loopback"](process, 2, int(sys.argv[-1]), 30)
mesh = jax.make_mesh((2, 2), ("hosts", "cores"))

def rows(process):
    X, y = example["own_rows"](process)
    return X * (X > 1), 1.0 * y  # The processes differ widely in their numbers of entries.

def term(w, row):
    return (row[0] @ w - row[1]) ** 2 + w @ w / len(all_y)

(X, y), (all_X, all_y) = rows(process), map(np.concatenate, zip(rows(0), rows(1)))
expected = np.linalg.solve(all_X.T @ all_X + np.eye(5), all_X.T @ all_y)
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        sparse = jaxsan.glm(scipy.sparse.csr_array(X), y, loss="squared")
        for problem in (sparse, jaxsan.finite_sum(term, (X, y))):
            key, params = jax.random.key(1), jax.numpy.zeros(5)
            solution = jaxsan.solve(jaxsan.shard(problem, mesh), None, key, params, tol=1e-9)
            assert solution.converged
            np.testing.assert_allclose(solution.params, expected, atol=1e-7)
"""


STREAMS = """
import runpy, sys, jax, jaxsan, numpy as np, pytest
process = int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
runpy.run_path(sys.argv[1])["connect_on_loopback"](process, 2, int(sys.argv[-1]), 30)
rng = np.random.default_rng(0)
X = rng.normal(size=(60_000, 3)) * [1, 100, 0.1]
y = np.digitize(X[:, 0] + rng.logistic(size=len(X)), [-1, 2])
own = (y == 2) == process  # Only one process sees the last class.

def data(*arrays, **options):
    return jaxsan.stream(lambda: [tuple(x[own][k::3] for x in arrays) for k in range(3)], **options)

options = {"loss": "multinomial", "intercept": True}
problem, whole = jaxsan.glm(data(X, y), **options), jaxsan.glm(X, y, **options)
found = jaxsan.solve(problem)
assert found.converged and problem.num_examples == len(y) and found.passes < 15
np.testing.assert_allclose(found.params, jaxsan.solve(whole).params, atol=1e-4)
errors = [jaxsan.summary(x, found.params).errors for x in (problem, whole)]
np.testing.assert_allclose(*errors, rtol=1e-6)

alone = jaxsan.stream(lambda: [(X, y)] * process)  # The first process has no rows.
problem = jaxsan.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, alone)
found = jaxsan.solve(problem, params=np.zeros(3))
np.testing.assert_allclose(found.params, np.linalg.lstsq(X, y)[0], rtol=1e-6)
assert jaxsan.glm(data(X, y, local=True), loss="squared").num_examples == own.sum()

with pytest.raises(ValueError, match="differ in their start"):
    jaxsan.solve(problem, params=np.zeros(3) + process)
with pytest.raises(ValueError, match="differ in their options"):
    jaxsan.glm(data(X, y), loss="squared", penalty=jaxsan.l2(1.0 + process))
with pytest.raises(ValueError, match="columns, and others have"):
    jaxsan.glm(data(X[:, process:], y), loss="squared")
with pytest.raises((RuntimeError, ValueError)[process], match="batch 0 .* labels"):
    jaxsan.glm(data(X, y))
"""


@contextlib.contextmanager
def pair(folder, *prefix, devices=1):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_NUM_CPU_DEVICES": str(devices)}
    children = []

    def kill():
        for child in children:
            child.kill()

    watchdog = threading.Timer(120, kill)
    watchdog.start()
    try:
        for process in range(2):
            words = [*prefix, EXAMPLE, process, 2, folder, "--timeout", 5, "--port", port]
            command = [sys.executable, *map(str, words)]
            children.append(subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True))
        yield children
        assert watchdog.is_alive(), "the processes hung"
    finally:
        watchdog.cancel()
        kill()
        for child in children:
            child.wait()
            child.stdout.close()


def listening(children):
    lines = subprocess.check_output(["ss", "-Hltnp"], text=True).splitlines()
    ours = [line for line in lines if any(f"pid={child.pid}," in line for child in children)]
    return [line.split()[3].rpartition(":")[0] for line in ours]


@pytest.mark.skipif(not shutil.which("ss"), reason="needs ss to see what is listening")
@pytest.mark.parametrize("lost", [0, 1], ids=["coordinator", "worker"])
def test_a_killed_run_fails_and_restarts_to_the_optimum(tmp_path, lost):
    pytest.importorskip("orbax.checkpoint")
    with pair(tmp_path) as children:
        victim, survivor = children[lost], children[1 - lost]
        assert any(line.startswith("saved round 2") for line in victim.stdout)
        hosts = listening([survivor, victim])
        victim.kill()
        assert len(hosts) >= 3
        assert set(hosts) <= {"127.0.0.1", "[::ffff:127.0.0.1]"}
        assert survivor.wait(60) != 0
    with pair(tmp_path) as children:
        outputs = [child.stdout.read() for child in children]
        assert [child.wait() for child in children] == [0, 0]
    own_rows = runpy.run_path(str(EXAMPLE))["own_rows"]
    X, y = map(np.concatenate, zip(own_rows(0), own_rows(1), strict=True))
    for output in outputs:
        assert "resumed after round" in output
        w = np.array(json.loads(output.partition("converged")[2].splitlines()[0]))
        grad = (w - X.T @ (y * scipy.special.expit(-y * (X @ w)))) / len(y)
        assert np.linalg.norm(grad) <= 2e-8


def test_sparse_rows_and_a_finite_sum_on_a_mesh_of_two_axes(tmp_path):
    with pair(tmp_path, "-c", OTHER_PROBLEMS, devices=2) as children:
        assert [child.wait() for child in children] == [0, 0]


def test_mismatched_problems_are_refused(tmp_path):
    with pair(tmp_path, "-c", MISMATCH) as children:
        assert [child.wait() for child in children] == [0, 0]


def test_each_process_streams_its_own_part(tmp_path):
    with pair(tmp_path, "-c", STREAMS) as children:
        assert [child.wait() for child in children] == [0, 0]
