"""The entrants of one job take turns. It prints their times as JSON, with jaxsan's first."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import threadpoolctl

import jaxsan
from benchmarks import common
from benchmarks.interfaces.jobs import JOBS

_ROUNDS, _MOST_SECONDS = 3, 6  # No round begins later than that.
_PAUSE = 0.11  # Seconds, in which the last entrant's threads stop spinning.
_BURST = 0.05  # A turn has as many calls as begin within so many seconds.
_OUTRUN = 3  # A peer that is so much slower than another takes no more turns.


def _turn(call: Callable[[], Any]) -> float:
    time.sleep(_PAUSE)
    times = [common.seconds(call)]
    while sum(times) < _BURST:
        times.append(common.seconds(call))
    return min(times)


def run(name: str, n: int, d: int, seed: int) -> list[dict[str, Any]]:
    jax.devices(), jaxsan.solve  # JAX's start and our imports are not part of the first call.
    calls = JOBS[name].make(np.random.default_rng(seed), n, d)
    entries, results = [], []
    for entrant, call in calls.items():
        time.sleep(_PAUSE)
        result, seconds = common.timed(call)
        results.append(np.ravel(result))
        gap = float(np.abs(results[-1] - results[0]).max() / np.abs(results[0]).max())
        entries.append({"name": entrant, "first": seconds, "warm": np.inf, "difference": gap})

    (ours, *peers), began = entries, time.perf_counter()
    pools = threadpoolctl.ThreadpoolController()
    for _ in range(_ROUNDS):
        if time.perf_counter() - began > _MOST_SECONDS:
            break
        ours["warm"] = min(ours["warm"], _turn(calls["jaxsan"]))
        best = min(x["warm"] for x in peers)
        for peer in (x for x in peers if x["warm"] <= _OUTRUN * best):
            for threads in (1, 2):
                with pools.limit(limits=threads):
                    peer["warm"] = min(peer["warm"], _turn(calls[peer["name"]]))
    return entries


if __name__ == "__main__":
    common.set_up(needs_data=False)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", jaxsan.ConvergenceWarning)
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:]))))
