"""Repeats the paper's experiments, and writes docs/reproduction.md with its plots."""

import argparse
import os
from pathlib import Path

from benchmarks import common
from benchmarks.reproduce import figures, page, paper
from benchmarks.reproduce.experiments import EXPERIMENTS, result


def main() -> None:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument(
        "--cache",
        type=Path,
        default=caches / "jaxsan-reproduction",
        help="where raw results are kept (default: %(default)s)",
    )
    parser.add_argument(
        "--redo",
        nargs="*",
        choices=EXPERIMENTS,
        help="compute these experiments again, or all if none is named",
    )
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="run these; write no page")
    parser.add_argument("--sets", nargs="+", choices=paper.SETS, help="run these; write no page")
    parser.add_argument("--docs", type=Path, default=Path(__file__).parents[2] / "docs")
    arguments = parser.parse_args()
    common.set_up(needs_data=False)

    redo = () if arguments.redo is None else arguments.redo or EXPERIMENTS
    results = {
        experiment: {
            name: result(experiment, name, arguments.cache, experiment in redo)
            for name in EXPERIMENTS[experiment][1]
            if name in (arguments.sets or paper.SETS)
        }
        for experiment in arguments.only or EXPERIMENTS
    }
    if not (arguments.only or arguments.sets):
        figures.draw_all(results, arguments.docs / "images")
        path = arguments.docs / "reproduction.md"
        path.write_text(page.render(results), encoding="utf-8")
        grids = Path(__file__).with_name("grids.md")
        grids.write_text(page.render_grids(results), encoding="utf-8")
        print(f"Wrote {path} and {grids}")


if __name__ == "__main__":
    main()
