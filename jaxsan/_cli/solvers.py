"""Makes a solver from its name and the command's options."""

import argparse
import math
from typing import Any

import jaxsan
from jaxsan._problems.linear.losses import LOSSES
from jaxsan._problems.penalties import PENALTIES


def make_solver(name: str, arguments: argparse.Namespace, **options: Any) -> jaxsan.Solver:
    """The solver with its defaults, on the back end that `--backend` names."""
    if name in ("sag", "svrg") and LOSSES[arguments.loss].curvature_bound == math.inf:
        raise ValueError(
            f"{name} takes its step from a bound on the curvature, and --loss {arguments.loss} "
            "has none; choose other solvers, such as adaptive_san or san."
        )
    solver = getattr(jaxsan, name)(backend=arguments.backend, **options)
    if not (PENALTIES[arguments.penalty](0.0).is_smooth or solver.can_take_nonsmooth):
        raise ValueError(
            f"{name} needs a smooth objective, and --penalty {arguments.penalty} has an L1 term; "
            "choose adaptive_san alone as the solver."
        )
    return solver
