"""Writes docs/reproduction.md and grids.md from the results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.common import table
from benchmarks.reproduce import findings, paper
from benchmarks.reproduce.experiments import EXPERIMENTS, Result, Results
from jaxsan.studies import Study

_PAGE = """\
# Reproduction of the paper

This page repeats the experiments of [the paper](method.md) on four of its eight data sets, which
are from the LIBSVM collection of C.-C. Chang and C.-J. Lin. **webspam, epsilon, rcv1 and real-sim
were not run.** So its claims about large, wide and sparse data are not checked here, and those are
four of the five sets on which it finds SAN fastest.

```sh
pip install ".[plot,data]"
python -m benchmarks.reproduce    # --redo ignores the results of an earlier call
```

That writes this page, and `benchmarks/reproduce/grids.md` with all the other tables.
The runs took {minutes} minutes on {machine}.

## Set-up

The problem is logistic regression with a penalty of strength 1/n, from zero, in float64. A run
stops at a gradient norm of 1e-6, or after 50 passes over the data. SAG and SVRG have the step
1/L_max, where L_max bounds the curvature of every term. A plot shows the median seed, in a band
that spans all seeds.

The plots also show `adaptive_san` of the release named above, which is not in the paper. Its
curves count epochs of several passes each, which flatters it, so judge it by
[its times](performance.md).

## L2 penalty

A cell has the median passes over {l2_seeds} seeds and their range, or the last gradient norm if the
median run fell short.

{l2}

![Gradient norm against passes, with the L2 penalty](images/reproduction-l2.png)

Fewer passes need not mean less time, which the paper does not measure for SAG or SVRG. Of those and
SAN, the fastest is {fastest}.

## SAN against SAN-id

![SAN and SAN-id against passes](images/reproduction-san-id.png)

## What holds

Where the paper has only plots, we test what its text says. Two counts of passes agree if they are
within a factor of {close}, and two times within a factor of 2.

{agreements}

## Where we differ

{differences}
"""

_GRIDS = """\
# The paper's grids, and the reproduction's other tables

`python -m benchmarks.reproduce` writes this file. The paper's figures are in brackets, and
[the main page](../../docs/reproduction.md) has the set-up. SAN has γ = 1 and π = 1/(n + 1) outside
the grids. SVRG's snapshot and its n inner steps are a pass each. SAN-id runs on XLA only, so it has
fewer seeds: {san_id_seeds}.

## The data

Our copy of covtype was scaled to [0, 1] from the unscaled file.

{summary}

Where X lacks full rank, the paper's condition number divides by an eigenvalue that is rounding
error. Ours uses the smallest singular value above rounding error. On ijcnn1, which has full rank,
the paper's figure is the square of ours: the ratio of eigenvalues, without its formula's root.

## The L2 runs by sub-optimality

min f is computed to rounding error.

![Sub-optimality against passes](../../docs/images/reproduction-suboptimality.png)

## Pseudo-Huber penalty

Median passes to 1e-6 with δ = 1, over {huber_seeds} seeds, with their range. Where the median run
fell short, its last gradient norm.

{huber}

![Gradient norm against passes](../../docs/images/reproduction-pseudo-huber.png)

## SANA, SNM and IQN

L2 penalty, with {newton_seeds} seeds; IQN is deterministic and has one. Passes leave out the set-up
of SNM and IQN, and times include it. The paper's runs of SNM on webspam and epsilon were not
repeated.

{newton}

Median seconds for those runs, with the back end:

{newton_time}

![SAN, SANA, SNM and IQN against passes and time](../../docs/images/reproduction-newton.png)

## Time

These are the L2 runs again, one at a time after compilation, with the full gradient of each
stopping test included. Seeds: {time_seeds}. A cell is the median seconds to 1e-6, with the back
end; `>` marks the time of 50 passes that fell short. A gap of a few percent is a tie.

{time}

![Gradient norm against time](../../docs/images/reproduction-time.png)

## The grids

A cell is the mean number of passes to a gradient norm of 1e-4. × means that some seed did not get
there in 50. Bold cells disagree with the paper. The paper has 5 seeds a cell; **covtype has fewer
here**, for time, so its cells are noisier. All cells share their seeds, so neighbours are more
alike than independent runs would be.

{grids}
"""


def render_grids(results: Results) -> str:
    return _GRIDS.format(
        summary=_summary(results["summary"]),
        huber=_by_method(results["pseudo-huber"], _passes),
        huber_seeds=_seeds("pseudo-huber"),
        newton=_by_method(results["newton"], _passes),
        newton_time=_by_method(results["newton"], _seconds),
        newton_seeds=_seeds("newton"),
        san_id_seeds=_seeds("san-id"),
        time=_by_method(results["time"], _seconds),
        time_seeds=_seeds("time"),
        grids="\n\n".join(_grids(results)),
    )


def render(results: Results) -> str:
    found = findings.findings(results)
    facts = [result.facts for sets in results.values() for result in sets.values()]
    return _PAGE.format(
        minutes=round(sum(fact["cost"] for fact in facts) / 60),
        machine=" and ".join(dict.fromkeys(fact["machine"] for fact in facts)),
        close=findings.CLOSE,
        differences=_findings(finding for finding in found if not finding.agrees),
        agreements=_findings(finding for finding in found if finding.agrees),
        l2=_by_method(results["l2"], _passes),
        l2_seeds=_seeds("l2"),
        fastest=", ".join(f"{_fastest(r.study)} on {name}" for name, r in results["time"].items()),
    )


def _seeds(experiment: str) -> str:
    seeds = EXPERIMENTS[experiment][1]
    usual = max(seeds.values())
    fewer = (f", and {count} on {name}" for name, count in seeds.items() if count < usual)
    return f"{usual}{''.join(fewer)}"


def _findings(found: Iterable[findings.Finding]) -> str:
    rows = [f"| {finding.claim} | {finding.measured} |" for finding in found]
    return "\n".join(["| The paper | Here |", "|---|---|", *rows]) if rows else "None."


def _summary(results: Mapping[str, Result]) -> str:
    rows = []
    for name, (_, ours) in results.items():
        columns, count, l_max, sparsity, condition = paper.DATA[name]
        rows.append(
            [
                name,
                f"{ours['num_examples']:,} ({count:,})",
                f"{ours['num_features']} ({columns - 1})",
                f"{ours['max_smoothness']:.4f} ({l_max})",
                f"{ours['sparsity']:.4f} ({sparsity})",
                f"{ours['condition_number']:.4g} ({condition:.4g})",
                ours["rank"],
            ]
        )
    return table(["Set", "Rows", "Features", "L_max", "Sparsity", "Condition number", "Rank"], rows)


def _by_method(results: Mapping[str, Result], cell: Any) -> str:
    solvers = dict.fromkeys(next(iter(results.values())).study.runs["solver"])
    labels = [label for label in solvers if label != "adaptive_san"]  # It is not in the paper.
    rows = ([name, *(cell(study, m) for m in labels)] for name, (study, _) in results.items())
    return table(["Set", *labels], rows)


def _passes(study: Study, label: str) -> str:
    median, counts = findings.passes(study, label), study.passes_to(paper.TOL)[label]
    if math.isinf(median):
        return f"‖∇f‖ = {findings.final(study, label):.1e}"
    if counts.min() == counts.max():
        return f"{median:g}"
    return f"{median:g}, {counts.min():g} to {counts.max():g}".replace("inf", "over 50")


def _seconds(study: Study, label: str) -> str:
    runs = study.runs
    short = "> " if math.isinf(findings.passes(study, label)) else ""
    backend = runs["backend"][runs["solver"] == label][0]
    return f"{short}{findings.final(study, label, 'seconds'):.3g}, {backend}"


def _fastest(study: Study) -> str:
    def time(label: str) -> tuple[bool, float]:
        return math.isinf(findings.passes(study, label)), findings.final(study, label, "seconds")

    return min(("SAN", "SAG", "SVRG"), key=time)


def _cells(ours: np.ndarray, theirs: Sequence[float]) -> list[str]:
    texts = (f"{a:.3g} ({b:g})".replace("inf", "×") for a, b in zip(ours, theirs, strict=True))
    close = findings.is_close(ours, theirs)
    return [text if agrees else f"**{text}**" for text, agrees in zip(texts, close, strict=True)]


def _grids(results: Results) -> Iterable[str]:
    for name, (study, _) in results["san-grid"].items():
        ours = findings.grid(study, paper.PI_TIMES_N, paper.GAMMAS)
        rows = zip(paper.PI_TIMES_N, ours, paper.SAN_GRID[name], strict=True)
        yield f"## SAN on {name}"
        yield f"Seeds: {EXPERIMENTS['san-grid'][1][name]}."
        header = ["π", *(f"γ = {gamma}" for gamma in paper.GAMMAS)]
        yield table(header, ([pi, *_cells(row, theirs)] for pi, row, theirs in rows))
    for method, tables in paper.STEP_GRID.items():
        yield f"## The step of {method}"
        yield f"Columns are the step times L_max. Seeds: {_seeds('step-grid')}."
        lines = []
        for name, (study, _) in results["step-grid"].items():
            (ours,) = findings.grid(study, [method], paper.STEPS_TIMES_L)
            lines.append([name, *_cells(ours, tables[name])])
        yield table(["Set", *paper.STEPS_TIMES_L], lines)
