"""`jaxsan demo`: the default solver and the paper's SAN on real data, beside their peers."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

import jaxsan
from jaxsan._analysis import plot
from jaxsan._cli.destinations import check_destinations, check_plot_format
from jaxsan._cli.outcome import conclude
from jaxsan._cli.report import ExitCode, print_fields
from jaxsan._core.extras import require
from jaxsan._jax import devices
from jaxsan._jax.trees import PyTree

_SEEDS, _PASSES, _TOL = 10, 100, 1e-6
_BATCH_ROWS, _LEARNING_RATES = 32, (1e-4, 1e-3, 1e-2, 1e-1)

_Run = tuple[np.ndarray, np.ndarray]  # The passes so far, and the gradient norm after them.


@devices.on_cpu()
@jax.enable_x64(True)
def run(arguments: argparse.Namespace) -> ExitCode:
    """Solves, prints the result and saves the plot."""
    check_plot_format("--output", arguments.output)
    check_destinations({"--output": arguments.output})
    X, y = require("sklearn.datasets", extra="sklearn").load_breast_cancer(return_X_y=True)
    problem = jaxsan.glm(X, y, intercept=True)
    keys = jax.random.split(jax.random.key(0), _SEEDS)

    start = time.perf_counter()
    runs = jax.block_until_ready(jax.vmap(lambda key: jaxsan.solve(problem, key=key))(keys))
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
    figure = plot.new_figure((11, 4.4))
    panels = {
        "Raw columns: the default solver": _on_raw_columns(problem, keys),
        "Standardised, with rows of norm 1: the paper's methods": _on_unit_rows(X, y, keys),
    }
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for label, curve in curves.items():
            plot.draw_band(axes, curve, label)
        plot.finish(axes, "passes over the data", plot.GRADIENT_LABEL, title, _TOL, whole_x=True)
        axes.set_xlim(0, min(_PASSES, axes.get_xlim()[1]))
    figure.suptitle(
        f"Logistic regression on breast cancer data: median and range of {_SEEDS} seeds"
    )
    plot.save_figure(figure, arguments.output)
    print(f"Saved a plot of it and of the paper's SAN, beside their peers, to {arguments.output}")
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


def _on_raw_columns(problem: jaxsan.Problem, keys: jax.Array) -> dict[str, list[_Run]]:
    passes: list[ArrayLike | None] = [0]
    solution = jaxsan.solve(problem, tol=_TOL, callback=lambda s: passes.append(s.passes))
    counts, norms = map(np.asarray, _lbfgs(problem))
    return {
        "jaxsan's default": [
            (np.array(passes), np.asarray(solution.history.grad_norm)[: len(passes)])
        ],
        "optax.lbfgs": [(counts, norms)],
        f"Adam, best of {len(_LEARNING_RATES)} rates": _one_pass_apart(_best_adam(problem, keys)),
    }


def _on_unit_rows(X: np.ndarray, y: np.ndarray, keys: jax.Array) -> dict[str, list[_Run]]:
    """Every method has its default step."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    problem = jaxsan.glm(X / np.linalg.norm(X, axis=1, keepdims=True), y, intercept=True)

    def runs(solver: jaxsan.Solver) -> list[_Run]:
        solve = jax.vmap(
            lambda key: jaxsan.solve(problem, solver, key, tol=_TOL, max_epochs=_PASSES)
        )
        return _one_pass_apart(solve(keys).history.grad_norm)

    return {"SAN": runs(jaxsan.san()), "SAG": runs(jaxsan.sag()), "SVRG": runs(jaxsan.svrg())}


def _one_pass_apart(histories: jax.Array) -> list[_Run]:
    return [(np.arange(len(history)), history) for history in np.asarray(histories)]


@jax.jit
def _lbfgs(problem: jaxsan.Problem) -> tuple[jax.Array, jax.Array]:
    """The passes and the gradient norm before each iteration. Each trial of a search is a pass."""
    optimizer, start = optax.lbfgs(), problem.as_params(None)

    def iteration(carry: Any, _: None) -> Any:
        w, state, passes = carry
        value, grad = optax.value_and_grad_from_state(problem.value)(w, state=state)
        move, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=problem.value
        )
        trials = optax.tree.get(state, "num_linesearch_steps")
        return (w + move, state, passes + trials), (passes, optax.tree.norm(grad))

    return jax.lax.scan(iteration, (start, optimizer.init(start), 0), length=_PASSES + 1)[1]


@jax.jit
def _best_adam(problem: jaxsan.Problem, keys: jax.Array) -> jax.Array:
    """The seeds of the learning rate that ends lowest. Each rate decays to zero."""
    n, batches = problem.num_examples, problem.num_examples // _BATCH_ROWS

    def of_seed(rate: jax.Array, key: jax.Array) -> jax.Array:
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, _PASSES * batches))  # type: ignore[arg-type]

        def step(carry: Any, rows: jax.Array) -> Any:
            grad = jax.vmap(problem.row_grad, (None, 0))(carry[0], rows).mean(axis=0)
            move, state = optimizer.update(grad, carry[1])
            return (carry[0] + move, state), None

        def epoch(carry: Any, key: jax.Array) -> Any:
            rows = jax.random.permutation(key, n)[: batches * _BATCH_ROWS]
            norm = optax.tree.norm(problem.grad(carry[0]))
            return jax.lax.scan(step, carry, rows.reshape(batches, -1))[0], norm

        start = problem.as_params(None)
        carry = start, optimizer.init(start)
        return jax.lax.scan(epoch, carry, jax.random.split(key, _PASSES + 1))[1]

    norms = jax.vmap(jax.vmap(of_seed, (None, 0)), (0, None))(jnp.array(_LEARNING_RATES), keys)
    return norms[jnp.argmin(jnp.median(norms[:, :, -1], axis=1))]
