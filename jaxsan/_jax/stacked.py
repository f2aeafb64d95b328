"""NumPy arrays that hold a value for each member of a batch, and look like that of one member.

This is to NumPy what `vmap` is to JAX, and it compiles nothing. Whatever the members share stays a
plain array, and so is computed once. Only the members that are `at_work` are computed at all.
"""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

_thread = threading.local()


def members() -> np.ndarray:
    """The numbers of those that are at work, in increasing order."""
    return _thread.members


@contextlib.contextmanager
def at_work(numbers: np.ndarray) -> Iterator[None]:
    """Arrays that are made meanwhile hold only these members."""
    before, _thread.members = getattr(_thread, "members", None), numbers
    try:
        yield
    finally:
        _thread.members = before


class Stacked:
    """It is made from an array with one more first axis, over the members at work."""

    __slots__ = ("_last", "_members", "dtype", "ndim", "shape", "stored")

    def __init__(self, stored: np.ndarray) -> None:
        self.stored, self._members = stored, _thread.members
        self.shape, self.dtype, self.ndim = stored.shape[1:], stored.dtype, stored.ndim - 1
        self._last = self._members, stored

    def places(self) -> np.ndarray | None:
        """Where the members at work lie in `stored`, or None if they are all of it."""
        wanted = members()
        return None if wanted is self._members else np.searchsorted(self._members, wanted)

    @property
    def values(self) -> np.ndarray:
        """Those of the members at work."""
        if _thread.members is self._members:
            return self.stored
        if _thread.members is not self._last[0]:
            self._last = members(), self.stored[self.places()]
        return self._last[1]

    @property
    def size(self) -> int:
        return self.stored[0].size

    @property
    def T(self) -> "Stacked":
        return Stacked(self.values.transpose(0, *range(self.ndim, 0, -1)))

    @property
    def mT(self) -> "Stacked":
        return Stacked(self.values.mT)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Stacked"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("Each member of a batch has its own condition, so use a Control.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("Each member of a batch has its own array, so use a Control's xp.")

    def __array_namespace__(self) -> "_Namespace":
        return xp

    def __array_function__(self, fun: Any, _: Any, arguments: Any, options: Any) -> Any:
        return _RULES.get(fun.__name__, each)(fun, *arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        options.pop("out", None)  # `x += y` gives a new array, as in JAX.
        if method != "__call__":
            return NotImplemented
        return _matmul(*operands) if ufunc is np.matmul else _entrywise(ufunc, *operands, **options)

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if all(x is None or x is ... or isinstance(x, slice | int | np.integer) for x in index):
            return Stacked(self.values[:, *index])
        return take(self, *index)

    def astype(self, dtype: Any) -> "Stacked":
        return Stacked(self.values.astype(dtype, copy=False))

    def copy(self) -> "Stacked":
        return Stacked(self.values.copy())

    def reshape(self, *shape: Any) -> "Stacked":
        shape = shape[0] if isinstance(shape[0], tuple) else shape
        return Stacked(self.values.reshape(len(members()), *shape))

    def ravel(self) -> "Stacked":
        return self if self.ndim == 1 else self.reshape(-1)

    def diagonal(self, offset: int = 0, first: int = 0, second: int = 1) -> "Stacked":
        return Stacked(self.values.diagonal(offset, first + 1, second + 1))

    def __getattr__(self, name: str) -> Any:
        if name not in _REDUCTIONS:
            raise AttributeError(name)
        return functools.partial(_reduced, getattr(np.ndarray, name), self)


def spread(x: Any) -> np.ndarray:
    """The values of the members at work, whether they share them or not."""
    if isinstance(x, Stacked):
        return x.values
    return np.broadcast_to(x, (len(members()), *np.shape(x)))


def own(x: Any) -> Stacked:
    """`x`, as if the members did not share it."""
    return x if isinstance(x, Stacked) else Stacked(spread(x))


def each(fun: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Calls `fun` for one member after another. It serves where no quicker rule is needed."""
    given = [x.values if isinstance(x, Stacked) else [x] * len(members()) for x in arguments]
    found = [fun(*one, **options) for one in zip(*given, strict=True)]
    if isinstance(found[0], tuple):
        return tuple(Stacked(np.stack(x)) for x in zip(*found, strict=True))
    return Stacked(np.stack(found))


def take(x: Any, index: Any) -> Any:
    """`x[index]`, along the first axis."""
    if not isinstance(x, Stacked):
        return Stacked(x[index.values]) if isinstance(index, Stacked) else x[index]
    if not isinstance(index, Stacked):
        return Stacked(x.values[:, index])
    return Stacked(x.values[np.arange(len(members())).reshape(-1, *[1] * index.ndim), index.values])


def with_row(table: Any, index: Any, row: Any) -> Any:
    """`table[index] = row`. That is in place only if no other member has a share in the table."""
    if Stacked not in (type(table), type(index), type(row)):
        table = table.copy()
        table[index] = row
        return table
    if not isinstance(table, Stacked) or table.places() is not None:
        table = Stacked(spread(table).copy())
    table.stored[np.arange(len(members())), spread(index)] = spread(row)
    return table


def merged(numbers: np.ndarray, new: Any, old: Any) -> Any:
    """A pytree that is `new`, which was made for these members, and for the others `old`.

    Where the lengths of two arrays differ, the shorter is padded with zeros.
    """
    places = np.searchsorted(members(), numbers)

    def merge(new: Any, old: Any) -> Any:
        if new is old:
            return old
        with at_work(numbers):
            new = spread(new)
        old = spread(old)
        found = np.zeros(np.maximum(new.shape, old.shape), np.result_type(new, old))
        found[*map(slice, old.shape)] = old
        if new.shape[1:] != found.shape[1:]:
            found[places] = 0
        part: tuple[Any, ...] = places, *map(slice, new.shape[1:])
        found[part] = new
        return Stacked(found)

    return jax.tree.map(merge, new, old)


def is_same(old: Any, new: Any) -> bool:
    """Whether they are equal for all the members at work. `old` may have been made for fewer."""
    if not isinstance(old, Stacked):
        return not isinstance(new, Stacked) and np.array_equal(old, new)
    is_known = old._members is members() or np.isin(members(), old._members).all()
    return bool(is_known) and np.array_equal(old.values, spread(new))


def _of_rank(x: Any, ndim: int) -> Any:
    """`x`, so that NumPy broadcasts it against members of `ndim` axes."""
    if not isinstance(x, Stacked):
        return x
    return x.values if x.ndim >= ndim else x.values[:, *[None] * (ndim - x.ndim)]


def _entrywise(fun: Callable[..., Any], *operands: Any, **options: Any) -> Stacked:
    ndim = max([getattr(x, "ndim", 0) for x in operands])
    return Stacked(fun(*[_of_rank(x, ndim) for x in operands], **options))


def _reduced(fun: Any, x: Stacked, axis: int | None = None, **options: Any) -> Stacked:
    axes = range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim)
    options = {name: _of_rank(given, x.ndim) for name, given in options.items()}
    return Stacked(fun(x.values, axis=tuple(k + 1 for k in axes), **options))


def _matmul(a: Any, b: Any) -> Stacked:
    if a.ndim == b.ndim == 1:
        return _einsum(np.einsum, "i,i", a, b)
    # With a matrix that they share, the products of all the members are one.
    if not isinstance(b, Stacked) and b.ndim <= 2:
        found = a.values.reshape(-1, len(b)) @ b
        return Stacked(found.reshape(*a.values.shape[:-1], *b.shape[1:]))
    if b.ndim == 1:
        return _matmul(b, a.T) if not isinstance(a, Stacked) else _matmul(a, b[:, None])[..., 0]
    if a.ndim == 1:
        return _matmul(a[None], b)[..., 0, :]
    return _entrywise(np.matmul, a, b)


def _joined(fun: Any, arrays: Any, axis: int = 0) -> Stacked:
    return Stacked(fun([spread(x) for x in arrays], axis=axis + 1))


def _diag(_: Any, x: Stacked) -> Stacked:
    """Of a vector."""
    return _entrywise(np.where, np.eye(len(x), dtype=bool), x, 0)


def _along_last(fun: Any, x: Stacked) -> Stacked:
    return Stacked(fun(x.values, axis=-1))


def _like(fun: Any, x: Stacked, *fill: Any) -> np.ndarray:
    return fun(x.stored[0], *fill)


def _broadcast_to(fun: Any, x: Stacked, shape: tuple[int, ...]) -> Stacked:
    return Stacked(fun(_of_rank(x, len(shape)), (len(members()), *shape)))


def _einsum(fun: Any, axes: str, *operands: Any) -> Stacked:
    return Stacked(fun("..." + axes.replace(",", ",..."), *(_of_rank(x, 0) for x in operands)))


_REDUCTIONS = "all", "any", "max", "mean", "min", "sum"
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_REDUCTIONS, _reduced),
    **dict.fromkeys(["clip", "where"], _entrywise),
    **dict.fromkeys(["concatenate", "stack"], _joined),
    **dict.fromkeys(["cumsum", "sort"], _along_last),
    **dict.fromkeys(["full_like", "ones_like", "zeros_like"], _like),
    "broadcast_to": _broadcast_to,
    "diag": _diag,
    "diagonal": lambda _, x: x.diagonal(),
    "eigh": lambda fun, x: tuple(map(Stacked, fun(x.values))),
    "einsum": _einsum,
    "outer": lambda _, a, b: a[:, None] * b,
    "repeat": lambda fun, x, count: Stacked(fun(x.values, count, axis=1)),
    "shape": lambda _, x: x.shape,
    "split": lambda fun, x, ends: list(map(Stacked, fun(x.values, ends, axis=1))),
    "svd": lambda fun, x, compute_uv: Stacked(fun(x.values, compute_uv=compute_uv)),
}


class _Namespace:
    """NumPy, with the functions that do not ask `Stacked` for a rule."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def asarray(self, x: Any, dtype: Any = None) -> Any:
        if isinstance(x, list) and Stacked in map(type, x):
            x = np.stack(x)
        return x.astype(dtype or x.dtype) if isinstance(x, Stacked) else np.asarray(x, dtype)

    array = asarray

    def full(self, shape: Any, x: Any, dtype: Any = None) -> Any:
        if isinstance(x, Stacked):
            return np.broadcast_to(self.asarray(x, dtype), tuple(np.atleast_1d(shape)))
        return np.full(shape, x, dtype)


xp: Any = _Namespace()


def _define(name: str) -> None:
    fun = getattr(operator, f"__{name}__")
    apply = _matmul if name == "matmul" else functools.partial(_entrywise, fun)
    setattr(Stacked, f"__{name}__", lambda *operands: apply(*operands))
    setattr(Stacked, f"__r{name}__", lambda x, other: apply(other, x))


for _name in (
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "neg", "abs"),
    *("and", "or", "xor", "invert", "lshift", "rshift", "lt", "le", "eq", "ne", "ge", "gt"),
):
    _define(_name)
