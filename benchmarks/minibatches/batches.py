"""A model's rows as mini-batches, and an optax loop over them in one compiled epoch."""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.sums.models import MODELS, Model


class Loop:
    """The last batch is padded with rows of weight zero, so that every row counts alike."""

    def __init__(self, model: Model, size: int) -> None:
        self.model, self.size, self.rows = model, size, len(model.data[1])
        self.number = -(-self.rows // size)
        self.data, self.start = jax.device_put((model.data, model.start))

    def loss(self, params: Any, batch: Any) -> jax.Array:
        rows, weights = batch
        losses = jax.vmap(self.model.loss, (None, 0))(params, rows)
        penalty = optax.tree.norm(params, squared=True) / 2
        return (self.number * (losses @ weights.astype(losses.dtype)) + penalty) / self.rows

    def epochs(self, order: str, seed: int = 0) -> Iterator[tuple[jax.Array, jax.Array]]:
        """Each epoch's indices and rows, where −1 is padding. `redealt` forms new batches."""
        rng, padding = np.random.default_rng(seed), np.full(-self.rows % self.size, -1)
        while True:
            rows = rng.permutation(self.rows) if order == "redealt" else np.arange(self.rows)
            indices = rng.permutation(self.number) if order == "shuffled" else range(self.number)
            rows = np.r_[rows, padding].reshape(self.number, self.size)[list(indices)]
            yield jnp.asarray(np.int32(indices)), jnp.asarray(np.int32(rows))

    def epoch(self, optimizer: Any, carry: Any, data: Any, order: Any) -> Any:
        optimizer = optax.with_extra_args_support(optimizer)

        def step(carry: Any, place: Any) -> Any:
            (params, state), (j, rows) = carry, place
            batch = jax.tree.map(lambda x: x[rows], data), rows >= 0
            grads = jax.grad(self.loss)(params, batch)
            extra = {"index": j, "value_fn": self.loss, "batch": batch}
            updates, state = optimizer.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, carry, order)[0]


def parser(base: argparse.ArgumentParser, sizes: list[int]) -> argparse.ArgumentParser:
    base.formatter_class = argparse.RawDescriptionHelpFormatter
    base.add_argument("models", nargs="*", help="parts of the models' names")
    base.add_argument("--sizes", type=int, nargs="+", default=sizes, help="rows in a batch")
    return base


def chosen(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """By default, the seven models below 200 parameters."""
    for word in words:
        if not any(word in name for name in MODELS):
            parser.error(f"no model matches {word!r}. They are: {'; '.join(MODELS)}")
    if not words:
        return [name for name in MODELS if not name.startswith("softmax")]
    return [name for name in MODELS if any(word in name for word in words)]
