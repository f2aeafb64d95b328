"""Stochastic Average Newton for JAX: minimise finite sums with no step size to tune."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxsan import _stored  # noqa: F401
from jaxsan._driver.solution import Solution
from jaxsan._driver.solve import solve
from jaxsan._native import loops as _loops  # noqa: F401
from jaxsan._problems.base import Problem
from jaxsan._problems.custom import custom_loss, custom_penalty
from jaxsan._problems.finite_sum import finite_sum
from jaxsan._problems.glm_input import glm
from jaxsan._problems.penalties import l2, pseudo_huber
from jaxsan._problems.shard import shard
from jaxsan._snrvm.solver import snrvm
from jaxsan._solvers.adaptive.solver import adaptive_san
from jaxsan._solvers.base import Solver
from jaxsan._solvers.paper.san import san
from jaxsan._solvers.paper.san_id import san_id
from jaxsan._solvers.paper.sana import sana
from jaxsan._solvers.paper.state import SANState
from jaxsan._solvers.rivals.iqn import iqn
from jaxsan._solvers.rivals.sag import sag
from jaxsan._solvers.rivals.snm import snm
from jaxsan._solvers.rivals.svrg import svrg
from jaxsan._status import ConvergenceWarning, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Problem",
    "SANState",
    "Solution",
    "Solver",
    "Status",
    "adaptive_san",
    "custom_loss",
    "custom_penalty",
    "finite_sum",
    "glm",
    "iqn",
    "l2",
    "pseudo_huber",
    "sag",
    "san",
    "san_id",
    "sana",
    "shard",
    "snm",
    "snrvm",
    "solve",
    "svrg",
]

# Imported on first use: they load other libraries, which most programs do not need.
_SUBMODULES = ("datasets", "optax", "sketches", "sklearn", "studies", "theory")


def __getattr__(name: str) -> _ModuleType:
    if name in _SUBMODULES:
        return _importlib.import_module(f"jaxsan.{name}")
    raise AttributeError(f"module 'jaxsan' has no attribute {name!r}")
