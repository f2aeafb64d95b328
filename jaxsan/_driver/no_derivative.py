"""A tangent for results that have no derivative, so that they never pass for constants.

Reverse mode raises if such a result is used. Forward mode cannot know that, and gives NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _poison(x: jax.Array) -> jax.Array:
    return x * jnp.nan


def _refuse(cotangent: object, x: object) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise NotImplementedError(
        "Only solution.params and solution.value can be differentiated, and this differentiates "
        "solution.state, .history, .grad_norm or .tol. Use solution.params, or wrap the other "
        "result in jax.lax.stop_gradient."
    )


_no_derivative = Primitive("jaxsan_no_derivative")
_no_derivative.def_impl(_poison)
_no_derivative.def_abstract_eval(lambda x: x)
mlir.register_lowering(_no_derivative, mlir.lower_fun(_poison, multiple_results=False))
batching.defvectorized(_no_derivative)
ad.deflinear2(_no_derivative, _refuse)


def refused_tangent(cause: jax.Array, result: jax.Array) -> Any:
    """The tangent of `result`. `cause` is any scalar tangent that it would depend on."""
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return np.zeros(result.shape, jax.dtypes.float0)
    return jnp.broadcast_to(_no_derivative.bind(cause).astype(result.dtype), result.shape)
