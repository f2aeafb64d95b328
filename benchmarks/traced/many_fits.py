"""Four batches of fits under `jit` and `vmap`, against batched peers and against a Python loop.

Every fit has an intercept and an L2 penalty of 1/n, and must end with ‖∇f‖ ≤ 1e-6, which is checked
here. The peers stop at just that, and jaxsan has its default stop. Independent columns are the best
case for the peers, and --correlated gives neighbouring columns a correlation of 0.9.
"""

import argparse
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsan
from benchmarks import common, smooth_peers

TOL = 1e-6
_LOOPED = 200  # The loop is timed on at most this many fits, and scaled up.
_LOSSES = {
    "logistic": lambda t, y: jax.nn.softplus(t) - y * t,
    "poisson": lambda t, y: jnp.exp(t) - y * t,
    "squared": lambda t, y: (t - y) ** 2 / 2,
}


class Batch(NamedTuple):
    """`shared` and `own` hold arguments of `glm`, and those in `own` have a row for each fit."""

    loss: str
    shared: dict[str, Any]
    own: dict[str, Any]


def _columns(rng: np.random.Generator, shape: tuple[int, ...], correlation: float) -> np.ndarray:
    X = rng.normal(size=shape)
    for j in range(1, shape[-1]):
        X[..., j] = correlation * X[..., j - 1] + (1 - correlation**2) ** 0.5 * X[..., j]
    return X


def _margins(rng: np.random.Generator, X: np.ndarray, fits: int) -> np.ndarray:
    w = rng.normal(size=(fits, X.shape[-1], 1)) / X.shape[-1] ** 0.5
    return (X @ w)[..., 0]


def small_problems(rng: np.random.Generator, correlation: float) -> Batch:
    X = _columns(rng, (2000, 200, 10), correlation)
    t = _margins(rng, X, 2000)
    return Batch("logistic", {}, {"X": X, "y": 1.0 * (t + rng.logistic(size=t.shape) > 0)})


def poisson_responses(rng: np.random.Generator, correlation: float) -> Batch:
    X = _columns(rng, (20_000, 50), correlation)
    return Batch("poisson", {"X": X}, {"y": 1.0 * rng.poisson(np.exp(_margins(rng, X, 64) / 2))})


def bootstrap(rng: np.random.Generator, correlation: float) -> Batch:
    X = _columns(rng, (10_000, 20), correlation)
    y = 1.0 * (2 * _margins(rng, X, 1)[0] + rng.logistic(size=len(X)) > 0)
    counts = 1.0 * rng.multinomial(len(X), np.full(len(X), 1 / len(X)), size=200)
    return Batch("logistic", {"X": X, "y": y}, {"sample_weight": counts})


def ridge_responses(rng: np.random.Generator, correlation: float) -> Batch:
    X = _columns(rng, (20_000, 100), correlation)
    return Batch("squared", {"X": X}, {"y": rng.normal(_margins(rng, X, 64))})


BATCHES = {
    "2,000 small logistic, each 200 × 10": small_problems,
    "64 Poisson responses, 20,000 × 50": poisson_responses,
    "bootstrap of 200, logistic, 10,000 × 20": bootstrap,
    "64 ridge responses, 20,000 × 100": ridge_responses,
}


def objective(loss: str, w: jax.Array, data: dict[str, Any]) -> jax.Array:
    losses = _LOSSES[loss](data["X"] @ w[:-1] + w[-1], data["y"])
    return (jnp.sum(data.get("sample_weight", 1) * losses) + w[:-1] @ w[:-1] / 2) / len(losses)


def _ours(loss: str, data: dict[str, Any]) -> jax.Array:
    return jaxsan.solve(jaxsan.glm(**data, loss=loss, intercept=True)).params


def _peer(make: Callable[..., smooth_peers.Method], loss: str, data: dict[str, Any]) -> jax.Array:
    method = make(functools.partial(objective, loss))
    return jax.lax.while_loop(
        lambda it: (it.grad_norm > TOL) & (it.count < smooth_peers.MAX_ITERATIONS),
        lambda it: method.step(it, data),
        method.start(jnp.zeros(data["X"].shape[1] + 1), data),
    ).params


def _batched(fit: Callable[..., jax.Array], batch: Batch) -> Callable[[], Any]:
    many = jax.vmap(lambda shared, own: fit(batch.loss, shared | own), (None, 0))
    return functools.partial(jax.jit(many), *jax.device_put((batch.shared, batch.own)))


def _looped(batch: Batch) -> Callable[[], Any]:
    members = [{k: x[i] for k, x in batch.own.items()} for i in range(len(batch.own[_name(batch)]))]
    return lambda: np.array([_ours(batch.loss, batch.shared | own) for own in members[:_LOOPED]])


def _name(batch: Batch) -> str:
    return next(iter(batch.own))


def _ridge(batch: Batch) -> Callable[[], Any]:
    from sklearn.linear_model import Ridge

    X, Y = batch.shared["X"], np.ascontiguousarray(batch.own["y"].T)

    def fit() -> np.ndarray:
        found = Ridge(alpha=1.0).fit(X, Y)
        return np.c_[found.coef_, found.intercept_]

    return fit


CONTENDERS: dict[str, Callable[[Batch], Callable[[], Any]]] = {
    "vmap": functools.partial(_batched, _ours),
    "loop": _looped,
    "optax.lbfgs": functools.partial(_batched, functools.partial(_peer, smooth_peers.lbfgs)),
    "optimistix.BFGS": functools.partial(_batched, functools.partial(_peer, smooth_peers.bfgs)),
    "Ridge": _ridge,
}


def measure(name: str, contender: str, correlation: float) -> list[float] | None:
    """The seconds of the first call and of a later one, or None if some fit is not right."""
    batch = BATCHES[name](np.random.default_rng(0), correlation)
    if contender == "Ridge" and batch.loss != "squared":
        return None
    jax.block_until_ready(jnp.zeros(1) + 1)  # Starting JAX is no part of a call.
    _ = jaxsan.solve
    run = CONTENDERS[contender](batch)
    first, later = common.seconds(run), common.best_seconds(run)
    found, grad = run(), jax.grad(functools.partial(objective, batch.loss))
    own = {k: x[: len(found)] for k, x in batch.own.items()}
    grads = jax.vmap(lambda w, own: grad(w, batch.shared | own))(found, own)
    if not np.linalg.norm(grads, axis=1).max() <= 1.01 * TOL:
        return None
    rest = later * (len(batch.own[_name(batch)]) / len(found) - 1)
    return [first + rest, later + rest]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--correlated", action="store_true")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    common.set_up(needs_data=False)
    if arguments.one:
        print(json.dumps(measure(*arguments.one, 0.9 * arguments.correlated)))
        return True

    rows, speeds, over_loop, over_release = [], [], [], []
    for name in BATCHES:
        flags = ["--correlated"] * arguments.correlated
        times = {
            x: common.in_new_process("traced.many_fits", *flags, "--one", name, x)
            for x in CONTENDERS
        }
        cells = ["–" if x is None else f"{x[0]:.2f} / {1000 * x[1]:.0f}" for x in times.values()]
        ours, loop, *peers = times.values()
        ours = np.array(ours or [np.inf] * 2)
        speeds.append(np.min([x for x in peers if x], axis=0) / ours)
        over_loop.append(loop / ours)
        rows.append([name, *cells, f"{speeds[-1][0]:.2f} / {speeds[-1][1]:.1f}"])
        if arguments.release:
            command = "traced.many_fits", *flags, "--one", name, "vmap"
            old = common.in_new_process(*command, checkout=arguments.release)
            over_release.append(ours[1] / old[1])
            print(f"{name}: the release takes {old[0]:.2f} / {1000 * old[1]:.0f}", flush=True)
    print("First call in a new process, in s / later calls, in ms.\n")
    print(common.table(["Batch", *CONTENDERS, "speed against the best peer"], rows))
    first, later = map(common.geometric_mean, np.transpose(speeds))
    print(f"\nGeometric means: {first:.2f} on the first call, and {later:.2f} later.")
    met = [
        common.verdict("later calls are twice as fast as the best peer", later >= 2),
        common.verdict("they are slower on no batch", min(x[1] for x in speeds) >= 1),
        common.verdict("nor slower than the loop", min(x[1] for x in over_loop) >= 1),
    ]
    if over_release:
        mean = common.geometric_mean(over_release)
        met.append(
            common.verdict(f"at most 1.5 times the release's time ({mean:.2f})", mean <= 1.5)
        )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
