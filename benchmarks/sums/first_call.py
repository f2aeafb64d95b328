"""The time from the call to the answer in a new process, compilation included.

It is that of an eager `finite_sum`, of one under `jit`, and of a `glm` under `jit` for the models
that are one. The peer is a jitted `optax.lbfgs`.

python -m benchmarks.sums.first_call                     # every model of `benchmarks.sums.warm`
python -m benchmarks.sums.first_call a9a groups          # those whose names contain these words
python -m benchmarks.sums.first_call --release ../old    # also the jaxsan of another checkout
"""

import argparse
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
from benchmarks import common, smooth_peers
from benchmarks.common import print_row, timed
from benchmarks.sums import models, warm
from benchmarks.sums.models import Model

ROW_COUNTS = 20
FILTERED = ("logistic, german.numer", "negative binomial, randhie", "wage panel")


def eager(model: Model, tol: float | None = None) -> Callable[[Any], Any]:
    solve = jaxsan.solve  # The package imports itself on first use, which is no part of a call.
    return lambda data: (
        solve(jaxsan.finite_sum(model.term, data), params=model.start, tol=tol).params
    )


def under_jit(model: Model, tol: float | None = None) -> Callable[[Any], Any]:
    return jax.jit(eager(model, tol))


def lbfgs(model: Model, tol: float = warm.TOL) -> Callable[[Any], Any]:
    method = smooth_peers.lbfgs(model.objective)

    def goes_on(it: smooth_peers.Iterate) -> jax.Array:
        return (it.grad_norm > tol) & (it.count < smooth_peers.MAX_ITERATIONS)

    def fit(data: Any) -> Any:
        first = method.start(model.start, data)
        return jax.lax.while_loop(goes_on, lambda it: method.step(it, data), first).params

    return jax.jit(fit)


def glm_under_jit(model: Model, tol: float | None = None) -> Callable[[Any], Any]:
    solve, glm, options = jaxsan.solve, jaxsan.glm, {}
    if model.loss is models.softmax:
        options = {"loss": "multinomial", "num_classes": model.start.shape[1]}
    return jax.jit(lambda data: solve(glm(*data, **options), tol=tol).params)


ENTRANTS = {"eager": eager, "jit": under_jit, "glm, jit": glm_under_jit, "L-BFGS": lbfgs}
OURS = [x for x in ENTRANTS if x != "L-BFGS"]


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


def race(name: str, release: Path | None) -> dict[str, float]:
    """Each time over that of L-BFGS. Also "row counts": that of all the eager fits over one."""
    model, found = warm.ALL[name](), {}
    is_glm = model.loss in (models.logistic, models.softmax)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(pickle.dumps(model))
        for entrant in (x for x in ENTRANTS if is_glm or "glm" not in x):
            counts = ROW_COUNTS if entrant == "eager" and name in FILTERED else 1
            command = "sums.first_call", "--measure", entrant, path, counts
            found[entrant] = common.in_new_process(*command)
            if release and entrant in OURS:
                found[f"{entrant}, release"] = common.in_new_process(*command, checkout=release)
    cells = {
        k: f"{x['seconds']:.2f}" + " ✗" * (x["norm"] > 10 * warm.TOL) for k, x in found.items()
    }
    print_row(name, *(cells.get(x, "") for x in columns(release)))
    ratios = {k: x["seconds"] / found["L-BFGS"]["seconds"] for k, x in found.items()}
    return ratios | {"row counts": found["eager"]["all"] / found["eager"]["seconds"]}


def columns(release: Path | None) -> list[str]:
    return [*ENTRANTS, *(f"{x}, release" for x in OURS if release)]


def main(words: list[str], release: Path | None) -> bool:
    print("Seconds, with jaxsan's default options. ✗ ended with ‖∇f‖ above 1e-5.\n")
    print(common.table(["Model", *columns(release)], []), flush=True)
    races = [race(name, release) for name in warm.matching(words)]
    ratios = {x: [r[x] for r in races if x in r] or [np.nan] for x in columns(release)}
    means = {x: common.geometric_mean(own) for x, own in ratios.items()}
    print_row("over L-BFGS's, in the mean", *(f"{x:.2f}" for x in means.values()))
    print_row("at worst", *(f"{max(x):.2f}" for x in ratios.values()))
    rows = max(r["row counts"] for r in races)
    met = [
        common.verdict("eagerly, at least as fast as L-BFGS", means["eager"] <= 1),
        common.verdict("and never 1.5 times slower", max(ratios["eager"]) <= 1.5),
        common.verdict("a finite_sum under jit takes at most twice its time", means["jit"] <= 2),
        common.verdict("so does a glm", not means["glm, jit"] > 2),
        common.verdict(f"{ROW_COUNTS} row counts in three first calls ({rows:.1f})", rows <= 3),
    ]
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help="parts of the models' names (default: all)")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
    else:
        sys.exit(not main(arguments.models, arguments.release))
