"""A sharded solve: rounds, bytes exchanged, memory per device, and time on 1 and 2 cores."""

import argparse
import json
import math
import os
import re
import sys
from typing import Any

import jax
import numpy as np
import scipy.special

import jaxsan
from benchmarks import common, datasets

SETS, COUNTS = ("ijcnn1", "a9a", "covtype.binary.scale"), (2, 4, 8)
TOL, MAX_ROUNDS = 1e-6, 40


def sharded(problem: Any, count: int) -> Any:
    return jaxsan.shard(problem, jax.sharding.Mesh(np.array(jax.devices()[:count]), ("rows",)))


def synthetic(n: int, d: int = 54) -> Any:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    return jaxsan.glm(X, np.sign(X[:, 0] + rng.logistic(size=n)))


def rounds() -> bool:
    rows, met = [], True
    for name in SETS:
        X, y = datasets.paper_setup(name)
        shuffle = np.random.default_rng(0).permutation(len(y))
        for label, order in (("shuffled", shuffle), ("sorted", np.argsort(y, kind="stable"))):
            problem, found = jaxsan.glm(X[order], y[order]), []
            for count in COUNTS:
                solution = jaxsan.solve(sharded(problem, count), tol=TOL, max_epochs=100)
                w = np.asarray(solution.params)
                grad = (w - X.T @ (y * scipy.special.expit(-y * (X @ w)))) / len(y)
                found.append(int(solution.epochs))
                met &= bool(np.linalg.norm(grad) <= TOL) and found[-1] <= MAX_ROUNDS
            rows.append([name, label, *found])
    print(common.table(["rounds", "order", *(f"{c} devices" for c in COUNTS)], rows))
    return common.verdict(f"‖∇f‖ ≤ {TOL} in at most {MAX_ROUNDS} rounds", met)


def traffic() -> bool:
    solver, found, gathers = jaxsan.adaptive_san(), [], False
    for n in (10_000, 100_000):
        problem = sharded(synthetic(n), 8)
        lowered = jax.jit(solver.epoch).lower(problem, jax.eval_shape(solver.init, problem))
        text = lowered.compile().as_text()
        gathers |= bool(re.search("all-gather|all-to-all|collective-permute", text))
        sizes = [
            sum(
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
                for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
            )
            for result in re.findall(r"= (.*?) all-reduce\(", text)
        ]
        found.append(sorted(sizes))
        print(f"n = {n}, d = 54: all-reduces of {found[-1]} bytes, {sum(sizes)} in all")
    # The smaller share of rows also takes row steps, whose proposals are exchanged too.
    met = not gathers and 0 < sum(found[1]) <= sum(found[0])
    return common.verdict("no row is gathered, and the bytes do not grow with n", met)


def memory() -> bool:
    whole, held = synthetic(100_000), {}
    for count in (1, *COUNTS):
        problem = sharded(whole, count)
        leaves = jax.tree.leaves((problem, jaxsan.adaptive_san().init(problem)))
        held[count] = sum(x.addressable_shards[0].data.nbytes for x in leaves)
    print(common.table(["devices", "MB each"], [[c, f"{b / 1e6:.1f}"] for c, b in held.items()]))
    met = all(count * size <= 1.1 * held[1] for count, size in held.items())
    return common.verdict("memory per device is within 10% of its share", met)


def time_on(cores: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jax.config.update("jax_num_cpu_devices", cores)
    problem = jaxsan.glm(*datasets.paper_setup(SETS[-1]))
    problem = sharded(problem, cores) if cores > 1 else problem
    return common.best_seconds(lambda: jaxsan.solve(problem, tol=TOL).params, repeats=3)


def time() -> bool:
    one, two = (common.in_new_process("sharding", "--cores", cores) for cores in (1, 2))
    print(common.table(["cores", "seconds"], [[1, f"{one:.3f}"], [2, f"{two:.3f}"]]))
    return common.verdict("two devices on two cores beat the unsharded solve on one", two < one)


def main() -> int:
    parts = {"rounds": rounds, "bytes": traffic, "memory": memory, "time": time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--cores", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    chosen = args.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    common.set_up(needs_data=bool({"rounds", "time"} & set(chosen)))
    if args.cores:
        print(json.dumps(time_on(args.cores)))
        return 0
    jax.config.update("jax_num_cpu_devices", max(COUNTS))
    verdicts = [parts[name]() for name in chosen]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
