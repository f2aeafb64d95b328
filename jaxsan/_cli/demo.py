"""`jaxsan demo`: the default solver beside three others on raw real data, and their plot."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsan
from jaxsan._analysis.plot import convergence_figure, save_figure
from jaxsan._cli.destinations import check_destinations, check_plot_format
from jaxsan._cli.outcome import conclude
from jaxsan._cli.report import ExitCode, print_fields
from jaxsan._core.extras import require
from jaxsan._jax import devices
from jaxsan._jax.trees import PyTree

_SEEDS, _EPOCHS = 10, 100
_BATCH_ROWS, _LEARNING_RATES = 32, (1e-4, 1e-3, 1e-2, 1e-1)


@devices.on_cpu()
@jax.enable_x64(True)
def run(arguments: argparse.Namespace) -> ExitCode:
    """Solves, prints the result and saves the plot."""
    check_plot_format("--output", arguments.output)
    check_destinations({"--output": arguments.output})
    X, y = require("sklearn.datasets", extra="sklearn").load_breast_cancer(return_X_y=True)
    problem = jaxsan.glm(X, y, intercept=True)
    keys = jax.random.split(jax.random.key(0), _SEEDS)

    def solve(solver: jaxsan.Solver, tol: float | None) -> jaxsan.Solution:
        return jax.vmap(lambda k: jaxsan.solve(problem, solver, k, tol=tol, max_epochs=_EPOCHS))(
            keys
        )

    start = time.perf_counter()
    runs = jax.block_until_ready(solve(jaxsan.adaptive_san(), None))
    seconds = time.perf_counter() - start

    epochs, converged = np.asarray(runs.epochs), np.asarray(runs.converged)
    accuracy = np.mean((problem.predict(runs.params[0]) > 0.5) == y)
    print_fields(
        {
            "data": f"Wisconsin breast cancer, {X.shape[0]} rows, {X.shape[1]} unscaled features",
            "model": "logistic loss, l2 penalty of strength 1/n, with intercept",
            "solver": f"adaptive_san, {_SEEDS} seeds in one vmap",
            "backend": runs.backend,
            "converged": f"{converged.sum()} of {_SEEDS} seeds",
            "epochs": f"median {np.median(epochs):g}, from {epochs.min()} to {epochs.max()}",
            "objective": f"{np.median(runs.value):.10g}",
            "training accuracy": f"{accuracy:.2%}",
            "time": f"{seconds:.2f} s, compilation included",
            "as your own model": _as_finite_sum(X, y),
        }
    )
    curves = {
        "jaxsan's default": runs.history.grad_norm,
        "optax.lbfgs, an iteration an epoch": _lbfgs(problem),
        f"Adam, best of {len(_LEARNING_RATES)} rates": _best_adam(problem, keys),
        "the paper's san": solve(jaxsan.san(), 1e-6).history.grad_norm,
    }
    title = "Logistic regression on the raw Wisconsin breast cancer data"
    save_figure(convergence_figure(curves, title=title, tol=1e-6), arguments.output)
    print(f"Saved a plot of it beside L-BFGS, Adam and the paper's SAN to {arguments.output}")
    return conclude(jaxsan.Status(int(runs.status[converged.argmin()])), "adaptive_san")


def _as_finite_sum(X: np.ndarray, y: np.ndarray) -> str:
    """Fits the same objective again, written as a function of one row."""

    def loss(params: PyTree, row: PyTree) -> jax.Array:
        return jax.nn.softplus((1 - 2 * row[1]) * (row[0] @ params["w"] + params["b"]))

    start = time.perf_counter()
    problem = jaxsan.finite_sum(loss, (X, y), penalty=jaxsan.l2({"w": 1 / len(y), "b": 0.0}))
    solution = jaxsan.solve(problem, params={"w": np.zeros(X.shape[1]), "b": 0.0})
    return (
        f"{solution.status} at {solution.value:.10g}, in {solution.passes:.0f} passes and "
        f"{time.perf_counter() - start:.2f} s, compilation included"
    )


def _grad_norms(problem: jaxsan.Problem, optimizer: Any, epoch: Any, inputs: jax.Array) -> Any:
    """Before each of the calls `epoch(params, state, input)`, which start from zero."""

    def turn(carry: Any, given: jax.Array) -> Any:
        return epoch(*carry, given), optax.tree.norm(problem.grad(carry[0]))

    start = problem.as_params(None)
    return jax.lax.scan(turn, (start, optimizer.init(start)), inputs)[1]


@jax.jit
def _lbfgs(problem: jaxsan.Problem) -> jax.Array:
    optimizer = optax.lbfgs()

    def iteration(w: jax.Array, state: Any, _: jax.Array) -> Any:
        value, grad = optax.value_and_grad_from_state(problem.value)(w, state=state)
        move, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=problem.value
        )
        return w + move, state

    return _grad_norms(problem, optimizer, iteration, jnp.arange(_EPOCHS + 1))


@jax.jit
def _best_adam(problem: jaxsan.Problem, keys: jax.Array) -> jax.Array:
    """The seeds of the learning rate that ends lowest. Each rate decays to zero."""
    n, batches = problem.num_examples, problem.num_examples // _BATCH_ROWS

    def of_seed(rate: jax.Array, key: jax.Array) -> jax.Array:
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, _EPOCHS * batches))  # type: ignore[arg-type]

        def step(carry: Any, rows: jax.Array) -> Any:
            grad = jax.vmap(problem.row_grad, (None, 0))(carry[0], rows).mean(axis=0)
            move, state = optimizer.update(grad, carry[1])
            return (carry[0] + move, state), None

        def epoch(w: jax.Array, state: Any, key: jax.Array) -> Any:
            rows = jax.random.permutation(key, n)[: batches * _BATCH_ROWS]
            return jax.lax.scan(step, (w, state), rows.reshape(batches, -1))[0]

        return _grad_norms(problem, optimizer, epoch, jax.random.split(key, _EPOCHS + 1))

    norms = jax.vmap(jax.vmap(of_seed, (None, 0)), (0, None))(jnp.array(_LEARNING_RATES), keys)
    return norms[jnp.argmin(jnp.median(norms[:, :, -1], axis=1))]
