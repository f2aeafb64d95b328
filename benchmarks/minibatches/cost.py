"""The cost of a step of `jaxsan.optax.san` must not grow with the number of examples."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsan.optax
from benchmarks import common

ROWS, FEATURES, STEPS = (1_000, 100_000), 16, 2_000

Factory = Callable[[int], optax.GradientTransformationExtraArgs]


def chained(n: int) -> optax.GradientTransformationExtraArgs:
    return optax.chain(
        jaxsan.optax.san(n),
        optax.clip_by_global_norm(1.0),
        optax.scale_by_schedule(optax.linear_schedule(1.0, 0.5, STEPS)),
    )


# A label, the optimiser, the size of a vmap, and whether the loop is a scan.
CASES: list[tuple[str, Factory, int | None, bool]] = [
    ("`scan`", jaxsan.optax.san, None, True),
    ("`scan`, conjugate gradients", lambda n: jaxsan.optax.san(n, linear_solver="cg"), None, True),
    ("`scan`, with clipping and a schedule", chained, None, True),
    ("`scan`, `inject_hyperparams`", optax.inject_hyperparams(jaxsan.optax.san), None, True),
    ("`scan`, `vmap` of 1", jaxsan.optax.san, 1, True),
    ("`scan`, `vmap` of 4", jaxsan.optax.san, 4, True),
    ("Python loop, state donated", jaxsan.optax.san, None, False),
]


def loss(w: jax.Array, row: jax.Array) -> jax.Array:
    return jax.nn.softplus(-row @ w) + 5e-4 * w @ w


def step_seconds(factory: Factory, n: int, batch: int | None, scan: bool) -> float:
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.normal(size=(n, FEATURES)) / np.sqrt(FEATURES))
    optimizer = factory(n)

    def step(X: jax.Array, carry: Any, j: jax.Array) -> Any:
        w, state = carry
        grads = jax.grad(loss)(w, X[j])
        updates, state = optimizer.update(grads, state, w, index=j, value_fn=loss, row=X[j])
        return optax.apply_updates(w, updates), state

    def steps(X: jax.Array, carry: Any, indices: jax.Array) -> Any:
        return jax.lax.scan(lambda c, j: (step(X, c, j), None), carry, indices)[0]

    shape = () if batch is None else (batch,)
    w, indices = jnp.zeros((*shape, FEATURES)), rng.integers(n, size=(*shape, STEPS))
    carry = w, (optimizer.init if batch is None else jax.vmap(optimizer.init))(w)
    body = steps if scan else step
    compiled = jax.jit(body if batch is None else jax.vmap(body, (None, 0, 0)), donate_argnums=1)

    def run() -> Any:
        nonlocal carry
        carry = functools.reduce(
            functools.partial(compiled, X), [indices] if scan else indices, carry
        )
        return carry

    return common.best_seconds(run) / STEPS


def main() -> bool:
    common.set_up(needs_data=False)
    rows, worst = [], 0.0
    for label, factory, batch, scan in CASES:
        small, large = (step_seconds(factory, n, batch, scan) for n in ROWS)
        worst = max(worst, large / small)
        rows.append([label, f"{1e6 * small:.1f}", f"{1e6 * large:.1f}", f"{large / small:.2f}"])
    print(common.table(["µs per step", *(f"n = {n:,}" for n in ROWS), "ratio"], rows))
    return common.verdict(f"100 times the rows cost at most {worst:.2f} times as much", worst < 2)


if __name__ == "__main__":
    sys.exit(not main())
