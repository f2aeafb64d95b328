"""`jaxsan compare`: runs several solvers over many seeds on a LibSVM file."""

import argparse
import csv
import io
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsan
from jaxsan._analysis.plot import new_figure, save_figure
from jaxsan._cli.destinations import check_destinations, check_plot_format
from jaxsan._cli.labels import find_classes
from jaxsan._cli.objective import make_loss, make_problem
from jaxsan._cli.outcome import conclude
from jaxsan._cli.report import ExitCode, describe_model, print_fields, print_json, print_remark
from jaxsan._cli.solvers import make_solver
from jaxsan._io.atomic import write_atomically
from jaxsan._io.libsvm import read_libsvm, source_name
from jaxsan._jax import devices
from jaxsan.studies import Study, compare


@devices.on_cpu()
@jax.enable_x64(True)
def run(arguments: argparse.Namespace) -> ExitCode:
    """Checks all that can be checked, runs the study, saves and prints its results."""
    solvers = {name: make_solver(name, arguments) for name in arguments.solvers}
    loss = make_loss(arguments)
    if arguments.plot:
        check_plot_format("--plot", arguments.plot)
    elif arguments.measure != "grad_norm":
        raise ValueError(f"--measure is {arguments.measure}, which only a plot shows; add --plot.")
    check_destinations({"--output": arguments.output, "--plot": arguments.plot}, [arguments.file])

    data = read_libsvm(arguments.file)
    problem, objective = make_problem(data, find_classes([data.y], loss), loss, arguments)
    study = compare(
        problem,
        solvers,
        arguments.seeds,
        tol=arguments.tol,
        max_epochs=arguments.max_epochs,
        timed=arguments.time,
    )
    result = {
        "rows": data.num_rows,
        "width": data.width,
        "loss": arguments.loss,
        **objective,
        "runs": [dict(zip(study.columns, row, strict=True)) for row in _rows(study.runs)],
        "output": None,
        "plot": None,
    }
    # Files come first, so that a closed pipe loses no table, and a full disk loses no report.
    try:
        if arguments.output:
            _save_table(study, arguments.output)
            result["output"] = arguments.output
        if arguments.plot:
            _save_plot(study, arguments)
            result["plot"] = arguments.plot
    finally:
        if arguments.json:
            print_json(result)
        else:
            print_fields(_fields(result))
            print(f"\n{study}", flush=True)
    return _conclude(study)


def _rows(columns: dict[str, np.ndarray]) -> Any:
    return zip(*(column.tolist() for column in columns.values()), strict=True)


def _save_table(study: Study, path: Path) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([study.columns, *_rows(study.columns)])
    write_atomically(path, [text.getvalue().encode()])


def _save_plot(study: Study, arguments: argparse.Namespace) -> None:
    figure = new_figure()
    seeds = "one seed" if arguments.seeds == 1 else f"median and range of {arguments.seeds} seeds"
    title = f"{Path(source_name(arguments.file)).name}: {seeds}"
    x = "seconds" if arguments.time else "passes"
    study.plot(x, arguments.measure, ax=figure.subplots(), title=title)
    save_figure(figure, arguments.plot)


def _fields(result: dict[str, Any]) -> dict[str, object]:
    fields = {
        "data": f"{result['rows']:,} rows, {result['width']:,} features",
        "model": describe_model(result),
        "saved table": result["output"],
        "saved plot": result["plot"],
    }
    return {name: value for name, value in fields.items() if value}


def _conclude(study: Study) -> ExitCode:
    """A solver that falls short is a finding. Only a study in which all do has failed."""
    statuses = study.runs["status"]
    if (statuses == str(jaxsan.Status.CONVERGED)).any():
        return ExitCode.SUCCESS
    if (statuses == str(jaxsan.Status.INVALID_INPUT)).all():
        return conclude(jaxsan.Status.INVALID_INPUT, study.runs["solver"][0])
    found = ", ".join(np.unique(statuses))
    print_remark("warning", f"no run converged ({found}). Try a larger --max-epochs or --tol.")
    return ExitCode.NOT_CONVERGED
