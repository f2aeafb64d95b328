"""Equinox and flax modules as parameters. Solvers see only the leaves that are trained.

`hold` puts a `Fixed`, which has no leaves, in the place of each other one, and `restore` undoes it.
"""

import copy
import dataclasses
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from jaxsan._core import checks
from jaxsan._data import casts
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._stored import stored


@stored
@jax.tree_util.register_static
class Fixed:
    """A value as part of a pytree's structure. Arrays compare by their entries."""

    __slots__ = ("__dict__", "_key")  # Pickles store `__dict__`, and the key is for one process.
    _key: Hashable

    def __init__(self, value: object) -> None:
        self.value: Any = value.copy() if isinstance(value, np.ndarray) else value

    def _identity(self) -> Hashable:
        if not hasattr(self, "_key"):
            with jax.ensure_compile_time_eval():
                self._key = isinstance(self.value, float), closures.value_key(self.value)
        return self._key

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fixed) and self._identity() == other._identity())

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """So that a module in a solver's state can still apply its activation."""
        return self.value(*arguments, **options)

    def __repr__(self) -> str:
        return f"Fixed({self.value!r})"


@stored
@dataclasses.dataclass(frozen=True)
class Traced:
    """Stands for a fixed array that was traced, which a structure must not keep alive."""

    name: str

    def error(self) -> TypeError:
        return TypeError(
            f"{self.name} is not trained and was traced, so a solver's state cannot hold it. "
            "Call solve with params= and not state=, or take the leaf out of params "
            "(eqx.partition, nnx.split) and pass it in the args of finite_sum."
        )


def is_fixed(x: object) -> bool:
    return isinstance(x, Fixed)


def _is_a(x: object, library: str, *names: str) -> bool:
    """If the library was never imported, nothing is an instance of its classes."""
    module = sys.modules.get(library)
    return module is not None and isinstance(x, tuple(getattr(module, k, ()) for k in names))


def is_module(x: object) -> bool:
    return _is_a(x, "equinox", "Module") or _is_a(x, "flax.nnx", "Module", "State", "Variable")


def is_array(x: object) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _is_trained(x: Any) -> bool:
    # A complex array counts, so that it is refused and not silently left as it is.
    return jnp.issubdtype(x.dtype, jnp.inexact) if is_array(x) else isinstance(x, float)


def _held(tree: PyTree, stays_leaf: Callable[[object], bool]) -> PyTree:
    def visit(x: object) -> object:
        if _is_a(x, "equinox", "Module"):  # Its Python numbers are options, as in `filter_grad`.
            return jax.tree.map(lambda y: y if is_array(y) and stays_leaf(y) else Fixed(y), x)
        if is_module(x):
            return jax.tree.map(lambda y: y if stays_leaf(y) else Fixed(y), x)
        return x

    return jax.tree.map(visit, tree, is_leaf=is_module)


def hold(params: PyTree) -> PyTree:
    """`params`, with `Fixed` for the leaves of its modules that are not trained."""
    if not any(map(is_module, jax.tree.leaves(params, is_leaf=is_module))):
        return params

    def is_given(x: object) -> bool:
        return _is_a(x, "flax.nnx", "Variable") and not _is_a(x, "flax.nnx", "Param")

    params = jax.tree.map(
        lambda x: jax.tree.map(Fixed, x) if is_given(x) else x, params, is_leaf=is_given
    )
    return _held(params, _is_trained)


def as_arguments(args: PyTree) -> PyTree:
    """`args` as `jit` can take it: numbers become arrays, and anything else is `Fixed`."""

    def is_numeric(x: object) -> bool:
        if isinstance(x, np.ndarray | np.generic):
            return x.dtype.kind not in "OSU"
        return isinstance(x, jax.Array) or type(x) in (bool, int, float, complex)

    def convert(x: Any) -> object:
        if not is_numeric(x):
            return Fixed(x)
        if isinstance(x, jax.Array):
            return x
        array = np.asarray(x)
        is_too_large = array.dtype.kind in "iu" and casts.narrowed(array).kind == "f"
        # JAX may make its own copy later, by when the user may have written to the array.
        return jnp.array(x * 1.0 if is_too_large else copy.copy(x))

    return jax.tree.map(convert, _held(args, is_numeric))


def _has_fixed(tree: PyTree) -> bool:
    return any(map(is_fixed, jax.tree.leaves(tree, is_leaf=is_fixed)))


def restore(tree: PyTree, source: PyTree | None = None) -> PyTree:
    """`tree` as the user wrote it, with the fixed values of `source`, or else its own."""
    if not _has_fixed(tree):
        return tree

    def value(x: Any, original: Any) -> object:
        if not is_fixed(x):
            return x
        if isinstance(original.value, Traced):
            raise original.value.error()
        return original.value

    return jax.tree.map(value, tree, tree if source is None else source, is_leaf=is_fixed)


def as_gradient(grad: PyTree, params: PyTree) -> PyTree:
    """`grad` for the user's `params`: None where a leaf is not trained, as in equinox."""
    if _has_fixed(params) or not _has_fixed(grad):
        return grad
    return jax.tree.map(lambda x: None if is_fixed(x) else x, grad, is_leaf=is_fixed)


def _traced(path: KeyPath, x: Any) -> Traced | None:
    is_traced = is_fixed(x) and checks.is_traced(x.value)
    return Traced("params" + jax.tree_util.keystr(path)) if is_traced else None


def without_tracers(params: PyTree) -> PyTree:
    """Held `params` that can enter compiled code. `with_snapshots` keeps what they lose."""
    if not _has_fixed(params):
        return params
    return jax.tree.map_with_path(
        lambda path, x: Fixed(mark) if (mark := _traced(path, x)) else x, params, is_leaf=is_fixed
    )


def refuse_tracers(params: PyTree) -> None:
    for path, x in jax.tree.leaves_with_path(params, is_leaf=is_fixed):
        if mark := _traced(path, x):
            raise mark.error()
