"""Reads from a traced function whether it is like the loss of a linear model, or like a curve."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxsan._engine.model import Form
from jaxsan._problems import closures

# How a value depends on the parameters. A square is that of something linear.
_CONSTANT, _LINEAR, _SQUARE, _OTHER = range(4)

_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_KEEP_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "pad", "split"),
    *("slice", "dynamic_slice", "gather", "dynamic_update_slice", "scatter", "scatter-add"),
    *("select_n", "stack", "unstack"),
}


def form_of(problem: Any, num_leaves: int) -> Form:
    """For a `FiniteSum` that `with_snapshots` has traced, on parameters of so many arrays."""
    first = len(problem.constants)
    return _form_of(problem.fun, range(first, first + num_leaves))


@functools.lru_cache(maxsize=64)
def _form_of(program: Any, params: range) -> Form:
    jaxpr, reader = closures.jaxpr_of(program), _Reader()
    reader.read(jaxpr, [_LINEAR * (place in params) for place in range(len(jaxpr.invars))])
    return Form(reader.is_curved, reader.squares_a_curve)


class _Reader:
    is_curved = squares_a_curve = False

    def read(self, jaxpr: Any, given: Sequence[int]) -> list[int]:
        """How the results depend on the parameters, from how the arguments do."""
        known = dict(zip(jaxpr.invars, given, strict=True))

        def kinds(values: Sequence[Any]) -> list[int]:
            return [_CONSTANT if isinstance(x, core.Literal) else known.get(x, 0) for x in values]

        for equation in jaxpr.eqns:
            if not any(operands := kinds(equation.invars)):
                continue
            inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
            if inner is None or equation.primitive.name == "scan":
                results = [self._result(equation, operands)] * len(equation.outvars)
            else:
                results = self.read(inner, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return kinds(jaxpr.outvars)

    def _result(self, equation: Any, operands: list[int]) -> int:
        name, kind = equation.primitive.name, max(operands)
        is_smooth = any(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)
        if name == "stop_gradient" or not is_smooth:
            return _CONSTANT
        if name in ("scan", "while", "cond", "custom_linear_solve"):  # They may hold anything.
            self.is_curved = self.squares_a_curve = True
        is_product = name in _PRODUCTS
        is_square = name == "square" or (name == "integer_pow" and equation.params["y"] > 1)
        is_square |= is_product and equation.invars[0] is equation.invars[1]
        is_square |= name == "pow" and operands[1] == _CONSTANT
        if is_square:
            self.is_curved |= kind > _LINEAR
            self.squares_a_curve |= kind > _LINEAR
            return min(kind + 1, _OTHER)
        is_scaled = (is_product and not all(operands)) or (name == "div" and not operands[1])
        if is_scaled or name in _KEEP_LINEAR:
            return kind
        self.is_curved |= _SQUARE in operands or (
            name in {*_PRODUCTS, "div", "pow"} and all(operands)
        )
        return _OTHER
