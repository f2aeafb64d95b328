"""Whether a function looks its parameters up, so that each row touches only a few of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr

from jaxsan._jax.trees import Layout
from jaxsan._problems import closures
from jaxsan._problems.closures import Program
from jaxsan._problems.sums import rows

_FEW = 1 / 8  # Of the parameters.
_FEWEST_PARAMS = 32  # Up to this many, it does not matter how they are used.
_LOOKUPS = ("gather", "dynamic_slice")


def looks_up(problem: Any, layout: Layout) -> bool:
    """For a `FiniteSum` that `with_snapshots` has traced. Only its shapes are read."""
    if layout.size <= _FEWEST_PARAMS:
        return False
    if rows.has_sparse(problem.data):
        return True
    first = len(problem.constants) + len(layout.shapes)
    example = range(first, first + len(jax.tree.leaves(problem.data)))
    return _work_of_row(problem.fun, example) < _FEW * layout.size


@functools.lru_cache(maxsize=64)
def _work_of_row(program: Program, example: range) -> int:
    jaxpr = closures.jaxpr_of(program)
    return _work(jaxpr, [place in example for place in range(len(jaxpr.invars))])


def _work(jaxpr: ClosedJaxpr, varies: Sequence[bool]) -> int:
    """The size of the largest array of each operation that depends on the example, summed."""
    varying, total = {x for x, flag in zip(jaxpr.invars, varies, strict=True) if flag}, 0
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, core.Literal) and x in varying for x in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        if equation.primitive is core.primitives.jit_p:
            total += _work(equation.params["jaxpr"], flags)
        else:
            arrays = equation.outvars if equation.primitive.name in _LOOKUPS else equation.invars
            size = max(math.prod(x.aval.shape) for x in arrays)
            total += size if size > 1 else 0
    return total
