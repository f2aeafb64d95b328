"""The names that `jaxsan` exports."""

from jaxsan._analysis.covariance import covariance
from jaxsan._analysis.path import Path, path
from jaxsan._analysis.summary import Summary, summary
from jaxsan._core.status import ConvergenceWarning, Status
from jaxsan._driver.solution import Solution
from jaxsan._driver.solve import solve
from jaxsan._problems.base import Problem
from jaxsan._problems.custom import custom_loss, custom_penalty
from jaxsan._problems.group_lasso import group_lasso
from jaxsan._problems.linear.arguments import glm
from jaxsan._problems.linear.losses import negative_binomial, tweedie
from jaxsan._problems.penalties import elastic_net, l1, l2, pseudo_huber
from jaxsan._problems.quadratic import quadratic
from jaxsan._problems.shard import shard
from jaxsan._problems.streams.source import stream
from jaxsan._problems.sums.arguments import finite_sum
from jaxsan._snrvm.solver import snrvm
from jaxsan._solvers.adaptive.solver import adaptive_san
from jaxsan._solvers.base import Solver
from jaxsan._solvers.baselines.iqn import iqn
from jaxsan._solvers.baselines.sag import sag
from jaxsan._solvers.baselines.snm import snm
from jaxsan._solvers.baselines.svrg import svrg
from jaxsan._solvers.paper.san import san
from jaxsan._solvers.paper.san_id import san_id
from jaxsan._solvers.paper.sana import sana
from jaxsan._solvers.paper.state import SANState
from jaxsan._storage.restore import restore

__all__ = [
    "ConvergenceWarning",
    "Path",
    "Problem",
    "SANState",
    "Solution",
    "Solver",
    "Status",
    "Summary",
    "adaptive_san",
    "covariance",
    "custom_loss",
    "custom_penalty",
    "elastic_net",
    "finite_sum",
    "glm",
    "group_lasso",
    "iqn",
    "l1",
    "l2",
    "negative_binomial",
    "path",
    "pseudo_huber",
    "quadratic",
    "restore",
    "sag",
    "san",
    "san_id",
    "sana",
    "shard",
    "snm",
    "snrvm",
    "solve",
    "stream",
    "summary",
    "svrg",
    "tweedie",
]
