"""The epochs of `jaxsan.optax.adaptive_san` on raw models, in float64, in three orders.

python -m benchmarks.optax_epochs                      # the models below 200 parameters
python -m benchmarks.optax_epochs softmax --sizes 256  # those whose names contain a word
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxsan
from benchmarks import batches, common, smooth_peers
from benchmarks.models import MODELS
from benchmarks.progress import print_row

TOL, BUDGET, MAX_EPOCHS = 1e-6, 30, 60


class Run(NamedTuple):
    epochs: int
    grad_norm: float
    ends_lower: bool
    status: jaxsan.Status

    def __str__(self) -> str:
        text = str(self.epochs) if self.grad_norm <= TOL else f"✗ {self.grad_norm:.0e}"
        return text if self.status == jaxsan.Status.RUNNING else f"{text} ({self.status})"


def run(loop: batches.Loop, epoch: Callable[..., Any], order: str, seed: int) -> Run:
    """The gradient is measured here, at the parameters that each epoch ends with."""
    measure = functools.partial(smooth_peers.measure, loop.model.objective, data=loop.data)
    carry = loop.start, jaxsan.optax.adaptive_san(loop.number).init(loop.start)
    count = 0
    for rows in itertools.islice(loop.epochs(order, seed), MAX_EPOCHS):
        carry, count = epoch(carry, loop.data, rows), count + 1
        value, norm = measure(carry[0])
        if norm <= TOL:
            break
    return Run(count, norm, value < measure(loop.start)[0], jaxsan.Status(int(carry[1].status)))


def main() -> bool:
    parser = batches.parser(argparse.ArgumentParser(description=__doc__), sizes=[32, 256])
    arguments = parser.parse_args()
    common.set_up()
    header = ["model", "batch", "batches", "shuffled, 3 seeds", "fixed order", "redealt"]
    print(common.table(header, []), flush=True)
    runs, ratios = [], []
    for name in batches.chosen(parser, arguments.models):
        model = MODELS[name]()
        for size in arguments.sizes:
            loop = batches.Loop(model, size)
            epoch = jax.jit(functools.partial(loop.epoch, jaxsan.optax.adaptive_san(loop.number)))
            shuffled = [run(loop, epoch, "shuffled", seed) for seed in range(3)]
            fixed, redealt = run(loop, epoch, "fixed", 0), run(loop, epoch, "redealt", 0)
            print_row(name, size, f"{loop.number:,}", ", ".join(map(str, shuffled)), fixed, redealt)
            runs += [*shuffled, fixed, redealt]
            ratios.append(fixed.epochs / sorted(r.epochs for r in shuffled)[1])
    most = max(r.epochs for r in runs)
    met = [
        common.verdict(f"‖∇f‖ ≤ {TOL:g} within {BUDGET} epochs ({most})", most <= BUDGET),
        common.verdict("no run ends above its start", all(r.ends_lower for r in runs)),
        common.verdict(f"a fixed order takes at most twice ({max(ratios):.2f})", max(ratios) <= 2),
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
