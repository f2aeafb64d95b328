"""The default solver on XLA against the kernel, on the dense real sets."""

import argparse
import functools
import sys
import warnings
from typing import NamedTuple

import jaxsan
from benchmarks import common, datasets, epochs

TARGET = 5
CASES = {case.name: case for case in epochs.CASES if not case.sparse}


class Result(NamedTuple):
    """Warm solves to `epochs.TOL`. Each list has the kernel first, and then XLA."""

    case: epochs.Case
    shape: tuple[int, int]
    epochs: list[int]
    seconds: list[float]
    converged: bool

    @property
    def ratio(self) -> float:
        return self.seconds[1] / self.seconds[0]

    def cells(self) -> list[object]:
        times = [f"{1000 * seconds:,.1f}" for seconds in self.seconds]
        ratio = f"{self.ratio:.1f}" + ", **not converged**" * (not self.converged)
        shape = "{:,} × {:,}".format(*self.shape)
        return [self.case.name, self.case.loss, shape, *self.epochs, *times, ratio]


def measure(case: epochs.Case, metric: str, repeats: int) -> Result:
    print(case.name, file=sys.stderr, flush=True)
    X, y = epochs.load(case)
    problem = jaxsan.glm(X, y, loss=case.loss, intercept=not case.is_binary)
    solvers = [jaxsan.adaptive_san(metric, backend=backend) for backend in ("native", "xla")]
    solves = [functools.partial(jaxsan.solve, problem, s, tol=epochs.TOL) for s in solvers]
    counts, converged = zip(
        *((int(s.epochs), s.converged) for s in (f() for f in solves)), strict=True
    )
    seconds = common.best_in_turns(solves, repeats)
    return Result(case, X.shape, list(counts), seconds, all(converged))


def report(results: list[Result]) -> bool:
    header = ["set", "loss", "shape", "kernel epochs", "XLA epochs", "kernel ms", "XLA ms", "ratio"]
    print(common.table(header, [r.cells() for r in results]), end="\n\n")
    time = common.geometric_mean(r.ratio for r in results)
    count = common.geometric_mean(r.epochs[1] / r.epochs[0] for r in results)
    print(f"XLA over the kernel, geometric mean: {time:.1f} in time, {count:.2f} in epochs")
    missed = [r.case.name for r in results if not (r.converged and r.ratio <= TARGET)]
    claim = (
        f"XLA is within {TARGET} times the kernel: {len(results) - len(missed)} of {len(results)}"
    )
    return common.verdict("; not ".join([claim, *missed]), not missed)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"default: {', '.join(CASES)}")
    parser.add_argument("--metric", default="auto", choices=("auto", "full", "diagonal"))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    chosen = arguments.sets or list(CASES)
    common.set_up()
    for name in chosen:
        if name not in CASES:
            parser.error(f"{name!r} is not a dense set; choose from {', '.join(CASES)}")
        try:
            datasets.path(name)
        except FileNotFoundError as absent:
            parser.error(f"{absent}; name the sets that are")
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
    return report([measure(CASES[name], arguments.metric, arguments.repeats) for name in chosen])


if __name__ == "__main__":
    sys.exit(not main())
