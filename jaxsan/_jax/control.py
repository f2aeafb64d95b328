"""Arrays and control flow for code that is written once, and either runs in Python or is traced.

`HOST` computes with NumPy and Python's own loops, so it compiles nothing and sees Ctrl-C at once.
`TRACED` builds the same steps into one XLA program, for `jit`, `vmap`, meshes and accelerators.
"""

import abc
from collections.abc import Callable, Generator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._jax import batching, linalg, trees

Array: TypeAlias = Any
"""An array or a scalar, of NumPy or of JAX. Their static types have too little in common."""

_THREADED_ENTRIES = 2**13  # OpenBLAS computes a smaller product on one thread.

T = TypeVar("T")
Order = TypeVar("Order")
Result = TypeVar("Result")
Shared = TypeVar("Shared")


class Control(abc.ABC):
    """A condition is a boolean scalar. Under `vmap`, each member of the batch has its own."""

    xp: ModuleType

    @abc.abstractmethod
    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        """Applies `turn` for as long as `goes_on` holds."""

    @abc.abstractmethod
    def when(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if `condition` holds. It costs nothing if it does not."""

    @abc.abstractmethod
    def select(self, condition: Array, new: Any, old: Any) -> Any:
        """One of two pytrees of the same shape."""

    @abc.abstractmethod
    def common(self, x: Array) -> Array:
        """The largest `x` in the batch. What follows from it is computed once for all members."""

    @abc.abstractmethod
    def dot(self, a: Array, b: Array) -> Array:
        """`a @ b`."""

    @abc.abstractmethod
    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        """A lower triangular R with R·matrix·Rᵀ ≈ I, for a stack of semidefinite matrices.

        Outside the rows and columns that a mask says `is_used`, they must be the identity.
        """

    @abc.abstractmethod
    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        """`table` with one row replaced. It may be overwritten, so the caller must own it."""

    @abc.abstractmethod
    def carry_out(
        self,
        script: Callable[[], Generator[Order, Result, T]],
        work: Callable[[Order, Shared], tuple[Result, Shared]],
        shared: Shared,
        blank: Result,
    ) -> tuple[T, Shared]:
        """Runs a generator, and answers each `result = yield order` by a call of `work`.

        This is how a script can use the user's function in many places, and still hold one copy
        of it. `shared` passes from each call to the next, and `blank` is shaped like a result.
        """


class _Host(Control):
    xp = np

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        while goes_on(start):
            start = turn(start)
        return start

    def when(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if condition else otherwise

    def select(self, condition: Array, new: Any, old: Any) -> Any:
        return new if condition else old

    def common(self, x: Array) -> Array:
        return x

    def dot(self, a: Array, b: Array) -> Array:
        if a.size + b.size < _THREADED_ENTRIES or a.ndim + b.ndim == 4:
            return a.dot(b)
        # BLAS's threads would spin after this product, and take cores from the next pass.
        return np.einsum("...i,i" if b.ndim == 1 else "i,ij", a, b)

    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        if is_used is None or not is_used.any():
            return linalg.inverse_root_on_host(matrix)
        root, used = matrix.copy(), np.ix_(range(len(matrix)), is_used, is_used)
        root[used] = linalg.inverse_root_on_host(matrix[used])
        return root

    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        table[index] = row
        return table

    def carry_out(
        self,
        script: Callable[[], Generator[Order, Result, T]],
        work: Callable[[Order, Shared], tuple[Result, Shared]],
        shared: Shared,
        blank: Result,
    ) -> tuple[T, Shared]:
        running = script()
        order = next(running)
        while True:
            result, shared = work(order, shared)
            try:
                order = running.send(result)
            except StopIteration as end:
                return end.value, shared


class _Traced(Control):
    xp = jnp

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        return lax.while_loop(goes_on, turn, start)

    def when(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        return batching.when_any(condition, compute, otherwise)

    def select(self, condition: Array, new: Any, old: Any) -> Any:
        return batching.select(condition, new, old)

    def common(self, x: Array) -> Array:
        return batching.batch_max(x)

    def dot(self, a: Array, b: Array) -> Array:
        return linalg.matmul(a, b)

    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        return jax.vmap(linalg.inverse_root)(matrix).mT

    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)

    def carry_out(
        self,
        script: Callable[[], Generator[Order, Result, T]],
        work: Callable[[Order, Shared], tuple[Result, Shared]],
        shared: Shared,
        blank: Result,
    ) -> tuple[T, Shared]:
        """Turn k of a loop replays the script on the results so far, and works on its kth order."""

        def replay(results: Callable[[int], Result]) -> tuple[list[Order], T]:
            running = script()
            orders = [next(running)]
            while True:
                try:
                    orders.append(running.send(results(len(orders) - 1)))
                except StopIteration as end:
                    return orders, end.value

        def row(k: int, table: Any) -> Result:
            return jax.tree.map(lambda x: lax.index_in_dim(x, k, keepdims=False), table)

        def turn(k: Array, carry: tuple[Any, Shared]) -> tuple[Any, Shared]:
            table, shared = carry
            orders, _ = replay(lambda i: row(i, table))
            order = jax.tree.map(lambda *choices: lax.select_n(k, *choices), *orders)
            new, shared = work(order, shared)
            return jax.tree.map(lambda x, y: self.with_row(x, k, y), table, new), shared

        count = len(jax.eval_shape(lambda: replay(lambda _: blank)[0]))
        table = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), blank)
        table, shared = lax.fori_loop(np.int32(0), np.int32(count), turn, (table, shared))
        return replay(lambda i: row(i, table))[1], shared


HOST: Control = _Host()
TRACED: Control = _Traced()


def norm(control: Control, x: Array) -> Array:
    """The Euclidean norm of a vector, with no overflow or underflow in the squares."""
    if control is TRACED:
        return trees.norm(x)
    if 1e-15 < (plain := np.sqrt(control.dot(x, x))) < np.inf:
        return plain
    unit = np.abs(x).max()
    return unit * np.sqrt(np.square(x / unit).sum()) if 0 < unit < np.inf else unit
