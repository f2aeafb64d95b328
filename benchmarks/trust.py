"""Whether "converged" means right, on 3,520 random raw problems with default options."""

import argparse
import collections
import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import jaxsan
from benchmarks import common, raw_lasso, raw_problems

ALLOWED_ERROR, CONVERGING_SHARE = 0.01, 0.99
_GOOD_ENDS = jaxsan.Status.CONVERGED, jaxsan.Status.SEPARABLE


class Result(NamedTuple):
    """One problem. `error` is that of `raw_problems.error`, and inf if there is no minimum."""

    seed: int
    raw: raw_problems.Raw
    status: jaxsan.Status
    epochs: int
    error: float

    @property
    def is_wrong(self) -> bool:
        if self.status == jaxsan.Status.SEPARABLE:
            return self.error < np.inf
        return self.status == jaxsan.Status.CONVERGED and not self.error <= ALLOWED_ERROR

    def __str__(self) -> str:
        raw = self.raw
        return (
            f"seed {self.seed}: {raw.loss}, L1 ratio {raw.l1_ratio:g}, {raw.dtype.__name__},"
            f" {raw.X.shape}, {raw.traits}: "
            f"{self.status} after {self.epochs} epochs, error {self.error:.1e}"
        )


def run(seed: int, backend: str = "auto", rows: int = 1) -> Result:
    """The rows are repeated until there are at least `rows`, which leaves the minimum as it is."""
    raw = raw_problems.draw(seed)
    index = np.tile(np.arange(len(raw.y)), -(-rows // len(raw.y)))
    penalty = jaxsan.elastic_net(raw.strength, raw.l1_ratio)
    problem = jaxsan.glm(
        *(x[index] for x in raw_problems.arguments(raw)),
        loss="logistic" if raw.loss == "proportions" else raw.loss,
        penalty=penalty if raw.l1_ratio else jaxsan.l2(raw.strength),
        intercept=True,
        sample_weight=raw.weights[index],
        num_classes=raw_problems.CLASSES if raw.loss == "multinomial" else None,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
        error, params = np.inf, solution.params
        if raw_problems.has_minimum(raw):
            best = raw_lasso.optimum(raw, params) if raw.l1_ratio else raw_problems.optimum(raw)
            error = np.nan_to_num(raw_problems.error(raw, params, best), nan=1e300)
    return Result(seed, raw, solution.status, int(solution.epochs), float(error))


def report(results: Iterable[Result]) -> bool:
    results = list(results)
    groups = collections.defaultdict(list)
    for result in results:
        groups[
            result.raw.dtype.__name__, "L1, elastic net" if result.raw.l1_ratio else "L2, none"
        ].append(result)
    rows = []
    for key, group in sorted(groups.items()):
        solvable = [r for r in group if r.error < np.inf]
        converged = [r for r in solvable if r.status == jaxsan.Status.CONVERGED]
        told = sum(r.status == jaxsan.Status.SEPARABLE for r in group if r.error == np.inf)
        rows.append(
            (
                *key,
                f"{len(converged)} of {len(solvable)}",
                f"{np.median([r.epochs for r in converged] or [0]):g}",
                f"{max((r.error for r in converged), default=0):.0e}",
                f"{told} of {len(group) - len(solvable)}",
            )
        )
    header = (
        "precision",
        "penalty",
        "converged",
        "median epochs",
        "worst error",
        "no minimum, told",
    )
    print(common.table(header, rows))
    wrong = sum(r.is_wrong for r in results)
    double = [r for r in results if r.raw.dtype == np.float64 and r.error < np.inf]
    share = np.mean([r.status == jaxsan.Status.CONVERGED for r in double])
    verdicts = [
        common.verdict(f"{wrong} of {len(results):,} have a status that is wrong", not wrong),
        common.verdict(f"{share:.1%} converge in float64 (target 99%)", share >= CONVERGING_SHARE),
    ]
    return all(verdicts)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=3520)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--rows", type=int, default=1, help="repeat the rows to have this many")
    arguments = parser.parse_args()
    common.set_up(needs_data=False)
    results, seeds = [], range(arguments.first, arguments.first + arguments.count)
    for seed in sorted(seeds, key=raw_problems.family):  # On XLA, a family shares its programs.
        results.append(result := run(seed, arguments.backend, arguments.rows))
        if result.is_wrong or result.status not in _GOOD_ENDS:
            print("WRONG " * result.is_wrong + str(result), flush=True)
    return report(results)


if __name__ == "__main__":
    sys.exit(not main())
