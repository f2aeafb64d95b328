"""Chooses how the engine reaches a sum: from Python, or from within a traced program."""

from jaxsan._engine.control import HOST, Control
from jaxsan._engine.model import LocalModel
from jaxsan._problems.base import Problem
from jaxsan._problems.sums.host_model import HostModel
from jaxsan._problems.sums.traced_model import TracedModel
from jaxsan._trees import Layout


def local_model(control: Control, problem: Problem, layout: Layout) -> LocalModel:
    """`problem` is a `FiniteSum` that `as_now` has traced. Only a traced model may be sharded."""
    return HostModel(problem, layout) if control is HOST else TracedModel(problem, layout)
