"""A race against `optax.lbfgs` under `jit`, on JAX's default device and on generated data.

Each model is fitted in both precisions, where the device has them. All entrants multiply at full
precision, without which L-BFGS fails in float32. They stop at the same gradient norm, which is
checked here. `make accelerator` runs this after the tests that suit any device.
"""

import argparse
import functools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxsan
from benchmarks import common, smooth_peers
from benchmarks.sums import first_call, models
from benchmarks.sums.models import Model

TOLS = {"float32": 1e-4, "float64": 1e-6}


def generated(n: int, d: int, classes: int, is_raw: bool, dtype: str) -> Model:
    """Raw columns are correlated, and their scales differ a hundredfold. Others suit L-BFGS."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, d)) + is_raw * rng.normal(size=(n, 1))
    X = (Z * np.geomspace(0.1, 10, d) ** is_raw).astype(dtype)
    y = np.argmax(Z @ rng.normal(size=(d, classes)) / d**0.5 + rng.gumbel(size=(n, classes)), 1)
    if classes == 2:
        return Model(models.logistic, (X, (2 * y - 1).astype(dtype)), np.zeros(d, dtype))
    return Model(models.softmax, (X, y.astype(np.int32)), np.zeros((d, classes), dtype))


def race(raw: Model, plain: Model, tol: float) -> tuple[list[list[str]], bool]:
    """For each model a cell for each entrant, and whether ours have reached the tolerance.

    The two have one shape, so only the first is compiled.
    """
    rows, is_right = [[], []], True
    entrants: list[Callable[..., Callable[..., jax.Array]]]
    entrants = [first_call.glm_under_jit, first_call.under_jit, first_call.lbfgs]
    for entrant in entrants:
        fit = entrant(raw, tol)
        for model, cells in zip((raw, plain), rows, strict=True):
            run = functools.partial(fit, data := jax.device_put(model.data))
            (params, first), later = common.timed(run), common.best_seconds(run, 3)
            is_met = smooth_peers.measure(model.objective, params, data)[1] <= 1.5 * tol
            cell = f"{1000 * later:,.1f}" + f" ({first:.1f} s)" * (model is raw)
            cells.append(cell + " ✗" * (not is_met))
            is_right &= is_met or entrant is first_call.lbfgs
    return rows, is_right


def main(rows: int) -> bool:
    device = jnp.zeros(()).device
    print(f"On {device.device_kind} ({device.platform}), jax {jax.__version__}.")
    if device.platform == "cpu":
        print("JAX has found no accelerator, so these figures say nothing of one.")
    print("Later calls in ms (the first call in s). ✗ has not reached the gradient norm.\n")
    print(common.table(["Model", "glm", "finite_sum", "optax.lbfgs"], []), flush=True)
    shapes = (rows, 50, 2), (rows // 10, 500, 2), (rows // 10, 50, 10), (rows // 1000, 20, 2)
    are_right, _ = [], jaxsan.solve
    for dtype in ["float32"] if device.platform == "tpu" else TOLS:
        for n, d, classes in shapes:
            both = [generated(n, d, classes, is_raw, dtype) for is_raw in (True, False)]
            with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
                found, is_right = race(*both, TOLS[dtype])
            for kind, cells in zip(("raw", "independent"), found, strict=True):
                common.print_row(f"{n:,} × {d}, {classes} classes, {dtype}, {kind}", *cells)
            are_right.append(is_right)
    return common.verdict("every fit of ours reaches its tolerance", all(are_right))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the tallest model")
    sys.exit(not main(parser.parse_args().rows))
