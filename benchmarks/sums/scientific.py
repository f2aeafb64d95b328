"""The first call on ODEs, sequence models and the like, in a new process, compilation included.

jaxsan has its default options. The peers are SciPy's BFGS and L-BFGS-B on a jitted gradient, and
jitted loops of `optax.lbfgs` and of optimistix's BFGS, each run to ‖∇f‖ ≤ 1e-6 or as near as it
gets. An entrant counts if its f is within 1e-6 of the best, as a share of that.
"""

import argparse
import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxsan
from benchmarks import common, smooth_peers
from benchmarks.sums import scientific_models
from benchmarks.sums.models import Model

TOL = 1e-6


def ours(model: Model) -> tuple[Any, str]:
    solution = jaxsan.solve(model.problem(), params=model.start)
    return solution.params, str(solution.status)


def with_scipy(method: str, model: Model) -> tuple[Any, str]:
    start, unravel = ravel_pytree(model.start)
    program = jax.jit(jax.value_and_grad(lambda w, data: model.objective(unravel(w), data)))
    data, options = jax.device_put(model.data), {"ftol": 0} if method == "L-BFGS-B" else {}
    found = scipy.optimize.minimize(
        lambda w: jax.device_get(program(w, data)),
        start,
        jac=True,
        method=method,
        options=options | {"gtol": TOL},
    )
    return unravel(found.x), ""


def jitted(make: Callable[..., smooth_peers.Method], model: Model) -> tuple[Any, str]:
    method = make(model.objective)

    def goes_on(it: smooth_peers.Iterate) -> jax.Array:
        return (it.grad_norm > TOL) & (it.count < 200)

    def fit(data: Any) -> Any:
        first = method.start(jax.tree.map(jnp.asarray, model.start), data)
        return jax.lax.while_loop(goes_on, lambda it: method.step(it, data), first).params

    return jax.jit(fit)(model.data), ""


ENTRANTS = {
    "jaxsan": ours,
    "BFGS": functools.partial(with_scipy, "BFGS"),
    "L-BFGS-B": functools.partial(with_scipy, "L-BFGS-B"),
    "optax.lbfgs": functools.partial(jitted, smooth_peers.lbfgs),
    "optimistix": functools.partial(jitted, smooth_peers.bfgs),
}


def measure(entrant: str, name: str, seed: int) -> dict[str, Any]:
    import diffrax  # noqa: F401  # Imports are no part of a call.
    import optimistix  # noqa: F401

    model, _ = scientific_models.ALL[name](seed), jaxsan.solve
    jax.block_until_ready(jax.jit(lambda x: x + 1)(0.0))  # Nor is starting the compiler.
    (params, status), seconds = common.timed(lambda: ENTRANTS[entrant](model))
    value = float(jax.jit(model.objective)(params, model.data))
    return {"seconds": seconds, "value": value, "status": status}


def race(name: str, seed: int) -> float:
    """The best peer's time over ours. It is next to zero if our answer or status is off."""
    found = {
        x: common.in_new_process("sums.scientific", "--measure", x, name, seed) for x in ENTRANTS
    }
    best = min(x["value"] for x in found.values() if x["value"] == x["value"])
    counts = {k: x["value"] <= best + TOL * abs(best) for k, x in found.items()}
    counts["jaxsan"] &= found["jaxsan"]["status"] == "converged"
    peers = [x["seconds"] for k, x in found.items() if counts[k] and k != "jaxsan"]
    speed = min(peers, default=float("inf")) / found["jaxsan"]["seconds"]
    cells = [f"{x['seconds']:.2f}" + " ✗" * (not counts[k]) for k, x in found.items()]
    common.print_row(name, *cells, f"{speed:.2f}")
    return speed if counts["jaxsan"] else 1e-9


def main(words: list[str], seed: int) -> bool:
    print("Seconds. ✗ has not reached the minimum.\n")
    print(common.table(["Model", *ENTRANTS, "speed"], []), flush=True)
    names = [x for x in scientific_models.ALL if not words or any(word in x for word in words)]
    speeds = [race(name, seed) for name in names]
    mean, worst = common.geometric_mean(speeds), min(speeds)
    met = [
        common.verdict(f"at least 0.9 times the best peer's speed ({mean:.2f})", mean >= 0.9),
        common.verdict(f"and never below 0.5 ({worst:.2f})", worst >= 0.5),
    ]
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help="parts of the models' names (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    common.set_up(needs_data=False)
    warnings.simplefilter("ignore")
    if arguments.measure:
        entrant, name, seed = arguments.measure
        print(json.dumps(measure(entrant, name, int(seed))))
    else:
        sys.exit(not main(arguments.models, arguments.seed))
