"""Logistic regression on a file that need not fit in memory, with `jaxsan.optax.adaptive_san`.

    python -m examples.streaming 2000000    # at the root of a checkout; that many rows are 256 MB

It writes raw rows to a temporary file, and then reads one batch at a time through a memory map.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsan

COLUMNS, BATCH_SIZE = 31, 1024
ROW = np.dtype([("x", np.float32, COLUMNS), ("y", np.float32)])
UNITS = np.geomspace(0.1, 100, COLUMNS)
TRUTH = np.linspace(-0.5, 0.5, COLUMNS) / UNITS


def write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for first in range(0, rows, BATCH_SIZE):
            batch = np.empty(min(BATCH_SIZE, rows - first), ROW)
            batch["x"] = rng.normal(1, 1, batch["x"].shape) * UNITS
            batch["y"] = np.sign(batch["x"] @ TRUTH + rng.logistic(size=len(batch)))
            batch.tofile(file)


def read(path: Path, j: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Batch j. One map of the whole file would keep every page that it had read resident."""
    first = j * BATCH_SIZE
    batch = np.memmap(path, ROW, "r", first * ROW.itemsize, min(BATCH_SIZE, rows - first))
    return np.array(batch["x"]), np.array(batch["y"])


def fit(path: Path, tol: float = 1e-4, max_epochs: int = 30) -> jax.Array:
    rows = path.stat().st_size // ROW.itemsize
    batches = -(-rows // BATCH_SIZE)
    optimizer = jaxsan.optax.adaptive_san(batches)

    def loss(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        # Over the mean size of a batch, so that the rows of a short last one count like the rest.
        return jnp.sum(jax.nn.softplus(-y * (x @ w))) / (rows / batches) + w @ w / (2 * rows)

    @functools.partial(jax.jit, donate_argnums=1)
    def step(
        w: jax.Array, state: optax.OptState, x: jax.Array, y: jax.Array
    ) -> tuple[jax.Array, optax.OptState]:
        grads = jax.grad(loss)(w, x, y)
        updates, state = optimizer.update(grads, state, w, value_fn=loss, x=x, y=y)
        return optax.apply_updates(w, updates), state

    w = jnp.zeros(COLUMNS, jnp.float32)
    state = optimizer.init(w)
    for epoch in range(1, max_epochs + 1):
        for j in range(batches):
            w, state = step(w, state, *read(path, j, rows))
        print(f"epoch {epoch}: gradient norm {state.grad_norm:.1e}")
        if state.status != jaxsan.Status.RUNNING:
            raise RuntimeError(jaxsan.Status(int(state.status)).message)
        if state.grad_norm <= tol:
            return state.anchor.params
    raise RuntimeError(f"The gradient norm is still above {tol} after {max_epochs} epochs.")


def main(rows: int) -> jax.Array:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "rows.bin", rows)
        w = fit(path)
    print(f"largest error of a standardised coefficient: {np.abs((w - TRUTH) * UNITS).max():.3f}")
    return w


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", type=int, nargs="?", default=200_000)
    main(parser.parse_args().rows)
