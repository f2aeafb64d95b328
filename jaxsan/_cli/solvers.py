"""Makes a solver from its name and the command's options."""

import argparse
import math
from typing import Any

import jaxsan
from jaxsan._problems.losses import LOSSES


def make_solver(name: str, arguments: argparse.Namespace, **options: Any) -> jaxsan.Solver:
    """The solver with its defaults, on the back end that `--backend` names."""
    if name in ("sag", "svrg") and LOSSES[arguments.loss].curvature_bound == math.inf:
        raise ValueError(
            f"{name} takes its step from a bound on the curvature, and --loss {arguments.loss} "
            "has none; choose other solvers, such as adaptive_san or san."
        )
    return getattr(jaxsan, name)(backend=arguments.backend, **options)
