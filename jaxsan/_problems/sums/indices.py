"""Refuses data that indexes past the end of an array, as in `w[row["shop"]]`.

JAX would read the last entry instead, and the fit would be that of other data. So the indices are
worked out for all the rows beforehand, in NumPy, which compiles nothing. Each value here has the
shape that it has in the function, and then an axis for the rows, or of length 1 if they share it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsan._core import checks
from jaxsan._problems import closures
from jaxsan._problems.sums.sparse_rows import is_sparse

Lazy = Callable[[], np.ndarray]


class _Unknown(Exception):
    """The value depends on the parameters, is traced, or comes from an operation not listed."""


def _unknown() -> np.ndarray:
    raise _Unknown


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim)]


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    if any(start.size > 1 for start in starts):
        raise _Unknown
    each = zip(starts, slice_sizes, strict=True)
    return x[*(slice(start.item(), start.item() + size) for start, size in each)]


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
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
    "lt": np.less,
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
    _walk(jaxpr, [*inputs, *map(_of_rows, own), *map(_shared, shared)])


def _on_host(x: Any) -> np.ndarray:
    if is_sparse(x) or checks.is_traced(x) or not getattr(x, "is_fully_addressable", True):
        raise _Unknown
    return np.asarray(x)


def _shared(x: Any) -> Lazy:
    return lambda: _on_host(x)[..., None]


def _of_rows(x: Any) -> Lazy:
    return lambda: np.moveaxis(_on_host(x), 0, -1)


def _walk(jaxpr: Any, inputs: Sequence[Lazy]) -> list[Lazy]:
    """Checks the lookups, and returns the outputs. Only what an index needs is computed."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def find(atom: Any) -> Lazy:
        return _shared(atom.val) if isinstance(atom, core.Literal) else values.get(atom, _unknown)

    for equation in jaxpr.eqns:
        given, name = [*map(find, equation.invars)], equation.primitive.name
        if equation.primitive is core.primitives.jit_p:
            outputs = _walk(equation.params["jaxpr"], given)
            values.update(zip(equation.outvars, outputs, strict=True))
        elif name in _OPERATIONS:
            values[equation.outvars[0]] = _deferred(_OPERATIONS[name], given, equation.params)
        if name in ("gather", "dynamic_slice"):
            _check_lookup(equation, given[1:])
    return [*map(find, jaxpr.outvars)]


def _deferred(operation: Callable[..., np.ndarray], given: list[Lazy], options: Any) -> Lazy:
    return functools.cache(lambda: operation(*(x() for x in given), **options))


def _check_lookup(equation: Any, starts: list[Lazy]) -> None:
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
            raise ValueError(
                f"fun looks up the index {worst}, which comes from the data, in an array of shape "
                f"{shape}: it is out of range. Give the array an entry for every code, and count "
                "the codes from 0. If that is meant, limit the index with jnp.clip."
            )
