"""The cost of `update` in the user's own `scan` must not grow with the number of rows."""

import sys
from typing import Any

import jax
import numpy as np

import jaxsan
from benchmarks import common

SOLVERS = {"san": jaxsan.san(), "sana": jaxsan.sana()}
ROWS, FEATURES, STEPS = (5_000, 50_000), 32, 20_000


def step_seconds(solver: Any, n: int, seeds: int | None) -> float:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, FEATURES)) / np.sqrt(FEATURES)
    problem = jaxsan.glm(X, X.sum(axis=1) + rng.logistic(size=n) > 0)

    def timer(steps: int) -> float:
        def run(problem: Any, key: jax.Array) -> Any:
            def step(state: Any, _: None) -> tuple[Any, None]:
                return solver.update(problem, state), None

            return jax.lax.scan(step, solver.init(problem, key), length=steps)[0].params

        key = jax.random.key(0)
        compiled = jax.jit(run if seeds is None else jax.vmap(run, (None, 0)))
        keys = key if seeds is None else jax.random.split(key, seeds)
        return common.best_seconds(lambda: compiled(problem, keys), 3)

    # The difference leaves out `init`, which does grow with n.
    return (timer(4 * STEPS) - timer(STEPS)) / (3 * STEPS)


def main() -> bool:
    common.set_up(needs_data=False)
    rows, worst = [], 0.0
    for name, solver in SOLVERS.items():
        for seeds in (None, 1, 4, 16):
            small, large = (step_seconds(solver, n, seeds) for n in ROWS)
            worst = max(worst, large / small)
            label = f"`{name}`, " + ("alone" if seeds is None else f"`vmap` of {seeds}")
            rows.append([label, f"{1e6 * small:.1f}", f"{1e6 * large:.1f}", f"{large / small:.2f}"])
    print(common.table(["µs per step", *(f"{n:,} rows" for n in ROWS), "ratio"], rows))
    return common.verdict(f"ten times the rows cost at most {worst:.2f} times as much", worst < 1.5)


if __name__ == "__main__":
    sys.exit(not main())
