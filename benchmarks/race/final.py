"""jaxsan and the best peers take turns, in a new process, so that a first call is a true one."""

import functools
import json
import logging
import pickle
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import threadpoolctl

import jaxsan
from benchmarks import common
from benchmarks.race import peers
from benchmarks.race.tasks import TARGET, Task

_PAUSE = 0.05  # Seconds, in which the last entrant's threads stop spinning.


def _jaxsan(task: Task, form: str, record: dict[str, Any]) -> np.ndarray:
    penalty = None if task.strengths is None else jaxsan.l1(task.strengths[0])
    if task.groups is not None:
        penalty = jaxsan.group_lasso(task.strengths[0], task.groups.repeat(task.sizes))
    bounds = (task.low, None) if task.is_bounded else None
    problem = jaxsan.glm(task.formats[form], task.y, loss=task.loss, penalty=penalty, bounds=bounds)
    if penalty is None:
        result = jaxsan.solve(problem)
    elif len(task.strengths) == 1:
        result = jaxsan.solve(problem, tol=TARGET)
    else:
        result = jaxsan.path(problem, task.strengths, tol=TARGET)
    record["epochs"] = int(np.sum(result.epochs))
    return np.asarray(result.params)


def _turn(task: Task, fit: Callable[[], np.ndarray]) -> float:
    """The fastest of a short burst of fits, of which the first finds cold caches.

    It is infinite if they miss the target.
    """
    time.sleep(_PAUSE)
    times: list[float] = []
    while len(times) < 10 and sum(times) < (0.4 if len(times) < 2 else 0.1):
        began = time.perf_counter()
        found = fit()
        times.append(time.perf_counter() - began)
    return min(times) if task.error(found) <= TARGET else np.inf


def run(task: Task, finalists: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each entrant, with its time in each round."""
    jax.devices(), jaxsan.solve  # Imports and JAX's start are not part of the first call.
    entries, fits = [], []
    for form in task.formats:
        entries.append(entry := {"name": "jaxsan", "format": form, "threads": 1})
        fits.append(functools.partial(_jaxsan, task, form, entry))
        entry["first"] = common.seconds(fits[-1])
    for peer in finalists:
        fit = peers.entrants(task)[peer["name"]].prepared(task, peer["format"])
        for threads in (1, 2):
            entries.append({x: peer[x] for x in ("name", "format", "tol")} | {"threads": threads})
            fits.append(functools.partial(fit, peer["tol"]))

    pools = threadpoolctl.ThreadpoolController()
    for _ in range(7 if min((x["seconds"] for x in finalists), default=0) < 1 else 3):
        for entry, fit in zip(entries, fits, strict=True):
            with pools.limit(limits=entry["threads"]):
                entry.setdefault("times", []).append(_turn(task, fit))
    for is_ours in (True, False):
        side = [i for i, x in enumerate(entries) if (x["name"] == "jaxsan") == is_ours]
        if side and task.strengths is None:
            best = min(side, key=lambda i: statistics.median(entries[i]["times"]))
            entries[best]["peak"] = common.extra_peak_bytes(fits[best])
    return entries


if __name__ == "__main__":
    common.set_up()
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print(json.dumps(run(*pickle.loads(Path(sys.argv[1]).read_bytes()))))
