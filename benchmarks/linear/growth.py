"""What ten times the rows, columns, classes or group size costs, in time and in memory.

python -m benchmarks.linear.growth [WORD ...] [--seed SEED]

Each job is a default fit of generated data, the copy of X included, in a process of its own. Its
need is the growth of one pass over the data, which is the entries and the columns of X, times the
classes. The time is the best of some calls, and the memory is how far the process grows during one.
A larger problem outgrows caches and may need more passes, so the time may be three times the need.
"""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxsan
from benchmarks import common
from benchmarks.interfaces import tables

GROWTH, TIME_SLACK, MEMORY_SLACK = 10, 3, 1.5
_LEAST_BYTES = 2**23  # A smaller growth of the process is lost in the allocator's own.
_SECONDS = 2  # No further call begins after so many.

Arguments = tuple[Any, np.ndarray, dict[str, Any]]


def _ridge(rng: Generator, n: int, d: int) -> Arguments:
    return *tables.regression(rng, n, d), {"loss": "squared"}


def _lasso(rng: Generator, n: int, d: int) -> Arguments:
    X, y = tables.regression(rng, n, d)
    return X, y, {"loss": "squared", "penalty": jaxsan.l1(tables.zeroing_strength(X, y) / 30)}


def _logistic(rng: Generator, n: int, d: int) -> Arguments:
    return *tables.classes(rng, n, d), {}


def _text(rng: Generator, n: int, d: int) -> Arguments:
    return *tables.text(rng, n, d), {}


def _softmax(rng: Generator, n: int, d: int, classes: int) -> Arguments:
    return *tables.features(rng, n, d, classes), {"loss": "multinomial"}


def _groups(rng: Generator, n: int, d: int, size: int) -> Arguments:
    X, y = tables.regression(rng, n, d)
    penalty = jaxsan.group_lasso(tables.group_strength(X, y, size), np.arange(d) // size)
    return X, y, {"loss": "squared", "penalty": penalty}


class Job(NamedTuple):
    """The size in place `grows` is multiplied."""

    make: Callable[..., Arguments]
    sizes: tuple[int, ...]
    grows: int


JOBS = {
    "ridge, rows": Job(_ridge, (50_000, 100), 0),
    "ridge, columns": Job(_ridge, (10_000, 200), 1),
    "wide ridge, columns": Job(_ridge, (300, 5_000), 1),
    "lasso, rows": Job(_lasso, (30_000, 200), 0),
    "lasso, columns": Job(_lasso, (5_000, 400), 1),
    "logistic, rows": Job(_logistic, (50_000, 100), 0),
    "logistic, columns": Job(_logistic, (10_000, 200), 1),
    "text, rows": Job(_text, (20_000, 100_000), 0),
    "text, columns": Job(_text, (50_000, 100_000), 1),
    "softmax, rows": Job(_softmax, (10_000, 100, 10), 0),
    "softmax, columns": Job(_softmax, (5_000, 200, 10), 1),
    "softmax, classes": Job(_softmax, (5_000, 300, 10), 2),
    "group lasso, group size": Job(_groups, (5_000, 2_000, 50), 2),
    "group lasso, columns": Job(_groups, (4_000, 500, 100), 1),
}


def measure(name: str, seed: int, *sizes: int) -> tuple[float, int, float, int]:
    """The seconds, the bytes, the passes, and the work of one pass."""
    common.set_up(needs_data=False)
    X, y, options = JOBS[name].make(np.random.default_rng(seed), *sizes)

    def fit() -> jaxsan.Solution:
        return jaxsan.solve(jaxsan.glm(X, y, **options))

    solution, first = common.timed(fit)
    assert solution.converged
    times = [first]
    while sum(times) < _SECONDS:
        times.append(common.seconds(fit))
    work = (X.size + X.shape[1]) * (solution.params.size // X.shape[1])
    return min(times), common.extra_peak_bytes(fit), float(solution.passes), work


def main(words: list[str], seed: int) -> bool:
    print(common.table(["Job", "sizes", "ms", "MB", "passes", "time over the need", "memory"], []))
    misses = 0
    for name in (x for x in JOBS if any(word in x for word in words or [""])):
        _, sizes, grows = JOBS[name]
        larger = [x * GROWTH if k == grows else x for k, x in enumerate(sizes)]
        seconds, nbytes, passes, work = zip(
            *(
                common.in_new_process("linear.growth", name, "--seed", seed, "--sizes", *x)
                for x in (sizes, larger)
            ),
            strict=True,
        )
        need = work[1] / work[0]
        time = seconds[1] / seconds[0] / need
        memory = nbytes[1] / max(nbytes[0], _LEAST_BYTES) / need
        misses += time > TIME_SLACK or memory > MEMORY_SLACK
        common.print_row(
            name,
            "×".join(f"{x:,}" for x in sizes),
            *(
                f"{unit * x[0]:,.0f} to {unit * x[1]:,.0f}"
                for unit, x in ((1e3, seconds), (1e-6, nbytes), (1, passes))
            ),
            f"{time:.1f}",
            f"{memory:.1f}",
        )
    return common.verdict(f"{misses} jobs grow by more than they need", not misses)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sizes", type=int, nargs="+", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.sizes:
        print(json.dumps(measure(given.words[0], given.seed, *given.sizes)))
    else:
        sys.exit(not main(given.words, given.seed))
