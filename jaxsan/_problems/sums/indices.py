"""Refuses data that indexes past the end of an array, as in `w[row["shop"]]`.

JAX would read the last entry instead, and the fit would be that of other data. So the indices are
worked out for all the rows beforehand, in NumPy, which compiles nothing. Each value here has the
shape that it has in the function, and then an axis for the rows, or of length 1 if they share it.

Such a lookup is no fault if the function then drops its result, as `jnp.where` does.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import Literal, Var

from jaxsan._core import checks
from jaxsan._problems import closures
from jaxsan._problems.sums.sparse_rows import is_sparse

Lazy = Callable[[], np.ndarray]


class _Fault(NamedTuple):
    """The rows for which a value comes from a lookup out of range, and what to say of that."""

    rows: np.ndarray
    message: str


class _Value(NamedTuple):
    compute: Lazy
    faults: tuple[_Fault, ...] = ()


class _Unknown(Exception):
    """The value depends on the parameters, is traced, or comes from an operation not listed."""


def _unknown() -> np.ndarray:
    raise _Unknown


def _slice(
    x: np.ndarray,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> np.ndarray:
    return x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim)]


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Sequence[int]) -> np.ndarray:
    """A part of the row, or the entries of a shared table that the rows pick."""
    if all(start.size == 1 for start in starts):
        each = zip(starts, slice_sizes, strict=True)
        return x[*(slice(start.item(), start.item() + size) for start, size in each)]
    if x.shape[-1] > 1 or set(slice_sizes) != {1}:
        raise _Unknown
    places = (np.clip(start, 0, size - 1) for start, size in zip(starts, x.shape, strict=False))
    return x[*places, 0].reshape(*slice_sizes, -1)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    new_axes = [k for k in range(len(shape)) if k not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), (*shape, x.shape[-1]))


def _concatenate(*parts: np.ndarray, dimension: int) -> np.ndarray:
    rows = max(x.shape[-1] for x in parts)
    return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], rows)) for x in parts], dimension)


# What JAX's indexing is made of, and the arithmetic that users do on codes.
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "div": _divide,
    "rem": np.fmod,
    "sign": np.sign,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, first, *rest: np.where(which, rest[0], first),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype, copy=False),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, new_sizes, **_: x.reshape(*new_sizes, x.shape[-1]),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
}


def check_in_range(problem: Any) -> None:
    """For a `FiniteSum` that `with_snapshots` has traced."""
    jaxpr = closures.jaxpr_of(problem.fun)
    shared, own = jax.tree.leaves(problem.args), jax.tree.leaves(problem.data, is_leaf=is_sparse)
    num_params = len(jaxpr.invars) - len(problem.constants) - len(own) - len(shared)
    inputs = [*map(_shared, problem.constants), *[_unknown] * num_params]
    inputs += [*map(_of_rows, own), *map(_shared, shared)]
    with np.errstate(all="ignore"):
        (loss,) = _walk(jaxpr, [*map(_Value, inputs)])
    if loss.faults:
        raise ValueError(loss.faults[0].message)


def _on_host(x: jax.Array) -> np.ndarray:
    if is_sparse(x) or checks.is_traced(x) or not getattr(x, "is_fully_addressable", True):
        raise _Unknown
    return np.asarray(x)


def _shared(x: jax.Array) -> Lazy:
    return lambda: _on_host(x)[..., None]


def _of_rows(x: Any) -> Lazy:
    return lambda: np.moveaxis(_on_host(x), 0, -1)


def _walk(jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
    """Only what an index needs is computed, unless one is out of range."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def find(atom: Var | Literal) -> _Value:
        if isinstance(atom, core.Literal):
            return _Value(_shared(atom.val))
        return values.get(atom, _Value(_unknown))

    for equation in jaxpr.eqns:
        given, name = [*map(find, equation.invars)], equation.primitive.name
        if name in ("jit", "checkpoint", "remat2"):
            outputs = _walk(equation.params["jaxpr"], given)
        else:
            compute, faults = _unknown, tuple(_passed_on(name, given))
            if name in _OPERATIONS:
                compute = _deferred(_OPERATIONS[name], [x.compute for x in given], equation.params)
            if name in ("gather", "dynamic_slice"):
                faults += tuple(_out_of_range(equation, [x.compute for x in given[1:]]))
            outputs = [_Value(compute, faults)] * len(equation.outvars)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(find, jaxpr.outvars)]


def _passed_on(name: str, given: list[_Value]) -> Iterator[_Fault]:
    """The faults of the inputs, but for the rows in which a mask from the data drops them."""
    found: dict[str, np.ndarray] = {}
    for place, value in enumerate(given):
        for rows, message in value.faults:
            with contextlib.suppress(_Unknown, RecursionError):
                rows = rows & _keeps(name, given, place)
            found[message] = found.get(message, False) | rows
    return (_Fault(rows, message) for message, rows in found.items() if rows.any())


def _keeps(name: str, given: list[_Value], place: int) -> np.ndarray:
    """For each row, whether the operation uses all of its input at `place`."""
    if name == "mul":
        is_used = given[1 - place].compute() != 0
    elif name == "select_n" and place > 0:
        is_used = given[0].compute() == place - 1
    else:
        return np.ones(1, bool)
    return is_used.reshape(-1, is_used.shape[-1]).all(axis=0)


def _deferred(operation: Callable[..., np.ndarray], given: list[Lazy], options: Any) -> Lazy:
    return functools.cache(lambda: operation(*(x() for x in given), **options))


def _out_of_range(equation: Any, starts: list[Lazy]) -> Iterator[_Fault]:
    """A window, or a lookup that names what it does out of range, may be meant to reach there."""
    shape, options = equation.invars[0].aval.shape, equation.params
    if equation.primitive.name == "gather":
        if options["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            return
        axes, (joined,) = options["dimension_numbers"].start_index_map, starts
        starts = [functools.partial(lambda k: joined()[..., k, :], k) for k in range(len(axes))]
    else:
        axes = range(len(shape))
    for axis, start in zip(axes, starts, strict=True):
        if options["slice_sizes"][axis] != 1:
            continue
        try:
            index = start()
        except (_Unknown, RecursionError):
            continue
        if index.shape[-1] > 1 and index.size and not 0 <= index.min() <= index.max() < shape[axis]:
            # JAX has added the length to a negative index, so that it counts from the end.
            worst = index.max() if index.max() >= shape[axis] else index.min() - shape[axis]
            is_outside = ((index < 0) | (index >= shape[axis])).reshape(-1, index.shape[-1])
            yield _Fault(
                is_outside.any(axis=0),
                f"fun looks up the index {worst}, which comes from the data, in an array of shape "
                f"{shape}: it is out of range. Give the array an entry for every code, and count "
                "the codes from 0. If that is meant, limit the index with jnp.clip.",
            )
