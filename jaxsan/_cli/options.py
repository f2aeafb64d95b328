"""Declares the command line. It imports no sub-command, so that each pays only for itself."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import jaxsan
from jaxsan._problems.linear.losses import LOSSES, NegativeBinomial, Tweedie, for_classes
from jaxsan._problems.penalties import PENALTIES, checked_l1_ratio, l2
from jaxsan._solvers import BACKENDS
from jaxsan._solvers.adaptive import METRICS

# What `solve` picks. A test keeps the two in step.
_DEFAULT_SOLVER = "adaptive_san"
_DEFAULT_MAX_EPOCHS = 1000
_SOLVERS = ("adaptive_san", "san", "sana", "san_id", "sag", "svrg", "snm", "iqn")
_FILE_HELP = "a LibSVM file (plain, gzip, bzip2 or xz), or - for stdin"


def make_parser() -> argparse.ArgumentParser:
    """The parser. Each sub-command is run by the module of its name."""
    parser = argparse.ArgumentParser(
        prog="jaxsan", description="Fit linear models with Stochastic Average Newton."
    )
    parser.add_argument("--version", action="version", version=f"jaxsan {jaxsan.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    declarations = {"fit": _fit, "predict": _predict, "compare": _compare, "demo": _demo}
    for name, declare in declarations.items():
        # A prefix that works today would stop working when a later option shares it.
        summary = declare.__doc__
        declare(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a generalised linear model to a LibSVM file."""
    parser.add_argument("file", metavar="FILE", help=_FILE_HELP)
    parser.add_argument(
        "--stream",
        action="store_true",
        help="for files that do not fit in memory: keep their rows in a temporary file, in TMPDIR",
    )
    results = parser.add_argument_group("results")
    results.add_argument("--test", metavar="FILE", help="also score the model on this LibSVM file")
    results.add_argument(
        "--output", type=Path, metavar="MODEL", help="save the model, for jaxsan predict"
    )
    results.add_argument(
        "--plot", type=Path, metavar="FILE", help="save a convergence plot: .png, .svg, .pdf"
    )
    results.add_argument("--json", action="store_true", help="print the result as one JSON object")
    results.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal, if tqdm is installed)",
    )

    _model_options(parser)

    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--solver",
        choices=_SOLVERS,
        default=_DEFAULT_SOLVER,
        help="default: %(default)s",
    )
    solver.add_argument(
        "--metric",
        choices=METRICS,
        default="auto",
        help="adaptive_san's metric: full takes fewer epochs on correlated features, diagonal "
        "less memory (default: chosen by cost)",
    )
    solver.add_argument(
        "--seed",
        type=_non_negative(int, below=2**63),
        default=0,
        metavar="N",
        help="seed of the row draws (default: %(default)s)",
    )
    _run_options(solver, _DEFAULT_MAX_EPOCHS)


def _predict(parser: argparse.ArgumentParser) -> None:
    """Predict the rows of a LibSVM file with a saved model."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="from jaxsan fit --output")
    parser.add_argument("file", metavar="FILE", help=f"{_FILE_HELP}; labels are optional")
    parser.add_argument(
        "--probabilities", action="store_true", help="also give the probability of each class"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="write the predictions here, not to stdout"
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def _compare(parser: argparse.ArgumentParser) -> None:
    """Run several solvers over many seeds on a LibSVM file."""
    parser.add_argument("file", metavar="FILE", help=_FILE_HELP)
    results = parser.add_argument_group("results")
    results.add_argument(
        "--output", type=Path, metavar="CSV", help="save a row for each solver, seed and pass"
    )
    results.add_argument(
        "--plot", type=Path, metavar="FILE", help="save the medians and ranges: .png, .svg, .pdf"
    )
    results.add_argument(
        "--measure",
        choices=("grad_norm", "suboptimality"),
        default="grad_norm",
        help="what the plot shows (default: %(default)s)",
    )
    results.add_argument(
        "--time", action="store_true", help="time each run alone, and plot against seconds"
    )
    results.add_argument("--json", action="store_true", help="print the result as one JSON object")

    _model_options(parser)

    solvers = parser.add_argument_group("solvers")
    solvers.add_argument(
        "--solvers",
        type=_solver_names,
        default="adaptive_san,san,sag,svrg",
        metavar="A,B",
        help=f"any of {', '.join(_SOLVERS)} (default: %(default)s)",
    )
    solvers.add_argument(
        "--seeds",
        type=_seed_count,
        default=10,
        metavar="N",
        help="run seeds 0 to N - 1 (default: %(default)s)",
    )
    _run_options(solvers, max_epochs=50)


def _demo(parser: argparse.ArgumentParser) -> None:
    """Fit raw real data, and plot the default solver and the paper's SAN beside their peers."""
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("jaxsan-demo.png"),
        metavar="FILE",
        help="where to save the plot: .png, .svg, .pdf (default: %(default)s)",
    )


def _model_options(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    model.add_argument(
        "--loss",
        choices=list(LOSSES),
        default=for_classes(2),
        help="default: %(default)s",
    )
    model.add_argument(
        "--power",
        type=_checked_by(Tweedie),
        metavar="X",
        help=f"of --loss tweedie, from 1 to 2 (default: {Tweedie.power})",
    )
    model.add_argument(
        "--size",
        type=_checked_by(NegativeBinomial),
        metavar="X",
        help=f"of --loss negative_binomial, above 0 (default: {NegativeBinomial.size:g})",
    )
    model.add_argument(
        "--penalty", choices=list(PENALTIES), default=l2.__name__, help="default: %(default)s"
    )
    model.add_argument(
        "--strength",
        type=_non_negative(float),
        metavar="X",
        help="the penalty's strength, 0 for none (default: 1 / rows)",
    )
    model.add_argument(
        "--l1-ratio",
        type=_checked_by(checked_l1_ratio),
        metavar="X",
        help="the share of --penalty elastic_net that is L1, from 0 to 1 (default: half)",
    )
    model.add_argument("--intercept", action="store_true", help="fit an unpenalised intercept")


def _run_options(solver: argparse._ArgumentGroup, max_epochs: int) -> None:
    solver.add_argument(
        "--tol",
        type=_non_negative(float),
        metavar="X",
        help="stop at this norm of the full gradient (default: 1e-6, and a test of the answer "
        "that does not depend on units)",
    )
    solver.add_argument(
        "--max-epochs",
        type=_non_negative(int),
        default=max_epochs,
        metavar="N",
        help="stop after this many epochs (default: %(default)s)",
    )
    solver.add_argument(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="the C++ kernel or plain XLA (default: the kernel where it can run)",
    )


def _solver_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in _SOLVERS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(_SOLVERS)}")
    return names


def _seed_count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _checked_by(check: Callable[[float], object]) -> Callable[[str], float]:
    """Makes an argparse type from the library's own check of a number."""

    def convert(text: str) -> float:
        try:
            check(float(text))
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return float(text)

    return convert


def _non_negative(kind: type, below: float = math.inf) -> Callable[[str], float]:
    """Makes an argparse type, so that a slip is refused before a large file is read."""

    def convert(text: str) -> float:
        try:
            if 0 <= (value := kind(text)) < below:
                return value
        except ValueError:
            pass
        noun = "whole number" if kind is int else "finite number"
        bounds = "of 0 or more" if below == math.inf else f"from 0 to {below - 1}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} {bounds}")

    return convert
