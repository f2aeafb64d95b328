"""Whether a status is true, on random raw problems with default options.

python -m benchmarks.trust           # linear models
python -m benchmarks.trust --sums    # curves, likelihoods with a scale, and tables, as a finite_sum

With --own-loss, each linear model is written as a finite_sum, so that its kind is not known.
With --structured, linear models get bounds, groups and matrices, and sums get bounds and L1 terms.

The linear problems cover the built-in losses but the negative binomial, both precisions, and dense
and sparse layouts. Columns and targets are scaled by 1e-12 to 1e12, and may be uncentred or
collinear, with rare events and uneven weights. An independent Newton solve in float64 judges each
fit, and a linear programme says whether a minimum exists. The error is the largest one of any
prediction, over the predictions' spread or the noise, whichever is larger. `--rows 2400` makes the
fits follow the plan for tall tables.

A sum is in random units, and starts off by up to a factor of about three. SciPy then descends from
the answer, to see whether it is a minimum.
"""

import argparse
import collections
import functools
import multiprocessing
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

import jaxsan
from benchmarks import common
from benchmarks.trust import (
    own_losses,
    raw_lasso,
    raw_problems,
    raw_structures,
    raw_sums,
    sum_draws,
)
from jaxsan._jax import threads

ALLOWED_ERROR, CONVERGING_SHARE = 0.01, 0.99


class Result(NamedTuple):
    """One problem. `error` is that of `raw_problems.error`, and inf if there is no minimum."""

    seed: int
    raw: raw_problems.Raw
    status: jaxsan.Status
    epochs: int
    error: float
    penalty: str

    @property
    def is_wrong(self) -> bool:
        if self.status == jaxsan.Status.SEPARABLE:
            return self.error < np.inf
        return self.status == jaxsan.Status.CONVERGED and not self.error <= ALLOWED_ERROR

    def __str__(self) -> str:
        raw = self.raw
        return (
            f"seed {self.seed}: {raw.loss}, {self.penalty}, L1 ratio {raw.l1_ratio:g},"
            f" {raw.dtype.__name__}, {raw.X.shape}, {raw.traits}: "
            f"{self.status} after {self.epochs} epochs, error {self.error:.1e}"
        )


def run(
    seed: int,
    backend: str = "auto",
    rows: int = 1,
    structured: bool = False,
    own_loss: bool = False,
) -> Result:
    """The rows are repeated until there are at least `rows`, which leaves the minimum as it is."""
    raw = raw_problems.draw(seed)
    index = np.tile(np.arange(len(raw.y)), -(-rows // len(raw.y)))
    penalty = (
        jaxsan.elastic_net(raw.strength, raw.l1_ratio) if raw.l1_ratio else jaxsan.l2(raw.strength)
    )
    name, bounds, start = "L1, elastic net" if raw.l1_ratio else "L2, none", None, None
    if structured:
        structure = raw_structures.draw(seed, raw)
        name, penalty, bounds = structure.name, structure.penalty(penalty), structure.bounds
    if own_loss:
        problem, start = own_losses.as_sum(raw, index)
    else:
        problem = jaxsan.glm(
            *(x[index] for x in raw_problems.arguments(raw)),
            loss="logistic" if raw.loss == "proportions" else raw.loss,
            penalty=penalty,
            bounds=bounds,
            intercept=True,
            sample_weight=raw.weights[index],
            num_classes=raw_problems.CLASSES if raw.loss == "multinomial" else None,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend), params=start)
        error, params = np.inf, solution.params
        if structured:
            error = raw_structures.error(raw, structure, params)
        elif raw_problems.has_minimum(raw):
            best = raw_lasso.optimum(raw, params) if raw.l1_ratio else raw_problems.optimum(raw)
            error = np.nan_to_num(raw_problems.error(raw, params, best), nan=1e300)
    return Result(seed, raw, solution.status, int(solution.epochs), float(error), name)


def report(results: Iterable[Result]) -> bool:
    results = list(results)
    groups = collections.defaultdict(list)
    for result in results:
        groups[result.raw.dtype.__name__, result.penalty].append(result)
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
    print(f"{sum(r.status != jaxsan.Status.CONVERGED for r in results):,} end in a warning.")
    wrong = sum(r.is_wrong for r in results)
    double = [r for r in results if r.raw.dtype == np.float64 and r.error < np.inf]
    share = np.mean([r.status == jaxsan.Status.CONVERGED for r in double])
    verdicts = [
        common.verdict(f"{wrong} of {len(results):,} have a status that is wrong", not wrong),
        common.verdict(f"{share:.1%} converge in float64 (target 99%)", share >= CONVERGING_SHARE),
    ]
    return all(verdicts)


class SumResult(NamedTuple):
    """One `finite_sum`. `fault` is that of `raw_sums`, and `is_best` compares f with the best."""

    seed: int
    family: str
    precision: str
    status: jaxsan.Status
    is_best: bool
    fault: str

    @property
    def is_wrong(self) -> bool:
        return bool(self.fault)


def run_sum(seed: int, max_epochs: int = 1000, structured: bool = False) -> SumResult:
    draw = sum_draws.draw(seed)
    draw = sum_draws.with_structure(seed, draw) if structured else draw
    penalty = None if draw.strengths is None else jaxsan.l1(draw.strengths)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = jaxsan.finite_sum(
            draw.family.term, draw.data, penalty=penalty, bounds=draw.bounds
        )
        solution = jaxsan.solve(problem, params=draw.start, max_epochs=max_epochs)
        found = np.asarray(solution.params, float)
        is_best = not raw_sums.is_above(draw, found, raw_sums.descended(draw, draw.truth))
        fault, first = raw_sums.fault(draw, found, solution.status), solution.history.value[0]
        fault = "f has risen" if solution.value > first + ALLOWED_ERROR * abs(first) else fault
    return SumResult(seed, draw.family.name, draw.start.dtype.name, solution.status, is_best, fault)


def report_sums(results: list[SumResult]) -> bool:
    rows = []
    for family, _ in sum_draws.MAKERS:
        own = [r for r in results if r.family == family.name]
        converged = [r for r in own if r.status == jaxsan.Status.CONVERGED]
        best = sum(r.is_best for r in converged)
        others = collections.Counter(str(r.status) for r in own if r not in converged)
        warned = ", ".join(f"{count} {status}" for status, count in others.most_common())
        rows.append((family.name, best, len(converged) - best, warned))
    print(common.table(("model", "the best minimum", "another minimum", "warnings"), rows))
    warned = sum(r.status != jaxsan.Status.CONVERGED for r in results)
    print(f"{warned:,} end in a warning.")
    wrong = sum(r.is_wrong for r in results)
    return common.verdict(f"{wrong} of {len(results):,} have a status that is wrong", not wrong)


def _start_worker() -> None:
    """The workers fill the cores already."""
    common.set_up(needs_data=False)
    threadpoolctl.threadpool_limits(1)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sums", action="store_true")
    parser.add_argument("--structured", action="store_true")
    parser.add_argument("--own-loss", action="store_true")
    parser.add_argument("--first", type=int, default=1_000_000, help="the first seed")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--rows", type=int, default=1, help="repeat a glm's rows to have this many")
    arguments = parser.parse_args()
    if arguments.own_loss and (arguments.structured or arguments.sums):
        parser.error("--own-loss goes with neither --structured nor --sums")
    seeds = list(range(arguments.first, arguments.first + arguments.count))
    # An L1 term on a width can send a curve towards 0 / 0, which takes a run's whole budget.
    one: Any = functools.partial(run_sum, max_epochs=60 if arguments.structured else 1000)
    if not arguments.sums:
        options = {name: getattr(arguments, name) for name in ("backend", "rows", "own_loss")}
        one = functools.partial(run, **options)
    # A family shares its compiled programs.
    seeds.sort(key=sum_draws.kind if arguments.sums else raw_problems.family)
    results, one = [], functools.partial(one, structured=arguments.structured)
    with multiprocessing.get_context("spawn").Pool(threads.count(), _start_worker) as pool:
        for result in pool.imap(one, seeds, chunksize=30):
            results.append(result)
            if result.is_wrong:
                print(f"WRONG {result}", flush=True)
    return (report_sums if arguments.sums else report)(results)
