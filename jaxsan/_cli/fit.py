"""`jaxsan fit`: fits a generalised linear model to a LibSVM file."""

import argparse
import contextlib
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsan
from jaxsan._analysis.plot import convergence_figure, save_figure
from jaxsan._cli import scoring
from jaxsan._cli.destinations import check_destinations, check_plot_format
from jaxsan._cli.labels import find_classes
from jaxsan._cli.objective import make_loss, make_problem
from jaxsan._cli.outcome import conclude
from jaxsan._cli.report import (
    SHOWN,
    ExitCode,
    describe_model,
    format_number,
    jsonable,
    preview,
    print_fields,
    print_json,
    print_remark,
)
from jaxsan._cli.solvers import make_solver
from jaxsan._core.extras import require
from jaxsan._io.atomic import is_stream
from jaxsan._io.libsvm import LibSVMData, read_libsvm, source_name
from jaxsan._io.model import Model, read_model, write_model
from jaxsan._io.spool import Spool, spooled_libsvm
from jaxsan._jax import devices
from jaxsan._problems.linear.losses import Loss
from jaxsan._problems.names import MOST_LISTED
from jaxsan._solvers.sampling import key_words


@devices.on_cpu()
@jax.enable_x64(True)
def run(arguments: argparse.Namespace) -> ExitCode:
    """Checks all that can be checked, solves, saves and prints the result."""
    solver, loss = _solver(arguments), make_loss(arguments)
    progress = _wants_progress(arguments.progress)
    _check_files(arguments)
    with contextlib.ExitStack() as files:

        def read(path: str, **known: Any) -> LibSVMData | Spool:
            if arguments.stream:
                return files.enter_context(spooled_libsvm(path, **known))
            try:
                return read_libsvm(path, **known)
            except MemoryError:
                raise MemoryError(
                    f"{source_name(path)} does not fit in memory; pass --stream."
                ) from None

        return _fit(arguments, read, solver, loss, progress)


def _fit(
    arguments: argparse.Namespace,
    read: Callable[..., LibSVMData | Spool],
    solver: jaxsan.Solver,
    loss: Loss,
    progress: bool,
) -> ExitCode:
    data = read(arguments.file)
    index_base, width = data.index_base, data.width
    labels = find_classes((y for _, y in data.batches()), loss)
    test = None
    if arguments.test is not None:
        test = read(arguments.test, index_base=index_base, width=width)
        ys = (y for _, y in test.batches())
        scorable = scoring.can_score(loss, labels, ys, source_name(arguments.test))

    problem, objective = make_problem(data, labels, loss, arguments)
    start = time.perf_counter()
    solution = _solve(problem, solver, arguments, progress)
    params = np.asarray(solution.params)
    seconds = time.perf_counter() - start

    training = {
        **objective,
        "solver": arguments.solver,
        "backend": solution.backend,
        "seed": arguments.seed,
        "tol": solution.tol,
        "epochs": solution.epochs,
        "grad_norm": solution.grad_norm,
        "objective": solution.value,
    }
    intercept = np.asarray(params[-1]) if arguments.intercept else np.zeros(params.shape[1:])
    status, record = str(solution.status), jsonable(training | {"jaxsan": jaxsan.__version__})
    model = Model(
        loss.name, labels, index_base, params[:width], intercept, status, record, loss.options
    )
    result = {
        "converged": model.converged,
        "status": status,
        "loss": model.loss,
        "labels": labels,
        "width": width,
        "index_base": index_base,
        **training,
        "seconds": seconds,
        "nonzero_coefficients": np.count_nonzero(model.coefficients),
        "train": _evaluate(model, data),
        "test": None if test is None else _evaluate(model, test, scorable),
        "output": None,
        "plot": None,
    }
    # Files come first, so that a closed pipe loses no model, and a full disk loses no report.
    try:
        if arguments.output:
            result["output"] = _save(model, arguments.output)
        if arguments.plot:
            title = f"{Path(source_name(arguments.file)).name}: {model.loss} loss, {status}"
            history, tol = solution.history.grad_norm, float(solution.tol)
            figure = convergence_figure(history, arguments.solver, title=title, tol=tol)
            save_figure(figure, arguments.plot)
            result["plot"] = arguments.plot
    finally:
        if arguments.json:
            print_json(result)
        else:
            print_fields(_fields(result, model))
    features = ", ".join(str(column + index_base) for column in solution.runaway[:MOST_LISTED])
    details = f" The features at fault include {features}." if features else ""
    return conclude(solution.status, arguments.solver, details)


def _solver(arguments: argparse.Namespace) -> jaxsan.Solver:
    if arguments.solver == "adaptive_san":
        return make_solver(arguments.solver, arguments, metric=arguments.metric)
    if arguments.stream:
        raise ValueError(
            f"--solver {arguments.solver} draws its rows one by one, which --stream cannot give; "
            "leave one of them out."
        )
    if arguments.metric != "auto":
        raise ValueError(
            f"--metric is {arguments.metric}, but --solver {arguments.solver} has no metric; "
            "leave one of them out."
        )
    return make_solver(arguments.solver, arguments)


def _wants_progress(asked: bool | None) -> bool:
    if not (sys.stderr.isatty() if asked is None else asked):
        return False
    try:
        require("tqdm.auto", extra="progress")
    except ImportError:
        if asked:
            raise
        return False
    return True


def _check_files(arguments: argparse.Namespace) -> None:
    if arguments.file == arguments.test == "-":
        raise ValueError("FILE and --test are both standard input; give a path for one of them.")
    if arguments.plot:
        check_plot_format("--plot", arguments.plot)
    inputs = [arguments.file, arguments.test]
    check_destinations({"--output": arguments.output, "--plot": arguments.plot}, inputs)
    if arguments.output and arguments.output.is_file() and not is_stream(arguments.output):
        check_destinations({"the fallback of --output": _fallback(arguments.output)}, inputs)
    if arguments.test not in (None, "-"):
        Path(arguments.test).stat()  # Reading the training file first may take minutes.


def _solve(
    problem: jaxsan.Problem, solver: jaxsan.Solver, arguments: argparse.Namespace, progress: bool
) -> jaxsan.Solution:
    with warnings.catch_warnings():
        # `conclude` reports the status, in terms of the command's options.
        warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
        try:
            return jaxsan.solve(
                problem,
                solver,
                key=key_words(arguments.seed),
                tol=arguments.tol,
                max_epochs=arguments.max_epochs,
                progress=progress,
            )
        except MemoryError as error:
            advice = str(error).replace('metric="diagonal"', "--metric diagonal")
            raise MemoryError(advice) from error


def _evaluate(model: Model, data: LibSVMData | Spool, scorable: bool = True) -> dict[str, Any]:
    rows, nonzeros, scores = [], 0, []
    for X, y in data.batches():
        rows.append(len(y))
        nonzeros += X.nnz
        if scorable:
            scores.append(scoring.score(model, scoring.margins_of(model, X), y))
    found = {"rows": data.num_rows, "nonzeros": nonzeros}
    return found | scoring.overall(scores, rows) if scorable else found


def _save(model: Model, path: Path) -> Path | None:
    """Saves the model, and says where. One that has not converged displaces nothing better."""
    finite = np.isfinite(model.coefficients).all() and np.isfinite(model.intercept).all()
    if not finite or model.status == str(jaxsan.Status.INVALID_INPUT):
        print_remark("warning", f"there is no usable model, so {path} was not written.")
        return None
    if not model.converged and _is_worth_keeping(path):
        print_remark(
            "warning", f"{path} is left as it was; the unconverged model is {_fallback(path)}."
        )
        path = _fallback(path)
    write_model(path, model)
    return path


def _is_worth_keeping(path: Path) -> bool:
    if not path.exists() or is_stream(path) or not path.stat().st_size:
        return False
    try:
        return read_model(path).converged
    except (ValueError, OSError, MemoryError):
        return True


def _fallback(path: Path) -> Path:
    return path.with_name(f"{path.name}.unconverged")


def _fields(result: dict[str, Any], model: Model) -> dict[str, object]:
    """The result as people read it."""
    train, test = result["train"], result["test"]
    fields: dict[str, object] = {
        "data": f"{train['rows']:,} rows, {model.width:,} features, {train['nonzeros']:,} non-zeros"
    }
    names = [] if model.labels is None else list(map(format_number, model.labels))
    if names and model.coefficients.ndim == 1:
        fields["labels"] = "{} is negative, {} is positive".format(*names)
    elif model.labels is not None:
        fields["labels"] = f"{len(names):,} classes: {preview(model.labels, format_number)}"
    fields |= {
        "model": describe_model(result),
        "solver": result["solver"],
        "backend": result["backend"],
        "status": model.status,
        "epochs": f"{result['epochs']}",
        "gradient norm": f"{result['grad_norm']:.3g}",
        "objective": f"{result['objective']:.10g}",
    }
    fields |= scoring.score_fields(train, "training ")
    if test:
        fields["test data"] = f"{test['rows']:,} rows, {test['nonzeros']:,} non-zeros"
        fields |= scoring.score_fields(test, "test ")
    if model.coefficients.ndim == 2:
        for name, column in zip(names[:SHOWN], model.coefficients.T, strict=False):
            fields[f"coefficients of {name}"] = preview(column)
        if len(names) > SHOWN:
            fields["not shown"] = f"{len(names) - SHOWN:,} of the classes"
    else:
        fields["coefficients"] = preview(model.coefficients)
    if (kept := result["nonzero_coefficients"]) < model.coefficients.size:
        fields["not zero"] = f"{kept:,} of {model.coefficients.size:,} coefficients"
    if result["fit_intercept"]:
        fields["intercept"] = preview(np.atleast_1d(model.intercept))
    fields["time"] = f"{result['seconds']:.2f} s, compilation included"
    saved = {"saved model": result["output"], "saved plot": result["plot"]}
    return fields | {name: path for name, path in saved.items() if path}
