"""Arrays and control flow for code that is written once, and either runs in Python or is traced.

`HOST` computes with NumPy and Python's own loops, so it compiles nothing and sees Ctrl-C at once.
`LOCKSTEP` does the same for all the members of a batch at once.
`TRACED` builds the same steps into one XLA program, for `jit`, `vmap`, meshes and accelerators.
"""

import abc
import contextlib
from collections.abc import Callable, Generator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._jax import batching, linalg, stacked, trees
from jaxsan._jax.stacked import Stacked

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
    def surely(self, condition: Array) -> bool:
        """Whether it is known now to hold for every member, so that a shortcut may be taken."""

    @abc.abstractmethod
    def common(self, x: Array) -> Array:
        """In a traced batch its largest `x`, so that all members take one branch. Else `x`."""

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

    def surely(self, condition: Array) -> bool:
        return bool(condition)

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


class _Lockstep(_Host):
    """Where the members disagree, only those that have work to do are at work."""

    xp = stacked.xp

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        left_behind = []
        with contextlib.ExitStack() as narrowings:
            while np.ndim(mask := _agreed(goes_on(start))) or mask:
                if np.ndim(mask):
                    left_behind.append((stacked.members(), start))
                    narrowings.enter_context(stacked.at_work(stacked.members()[mask]))
                start = turn(start)
            numbers = stacked.members()
        for wider, old in reversed(left_behind):
            with stacked.at_work(wider):
                numbers, start = wider, stacked.merged(numbers, start, old)
        return start

    def when(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not np.ndim(mask := _agreed(condition)):
            return compute() if mask else otherwise
        with stacked.at_work(numbers := stacked.members()[mask]):
            new = compute()
        return stacked.merged(numbers, new, otherwise)

    def select(self, condition: Array, new: Any, old: Any) -> Any:
        if not np.ndim(mask := _agreed(condition)):
            return new if mask else old
        return jax.tree.map(lambda a, b: a if a is b else np.where(condition, a, b), new, old)

    def surely(self, condition: Array) -> bool:
        return bool(np.all(_agreed(condition)))

    def dot(self, a: Array, b: Array) -> Array:
        return a @ b

    def inverse_root(self, matrix: Array, is_used: Array | None = None) -> Array:
        if not (isinstance(matrix, Stacked) or isinstance(is_used, Stacked)):
            return super().inverse_root(matrix, is_used)
        if is_used is None:  # With the least ridge only, or one member would set it for all.
            whole = matrix.values.reshape(-1, *matrix.shape[1:])
            if not np.isnan(found := linalg.inverse_root_on_host(whole, tries=1)).all():
                return Stacked(found.reshape(-1, *matrix.shape))
        return stacked.each(super().inverse_root, matrix, is_used)

    def with_row(self, table: Array, index: Array, row: Array) -> Array:
        return stacked.with_row(table, index, row)


def _agreed(condition: Array) -> Array:
    """One truth value if the members at work agree, and otherwise that of each."""
    if not isinstance(condition, Stacked):
        return condition
    count = np.count_nonzero(mask := condition.values)
    return mask if 0 < count < len(mask) else mask[0]


class _Traced(Control):
    xp = jnp

    def loop(self, goes_on: Callable[[T], Array], turn: Callable[[T], T], start: T) -> T:
        return lax.while_loop(goes_on, turn, start)

    def when(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        return batching.when_any(condition, compute, otherwise)

    def select(self, condition: Array, new: Any, old: Any) -> Any:
        return batching.select(condition, new, old)

    def surely(self, condition: Array) -> bool:
        return False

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
LOCKSTEP: Control = _Lockstep()
TRACED: Control = _Traced()


def norm(control: Control, x: Array) -> Array:
    """The Euclidean norm of a vector, with no overflow or underflow in the squares."""
    if control is TRACED:
        return trees.norm(x)
    plain = np.sqrt(control.dot(x, x))
    if control.surely(is_safe := (plain > 1e-15) & (plain < np.inf)):
        return plain
    unit = np.abs(x).max()
    scaled = np.sqrt(np.square(x / unit).sum()) * unit
    return control.select(
        is_safe, plain, control.select((unit > 0) & (unit < np.inf), scaled, unit)
    )
