"""The epochs of `jaxsan.optax.adaptive_san` on raw models in float64, and their cost beside Adam's.

python -m benchmarks.minibatches.epochs                     # the models below 200 parameters
python -m benchmarks.minibatches.epochs softmax --sizes 32  # those whose names contain a word

Times are of whole epochs in a `scan`, with the loading of each batch and the caller's gradient.
"""

import argparse
import functools
import itertools
import statistics
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

import jaxsan
from benchmarks import common, smooth_peers
from benchmarks.common import print_row
from benchmarks.minibatches import batches
from benchmarks.sums.models import MODELS

TOL, BUDGET, MAX_EPOCHS, STEP_RATIO = 1e-6, 30, 60, 4


class Run(NamedTuple):
    """`carries` has the parameters and the state at the start, and after each epoch."""

    carries: list[Any]
    grad_norm: float
    ends_lower: bool

    @property
    def epochs(self) -> int:
        return len(self.carries) - 1

    def __str__(self) -> str:
        status = jaxsan.Status(int(self.carries[-1][1].status))
        text = str(self.epochs) if self.grad_norm <= TOL else f"✗ {self.grad_norm:.0e}"
        return text if status == jaxsan.Status.RUNNING else f"{text} ({status})"


def run(loop: batches.Loop, epoch: Callable[..., Any], order: str) -> Run:
    """The gradient is measured here, at the parameters that each epoch ends with."""
    measure = functools.partial(smooth_peers.measure, loop.model.objective, data=loop.data)
    carries = [(loop.start, jaxsan.optax.adaptive_san(loop.number).init(loop.start))]
    for rows in itertools.islice(loop.epochs(order), MAX_EPOCHS):
        carries.append(epoch(carries[-1], loop.data, rows))
        value, norm = measure(carries[-1][0])
        if norm <= TOL:
            break
    return Run(carries, norm, value < measure(loop.start)[0])


def compiled(loop: batches.Loop, optimizer: Any) -> tuple[Callable[..., Any], float]:
    """A function that runs an epoch, and the seconds of `init` and its first call."""
    epoch, rows = jax.jit(functools.partial(loop.epoch, optimizer)), next(loop.epochs("shuffled"))
    return epoch, common.seconds(
        lambda: epoch((loop.start, optimizer.init(loop.start)), loop.data, rows)
    )


def measured(name: str, loop: batches.Loop) -> tuple[list[Run], float]:
    """Prints a row, and returns its runs and the mean cost of a step over Adam's."""
    adam = optax.adam(1e-3)
    theirs, their_first = compiled(loop, adam)
    ours, our_first = compiled(loop, jaxsan.optax.adaptive_san(loop.number))
    runs = [run(loop, ours, order) for order in ("shuffled", "fixed", "redealt")]

    # Each epoch of the shuffled run is timed again, and so is one of a run that has gone on.
    *carries, last = runs[0].carries
    orders = list(itertools.islice(loop.epochs("shuffled"), len(carries)))
    calls = [functools.partial(ours, c, loop.data, r) for c, r in zip(carries, orders, strict=True)]
    for rows in orders[:2]:
        last = ours(last, loop.data, rows)
    calls.append(functools.partial(ours, last, loop.data, orders[0]))
    start = loop.start, adam.init(loop.start)
    calls += [functools.partial(theirs, start, loop.data, orders[0])] * 3
    seconds = common.best_in_turns(calls, repeats=3)
    *to_tol, later = (x / min(seconds[-3:]) for x in seconds[:-3])
    print_row(
        *(name, optax.tree.size(loop.start), loop.size, " / ".join(map(str, runs))),
        *(f"{x:.1f}" for x in (statistics.mean(to_tol), later, our_first / their_first)),
    )
    return runs, statistics.mean(to_tol)


def main() -> bool:
    parser = batches.parser(argparse.ArgumentParser(description=__doc__), sizes=[256])
    arguments = parser.parse_args()
    common.set_up()
    header = ["model", "parameters", "batch", "epochs: shuffled / fixed / redealt"]
    header += [f"{cost} ÷ Adam's" for cost in ("a step until then", "a step later", "first call")]
    print(common.table(header, []), flush=True)
    jax.jit(jax.grad(jax.nn.softplus))(0.0)  # Neither optimiser pays for starting the compiler.
    counts, ends_lower, costs = [], [], []
    for name in batches.chosen(parser, arguments.models):
        model = MODELS[name]()
        for size in arguments.sizes:
            runs, cost = measured(name, batches.Loop(model, size))
            counts.append([r.epochs for r in runs])
            ends_lower += [r.ends_lower for r in runs]
            costs.append(cost)
    most, ratio = max(map(max, counts)), max(fixed / shuffled for shuffled, fixed, _ in counts)
    cheap = f"a step costs at most {STEP_RATIO} times Adam's ({max(costs):.1f})"
    met = [
        common.verdict(f"‖∇f‖ ≤ {TOL:g} within {BUDGET} epochs ({most})", most <= BUDGET),
        common.verdict("no run ends above its start", all(ends_lower)),
        common.verdict(f"a fixed order takes at most twice ({ratio:.2f})", ratio <= 2),
        common.verdict(cheap, max(costs) <= STEP_RATIO),
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
