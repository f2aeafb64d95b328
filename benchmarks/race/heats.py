"""Every peer alone, on one thread, to find its tolerance and the few that could win.

Each runs in a forked process, so that one that has already lost can be stopped.
"""

import math
import multiprocessing
from typing import Any

import threadpoolctl

from benchmarks.race import peers, tolerance
from benchmarks.race.tasks import Task

_MARGIN = 2.0  # A second thread cannot make up for more than this factor.
_LONGEST, _TO_PREPARE = 20, 120  # Seconds.
_FINALISTS = 3


def _search(peer: peers.Peer, task: Task, form: str, pipe: Any) -> None:
    """Sends None when it is ready and after every fit, and at last the result."""
    threadpoolctl.threadpool_limits(1)
    fit = peer.prepared(task, form)
    pipe.send(None)
    pipe.send(tolerance.search(fit, task, peer.first_tol, lambda: pipe.send(None)))


def _forked(limit: float, *arguments: Any) -> dict[str, float]:
    """Stops the process if one fit takes longer than `limit`."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_search, args=(*arguments, sender))
    process.start()
    sender.close()
    try:
        receiver.poll(_TO_PREPARE)
        while receiver.poll(limit):
            if (message := receiver.recv()) is not None:
                return message
        return {"over": limit}
    except EOFError:
        return {"crashed": 1}
    finally:
        process.kill()
        process.join()


def run(task: Task) -> list[dict[str, Any]]:
    """A result for each peer and format."""
    results, best = [], math.inf
    for name, peer in peers.entrants(task).items():
        for form in sorted(task.formats, reverse="cholesky" not in name):
            if name.startswith("skglm"):  # Numba then compiles once, and not in every child.
                try:
                    peer.prepared(task, form)
                except (
                    AttributeError,
                    ValueError,
                ):  # Its group solvers refuse some losses and formats.
                    continue
            limit = min(_MARGIN * best + 0.25, _LONGEST)
            results.append({"name": name, "format": form} | _forked(limit, peer, task, form))
            best = min(best, results[-1].get("seconds", math.inf))
    return results


def finalists(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    finished = sorted((x for x in results if "seconds" in x), key=lambda x: x["seconds"])
    return [x for x in finished[:_FINALISTS] if x["seconds"] <= _MARGIN * finished[0]["seconds"]]
