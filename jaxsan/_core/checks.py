"""Input checks that raise on concrete values, and poison traced ones.

A traced value cannot raise. Where it is invalid it becomes NaN, which no computation hides and
which `solve` reports as `Status.INVALID_INPUT`.
"""

import numbers
from collections.abc import Callable, Collection
from typing import Any, cast

import numpy as np

from jaxsan._core.lazy import jax, jnp
from jaxsan._core.types import AnyArray, SameArray

_CONCRETE = np.ndarray, np.generic, float, int


def is_traced(tree: object) -> bool:
    if isinstance(tree, _CONCRETE):  # Every call asks many times, so the usual answers are quick.
        return False
    tracer = jax.core.Tracer
    return any(issubclass(kind, tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def real_array(name: str, value: object) -> Any:
    """`value` as a NumPy array of real numbers, or as it is if traced."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them, or remove their rows.")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype == object and value is not None:
            if text := next((x for x in np.ravel(array) if isinstance(x, str)), None):
                raise TypeError(f"it holds strings, such as {text!r}.")
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    if array.dtype.kind not in "fiub" and not any(jnp.issubdtype(array.dtype, k) for k in kinds):
        raise TypeError(f"{name} has dtype {array.dtype}; it must hold real numbers.")
    return array


def require(name: str, array: SameArray, valid: Callable[[Any], Any], needs: str) -> SameArray:
    """Returns `array` if `valid` holds for all its entries; `needs` completes the error."""
    good = valid(array)
    if is_traced(array):
        return cast(SameArray, jnp.where(good, array, jnp.nan))
    if not good.all():
        position = np.unravel_index(np.argmin(good), np.shape(good))
        where = str(list(map(int, position))) if position else ""
        raise ValueError(f"{name}{where} is {array[position]}; {needs}.")
    return array


def finite(name: str, array: SameArray) -> SameArray:
    return require(name, array, lambda x: abs(x) < np.inf, "remove or replace NaN and inf")


def non_negative(name: str, array: SameArray) -> SameArray:
    return require(name, array, lambda x: (x >= 0) & (x < np.inf), "it must be finite and >= 0")


def scalar(name: str, value: object, valid: Callable[[Any], Any], needs: str) -> Any:
    """A checked hyperparameter: a Python float, or a traced scalar."""
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; pass a scalar, and use vmap for many.")
    array = require(name, array, valid, needs)
    return array if is_traced(array) else float(array)


def positive(name: str, value: object) -> Any:
    return scalar(name, value, lambda x: (x > 0) & (x < np.inf), "it must be finite and > 0")


def scalar_function(name: str, fun: Callable[..., object], arguments: int) -> None:
    """Refuses a function that does not map scalars to a scalar. It is traced, and not run."""
    result = jax.eval_shape(fun, *[jax.ShapeDtypeStruct((), jnp.result_type(float))] * arguments)
    if getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name} returned {found} for scalar input; it must return a scalar.")


def count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; it must be a Python integer (static under jit).")
    if value < minimum:
        raise ValueError(f"{name} is {value}; it must be at least {minimum}.")
    return int(value)


def index(value: object, size: int, choices: str, advice: str = "") -> AnyArray:
    """One integer, which is below `size` unless it is traced."""
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.integer):
        found = f"{value.dtype}{list(value.shape)}"
        raise TypeError(f"index is {found}; it must be one integer.{advice}")
    if not is_traced(value) and not 0 <= int(value) < size:
        raise IndexError(f"index is {value}, out of range: use {choices}.")
    return value


def option(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}.")
    return value
