"""The names that `jaxsan` exports."""

from jaxsan._driver.covariance import covariance
from jaxsan._driver.path import Path, path
from jaxsan._driver.solution import Solution
from jaxsan._driver.solve import solve
from jaxsan._problems.base import Problem
from jaxsan._problems.custom import custom_loss, custom_penalty
from jaxsan._problems.glm_input import glm
from jaxsan._problems.losses import tweedie
from jaxsan._problems.penalties import elastic_net, l1, l2, pseudo_huber
from jaxsan._problems.shard import shard
from jaxsan._problems.sums.problem import finite_sum
from jaxsan._restore import restore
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

__all__ = [
    "ConvergenceWarning",
    "Path",
    "Problem",
    "SANState",
    "Solution",
    "Solver",
    "Status",
    "adaptive_san",
    "covariance",
    "custom_loss",
    "custom_penalty",
    "elastic_net",
    "finite_sum",
    "glm",
    "iqn",
    "l1",
    "l2",
    "path",
    "pseudo_huber",
    "restore",
    "sag",
    "san",
    "san_id",
    "sana",
    "shard",
    "snm",
    "snrvm",
    "solve",
    "svrg",
    "tweedie",
]
