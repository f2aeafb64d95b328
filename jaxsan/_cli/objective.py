"""Makes the loss and the problem that the command's options describe."""

import argparse
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsan
from jaxsan._cli.labels import encoded
from jaxsan._core.types import HostMatrix
from jaxsan._io.libsvm import LibSVMData
from jaxsan._io.spool import Spool
from jaxsan._problems.linear.losses import LOSSES, Loss, loss_named
from jaxsan._problems.penalties import PENALTIES


def make_loss(arguments: argparse.Namespace) -> Loss:
    """Also checks the penalty's options, so that a slip is found before a large file is read."""
    _penalty_options(arguments)
    owners = {option: name for name, loss in LOSSES.items() for option in loss.options}
    options = {x: value for x in owners if (value := getattr(arguments, x, None)) is not None}
    for option in options.keys() - LOSSES[arguments.loss].options.keys():
        raise ValueError(
            f"--loss {arguments.loss} has no --{option}; pass --loss {owners[option]}."
        )
    return loss_named(arguments.loss, options)


def _penalty_options(arguments: argparse.Namespace) -> dict[str, float]:
    known = inspect.signature(PENALTIES[arguments.penalty]).parameters.get("l1_ratio")
    if known is None and arguments.l1_ratio is not None:
        raise ValueError(
            f"--penalty {arguments.penalty} has no --l1-ratio; pass --penalty elastic_net."
        )
    if known is None:
        return {}
    return {"l1_ratio": known.default if arguments.l1_ratio is None else arguments.l1_ratio}


def make_problem(
    data: LibSVMData | Spool, classes: np.ndarray | None, loss: Loss, arguments: argparse.Namespace
) -> tuple[jaxsan.Problem, dict[str, Any]]:
    """The problem, and a record of its options."""

    def batches() -> Iterator[tuple[HostMatrix, np.ndarray]]:
        return ((X, encoded(y, classes)) for X, y in data.batches())

    given = (jaxsan.stream(batches),) if isinstance(data, Spool) else next(batches())
    strength = 1 / data.num_rows if arguments.strength is None else arguments.strength
    options = _penalty_options(arguments)
    penalty = PENALTIES[arguments.penalty](strength, **options)
    problem = jaxsan.glm(*given, loss=loss, penalty=penalty, intercept=arguments.intercept)
    record = {"penalty": arguments.penalty, "strength": strength, **options, **loss.options}
    return problem, record | {"fit_intercept": arguments.intercept}
