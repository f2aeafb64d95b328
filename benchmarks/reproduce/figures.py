"""Draws the page's plots."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.reproduce.experiments import Results
from jaxsan._analysis.plot import new_figure
from jaxsan.studies import Study

# A method has one colour on the whole page.
_COLOURS = {
    "SAN": "tab:blue",
    "SAG": "tab:orange",
    "SVRG": "tab:green",
    "adaptive_san": "tab:red",
    "SANA": "tab:cyan",
    "SNM": "tab:purple",
    "IQN": "tab:brown",
    "SAN-id": "tab:pink",
}

Panels = Mapping[str, tuple[Study, dict[str, Any]]]


def draw_all(results: Results, folder: Path) -> None:
    def panels(experiment: str, **options: Any) -> Panels:
        return {name: (found.study, options) for name, found in results[experiment].items()}

    timed = panels("newton", x="seconds")
    plots = {
        "l2": panels("l2"),
        "suboptimality": {
            name: (study, {"y": "suboptimality", "optimum": facts["optimum"]})
            for name, (study, facts) in results["l2"].items()
        },
        "pseudo-huber": panels("pseudo-huber"),
        "newton": {**panels("newton"), **{f"{name}, time": timed[name] for name in timed}},
        "san-id": {
            name: (_with_san(found.study, results["l2"][name].study), {})
            for name, found in results["san-id"].items()
        },
        "time": panels("time", x="seconds"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, plot in plots.items():
        _draw(plot, folder / f"reproduction-{name}.png")


def _with_san(study: Study, source: Study) -> Study:
    san = source.columns["solver"] == "SAN"
    return Study({k: np.append(source.columns[k][san], v) for k, v in study.columns.items()})


def _draw(panels: Panels, path: Path) -> None:
    figure = new_figure((9, 6.4), dpi=100)
    for axes, (title, (study, options)) in zip(
        figure.subplots(2, 2).flat, panels.items(), strict=True
    ):
        axes.set_prop_cycle(color=[_COLOURS[x] for x in dict.fromkeys(study.columns["solver"])])
        study.plot(ax=axes, title=title, **options)
        if options.get("x") == "seconds" and len(set(study.columns["backend"])) > 1:
            axes.set_xscale("log")  # The back ends are an order of magnitude apart.
            axes.legend(fontsize="x-small", handlelength=1, loc="lower left")
        else:
            axes.legend(fontsize="small")
    image = io.BytesIO()
    figure.savefig(image, format="png")
    # A palette makes the file a third of the size.
    small = Image.open(image).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
