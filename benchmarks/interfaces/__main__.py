"""Runs each job in a process of its own, and prints the table."""

import argparse
import sys

from benchmarks import common
from benchmarks.interfaces.jobs import JOBS

MEAN, WORST = 2, 0.8
_HEADER = "Job", "X", "jaxsan, ms", "best peer, ms", "speed-up", "on the first call", "difference"


def main() -> bool:
    parser = argparse.ArgumentParser(description=sys.modules[__package__].__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    names = [x for x in JOBS if any(word in x for word in arguments.words or [""])]
    if not names:
        parser.error(f"no job has such a name; they are: {', '.join(JOBS)}")
    print(common.table(_HEADER, []))
    warm, first = [], []
    for name in names:
        for n, d in JOBS[name].shapes:
            ours, *peers = common.in_new_process("interfaces.turns", name, n, d, arguments.seed)
            best = min(peers, key=lambda x: x["warm"])
            warm.append(best["warm"] / ours["warm"])
            first.append(min(x["first"] for x in peers) / ours["first"])
            common.print_row(
                name,
                f"{n:,}×{d:,}",
                _milliseconds(ours["warm"]),
                f"{_milliseconds(best['warm'])}, {best['name']}",
                *(f"{x:.2g}" if x >= WORST else f"**{x:.2g}**" for x in (warm[-1], first[-1])),
                f"{best['difference']:.0e}",
            )
    mean, losses = common.geometric_mean(warm), sum(x < WORST for x in warm)
    print(f"\nOn the first call, the mean speed-up is {common.geometric_mean(first):.2f}.")
    verdicts = [
        common.verdict(f"the mean speed-up is {mean:.2f} (target {MEAN})", mean >= MEAN),
        common.verdict(f"{losses} of {len(warm)} rows are below {WORST}", not losses),
    ]
    return all(verdicts)


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.2g}"


if __name__ == "__main__":
    sys.exit(not main())
