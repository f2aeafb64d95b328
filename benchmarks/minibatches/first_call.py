"""The first call of `jaxsan.optax.adaptive_san`: `python -m benchmarks.minibatches.first_call`.

That is `init` and one jitted step, with the caller's gradient, in a new process whose compiler has
started. The peers are Adam, and `optax.lbfgs` with its line search. Each time is the best of two.
"""

import functools
import json
import sys

import jax
import numpy as np
import optax

import jaxsan.optax
from benchmarks import common
from benchmarks.minibatches import models
from benchmarks.minibatches.batches import Loop

NAMES = (
    "logistic, german.numer",
    "softmax, letter.scale",
    "digits, GELU 64-13-10",
    "abalone, 8-32-32-1",
)
OPTIMIZERS = {
    "jaxsan": jaxsan.optax.adaptive_san,
    "optax.lbfgs": lambda batches: optax.lbfgs(),
    "Adam": lambda batches: optax.adam(0.01),
}
TARGET = 1.5


def seconds(name: str, who: str) -> float:
    loop = Loop(models.ALL[name](0), 256)
    data, start = jax.device_put((loop.model.data, loop.model.start))
    rows, optimizer = loop.dealt(np.random.default_rng(0))[0], OPTIMIZERS[who](loop.number)
    step = jax.jit(functools.partial(loop.step, optimizer))
    jax.jit(jax.grad(jax.nn.softplus))(0.0)
    return common.seconds(lambda: step((start, optimizer.init(start)), data, rows))


def main() -> bool:
    common.set_up()
    if sys.argv[1:]:
        print(json.dumps(seconds(*sys.argv[1:])))
        return True
    print(common.table(["model", *(f"{who}, s" for who in OPTIMIZERS), "over L-BFGS's"], []))
    ratios = []
    for name in NAMES:
        ours, lbfgs, adam = (
            min(common.in_new_process("minibatches.first_call", name, who) for _ in range(2))
            for who in OPTIMIZERS
        )
        ratios.append(ours / lbfgs)
        common.print_row(name, *(f"{x:.2f}" for x in (ours, lbfgs, adam, ratios[-1])))
    claim = f"at most {TARGET} times L-BFGS's ({min(ratios):.1f} to {max(ratios):.1f})"
    return common.verdict(claim, max(ratios) <= TARGET)


if __name__ == "__main__":
    sys.exit(not main())
