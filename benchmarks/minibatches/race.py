"""`jaxsan.optax.adaptive_san` against Adam, SGD with momentum and schedule-free AdamW.

python -m benchmarks.minibatches.race                    # the models below 200 parameters
python -m benchmarks.minibatches.race a9a --sizes 32     # those whose names contain a word

Each peer runs at five learning rates, and Adam and SGD also with a cosine decay of each. Its best
gap and its best time count, even if they come from different runs. Times are warm.
"""

import argparse
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsan
from benchmarks import common, smooth_peers
from benchmarks.common import print_row, timed
from benchmarks.minibatches import batches
from benchmarks.sums.models import MODELS, Model

EPOCHS, GAP = 20, 1e-4
RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
PEERS = ("Adam", "SGD", "schedule-free")
FLOORS = {"float64": 1e-14, "float32": 1e-7}  # Of f: about what its rounding can show.


class Score(NamedTuple):
    """The gap after `EPOCHS`, and the seconds to the first epoch that ends within `GAP`."""

    gap: float
    seconds: float


def optimizer_of(name: str, loop: batches.Loop, rate: Any, decays: Any) -> Any:
    if name == "jaxsan":
        return jaxsan.optax.adaptive_san(loop.number)
    if name == "schedule-free":
        return optax.contrib.schedule_free_adamw(rate, warmup_steps=min(loop.number, 100))

    def schedule(count: jax.Array) -> jax.Array:
        cosine = (1 + jnp.cos(jnp.pi * count / (EPOCHS * loop.number))) / 2
        return rate * jnp.where(decays, cosine, 1)

    return optax.adam(schedule) if name == "Adam" else optax.sgd(schedule, momentum=0.9)


def entrant(name: str, loop: batches.Loop) -> Callable[[Any, Callable[[Any], float]], Score]:
    """Compiles once, for any columns and learning rate."""

    @jax.jit
    def epoch(carry: Any, data: Any, rows: Any, rate: Any, decays: Any) -> tuple[Any, Any]:
        params, state = loop.epoch(optimizer_of(name, loop, rate, decays), carry, data, rows)
        if name == "schedule-free":
            return (params, state), optax.contrib.schedule_free_eval_params(state, params)
        return (params, state), params

    orders = list(itertools.islice(loop.epochs("shuffled"), EPOCHS))

    def run(data: Any, gap_of: Callable[[Any], float], rate: float, decays: bool) -> Score:
        carry = loop.start, optimizer_of(name, loop, rate, decays).init(loop.start)
        jax.block_until_ready(epoch(carry, data, orders[0], rate, decays))  # It may compile.
        elapsed, reached = 0.0, math.inf
        for rows in orders:
            (carry, params), seconds = timed(
                lambda c=carry, r=rows: epoch(c, data, r, rate, decays)
            )
            elapsed, gap = elapsed + seconds, gap_of(params)
            if not gap < math.inf:
                return Score(math.inf, math.inf)
            reached = min(reached, elapsed) if gap <= GAP else reached
        return Score(gap, reached)

    def best(data: Any, gap_of: Callable[[Any], float]) -> Score:
        if name == "jaxsan":
            return run(data, gap_of, 0.0, False)
        # SGD's rate has the units of the columns.
        unit = float(jnp.max(jnp.mean(data[0] ** 2, axis=0))) if name == "SGD" else 1.0
        decays = [False] if name == "schedule-free" else [False, True]
        scores = [run(data, gap_of, rate / unit, d) for rate in RATES for d in decays]
        return Score(*map(min, zip(*scores, strict=True)))

    return best


def standardised(data: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    X, y = data
    spread = X.std(axis=0)
    return np.where(spread > 0, (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1), X), y


def judge_of(model: Model, data: Any) -> tuple[Callable[[Any], float], float]:
    """The gap of any parameters in float64, and the minimum, which Newton's method finds."""
    data, objective = jax.device_put(data), jax.jit(model.objective)
    peer = smooth_peers.Peer(smooth_peers.newton(model.objective), model.start, data, 1e-6)
    least = float(objective(peer.run().params, data))

    def gap_of(params: Any) -> float:
        with jax.enable_x64(True):
            wide = jax.tree.map(lambda x: np.asarray(x, np.float64), params)
            return max(float(objective(wide, data)) - least, 0.0)

    return gap_of, least


def milliseconds(score: Score) -> str:
    return f"{1e3 * score.seconds:,.1f}" if score.seconds < math.inf else "–"


def race(name: str, size: int) -> list[bool]:
    model, met = MODELS[name](), []
    forms = {"raw": model.data, "standardised": standardised(model.data)}
    judges = {form: judge_of(model, data) for form, data in forms.items()}
    for precision, floor in FLOORS.items():
        with jax.enable_x64(precision == "float64"):
            loop = batches.Loop(model, size)
            entrants = [entrant(who, loop) for who in ("jaxsan", *PEERS)]
            for form, (gap_of, least) in judges.items():
                data = jax.device_put(forms[form])
                ours, *peers = scores = [best(data, gap_of) for best in entrants]
                print_row(
                    *(name, size, form, precision),
                    *(f"{score.gap:.0e}" for score in scores),
                    *map(milliseconds, scores),
                )
                met.append(ours.gap <= max(min(p.gap for p in peers) / 100, floor * abs(least)))
    return met


def main() -> bool:
    parser = batches.parser(argparse.ArgumentParser(description=__doc__), sizes=[256])
    arguments = parser.parse_args()
    common.set_up()
    names = ("jaxsan", *PEERS)
    header = ["model", "batch", "columns", "precision", *(f"gap, {name}" for name in names)]
    header += [f"ms to {GAP:g}, {name}" for name in names]
    print(common.table(header, []), flush=True)
    cases = itertools.product(batches.chosen(parser, arguments.models), arguments.sizes)
    met = [result for name, size in cases for result in race(name, size)]
    claim = f"a gap 100 times smaller, or at the precision's floor ({sum(met)} of {len(met)})"
    return common.verdict(claim, all(met))


if __name__ == "__main__":
    sys.exit(not main())
