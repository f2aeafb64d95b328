"""The default solver's fixed costs, batches, growth with n, and epoch against memory."""

import ctypes
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsan
from benchmarks import common

_IMPORTS = """
import time
times = [time.perf_counter()]
import jax
times.append(time.perf_counter())
from jaxsan import solve
print((time.perf_counter() - times[1]) / (times[1] - times[0]))
"""


def data(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    return X, X @ rng.normal(size=d) / np.sqrt(d) + rng.logistic(size=n) > 0


def fixed_costs() -> list[bool]:
    problem = jaxsan.glm(*data(100, 5))
    tiny = common.best_seconds(lambda: jaxsan.solve(problem), 200)
    share = min(float(subprocess.check_output([sys.executable, "-c", _IMPORTS])) for _ in range(3))
    return [
        common.verdict(f"a 100 × 5 solve takes {1e3 * tiny:.2f} ms (target 1)", tiny < 1e-3),
        common.verdict(f"import jaxsan adds {share:.0%} to import jax (target 20%)", share < 0.2),
    ]


def batches(n: int, d: int) -> list[bool]:
    X, y = data(n, d)
    X, y = jax.device_put((X, y))

    def fit(X: Any, y: Any, key: jax.Array, strength: Any) -> jax.Array:
        return jaxsan.solve(jaxsan.glm(X, y, penalty=jaxsan.l2(strength)), key=key).params

    keys, strengths = jax.random.split(jax.random.key(0), 16), np.geomspace(0.1, 10, 16) / n
    alone, met = jax.jit(fit), []
    for name, axes, batch, members in [
        ("seeds", (0, None), (keys, strengths[8]), [(key, strengths[8]) for key in keys]),
        ("penalties", (None, 0), (keys[0], strengths), [(keys[0], s) for s in strengths]),
    ]:
        together = jax.jit(jax.vmap(fit, (None, None, *axes)))
        runs = (
            lambda f=together, batch=batch: f(X, y, *batch),
            lambda m=members: [alone(X, y, *x).block_until_ready() for x in m],
        )
        one, many = common.best_in_turns(runs, 15)
        claim = (
            f"16 {name} in a vmap take {one / many:.2f} of 16 solves at {n:,} × {d} (target 0.6)"
        )
        met.append(common.verdict(claim, one <= 0.6 * many))
    return met


def growth() -> list[bool]:
    def fit(X: np.ndarray, y: np.ndarray) -> jax.Array:
        return jaxsan.solve(jaxsan.glm(X, y)).params

    fits = [functools.partial(fit, *data(n, 50)) for n in (200_000, 2_000_000)]
    small, large = zip(common.best_in_turns(fits), map(common.extra_peak_bytes, fits), strict=True)
    time, memory = np.divide(large, small)
    claim = f"ten times the rows take {time:.1f} times the time and {memory:.1f} times the memory"
    return [common.verdict(claim + " (target 11)", max(time, memory) <= 11)]


def reader() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "read.so"), Path(__file__).with_name("read_rows.cc")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", library], check=True)
        read = ctypes.CDLL(str(library)).read_rows
    read.argtypes = [ctypes.c_void_p, ctypes.c_int64] * 2
    return read


def epoch_against_reading(read: Any, n: int, d: int) -> list[bool]:
    """An epoch of row steps, with its metric and its safeguard, for each pass that it counts."""
    X, y = data(n, d)
    problem, solver = jaxsan.glm(X, y), jaxsan.adaptive_san("diagonal")
    order = np.random.default_rng(0).permutation(n).astype(np.int32)
    solution = jaxsan.solve(problem, solver, tol=1e-3)
    runs = (
        lambda: read(X.ctypes.data, d, order.ctypes.data, n),
        lambda: jaxsan.solve(problem, solver, tol=1e-3).params,
    )
    baseline, whole = common.best_in_turns(runs)
    ratio = whole / solution.passes / baseline
    claim = f"a pass takes {ratio:.1f} times as long as reading {n:,} × {d:,} at random (target 2)"
    return [common.verdict(claim, ratio <= 2)]


def main() -> bool:
    common.set_up(needs_data=False)
    met, read = fixed_costs(), reader()
    for shape in ((2_000, 20), (50_000, 50)):
        met += batches(*shape)
    for shape in ((50_000, 23), (500_000, 55), (100_000, 300), (20_000, 2_000)):
        met += epoch_against_reading(read, *shape)
    return all(met + growth())


if __name__ == "__main__":
    sys.exit(not main())
