"""The time from the call to the answer in a new process, compilation included. Needs optimistix.

python -m benchmarks.first_call               # every model of `benchmarks.any_model`
python -m benchmarks.first_call a9a groups    # those whose names contain these words
"""

import json
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsan
from benchmarks import any_model, common, smooth_peers
from benchmarks.models import Model
from benchmarks.progress import print_row, timed

ROW_COUNTS = 20
FILTERED = ("logistic, german.numer", "negative binomial, randhie", "wage panel")


def eager(model: Model) -> Callable[[Any], Any]:
    solve = jaxsan.solve  # The package imports itself on first use, which is no part of a call.
    return lambda data: solve(jaxsan.finite_sum(model.term, data), params=model.start).params


def under_jit(model: Model) -> Callable[[Any], Any]:
    return jax.jit(eager(model))


def lbfgs(model: Model) -> Callable[[Any], Any]:
    method = smooth_peers.lbfgs(model.objective)

    def goes_on(it: smooth_peers.Iterate) -> jax.Array:
        return (it.grad_norm > any_model.TOL) & (it.count < smooth_peers.MAX_ITERATIONS)

    def fit(data: Any) -> Any:
        first = method.start(model.start, data)
        return jax.lax.while_loop(goes_on, lambda it: method.step(it, data), first).params

    return jax.jit(fit)


def optimistix(model: Model) -> Callable[[Any], Any]:
    """Its stop looks at the steps. At these tolerances it ends near the others' gradient norm."""
    from optimistix import LBFGS, minimise

    options = {"max_steps": smooth_peers.MAX_ITERATIONS, "throw": False}
    start = jax.device_put(model.start)
    return lambda data: minimise(model.objective, LBFGS(1e-6, 1e-6), start, data, **options).value


ENTRANTS = {"jaxsan": eager, "under jit": under_jit, "L-BFGS": lbfgs, "optimistix": optimistix}


def measure(entrant: str, path: str, counts: str) -> dict[str, float]:
    """With several `counts`, the first fit is followed by others on down to half of the rows."""
    model = pickle.loads(Path(path).read_bytes())
    fit, n = ENTRANTS[entrant](model), len(model.data[0])
    order = np.random.default_rng(0).permutation(n)
    sizes = np.linspace(n, n // 2, int(counts)).astype(int)[1:]
    others = [tuple(x[np.sort(order[:size])] for x in model.data) for size in sizes]
    jax.block_until_ready(jax.device_put(0.0))  # Nor is starting the back end.
    params, seconds = timed(lambda: fit(model.data))
    later = common.seconds(lambda: list(map(fit, others)))
    norm = smooth_peers.measure(model.objective, params, model.data)[1]
    return {"seconds": seconds, "all": seconds + later, "norm": norm}


def race(name: str) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(pickle.dumps(any_model.ALL[name]()))
        found = {
            entrant: common.in_new_process("first_call", "--measure", entrant, path, counts)
            for entrant in ENTRANTS
            for counts in [ROW_COUNTS if entrant == "jaxsan" and name in FILTERED else 1]
        }
    ours, peer = found["jaxsan"], found["L-BFGS"]["seconds"]
    print_row(
        name,
        *(f"{x['seconds']:.2f}{' ✗' * (x['norm'] > 10 * any_model.TOL)}" for x in found.values()),
        f"{peer / ours['seconds']:.2f}",
        f"{ours['all'] / ours['seconds']:.1f}" if name in FILTERED else "",
    )
    return found


def main(words: list[str]) -> bool:
    print("Seconds, with jaxsan's default options. ✗ ended with ‖∇f‖ above 1e-5.")
    print(f"The last column is {ROW_COUNTS} fits, on n down to n/2 rows, in first calls.\n")
    print(common.table(["Model", *ENTRANTS, "L-BFGS / jaxsan", "row counts"], []), flush=True)
    races = [race(name) for name in any_model.matching(words)]

    def ratios(first: str, second: str) -> list[float]:
        return [r[first]["seconds"] / r[second]["seconds"] for r in races]

    mean, worst = common.geometric_mean(ratios("L-BFGS", "jaxsan")), min(ratios("L-BFGS", "jaxsan"))
    traced = common.geometric_mean(ratios("under jit", "L-BFGS"))
    rows = max(r["jaxsan"]["all"] / r["jaxsan"]["seconds"] for r in races)
    print(f"\noptimistix / jaxsan: {common.geometric_mean(ratios('optimistix', 'jaxsan')):.2f}")
    met = [
        common.verdict(f"at least as fast as L-BFGS ({mean:.2f})", mean >= 1),
        common.verdict(f"never 1.5 times slower ({1 / worst:.2f})", worst >= 1 / 1.5),
        common.verdict(f"under jit, at most twice its time ({traced:.2f})", traced <= 2),
        common.verdict(f"{ROW_COUNTS} row counts in three first calls ({rows:.1f})", rows <= 3),
    ]
    return all(met)


if __name__ == "__main__":
    common.set_up()
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        sys.exit(not main(sys.argv[1:]))
