"""Small fits inside a jitted `scan`, against a Newton loop that is written by hand.

The loops are rolling refits, the EM algorithm, and the learning of a penalty by a gradient through
the fit. Each fit has an L2 penalty. jaxsan has its default options, and the peer stops at
‖∇f‖ ≤ 1e-6, with no test of its answer. The results of the two must agree.
"""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

import jaxsan
from benchmarks import common

Fit = Callable[
    [str, jax.Array, jax.Array, jax.Array | None, jax.Array | float, jax.Array], jax.Array
]
"""From the loss, X, y, any weights, the strength and a start, to the parameters."""

Loop = tuple[Callable[..., jax.Array], tuple[np.ndarray, ...]]
"""A function to compile, and its arguments."""

_CUMULANTS = {"logistic": jax.nn.softplus, "poisson": jnp.exp}
_MEANS = {"logistic": jax.nn.sigmoid, "poisson": jnp.exp}


def by_jaxsan(
    loss: str,
    X: jax.Array,
    y: jax.Array,
    weights: jax.Array | None,
    strength: float,
    start: jax.Array,
) -> jax.Array:
    problem = jaxsan.glm(X, y, loss=loss, penalty=jaxsan.l2(strength), sample_weight=weights)
    return jaxsan.solve(problem, params=start).params


def by_hand(
    loss: str,
    X: jax.Array,
    y: jax.Array,
    weights: jax.Array | None,
    strength: float,
    start: jax.Array,
) -> jax.Array:
    """Newton's method with step halving. Its derivative is by the implicit function theorem."""
    shares = jnp.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()

    def value(w: jax.Array) -> jax.Array:
        t = X @ w
        return shares @ (_CUMULANTS[loss](t) - y * t) + strength * (w @ w) / 2

    def grad(w: jax.Array) -> jax.Array:
        return (shares * (_MEANS[loss](X @ w) - y)) @ X + strength * w

    def solve(w: jax.Array, v: jax.Array) -> jax.Array:
        mean = _MEANS[loss](X @ w)
        curvatures = shares * (mean * (1 - mean) if loss == "logistic" else mean)
        return cho_solve(cho_factor((X.T * curvatures) @ X + strength * jnp.eye(len(w))), v)

    def step(point: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        w, f, g = point
        move = -solve(w, g)
        length, lower = lax.while_loop(
            lambda trial: ~(trial[1] <= f + 1e-12),
            lambda trial: (trial[0] / 2, value(w + trial[0] / 2 * move)),
            (1.0, value(w + move)),
        )
        return w + length * move, lower, grad(w + length * move)

    @jax.custom_jvp
    def minimum(_: jax.Array) -> jax.Array:
        first = start, value(start), grad(start)
        return lax.while_loop(lambda point: jnp.linalg.norm(point[2]) > 1e-6, step, first)[0]

    given, strength = strength, lax.stop_gradient(strength)
    minimum.defjvp(lambda x, dx: (w := minimum(*x), -solve(w, w) * dx[0]))
    return minimum(given)


def _logistic_rows(rng: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=shape)
    t = X @ rng.normal(size=shape[-1]) / shape[-1] ** 0.5
    return X, 1.0 * (t + rng.logistic(size=t.shape) > 0)


def rolling_refits(fit: Fit, rng: np.random.Generator) -> Loop:
    def run(X: jax.Array, y: jax.Array) -> jax.Array:
        def refit(_: None, first: jax.Array) -> tuple[None, jax.Array]:
            window = (lax.dynamic_slice_in_dim(x, first, 500) for x in (X, y))
            return None, fit("logistic", *window, None, 1 / 500, jnp.zeros(25))

        return lax.scan(refit, None, 10 * jnp.arange(300))[1]

    return run, _logistic_rows(rng, 3500, 25)


def em(fit: Fit, rng: np.random.Generator) -> Loop:
    X = np.c_[rng.normal(size=(1000, 7)) / 3, np.ones(1000)]
    truth = np.c_[rng.normal(size=(2, 7)), [0, 2]]
    counts = rng.poisson(np.exp((X * truth[rng.integers(2, size=1000)]).sum(axis=1)))

    def run(X: jax.Array, y: jax.Array) -> jax.Array:
        def turn(ws: jax.Array, _: None) -> tuple[jax.Array, None]:
            t = ws @ X.T
            shares = jax.nn.softmax(y * t - jnp.exp(t), axis=0)
            return lax.map(lambda x: fit("poisson", X, y, x[0], 1e-3, x[1]), (shares, ws)), None

        return lax.scan(turn, jnp.zeros((2, 8)).at[:, -1].set([-1, 1]), length=30)[0]

    return run, (X, 1.0 * counts)


def meta_learning(fit: Fit, rng: np.random.Generator) -> Loop:
    def held_out_loss(log_strength: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        w = fit("logistic", X[:100], y[:100], None, jnp.exp(log_strength), jnp.zeros(16))
        return jnp.mean(jax.nn.softplus(X[100:] @ w) - y[100:] * (X[100:] @ w))

    def run(X: jax.Array, y: jax.Array) -> jax.Array:
        def learn(log_strength: jax.Array, task: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            return log_strength - jax.grad(held_out_loss)(log_strength, *task), log_strength

        return lax.scan(learn, -5.0, (X, y))[1]

    return run, _logistic_rows(rng, 300, 200, 16)


LOOPS = {
    "300 rolling logistic fits of 500 × 25": rolling_refits,
    "30 turns of EM, two Poisson fits of 1,000 × 8": em,
    "300 gradients through a logistic fit of 100 × 16": meta_learning,
}


def measure(name: str) -> list[list[float]]:
    """The seconds of the first calls and of later ones, each for jaxsan and for the peer."""
    jax.block_until_ready(jnp.zeros(1) + 1)  # Starting JAX is no part of a call.
    _ = jaxsan.solve
    runs = []
    for fit in (by_jaxsan, by_hand):
        run, data = LOOPS[name](fit, np.random.default_rng(0))
        runs.append(jax.tree_util.Partial(jax.jit(run), *jax.device_put(data)))
    results, first = zip(*map(common.timed, runs), strict=True)
    np.testing.assert_allclose(*results, atol=1e-3)
    return [list(first), common.best_in_turns(runs, 9)]


def main(release: Path | None) -> bool:
    print("First call in a new process, in s / later calls, in ms.\n")
    print(common.table(["Loop", "jaxsan", "by hand", "later, over by hand", "release"], []))
    ratios = []
    for name in LOOPS:
        command = "traced.scans", "--one", name
        first, later = common.in_new_process(*command)
        cells = [f"{a:.2f} / {1000 * b:.1f}" for a, b in zip(first, later, strict=True)]
        ratios.append(later[0] / later[1])
        old = release and common.in_new_process(*command, checkout=release)
        common.print_row(
            name,
            *cells,
            f"{ratios[-1]:.2f}",
            f"{old[0][0]:.2f} / {1000 * old[1][0]:.0f}" if old else "",
        )
    return common.verdict(
        f"at most 1.4 times the peer's time ({max(ratios):.2f})", max(ratios) <= 1.4
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    common.set_up(needs_data=False)
    if arguments.one:
        print(json.dumps(measure(arguments.one)))
    else:
        sys.exit(not main(arguments.release))
