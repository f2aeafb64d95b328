"""Timing, peak memory and tables for the benchmarks."""

import ctypes
import gc
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

ROOT = Path(__file__).parents[1]


def set_up(needs_data: bool = True) -> None:
    if needs_data and not os.environ.get("JAXSAN_DATA"):
        sys.exit("Set JAXSAN_DATA to the folder of real data sets.")
    jax.config.update("jax_enable_x64", True)


def logistic_regression(strength: float, total_weight: float, **options: Any) -> Any:
    """scikit-learn's, with a penalty on the mean loss. From 1.10 on, `alpha` is its 1 / C."""
    from sklearn.linear_model import LogisticRegression

    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=strength * total_weight, **options)
    return LogisticRegression(C=1 / (strength * total_weight), **options)


def seconds(fun: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(fun())
    return time.perf_counter() - began


def timed(fun: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(fun()), time.perf_counter() - began


def best_seconds(fun: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of some runs after a first one: noise only ever adds time."""
    seconds(fun)
    return min(seconds(fun) for _ in range(repeats))


def best_in_turns(funs: Sequence[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """`best_seconds` of each, taking turns, so that a busy spell slows them all alike."""
    times = [[seconds(fun) for fun in funs] for _ in range(repeats + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def resident_bytes(field: str = "VmRSS") -> int:
    """This process's memory on Linux. `VmHWM` is the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def extra_peak_bytes(fun: Callable[[], Any]) -> int:
    """How far above its present size the process grows while `fun` runs."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # Otherwise `fun` would reuse freed memory that still counts as present.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident_bytes()
    jax.block_until_ready(fun())
    return resident_bytes("VmHWM") - before


def in_new_process(module: str, *arguments: Any, checkout: Path | None = None) -> Any:
    """Runs a benchmark module, and decodes the JSON on its last line.

    With a `checkout`, it measures the jaxsan of that folder, whose kernel must have been built.
    """
    script = f"import jaxsan, runpy, sys; sys.path.insert(0, {str(ROOT)!r}); "
    script += f"runpy.run_module('benchmarks.{module}', run_name='__main__', alter_sys=True)"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=checkout or ROOT, text=True)
    return json.loads(output.splitlines()[-1])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(claim: str, met: bool) -> bool:
    print(f"{'Met' if met else 'MISSED'}: {claim}")
    return met
