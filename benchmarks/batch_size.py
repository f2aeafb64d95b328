"""Passes and time that `san` needs for ‖∇f‖ ≤ 1e-6, against its batch size."""

import statistics
import time
from typing import Any

import jax

import jaxsan
from benchmarks import common, datasets

SETS = ("phishing", "mushrooms")
SEEDS = 3
# None stands for all rows.
SETTINGS = ((1, "xla"), (1, "auto"), (8, "xla"), (64, "xla"), (512, "xla"), (None, "xla"))


def measure(problem: Any, solver: Any) -> tuple[float, float]:
    """The median passes and seconds over the seeds, compilation left out."""
    jaxsan.solve(problem, solver, jax.random.key(0), tol=1e9)
    passes, seconds = [], []
    for seed in range(SEEDS):
        began = time.perf_counter()
        solution = jaxsan.solve(problem, solver, jax.random.key(seed), tol=1e-6)
        seconds.append(time.perf_counter() - began)
        if not solution.converged:
            raise SystemExit(f"{solver} ended with the status {solution.status}.")
        passes.append(int(solution.epochs))
    return statistics.median(passes), statistics.median(seconds)


def main() -> None:
    common.set_up()
    rows = []
    for name in SETS:
        problem, baseline = jaxsan.glm(*datasets.paper_setup(name)), None
        for size, backend in SETTINGS:
            size = size or problem.num_examples
            solver = jaxsan.san(backend=backend, batch_size=size)
            passes, seconds = measure(problem, solver)
            baseline = baseline or seconds
            figures = (passes, f"{seconds:.2f}", f"{seconds / baseline:.2f}")
            rows.append((name, size, solver.backend_for(problem), *figures))
    print(common.table(("Set", "b", "Back end", "Passes", "Seconds", "Against b = 1, XLA"), rows))


if __name__ == "__main__":
    main()
