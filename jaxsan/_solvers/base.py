"""The contract that every solver keeps, and the checks at its boundary."""

import abc
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import Node, static
from jaxsan._core.status import ConvergenceWarning, Status, flag
from jaxsan._core.types import AnyArray
from jaxsan._jax import placement, programs, trees
from jaxsan._jax.trees import PyTree
from jaxsan._native import library
from jaxsan._problems import modules
from jaxsan._problems.base import Problem, check_problem, check_smooth
from jaxsan._solvers import BACKENDS, sampling

SKIP = -1
"""The index of a step that changes nothing."""


class State(Protocol):
    """A solver's state: a NamedTuple with at least these."""

    @property
    def params(self) -> PyTree: ...
    @property
    def status(self) -> jax.Array: ...
    def _replace(self, *args: Any, **changes: Any) -> Self: ...


S = TypeVar("S", bound=State)
P = TypeVar("P", bound=Problem)


class Solver(Node, Generic[S]):
    """A method, as an immutable pytree whose leaves are its numeric hyperparameters.

    A subclass is a frozen dataclass that defines `_init`, `_update` and `_epoch`. Those take
    checked arguments and always run traced. The public functions here check and compile them.
    """

    name: ClassVar[str]
    has_averaging_step: ClassVar[bool] = False
    """Whether `update` accepts `index == n`."""

    can_shard: ClassVar[bool] = False
    can_stream: ClassVar[bool] = False
    can_take_nonsmooth: ClassVar[bool] = False

    backend: str = static(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        checks.option("backend", self.backend, BACKENDS)

    def init(
        self, problem: Problem, key: AnyArray | None = None, params: PyTree | None = None
    ) -> S:
        """The state before the first step.

        Args:
            problem: From `glm` or `finite_sum`.
            key: A JAX random key. None means `jax.random.key(0)`.
            params: The start. A GLM starts at zero by default; a `finite_sum` needs one.
        """
        return _checked_init(self._bind(problem), self, sampling.check_key(key), params)

    def update(self, problem: Problem, state: S, index: jax.Array | int | None = None) -> S:
        """One iteration, on a drawn row or on row `index`. `index == n` is the averaging step.

        With a `batch_size`, `index` may be a vector of up to that many distinct rows. A traced
        index that is out of range, or repeats a row, skips the step and sets `state.status`.
        """
        check_problem(problem)
        if problem.is_sharded:
            raise ValueError("update cannot run a sharded problem; use epoch, which is one round.")
        if problem.is_streamed:
            raise ValueError("update steps on single rows, which a stream cannot give; use epoch.")
        return _warn_of_failure(state, _checked_update(self._bind(problem), self, state, index))

    def epoch(self, problem: Problem, state: S) -> S:
        """n iterations, as n calls of `update` would make them, on the tuned path.

        With a `batch_size` b they are ⌈n / b⌉ iterations, which visit n rows.
        """
        return _warn_of_failure(state, _checked_epoch(self._bind(problem), self, state))

    def backend_for(self, problem: Problem) -> str:
        """Which path `epoch` takes on `problem`: `"native"` or `"xla"`."""
        check_problem(problem)
        if problem.is_sharded and not self.can_shard:
            raise ValueError(
                f"{self.name} cannot run a sharded problem: each step needs the one before. "
                "Use adaptive_san, the default, or the problem before it was sharded."
            )
        if problem.is_streamed and not self.can_stream:
            raise ValueError(
                f"{self.name} cannot run a stream: it draws its rows one by one. Use adaptive_san, "
                "the default, or load the rows into memory."
            )
        if not self.can_take_nonsmooth:
            check_smooth(problem, self.name)
        if self.backend == "xla":
            return "xla"
        obstacle = self._native_obstacle(problem) or library.device_obstacle(problem)
        obstacle = obstacle or library.obstacle()
        if obstacle and self.backend == "native":
            raise RuntimeError(f'backend="native" is unavailable: {obstacle}. Use backend="auto".')
        return "xla" if obstacle else "native"

    def _bind(self, problem: P) -> P:
        """The problem, on the back end that this solver chooses for it."""
        backend = self.backend_for(problem)
        is_missed = (self.backend, backend) == ("auto", "xla") and not self._native_obstacle(
            problem
        )
        if is_missed and (reason := library.unasked_obstacle(problem)):
            library.say_it_is_unused(reason)
        return problem.on_backend(backend)

    def check_state(self, problem: Problem, state: S) -> None:
        """Refuses a state that this solver did not make for a problem of this shape."""
        check_problem(problem)
        if not hasattr(state, "_fields"):
            raise TypeError(f"state is a {type(state).__name__}; pass one from {self.name}().init.")
        _check_state(self, problem, state)

    def _check_index(self, index: Any, n: int) -> Any:
        extra = f", or {n} for the averaging step" if self.has_averaging_step else ""
        return checks.index(index, n + self.has_averaging_step, f"0 to {n - 1}{extra}")

    def _is_valid_index(self, index: jax.Array, n: int) -> jax.Array:
        """What `_check_index` asks of the values, for an index that is traced."""
        return (index >= 0) & (index < n + self.has_averaging_step)

    def _is_valid(self) -> jax.Array:
        """False if a traced hyperparameter was out of range, and so became NaN."""
        return jnp.isfinite(jnp.asarray(sum(jax.tree.leaves(self))))

    def _if_slow(self, problem: Problem) -> str:
        """What else to try when the budget of epochs is spent."""
        return (
            f"{self.name} is sensitive to scaling: scale the columns so that rows have norm near "
            "1, or switch to adaptive_san."
        )

    def _state_shapes(self, problem: Problem, params: PyTree | None) -> S:
        return jax.eval_shape(initial_state, self, problem, sampling.check_key(None), params)

    def _init_on_host(self, problem: Problem, key: ArrayLike, params: PyTree | None) -> S | None:
        """What `_init` gives, if the solver can get there with no compiled program of its own."""
        return None

    def _epoch_on_host(self, problem: Problem, state: S) -> S | None:
        return None

    def _native_obstacle(self, problem: Problem) -> str | None:
        return f"the kernel does not implement {self.name}"

    @abc.abstractmethod
    def _init(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> S: ...

    @abc.abstractmethod
    def _update(self, problem: Problem, state: S, index: jax.Array | None) -> S:
        """One iteration. `index` is None (draw one), in range, or `SKIP`."""

    @abc.abstractmethod
    def _epoch(self, problem: Problem, state: S, active: jax.Array) -> S:
        """n iterations, or none for a member of a batch that is not `active`."""

    def _resume(self, problem: Problem, state: S) -> S:
        """Readies a state from an earlier run, whose problem may have had other values."""
        return state


def checked_start(problem: Problem, params: PyTree | None) -> PyTree | None:
    """Converts a given start. The default one is left for compiled code to make."""
    params = None if params is None else problem.as_params(params)
    modules.refuse_tracers(params)
    return params


def params_shapes(state: State) -> PyTree:
    return jax.eval_shape(_params_of, state)


def _params_of(state: State) -> PyTree:
    return state.params


@placement.beside_problem
def _checked_init(problem: Problem, solver: Solver[S], key: ArrayLike, params: PyTree | None) -> S:
    params = checked_start(problem, params)
    problem = problem.with_snapshots(params)
    return solver._init_on_host(problem, key, params) or _init(solver, problem, key, params)


@placement.beside_problem
def _checked_update(
    problem: Problem, solver: Solver[S], state: S, index: jax.Array | int | None
) -> S:
    solver.check_state(problem, state)
    if index is not None:
        index = solver._check_index(index, problem.num_examples)
    return _update(solver, problem, state, index)


@placement.beside_problem
def _checked_epoch(problem: Problem, solver: Solver[S], state: S) -> S:
    solver.check_state(problem, state)
    problem = problem.with_snapshots(params_shapes(state))
    return solver._epoch_on_host(problem, state) or _epoch(solver, problem, state)


def _flag_invalid(state: S, invalid: jax.Array) -> S:
    return state._replace(status=flag(state.status, invalid, Status.INVALID_INPUT))


def initial_state(solver: Solver[S], problem: Problem, key: jax.Array, params: PyTree | None) -> S:
    state = solver._init(problem, sampling.start(key), problem.as_params(params))
    return _flag_invalid(state, ~solver._is_valid())


_init = programs.jit(initial_state)


@programs.jit
def _update(solver: Solver[S], problem: Problem, state: S, index: jax.Array | None) -> S:
    # Only when traced. Otherwise JAX would keep the values of NumPy arrays, for `solve` too.
    problem = problem.with_snapshots(state.params)
    valid = solver._is_valid()
    if index is not None:
        # A wider integer must be compared before it is narrowed, and a narrower one after.
        index = index if index.dtype.itemsize > 4 else index.astype(jnp.int32)
        valid &= solver._is_valid_index(index, problem.num_examples)
        index = jnp.where(valid, index.astype(jnp.int32), SKIP)
    return solver._update(problem, _flag_invalid(state, ~valid), index)


@programs.jit
def _epoch(solver: Solver[S], problem: Problem, state: S) -> S:
    valid = solver._is_valid()
    return solver._epoch(problem, _flag_invalid(state, ~valid), valid)


_accepted: set[Hashable] = set()


def _check_state(solver: Solver, problem: Problem, state: Any) -> None:
    leaves, structure = jax.tree.flatten((solver, problem, state))
    signature = (structure, *((getattr(x, "shape", ()), getattr(x, "dtype", None)) for x in leaves))
    if signature in _accepted:
        return
    ours = jax.eval_shape(lambda s: getattr(s, "params", None), state)
    try:
        now = problem.with_snapshots(ours)
        expected = solver._state_shapes(now, ours)
    except ValueError as error:
        raise ValueError(f"state comes from another problem: its {error}") from None
    if type(state) is not type(expected):
        raise TypeError(
            f"state is a {type(state).__name__}, and {solver.name} needs a "
            f"{type(expected).__name__}. Pass the solver that made the state."
        )
    for field, found, needed in zip(state._fields, state, expected, strict=True):
        if trees.describe(found) != trees.describe(needed):
            raise ValueError(
                f"state comes from another problem: its {field} has shape "
                f"{trees.describe(found)}, and this problem needs {trees.describe(needed)}."
            )
    if len(_accepted) >= 64:  # A signature keeps the user's functions alive.
        _accepted.clear()
    _accepted.add(signature)


def _warn_of_failure(old: State, new: S) -> S:
    if checks.is_traced(new.status):
        return new
    status = int(np.asarray(new.status))  # Faster than `int` of a JAX array.
    if status != Status.RUNNING and status != int(old.status):
        warnings.warn(Status(status).message, ConvergenceWarning, stacklevel=3)
    return new
