"""Chooses how the engine reaches a problem: from Python, or from within a traced program."""

from jaxsan._engine.local_model import LocalModel
from jaxsan._jax.control import HOST, Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.gram import Gram
from jaxsan._problems.linear.gram_model import GramModel
from jaxsan._problems.linear.model import LinearModel
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.linear.wide_model import WideModel
from jaxsan._problems.streams.model import StreamModel
from jaxsan._problems.streams.problem import Streamed, refuse_trace
from jaxsan._problems.sums.host_model import HostModel
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._problems.sums.traced_model import TracedModel


def local_model(control: Control, part: Problem, layout: Layout) -> LocalModel:
    """`part` is not sharded, or is one device's part, and its functions have been traced."""
    if isinstance(part, GLM):
        if isinstance(part.gram, Gram):
            return GramModel(control, part)
        return (WideModel if part.gram and part.gram.is_sound else LinearModel)(control, part)
    if isinstance(part, Streamed):
        if control is not HOST:
            refuse_trace()
        return GramModel(control, part.sample) if part.has_gram else StreamModel(part, layout)
    assert isinstance(part, FiniteSum)
    return HostModel(part, layout) if control is HOST else TracedModel(part, layout)
