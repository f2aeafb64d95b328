"""`solve` under `jit` and `vmap`. Where it can be, the fit or whole batch is handed to `lockstep`.

The traced engine takes seconds to compile, and all members take every step that one of them needs.
On the kernel `lockstep` compiles nothing, and within a compiled program it is one callback. Other
problems need JAX, which a callback must not call, so they get there only from an eager `vmap`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxsan._driver import engine_loop, lockstep, loop, stopping
from jaxsan._driver.run import Report, Run
from jaxsan._jax import batching, placement
from jaxsan._jax.memory import aligned
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.base import Solver


def run_to_end(
    solver: Solver,
    problem: Problem,
    origin: tuple[Any, ...],
    max_epochs: int,
    history_length: int,
    report: Report | None,
) -> Run:
    """`loop.run_to_end`, with a rule of its own for `vmap`."""
    key, *rest = origin
    words = key if key.dtype == np.uint32 else jax.random.key_data(key)
    inputs = problem, (words, *rest)
    if not (isinstance(solver, AdaptiveSAN) and _can_leave_xla(inputs)):
        return loop.run_to_end(solver, problem, origin, max_epochs, history_length, report)
    params, state, tol = rest
    start = params if state is None else state.anchor.params
    start = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), start)
    blank = np.zeros(2, np.uint32), start, None, None if stopping.is_default(tol) else 0
    like = engine_loop.start_on_host(problem, blank, history_length)
    batch = _Batch(lockstep.Job(solver, max_epochs, report), like, ())
    return batch.with_rule(batch.by_callback)(inputs)


def _can_leave_xla(inputs: Any) -> bool:
    if placement.has_mesh(inputs):
        return False
    if isinstance(problem := inputs[0], GLM) and problem.backend == "native":
        return True
    # An eager batch must be of arrays that NumPy can hold, which keys are not.
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array))
    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in arrays)
    if has_keys or placement.is_under_jit():
        return False
    return batching.is_batched(inputs, placement.is_on_host)


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    """The fits of all the enclosing `vmap`s. Its methods take the inputs of `lockstep.fill`.

    Attributes:
        like: A run with the shapes of one member's.
        sizes: Of the `vmap`s, the outermost first. A single fit has none.
    """

    job: lockstep.Job
    like: Run
    sizes: tuple[int, ...]

    def with_rule(self, fun: Callable[[Any], Run]) -> Callable[[Any], Run]:
        with_rule = jax.custom_batching.custom_vmap(fun)
        with_rule.def_vmap(self._rule)
        return with_rule

    def _rule(self, size: int, batched: Any, inputs: Any) -> tuple[Run, Any]:
        wider = dataclasses.replace(self, sizes=(size, *self.sizes))
        is_eager, home = placement.is_on_host(inputs), placement.home(inputs)

        def with_axis(x: Any, is_own: bool) -> Any:
            x = (np if is_eager else jnp).asarray(x)
            return x if is_own else x[None]

        fun = wider.at_once if is_eager else wider.with_rule(wider.by_callback)
        run = fun(jax.tree.map(with_axis, inputs, batched[0]))
        run = jax.device_put(run, home, may_alias=True) if is_eager else run
        return run, jax.tree.map(lambda _: True, run)

    def _results(self, make: Callable[..., Any]) -> Run:
        return jax.tree.map(lambda x: make((*self.sizes, *x.shape), x.dtype), self.like)

    def at_once(self, inputs: Any) -> Run:
        results = self._results(aligned)
        results.history.fill(np.inf)  # Or `debug_nans` might find something in the unused rows.
        lockstep.fill(self.job, results, inputs)
        return results

    def by_callback(self, inputs: Any) -> Run:
        def callback(_: Any, *buffers: Any) -> None:
            lockstep.fill(self.job, *jax.tree.map(np.asarray, buffers))

        return buffer_callback(callback, self._results(jax.ShapeDtypeStruct))(inputs)
