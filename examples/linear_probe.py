"""A linear probe: softmax regression on a pretrained network's embeddings, against L-BFGS and Adam.

    pip install huggingface_hub safetensors scikit-learn
    python -m examples.linear_probe    # at the root of a checkout

The first run downloads a ResNet-18 (47 MB) from Hugging Face, embeds scikit-learn's 1,797 digits
and caches the result. Later runs need none of those three packages.
The embeddings are not rescaled, and the penalty is ½‖θ‖²/n.
"""

import argparse
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import jaxsan
from benchmarks import common, smooth_peers
from examples import digit_embeddings

TOL = 1e-6
LEARNING_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
BATCH_SIZE = 128

Params = dict[str, jax.Array]
Data = tuple[jax.Array, jax.Array]


def logits(params: Params, x: jax.Array) -> jax.Array:
    return x @ params["weights"] + params["bias"]


def term(params: Params, example: Data, n: int) -> jax.Array:
    x, label = example
    scores = logits(params, x)
    penalty = optax.tree.norm(params, squared=True) / (2 * n)
    return jax.nn.logsumexp(scores) - scores[label] + penalty


def probe(data: Data) -> jaxsan.Problem:
    """With `jaxsan.solve`, the whole probe. The rest of this file is the comparison."""
    n = len(data[1])
    return jaxsan.finite_sum(lambda params, example: term(params, example, n), data)


def objective(params: Params, data: Data, rows: Any = slice(None)) -> jax.Array:
    """The same function for the peers, or its estimate from some rows."""
    batch = (data[0][rows], data[1][rows])
    return jax.vmap(term, (None, 0, None))(params, batch, len(data[1])).mean()


@functools.partial(jax.jit, static_argnames="epochs")
def adam(start: Params, data: Data, rate: float, epochs: int) -> Params:
    """Shuffled mini-batches, with a learning rate that decays to zero along a cosine."""
    n = len(data[1])
    batches = max(n // BATCH_SIZE, 1)
    decay = optax.cosine_decay_schedule(1.0, epochs * batches)
    optimizer = optax.adam(lambda count: rate * decay(count))

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        move, state = optimizer.update(jax.grad(objective)(params, data, rows), state)
        return (optax.apply_updates(params, move), state), None

    def epoch(carry: Any, key: jax.Array) -> tuple[Any, None]:
        order = jax.random.permutation(key, n)[: n - n % batches]
        return jax.lax.scan(step, carry, order.reshape(batches, -1))

    keys = jax.random.split(jax.random.key(0), epochs)
    return jax.lax.scan(epoch, (start, optimizer.init(start)), keys)[0][0]


class Result(NamedTuple):
    solver: str
    work: str
    value: float
    grad_norm: float
    seconds: float
    accuracy: float


def compare(train: Data, test: Data, adam_epochs: int = 200, repeats: int = 3) -> list[Result]:
    """jaxsan, L-BFGS, and Adam at the learning rate that ends with the lowest objective."""
    train = jax.device_put(train)
    classes = int(np.asarray(train[1]).max()) + 1
    start = {"weights": np.zeros((train[0].shape[1], classes)), "bias": np.zeros(classes)}

    fit = functools.partial(jaxsan.solve, probe(train), params=start, tol=TOL)
    solution = fit()
    lbfgs = smooth_peers.Peer(smooth_peers.lbfgs(objective), start, train, TOL)
    last = lbfgs.run()
    tried = {rate: adam(start, train, rate, adam_epochs) for rate in LEARNING_RATES}
    rate = min(tried, key=lambda rate: smooth_peers.measure(objective, tried[rate], train)[0])

    runs = [fit, lbfgs.run, lambda: adam(start, train, rate, adam_epochs)]
    times = np.min([[common.seconds(run) for run in runs] for _ in range(repeats)], axis=0)
    fits = [
        ("jaxsan", f"{solution.epochs} epochs", solution.params),
        ("L-BFGS", f"{last.count} iterations", last.params),
        (f"Adam, learning rate {rate:g}", f"{adam_epochs} epochs", tried[rate]),
    ]
    results = []
    for (name, work, params), seconds in zip(fits, times, strict=True):
        value, norm = smooth_peers.measure(objective, params, train)
        accuracy = np.mean(logits(jax.device_get(params), test[0]).argmax(1) == test[1])
        results.append(Result(name, work, value, norm, float(seconds), float(accuracy)))
    return results


def report(results: list[Result]) -> str:
    best = min(r.value for r in results)
    header = ["Solver", "work", "f − lowest f", "‖∇f‖", "warm time, s", "test accuracy"]
    rows = [
        [
            r.solver,
            r.work,
            f"{r.value - best:.1e}",
            f"{r.grad_norm:.1e}",
            f"{r.seconds:.2f}",
            f"{r.accuracy:.1%}",
        ]
        for r in results
    ]
    return common.table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "jaxsan")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each solver")
    args = parser.parse_args()
    X, y = digit_embeddings.load(args.cache)

    jax.config.update("jax_enable_x64", True)
    X = X.astype(np.float64)
    test, train = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 4])
    print(
        f"{len(train):,} training and {len(test)} test images, {X.shape[1]} features.", flush=True
    )
    print(f"Adam's time is for one of the learning rates {LEARNING_RATES}.\n", flush=True)
    print(report(compare((X[train], y[train]), (X[test], y[test]), repeats=args.repeats)))


if __name__ == "__main__":
    main()
