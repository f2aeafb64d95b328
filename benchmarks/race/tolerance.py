"""Finds the loosest tolerance at which a peer reaches the target."""

import time
from collections.abc import Callable
from typing import Any

from benchmarks.race.tasks import TARGET, Task


def search(
    fit: Callable[[float], Any], task: Task, tol: float, after_each: Callable[[], None]
) -> dict[str, float]:
    """Starts from `tol`. The result has `seconds` and `tol`, or else the error that it `missed`."""

    def attempt(tol: float) -> tuple[float, float]:
        began = time.perf_counter()
        found = fit(tol)
        seconds = time.perf_counter() - began
        after_each()
        return seconds, task.error(found)

    failed = False
    while not (outcome := attempt(tol))[1] <= TARGET:
        # Far from the target, a step of ten would only waste fits.
        tol, failed = tol / (100 if outcome[1] > 1000 * TARGET else 10), True
        if tol < 1e-22:
            return {"missed": outcome[1]}
    for factor in (3,) if failed else (3, 3, 10, 10):
        looser = attempt(tol * factor)
        if not looser[1] <= TARGET:
            break
        tol, outcome = tol * factor, looser
    repeats = [attempt(tol)[0] for _ in range(min(5, int(0.3 / outcome[0])))]
    return {"seconds": min([outcome[0], *repeats]), "tol": tol}
