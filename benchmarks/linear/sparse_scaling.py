"""Peak memory and time of `solve` on wide sparse data, and on ten times the rows and columns."""

import argparse
import json
import sys
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

import jaxsan
from benchmarks import common

ROWS, COLUMNS_PER_ROW, ENTRIES_PER_ROW = 10_000, 100, 10
GROWTH = 10
# Linear growth, with room for noise and, in time, for the caches that the larger problem outgrows.
MEMORY_LIMIT, TIME_LIMIT = 1.2 * GROWTH, 1.5 * GROWTH


def make_data(n: int) -> tuple[Any, np.ndarray]:
    rng, d = np.random.default_rng(0), n * COLUMNS_PER_ROW
    # One column from each of ten bands, so that no entry is repeated.
    band = d // ENTRIES_PER_ROW
    columns = rng.integers(band, size=(n, ENTRIES_PER_ROW)) + band * np.arange(ENTRIES_PER_ROW)
    starts = ENTRIES_PER_ROW * np.arange(n + 1)
    X = scipy.sparse.csr_array((rng.normal(size=columns.size), columns.ravel(), starts), (n, d))
    return X, np.where(X @ rng.normal(size=d) + rng.logistic(size=n) > 0, 1.0, -1.0)


def measure(n: int) -> dict[str, Any]:
    common.set_up(needs_data=False)
    imports = common.resident_bytes()
    X, y = make_data(n)
    found: dict[str, Any] = {"shape": X.shape}

    def fit() -> np.ndarray:
        solution = jaxsan.solve(jaxsan.glm(X, y))
        found.update(epochs=int(solution.epochs), converged=bool(solution.converged))
        return np.asarray(solution.params)

    first = common.seconds(fit)
    peak = common.resident_bytes("VmHWM")
    later = min(common.seconds(fit) for _ in range(3))
    w = fit()
    grad = (X.T @ (-y * scipy.special.expit(-y * (X @ w))) + w) / n
    found["converged"] &= bool(np.linalg.norm(grad) <= 1e-6)
    return found | {"peak": peak, "own": peak - imports, "first": first, "later": later}


def main(n: int) -> bool:
    small, large = runs = [
        common.in_new_process("linear.sparse_scaling", "--measure", rows)
        for rows in (n, GROWTH * n)
    ]
    header = ["shape", "epochs", "peak MB", "beyond imports", "first fit, s", "compiled, s"]
    rows = [
        [
            "{:,} × {:,}".format(*run["shape"]),
            run["epochs"],
            *(f"{run[name] / 1e6:,.0f}" for name in ("peak", "own")),
            *(f"{run[name]:.3g}" for name in ("first", "later")),
        ]
        for run in runs
    ]
    print(common.table(header, rows), end="\n\n")
    memory, time = (large[name] / small[name] for name in ("own", "later"))
    grown = f"{GROWTH} times the entries take"
    verdicts = [
        ("both sizes reach a gradient norm of 1e-6", all(run["converged"] for run in runs)),
        (f"{rows[0][0]} peaks at {small['peak'] / 1e9:.2f} GB (target 1)", small["peak"] < 1e9),
        (
            f"{grown} {memory:.1f} times the memory beyond imports (target {MEMORY_LIMIT:g})",
            memory <= MEMORY_LIMIT,
        ),
        (f"{grown} {time:.1f} times the compiled time (target {TIME_LIMIT:g})", time <= TIME_LIMIT),
    ]
    return all([common.verdict(*verdict) for verdict in verdicts])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS, help="of the smaller problem")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rows < 1:
        parser.error(f"--rows is {arguments.rows}; it must be at least 1")
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
    else:
        sys.exit(not main(arguments.rows))
