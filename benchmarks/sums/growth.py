"""Time and memory of `finite_sum` on large synthetic models: `benchmarks.sums.warm --growth`."""

import itertools
import json
import sys
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsan
from benchmarks import common
from benchmarks.common import print_row, timed
from benchmarks.sums.models import Model, logistic

ROWS = (100_000, 1_000_000, 10_000_000)
COLUMNS = 10
PARAMETERS = 1_000_000
TALL_AND_WIDE = 300_000, 200
MAX_EPOCHS = 100


def dense(rows: int, columns: int) -> Model:
    """Logistic regression on columns whose scales span a factor of 100."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    y = np.sign(X @ np.linspace(-1, 1, columns) + rng.logistic(size=rows))
    X *= np.logspace(-1, 1, columns)
    return Model(logistic, (X, y), np.zeros(columns))


def lookup_loss(w: jax.Array, row: Any) -> jax.Array:
    return jax.nn.softplus(-row[1] * w[row[0]].sum())


def lookup(rows: int, parameters: int) -> Model:
    """Logistic regression on hashed tokens: each row names 30 of the parameters."""
    rng = np.random.default_rng(0)
    tokens = (parameters * rng.random((rows, 30)) ** 3).astype(np.int32)  # Some are far commoner.
    y = np.sign(rng.normal(0, 0.3, parameters)[tokens].sum(1) + rng.logistic(size=rows))
    return Model(lookup_loss, (tokens, y), np.zeros(parameters))


def measure(model: Model, repeats: int) -> dict[str, Any]:
    model = model._replace(data=jax.block_until_ready(jax.device_put(model.data)))
    solutions, times = [], []

    def fit() -> None:
        solutions.clear()
        solution, seconds = timed(
            lambda: jaxsan.solve(
                model.problem(), params=model.start, tol=1e-6, max_epochs=MAX_EPOCHS
            )
        )
        solutions.append(solution)
        times.append(seconds)

    extra = common.extra_peak_bytes(fit)
    peak = common.resident_bytes("VmHWM")
    for _ in range(repeats):
        fit()
    solution, (first, *warm) = solutions[0], times
    times.clear()
    with mock.patch("jaxsan._engine.plan._BLOCKS", 0):
        for _ in range(repeats):
            fit()
    return {
        "converged": bool(solution.converged),
        "passes": float(solution.passes),
        "first": first,
        "warm": min(warm, default=None),
        "without blocks": min(times, default=None),
        "data": sum(x.nbytes for x in model.data),
        "extra": extra,
        "peak": peak,
    }


def run_case(kind: str, rows: int, parameters: int, repeats: int) -> dict[str, Any]:
    """Prints a row of the table. Each case has its own process, and so its own peak."""
    r = common.in_new_process("sums.growth", kind, rows, parameters, repeats)
    print_row(
        f"{rows:,}",
        f"{parameters:,}",
        f"{r['passes']:.1f}{'' if r['converged'] else ' ✗'}",
        f"{r['first']:.1f}",
        *(f"{r[name]:.3f}" if repeats else "not run" for name in ("warm", "without blocks")),
        *(f"{r[name] / 1e6:,.0f}" for name in ("data", "extra", "peak")),
    )
    return r


def check(shrink: int = 1) -> bool:
    print("To ‖∇f‖ ≤ 1e-6; ✗ did not converge. Memory is the first call's, with its compilation.\n")
    header = ["rows", "parameters", "passes", "first call, s", "warm, s", "without blocks, s"]
    print(common.table([*header, "data, MB", "growth in the fit, MB", "peak, MB"], []), flush=True)
    tall = [run_case("dense", n // shrink, COLUMNS, 2 if n == ROWS[-1] else 3) for n in ROWS]
    run_case("dense", TALL_AND_WIDE[0] // shrink, TALL_AND_WIDE[1], 2)
    wide = run_case("lookup", ROWS[0] // shrink, PARAMETERS // shrink, 0)
    ratios = [large["warm"] / small["warm"] for small, large in itertools.pairwise(tall)]
    shown = ", ".join(f"{ratio:.1f}" for ratio in ratios)
    linear = max(ratios) <= 15 and all(r["converged"] for r in tall)
    print()
    met = [
        common.verdict(f"ten times the rows takes at most 15 times as long ({shown})", linear),
        common.verdict(f"{ROWS[-1] // shrink:,} rows converge", tall[-1]["converged"]),
        common.verdict(f"{PARAMETERS // shrink:,} parameters converge", wide["converged"]),
    ]
    return all(met)


if __name__ == "__main__":
    common.set_up(needs_data=False)
    build = {"dense": dense, "lookup": lookup}[sys.argv[1]]
    rows, parameters, repeats = map(int, sys.argv[2:])
    print(json.dumps(measure(build(rows, parameters), repeats)))
