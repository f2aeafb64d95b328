"""`finite_sum` on ten models, against L-BFGS, BFGS and Newton's method. Needs optimistix.

python -m benchmarks.any_model                # the race
python -m benchmarks.any_model a9a softmax    # the models whose names contain these words
python -m benchmarks.any_model --float32      # the default stop in single precision
python -m benchmarks.any_model --growth       # many rows, and many parameters
"""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsan
from benchmarks import any_model_growth, common, smooth_peers
from benchmarks.models import MODELS, Model
from benchmarks.progress import print_row, timed

TOL = 1e-6
SEEDS = 3
MAX_EPOCHS = 200
REPEATS = 4
SLOW_SECONDS = 2.0
NEWTON_MAX_PARAMETERS = 1000
PEERS = {"L-BFGS": smooth_peers.lbfgs, "BFGS": smooth_peers.bfgs, "Newton": smooth_peers.newton}


class Entry(NamedTuple):
    """One solver on one model. `again` repeats its run."""

    seconds: float
    grad_norm: float
    steps: int
    again: Callable[[], Any]
    out_of_time: bool = False

    @property
    def converged(self) -> bool:
        return self.grad_norm <= TOL * 1.001  # The check sums in another order than the solver.

    def __str__(self) -> str:
        cell = f"{1e3 * self.seconds:,.1f} ({self.steps:,})"
        if self.converged:
            return cell
        return f"{'> ' * self.out_of_time}{cell} ✗ {self.grad_norm:.0e}"


class Race(NamedTuple):
    parameters: int
    first_call: float
    seeds: list[Entry]
    entries: dict[str, Entry]

    def speed_up(self, peer: str) -> float:
        return self.entries[peer].seconds / self.entries["jaxsan"].seconds


def fit(model: Model, tol: float | None, key: Any = None) -> jaxsan.Solution:
    return jaxsan.solve(
        model.problem(), key=key, params=model.start, tol=tol, max_epochs=MAX_EPOCHS
    )


def enter_jaxsan(model: Model, seed: int) -> Entry:
    run = functools.partial(fit, model, TOL, jax.random.key(seed))
    solution, seconds = timed(run)
    _, norm = smooth_peers.measure(model.objective, solution.params, model.data)
    return Entry(seconds, norm, int(solution.epochs), run)


def enter_peer(model: Model, name: str, limit: float) -> Entry:
    peer = smooth_peers.Peer(PEERS[name](model.objective), model.start, model.data, TOL)
    if name == "L-BFGS":
        (last, seconds), out_of_time = timed(peer.run), False
    else:
        (last, out_of_time), seconds = timed(lambda: peer.run_for(limit))
    _, norm = smooth_peers.measure(model.objective, last.params, model.data)
    return Entry(seconds, norm, int(last.count), peer.run, bool(out_of_time))


def race(model: Model, limit: float) -> Race:
    model = model._replace(data=jax.block_until_ready(jax.device_put(model.data)))
    parameters = sum(leaf.size for leaf in jax.tree.leaves(model.start))
    seeds = [enter_jaxsan(model, seed) for seed in range(SEEDS)]
    entries = {"jaxsan": seeds[0]._replace(seconds=common.seconds(seeds[0].again))}
    for name in PEERS:
        if name != "Newton" or parameters <= NEWTON_MAX_PARAMETERS:
            entries[name] = enter_peer(model, name, limit)
    for _ in range(REPEATS):
        for name, entry in entries.items():
            if entry.seconds <= SLOW_SECONDS and not entry.out_of_time:
                best = min(entry.seconds, common.seconds(entry.again))
                entries[name] = entry._replace(seconds=best)
    return Race(parameters, seeds[0].seconds, seeds, entries)


def race_all(names: Sequence[str], limit: float) -> bool:
    print(
        f"Warm ms to ‖∇f‖ ≤ {TOL:g} (epochs or iterations): the best of {REPEATS + 1} runs in "
        f"turns, or one run if over {SLOW_SECONDS:g} s.\n"
        "✗ did not converge, with the gradient norm that it reached. Peers stop at "
        f"{smooth_peers.MAX_ITERATIONS:,} iterations.\n"
        f"> ran out of time: BFGS and Newton get {limit:g} s.\n"
    )
    header = ["Model", "parameters", f"epochs, {SEEDS} seeds", "first call, s", "jaxsan", *PEERS]
    print(common.table([*header, "L-BFGS / jaxsan"], []), flush=True)
    races = {}
    for name in names:
        races[name] = r = race(MODELS[name](), limit)
        print_row(
            name,
            f"{r.parameters:,}",
            ", ".join(f"{seed.steps}{'' if seed.converged else ' ✗'}" for seed in r.seeds),
            f"{r.first_call:.1f}",
            r.entries["jaxsan"],
            *(
                r.entries.get(p, f"not run: over {NEWTON_MAX_PARAMETERS:,} parameters")
                for p in PEERS
            ),
            f"{r.speed_up('L-BFGS'):.2f}",
        )
    print()
    for peer in PEERS:
        summarise(peer, {name: r for name, r in races.items() if peer in r.entries})
    return judge(list(races.values()))


def summarise(peer: str, races: dict[str, Race]) -> None:
    if not races:
        return
    mean = common.geometric_mean(r.speed_up(peer) for r in races.values())
    solved = {name: r for name, r in races.items() if r.entries[peer].converged}
    wins = [
        name
        for name, r in solved.items()
        if r.speed_up(peer) < 1 or not r.entries["jaxsan"].converged
    ]
    print(
        f"{peer} / jaxsan: {mean:.2f} (geometric mean, with stopped runs at the time they took). "
        f"It converged on {len(solved)} of {len(races)}, and wins on: {'; '.join(wins) or 'none'}."
    )


def judge(races: Sequence[Race]) -> bool:
    met = []
    for budget, large in [(25, False), (40, True)]:
        if runs := [s for r in races if (r.parameters >= 1000) == large for s in r.seeds]:
            claim = f"at most {budget} epochs {'from' if large else 'below'} 1,000 parameters"
            within = all(run.converged and run.steps <= budget for run in runs)
            met.append(common.verdict(f"{claim} ({max(run.steps for run in runs)})", within))
    ratios = [r.speed_up("L-BFGS") for r in races]
    mean, worst = common.geometric_mean(ratios), min(ratios)
    solved = all(r.entries["jaxsan"].converged for r in races)
    met.append(common.verdict(f"4 times as fast as L-BFGS ({mean:.2f})", solved and mean >= 4))
    met.append(common.verdict(f"never under half its speed ({worst:.2f})", solved and worst >= 0.5))
    return all(met)


def in_float32(model: Model) -> jaxsan.Solution:
    with jax.enable_x64(False):
        data, start = jax.device_put((model.data, model.start))
        solution = fit(model._replace(data=data, start=start), None)
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(solution.params))
    return solution


def check_float32(names: Sequence[str]) -> bool:
    print("The default stop in float32. ‖∇f‖ and the gap in f are evaluated in float64.\n")
    header = ["Model", "status", "epochs", "tol", "‖∇f‖", "gap to the float64 fit"]
    print(common.table(header, []), flush=True)
    met = True
    for name in names:
        model = MODELS[name]()
        single, double = in_float32(model), fit(model, TOL)
        params = jax.tree.map(lambda x: np.asarray(x, np.float64), single.params)
        value, norm = smooth_peers.measure(model.objective, params, model.data)
        gap = f"{value - double.value:.1e}{'' if double.converged else ' (float64 fit failed)'}"
        print_row(name, single.status.name, single.epochs, f"{single.tol:.1e}", f"{norm:.1e}", gap)
        met &= bool(single.converged)
    print()
    return common.verdict("every model reaches the default stop in float32", met)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", help="parts of the models' names (default: all)")
    parser.add_argument("--limit", type=float, default=5.0, help="seconds for BFGS and Newton")
    parser.add_argument("--shrink", type=int, default=1, help="divides the sizes of --growth")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--float32", action="store_true")
    mode.add_argument("--growth", action="store_true")
    args = parser.parse_args()
    for word in args.models:
        if not any(word in name for name in MODELS):
            parser.error(f"no model matches {word!r}. They are: {'; '.join(MODELS)}")
    names = [name for name in MODELS if any(word in name for word in args.models or [""])]

    common.set_up(needs_data=not args.growth)
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)  # The tables mark failures.
    if args.growth:
        met = any_model_growth.check(args.shrink)
    else:
        met = check_float32(names) if args.float32 else race_all(names, args.limit)
    sys.exit(not met)


if __name__ == "__main__":
    main()
