"""Small networks, warm: the time to the loss that a jitted `optax.lbfgs` has after 3,000 steps.

jaxsan has its default options but for `max_passes`, which grows by 15% until that loss is reached.
The run with that budget is timed, as an eager call and under `jit`.
"""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsan
from benchmarks import common, smooth_peers
from benchmarks.sums import network_models
from benchmarks.sums.models import Model

ITERATIONS = 3000
MOST_PASSES = 3 * ITERATIONS


def with_lbfgs(model: Model) -> tuple[float, float]:
    """The loss, and the seconds."""
    method = smooth_peers.lbfgs(model.objective)

    @jax.jit
    def fit(data: Any) -> Any:
        first = method.start(model.start, data)
        return jax.lax.fori_loop(0, ITERATIONS, lambda _, it: method.step(it, data), first).params

    params, seconds = fit(model.data), common.best_seconds(lambda: fit(model.data), 2)
    return smooth_peers.measure(model.objective, params, model.data)[0], seconds


def seconds_to(goal: float, model: Model, wrap: Callable[..., Any]) -> float:
    def loss(data: Any, max_passes: float) -> jax.Array:
        problem = jaxsan.finite_sum(model.term, data)
        return jaxsan.solve(problem, params=model.start, max_passes=max_passes).value

    fit, budget = functools.partial(wrap(loss), model.data), 100.0
    while not fit(budget) <= goal:
        if (budget := 1.15 * budget) > MOST_PASSES:
            return np.inf
    return common.best_seconds(lambda: fit(budget), 2)


def main(words: list[str], seed: int) -> bool:
    print("Seconds, and in brackets the speed-up.\n")
    print(common.table(["Model", "loss", "optax.lbfgs", "eager", "under jit"], []), flush=True)
    speeds = []
    for name, make in network_models.ALL.items():
        if words and not any(word in name for word in words):
            continue
        model = make(seed)
        model = model._replace(data=jax.device_put(model.data))
        goal, peer = with_lbfgs(model)
        ours = [seconds_to(goal, model, wrap) for wrap in (lambda fit: fit, jax.jit)]
        speeds.append([max(peer / x, 1e-9) for x in ours])
        cells = (f"{x:.2f} ({peer / x:.1f})" for x in ours)
        common.print_row(name, f"{goal:.1e}", f"{peer:.2f}", *cells)
    met = []
    for call, own in zip(("eager", "under jit"), zip(*speeds, strict=True), strict=True):
        mean, worst = common.geometric_mean(own), min(own)
        met.append(common.verdict(f"{call}, three times as fast ({mean:.2f})", mean >= 3))
        met.append(common.verdict(f"and never 1.4 times slower ({worst:.2f})", worst >= 1 / 1.4))
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help="parts of the models' names (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
    sys.exit(not main(arguments.models, arguments.seed))
