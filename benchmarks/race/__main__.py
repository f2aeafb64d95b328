"""Runs the race, task by task, and prints its tables."""

import argparse
import json
import logging
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from benchmarks import common
from benchmarks.race import heats, report, tasks

_ADELIE_SECONDS = 90


def race(name: str, adelie: str | None) -> dict[str, Any]:
    task = tasks.load(name)
    result = {"loss": task.loss, "shape": task.X.shape, "heats": heats.run(task)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task")
        path.write_bytes(pickle.dumps((task, heats.finalists(result["heats"])), protocol=5))
        result["final"] = common.in_new_process("race.final", path)
    if adelie and name.startswith(("path:", "groups:")):
        command = [adelie, "-m", "benchmarks.race.with_adelie", name]
        try:
            output = subprocess.check_output(command, text=True, timeout=_ADELIE_SECONDS)
            result["adelie"] = json.loads(output.splitlines()[-1])
        except subprocess.TimeoutExpired:
            result["adelie"] = {}
    return result


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TASK", help=", ".join(tasks.NAMES))
    parser.add_argument(
        "--results",
        type=Path,
        default=Path("build/race.json"),
        help="keeps the raw results; with no TASK, only those that it lacks are run",
    )
    parser.add_argument("--plot", type=Path, help="where to save the plot")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(tasks.NAMES):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")
    common.set_up()
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    kept = arguments.results
    kept.parent.mkdir(exist_ok=True)
    results = json.loads(kept.read_text()) if kept.exists() else {}
    for name in arguments.names or [name for name in tasks.NAMES if name not in results]:
        results[name] = race(name, arguments.adelie)
        kept.write_text(json.dumps(results))
        outcome = (
            f"{report.speed_up(results[name]):.2f}" if report.has_peer(results[name]) else "no peer"
        )
        print(f"{name}: {outcome}", file=sys.stderr)
    results = {x: results[x] for x in tasks.NAMES if x in results and report.has_peer(results[x])}
    print(report.tables(results), end="\n\n")
    if arguments.plot:
        report.plot(results, arguments.plot)
    return report.verdicts(results)


if __name__ == "__main__":
    sys.exit(not main())
