"""`jaxsan.optax.adaptive_san` against a tuned Adam, by the clock.

python -m benchmarks.minibatches.race --seed 3      # every model, raw and standardised
python -m benchmarks.minibatches.race a9a digits    # those whose names contain a word

Adam runs for 100 epochs at each of four rates, with a cosine decay. The goal is the lowest of the
four last losses. A speed-up is the time of those four runs over the time in which jaxsan reaches
the goal. Times are warm, of whole epochs in a `scan`, with the loading of each batch and the
caller's gradient. The loss is measured between the epochs, off the clock. All get the same batches,
which are dealt anew for each epoch. A regression then goes on to ‖∇f‖ ≤ 1e-6.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsan
from benchmarks import common
from benchmarks.minibatches import models
from benchmarks.minibatches.batches import Loop

RATES, EPOCHS = np.geomspace(0.001, 0.3, 4), 100
MOST_EPOCHS, TOL = 300, 1e-6
MEAN, WORST = 1.5, 1 / 5


class Result(NamedTuple):
    """`to_goal` and `to_tol` count epochs, and are None if it never got there."""

    speed_up: float
    to_goal: int | None
    to_tol: int | None
    status: jaxsan.Status


class Race:
    """It compiles once, for any columns of one shape."""

    def __init__(self, loop: Loop, seed: int) -> None:
        rng, model = np.random.default_rng(seed), loop.model
        self.loop, self.orders = loop, [loop.dealt(rng) for _ in range(MOST_EPOCHS)]
        self.optimizer = jaxsan.optax.adaptive_san(loop.number)
        self.epoch = jax.jit(functools.partial(loop.epoch, self.optimizer), donate_argnums=0)
        self.measure = jax.jit(jax.value_and_grad(model.objective))

        @jax.jit
        def adam(rate: jax.Array, data: Any, orders: jax.Array) -> Any:
            optimizer = optax.adam(optax.cosine_decay_schedule(rate, EPOCHS * loop.number))
            start = model.start, optimizer.init(model.start)
            return loop.epoch(optimizer, start, data, orders.reshape(-1, loop.size))[0]

        self.adam: Callable[..., Any] = adam

    def of_adam(self, data: Any) -> tuple[float, float]:
        """The goal, and the seconds of four runs, each as fast as the fastest."""
        orders = jnp.stack(self.orders[:EPOCHS])
        runs = [common.timed(functools.partial(self.adam, rate, data, orders)) for rate in RATES]
        losses = [float(self.measure(params, data)[0]) for params, _ in runs]
        goal = min((x for x in losses if math.isfinite(x)), default=math.nan)
        return goal, len(RATES) * min(seconds for _, seconds in runs)

    def _start(self) -> Any:
        params = jax.tree.map(jnp.array, self.loop.model.start)
        return params, self.optimizer.init(params)

    def run(self, data: Any, is_regression: bool) -> Result:
        goal, theirs = self.of_adam(data)
        jax.block_until_ready(self.epoch(self._start(), data, self.orders[0]))
        carry, elapsed, speed_up, to_goal, to_tol = self._start(), 0.0, 0.0, None, None
        for count, order in enumerate(self.orders, 1):
            carry, seconds = common.timed(functools.partial(self.epoch, carry, data, order))
            (value, grad), elapsed = self.measure(carry[0], data), elapsed + seconds
            if to_goal is None and value <= goal:
                speed_up, to_goal = theirs / elapsed, count
            if to_tol is None and optax.tree.norm(grad) <= TOL:
                to_tol = count
            if (to_goal or math.isnan(goal)) and (to_tol or not is_regression):
                break
        speed_up = math.nan if math.isnan(goal) else speed_up
        return Result(speed_up, to_goal, to_tol, jaxsan.Status(int(carry[1].status)))


def verdicts(regressions: list[Result], networks: list[Result]) -> bool:
    """Where all of Adam's runs blow up there is no goal, and no speed-up that could count."""
    timed = [x for x in regressions + networks if not math.isnan(x.speed_up)]
    reached = [x.speed_up for x in timed if x.to_goal]
    for label, group in ("regressions", regressions), ("networks", networks):
        if ratios := [x.speed_up for x in group if x.to_goal]:
            print(f"The mean speed-up on {label} is {common.geometric_mean(ratios):.2g}.")
    mean, solved = common.geometric_mean(reached), sum(bool(x.to_tol) for x in regressions)
    met = [
        common.verdict(
            f"{len(reached)} of {len(timed)} reach the goal", len(reached) == len(timed)
        ),
        common.verdict(f"a mean speed-up of at least {MEAN} ({mean:.2g})", mean >= MEAN),
        common.verdict(f"none below {WORST} ({min(reached):.2g})", min(reached) >= WORST),
        common.verdict(
            f"{solved} of {len(regressions)} regressions reach ‖∇f‖ ≤ {TOL:g}",
            solved == len(regressions),
        ),
    ]
    return all(met)


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", help="parts of the models' names")
    parser.add_argument("--size", type=int, default=256, help="rows in a batch")
    parser.add_argument("--seed", type=int, default=0, help="of the batches and the networks")
    arguments = parser.parse_args()
    names = [x for x in models.ALL if any(word in x for word in arguments.words or [""])]
    if not names:
        parser.error(f"no model matches. They are: {'; '.join(models.ALL)}")
    common.set_up()
    header = ["model", "parameters", "columns", "speed-up", "epochs", "to ‖∇f‖ ≤ 1e-6", "status"]
    print(common.table(header, []), flush=True)
    regressions, networks = list[Result](), list[Result]()
    for name in names:
        model, is_regression = models.ALL[name](arguments.seed), name in models.REGRESSIONS
        race = Race(Loop(model, arguments.size), arguments.seed)
        for form, data in ("raw", model.data), ("standardised", models.standardised(model).data):
            result = race.run(jax.device_put(data), is_regression)
            (regressions if is_regression else networks).append(result)
            cells = f"{result.speed_up:.2g}", result.to_goal or "–", result.to_tol or "–"
            common.print_row(name, optax.tree.size(model.start), form, *cells, result.status)
    return verdicts(regressions, networks)


if __name__ == "__main__":
    sys.exit(not main())
