"""Arrays and control flow for code that is written once, and either runs in Python or is traced.

`HOST` computes with NumPy and Python's own loops, so it compiles nothing and sees Ctrl-C at once.
`TRACED` builds the same steps into one XLA program, for `jit`, `vmap`, meshes and accelerators.
"""

import abc
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._jax import batching, linalg, threads, trees

Array: TypeAlias = jax.Array
"""An array or a scalar. On the host it is NumPy's, of which only what JAX's has too is used."""

# Scalars that both controls take. In a trace they stay plain numbers, so a branch that they rule
# out is never traced.
TRUE, FALSE = cast(Array, np.True_), cast(Array, np.False_)
integer = cast(Callable[[float], Array], np.int32)
single = cast(Callable[[float], Array], np.float32)

_THREADED_ENTRIES = 2**13  # OpenBLAS computes a smaller product on one thread.

T = TypeVar("T")
Item = TypeVar("Item")
Condition: TypeAlias = Array | bool


def from_numpy(x: np.ndarray | np.generic | float) -> Array:
    """`x` itself. It tells the type checker that what NumPy has made stands for an `Array`."""
    return cast(Array, x)


class Control(abc.ABC):
    """A condition is a boolean scalar. Under `vmap`, each member of the batch has its own."""

    xp: ModuleType

    @abc.abstractmethod
    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        """Applies `turn` for as long as `goes_on` holds."""

    @abc.abstractmethod
    def loop_together(
        self, goes_on: Callable[[T], Array], turn: Callable[[T, Array], T], start: T
    ) -> T:
        """The same, for a `turn` that is told whether it goes on, and otherwise changes nothing.

        A batch then does no work for the members that have ended, and copies nothing for them.
        """

    @abc.abstractmethod
    def map(self, compute: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """`compute` of each item. A trace holds it once, in a loop."""

    @abc.abstractmethod
    def map_rows(self, compute: Callable[[Array], Array], table: Array) -> Array:
        """The same for the rows of a table, and the results are the rows of another."""

    @abc.abstractmethod
    def when(self, condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if `condition` holds. It costs nothing if it does not."""

    @abc.abstractmethod
    def either(self, condition: Condition, first: Callable[[], T], second: Callable[[], T]) -> T:
        """`first()` if `condition` holds for any member of a batch, and otherwise `second()`."""

    @abc.abstractmethod
    def select(self, condition: Condition, new: T, old: T) -> T:
        """One of two pytrees of the same shape."""

    @abc.abstractmethod
    def surely(self, condition: Condition) -> bool:
        """Whether it is known now to hold, so that a shortcut may be taken."""

    @abc.abstractmethod
    def common(self, x: Array) -> Array:
        """In a batch its largest `x`, so that all members take one branch. Otherwise `x`."""

    @abc.abstractmethod
    def dot(self, a: Array, b: Array) -> Array:
        """`a @ b`."""

    @abc.abstractmethod
    def sums(self, *arrays: Array) -> tuple[Array, ...]:
        """The sum of each of some arrays. That of booleans is whether any is true."""

    @abc.abstractmethod
    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        """A lower triangular R with R·matrix·Rᵀ ≈ I, for a stack of semidefinite matrices.

        Outside the rows and columns that a mask says `is_used`, they must be the identity.
        """

    @abc.abstractmethod
    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        """`table` with one row replaced, if it has that row. The caller must own it."""


class _Host(Control):
    xp = np

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        while goes_on(start):
            start = turn(start)
        return start

    def loop_together(
        self, goes_on: Callable[[T], Array], turn: Callable[[T, Array], T], start: T
    ) -> T:
        while goes_on(start):
            start = turn(start, TRUE)
        return start

    def map(self, compute: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        return [compute(item) for item in items]

    def map_rows(self, compute: Callable[[Array], Array], table: Array) -> Array:
        return from_numpy(np.stack([compute(row) for row in table]))

    def when(self, condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if condition else otherwise

    def either(self, condition: Condition, first: Callable[[], T], second: Callable[[], T]) -> T:
        return first() if condition else second()

    def select(self, condition: Condition, new: T, old: T) -> T:
        return new if condition else old

    def surely(self, condition: Condition) -> bool:
        return bool(condition)

    def common(self, x: Array) -> Array:
        return x

    def dot(self, a: Array, b: Array) -> Array:
        if a.size + b.size < _THREADED_ENTRIES or a.ndim + b.ndim == 4 or threads.is_blas_held():
            return a @ b
        # BLAS's threads would spin after this product, and take cores from the next pass.
        return self.xp.einsum("...i,i" if b.ndim == 1 else "i,ij", a, b)

    def sums(self, *arrays: Array) -> tuple[Array, ...]:
        return tuple([np.add.reduce(x, None, x.dtype) for x in arrays])

    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        stack = np.asarray(matrix)
        if is_used is None or not is_used.any():
            return from_numpy(linalg.inverse_root_on_host(stack))
        root, used = stack.copy(), np.ix_(np.arange(len(stack)), is_used, is_used)
        root[used] = linalg.inverse_root_on_host(stack[used])
        return from_numpy(root)

    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        table[index : index + 1] = row
        return table


class _Traced(Control):
    xp = jnp

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        return lax.while_loop(goes_on, turn, start)

    def loop_together(
        self, goes_on: Callable[[T], Array], turn: Callable[[T, Array], T], start: T
    ) -> T:
        return batching.while_any(goes_on, turn, start)

    def map(self, compute: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        table = lax.map(compute, jax.tree.map(lambda *xs: jnp.stack(xs), *items))
        leaves, structure = jax.tree.flatten(table)
        rows = zip(*map(jnp.unstack, leaves), strict=True)
        return [jax.tree.unflatten(structure, row) for row in rows]

    def map_rows(self, compute: Callable[[Array], Array], table: Array) -> Array:
        return lax.map(compute, table)

    def when(self, condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
        if isinstance(condition, jax.Array):
            return batching.when_any(condition, compute, otherwise)
        return compute() if condition else otherwise

    def either(self, condition: Condition, first: Callable[[], T], second: Callable[[], T]) -> T:
        if isinstance(condition, jax.Array):
            return lax.cond(batching.batch_max(condition), first, second)
        return first() if condition else second()

    def select(self, condition: Condition, new: T, old: T) -> T:
        if isinstance(condition, jax.Array):
            return batching.select(condition, new, old)
        return new if condition else old

    def surely(self, condition: Condition) -> bool:
        return not isinstance(condition, jax.Array) and bool(condition)

    def common(self, x: Array) -> Array:
        return batching.batch_max(x) if isinstance(x, jax.Array) else x

    def dot(self, a: Array, b: Array) -> Array:
        if a.ndim + b.ndim == 4 or max(a.size, b.size) > trees.FUSED_ENTRIES:
            return linalg.matmul(a, b)
        # XLA compiles each product by itself, but fuses a sum with the work around it.
        terms, axis = (a * b, a.ndim - 1) if b.ndim == 1 else (a[:, None] * b, 0)
        return trees.sums(terms, axis=axis)[0]

    def sums(self, *arrays: Array) -> tuple[Array, ...]:
        if len({x.shape for x in arrays}) == 1:
            return trees.sums(*arrays)
        return tuple(trees.sums(x)[0] for x in arrays)

    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        return linalg.inverse_root(matrix)

    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        return jnp.asarray(table).at[index].set(row, mode="drop", wrap_negative_indices=False)


HOST: Control = _Host()
TRACED: Control = _Traced()


def norm(control: Control, x: Array) -> Array:
    """The Euclidean norm of a vector, with no overflow or underflow in the squares."""
    if control is TRACED:
        return trees.norm(x)
    xp = control.xp
    plain = xp.sqrt(control.dot(x, x))
    if 1e-15 < plain < np.inf:
        return plain
    unit = xp.abs(x).max()
    return xp.sqrt(xp.square(x / unit).sum()) * unit if 0 < unit < np.inf else unit
