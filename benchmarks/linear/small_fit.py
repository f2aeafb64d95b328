"""An eager logistic fit of heart_scale, 270 × 14: its Python calls, and its time.

The calls are all that cProfile counts in `solve`, built-in ones too. The time includes `glm`. It is
beside that of scikit-learn's newton-cholesky on the same objective.
"""

import argparse
import cProfile
import json
import pstats
import sys
from pathlib import Path

import numpy as np

import jaxsan
from benchmarks import common, datasets


def measure() -> dict[str, float]:
    X, y = datasets.load("heart_scale")
    X = np.c_[X.toarray(), np.ones(len(y))]
    options = {"solver": "newton-cholesky", "tol": 1e-6, "fit_intercept": False}
    peer = common.logistic_regression(1 / len(y), len(y), **options)
    fits = lambda: jaxsan.solve(jaxsan.glm(X, y)).params, lambda: peer.fit(X, y).coef_[0]
    np.testing.assert_allclose(*(fit() for fit in fits), atol=1e-4)
    ours, theirs = common.best_in_turns(fits, 200)
    profile = cProfile.Profile()
    profile.runcall(jaxsan.solve, jaxsan.glm(X, y))
    return {"calls": pstats.Stats(profile).total_calls, "ours": ours, "theirs": theirs}


def main(release: Path | None) -> bool:
    found = {"this": measure()}
    if release:
        found["release"] = common.in_new_process("linear.small_fit", "--one", checkout=release)
    rows = [
        [name, f"{x['calls']:,}", f"{1000 * x['ours']:.2f}", f"{1000 * x['theirs']:.2f}"]
        for name, x in found.items()
    ]
    print(common.table(["jaxsan", "calls", "ms", "newton-cholesky, ms"], rows))
    own = found["this"]
    met = [
        common.verdict("at most 2,000 calls", own["calls"] <= 2000),
        common.verdict("no slower than newton-cholesky", own["ours"] <= own["theirs"]),
    ]
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    common.set_up()
    if arguments.one:
        print(json.dumps(measure()))
    else:
        sys.exit(not main(arguments.release))
