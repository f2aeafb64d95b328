"""Runs each experiment on each data set once, and keeps its raw results in a folder."""

import functools
import io
import os
import platform
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsan
from benchmarks.reproduce import paper
from jaxsan._io.atomic import write_atomically
from jaxsan.studies import Study, compare


class Result(NamedTuple):
    """An experiment on one data set. `facts` holds whatever is not a column of the study."""

    study: Study | None
    facts: dict[str, Any]


Results = dict[str, dict[str, Result]]


@functools.cache
def _problem(name: str, penalty: str = "l2") -> Any:
    X, y = _data(name)
    return jaxsan.glm(X, y, penalty=getattr(jaxsan, penalty)(1 / len(y)))


_data = functools.cache(jaxsan.datasets.load)


def _compare(problem: Any, solvers: Any, seeds: int, tol: float = paper.TOL, **more: Any) -> Study:
    return compare(problem, solvers, seeds, tol=tol, max_epochs=paper.MAX_PASSES, **more)


def _rivals() -> dict[str, Any]:
    return {
        "SAN": jaxsan.san(),
        "SAG": jaxsan.sag(),
        "SVRG": jaxsan.svrg(),
        "adaptive_san": jaxsan.adaptive_san(),
    }


def _data_summary(name: str, condition: bool) -> Any:
    return jaxsan.theory.data_summary(_data(name)[0][:, :-1], condition=condition)


def _summary(name: str, seeds: int) -> Result:
    return Result(None, _data_summary(name, condition=True)._asdict())


def _l2(name: str, seeds: int) -> Result:
    study = _compare(_problem(name), _rivals(), seeds)
    return Result(study, {"optimum": study.optimum()})


def _pseudo_huber(name: str, seeds: int) -> Result:
    return Result(_compare(_problem(name, "pseudo_huber"), _rivals(), seeds), {})


def _san_grid(name: str, seeds: int) -> Result:
    problem = _problem(name)
    solvers = {
        f"{row} {gamma}": jaxsan.san(gamma, scaled / problem.num_examples)
        for row, scaled in paper.PI_TIMES_N.items()
        for gamma in paper.GAMMAS
    }
    return Result(_compare(problem, solvers, seeds, paper.GRID_TOL), {})


def _step_grid(name: str, seeds: int) -> Result:
    problem = _problem(name)
    l_max = _data_summary(name, condition=False).max_smoothness
    solvers = {
        f"{method} {column}": make(step_size=scaled / l_max)
        for method, make in {"SAG": jaxsan.sag, "SVRG": jaxsan.svrg}.items()
        for column, scaled in paper.STEPS_TIMES_L.items()
    }
    return Result(_compare(problem, solvers, seeds, paper.GRID_TOL), {})


def _san_id(name: str, seeds: int) -> Result:
    return Result(_compare(_problem(name), {"SAN-id": jaxsan.san_id()}, seeds), {})


def _newton(name: str, seeds: int) -> Result:
    solvers = {"SAN": jaxsan.san(), "SANA": jaxsan.sana(), "SNM": jaxsan.snm()}
    parts = [
        _compare(_problem(name), solvers, seeds, timed=True).columns,
        # It visits the rows in order, so every seed gives the same run.
        _compare(_problem(name), {"IQN": jaxsan.iqn()}, 1, timed=True).columns,
        _compare(
            _problem(name), {"adaptive_san": jaxsan.adaptive_san()}, seeds, timed=True
        ).columns,
    ]
    return Result(Study({key: np.concatenate([p[key] for p in parts]) for key in parts[0]}), {})


def _time(name: str, seeds: int) -> Result:
    return Result(_compare(_problem(name), _rivals(), seeds, timed=True), {})


def _seeds(usual: int, covtype: int, sets: Collection[str] = paper.SETS) -> dict[str, int]:
    return {name: covtype if name == "covtype" else usual for name in sets}


# Each experiment with its seeds on each set. The timed ones come last.
EXPERIMENTS: dict[str, tuple[Callable[[str, int], Result], dict[str, int]]] = {
    "summary": (_summary, _seeds(1, 1)),
    "l2": (_l2, _seeds(paper.SEEDS, paper.SEEDS)),
    "pseudo-huber": (_pseudo_huber, _seeds(paper.SEEDS, paper.SEEDS)),
    "san-grid": (_san_grid, _seeds(paper.GRID_SEEDS, 1, paper.SAN_GRID)),
    "step-grid": (_step_grid, _seeds(paper.GRID_SEEDS, 1)),
    "san-id": (_san_id, _seeds(3, 1)),
    "newton": (_newton, _seeds(3, 1, paper.NEWTON_SETS)),
    "time": (_time, _seeds(3, 1)),
}


def result(experiment: str, name: str, cache: Path, redo: bool = False) -> Result:
    """The saved result; it is computed first if there is none, or if `redo`."""
    run, seeds = EXPERIMENTS[experiment]
    path = cache / f"{experiment}-{name}-{seeds[name]}.npz"
    if redo or not path.exists():
        began = time.perf_counter()
        study, facts = run(name, seeds[name])
        facts |= {"cost": time.perf_counter() - began, "machine": _machine()}
        arrays = {f"fact_{key}": value for key, value in facts.items()}
        file = io.BytesIO()
        np.savez_compressed(file, **arrays, **(study.columns if study else {}))
        cache.mkdir(parents=True, exist_ok=True)
        write_atomically(path, [file.getvalue()])
        print(f"{experiment} on {name}: {facts['cost']:.1f} s", flush=True)
    with np.load(path) as saved:
        columns = {key: saved[key] for key in saved if not key.startswith("fact_")}
        facts = {key[5:]: saved[key].item() for key in saved if key not in columns}
    return Result(Study(columns) if columns else None, facts)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = f"jax {jax.__version__}, jaxsan {jaxsan.__version__}"
    return f"{cores} cores ({next(models, platform.machine())}), {versions}"
