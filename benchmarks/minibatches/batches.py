"""A model's rows as mini-batches, and an optax loop over them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.sums.models import Model


class Loop:
    """The last batch is padded with rows of weight zero, so that every row counts alike."""

    def __init__(self, model: Model, size: int) -> None:
        self.model, self.size, self.rows = model, size, len(model.data[1])
        self.number = -(-self.rows // size)

    def loss(self, params: Any, batch: Any) -> jax.Array:
        rows, weights = batch
        losses = jax.vmap(self.model.loss, (None, 0))(params, rows)
        penalty = self.model.strength * optax.tree.norm(params, squared=True) / 2
        return (self.number * (losses @ weights.astype(losses.dtype)) + penalty) / self.rows

    def dealt(self, rng: np.random.Generator) -> jax.Array:
        """The rows of each batch of an epoch, where −1 is padding."""
        rows = np.r_[rng.permutation(self.rows), np.full(-self.rows % self.size, -1)]
        return jnp.asarray(rows.reshape(self.number, self.size), np.int32)

    def step(self, optimizer: Any, carry: Any, data: Any, rows: jax.Array) -> Any:
        (params, state), batch = carry, (jax.tree.map(lambda x: x[rows], data), rows >= 0)
        value, grad = jax.value_and_grad(self.loss)(params, batch)
        extra = {"value": value, "grad": grad, "value_fn": self.loss, "batch": batch}
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, params, **extra
        )
        return optax.apply_updates(params, updates), state

    def epoch(self, optimizer: Any, carry: Any, data: Any, batches: jax.Array) -> Any:
        return jax.lax.scan(
            lambda c, rows: (self.step(optimizer, c, data, rows), None), carry, batches
        )[0]
