"""An optax optimiser as a solver, so that a study can run it beside jaxsan's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsan._core.node import static
from jaxsan._core.status import Status, code
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.base import Solver
from jaxsan.optax import AdaptiveSANOptState, SANOptState


class BaselineState(NamedTuple):
    """The parameters, the optimiser's own state, and the position in the stream of shuffles."""

    params: PyTree
    inner: optax.OptState
    sampler: sampling.Sampler
    status: jax.Array


class Baseline(Solver[BaselineState]):
    """Each epoch deals the shuffled rows into even batches of at most `batch_size`."""

    name = "an optax optimiser"

    optimizer: optax.GradientTransformation = static()
    batch_size: int = static()

    def _count_batches(self, problem: Problem) -> int:
        return -(-problem.num_examples // self.batch_size)

    def _init(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> BaselineState:
        inner = self.optimizer.init(params)
        _check_ours(inner, self._count_batches(problem))
        return BaselineState(params, inner, sampler, code(Status.RUNNING))

    def _update(
        self, problem: Problem, state: BaselineState, index: jax.Array | None
    ) -> BaselineState:
        raise NotImplementedError("A study runs only whole epochs.")

    def _epoch(self, problem: Problem, state: BaselineState, active: jax.Array) -> BaselineState:
        n, batches = problem.num_examples, self._count_batches(problem)
        order, sampler = sampling.draw(state.sampler, n, n, "shuffle")
        optimizer = optax.with_extra_args_support(self.optimizer)

        def loss(params: PyTree, index: jax.Array) -> jax.Array:
            places = index + jnp.arange(0, n, batches, dtype=jnp.int32)
            # A batch that is one row short repeats its first row, which then counts for nothing.
            rows = order[jnp.where(places < n, places, index)]
            terms = jax.vmap(problem.row_value, (None, 0))(params, rows)
            return jnp.sum(terms, where=places < n) / (n / batches)

        def step(
            carry: tuple[PyTree, optax.OptState], index: jax.Array
        ) -> tuple[tuple[PyTree, optax.OptState], None]:
            params, inner = carry
            value, grad = jax.value_and_grad(loss)(params, index)
            extra = {"value": value, "grad": grad, "value_fn": loss, "index": index}
            updates, inner = optimizer.update(grad, inner, params, **extra)
            return (optax.apply_updates(params, updates), inner), None

        indices = jnp.arange(batches, dtype=jnp.int32)
        params, inner = jax.lax.scan(step, (state.params, state.inner), indices)[0]
        return select(active, BaselineState(params, inner, sampler, state.status), state)


def _check_ours(inner: optax.OptState, batches: int) -> None:
    """jaxsan's own transformations depend on how the rows are dealt into batches."""
    for node in jax.tree.leaves(inner, lambda x: isinstance(x, SANOptState | AdaptiveSANOptState)):
        if isinstance(node, SANOptState):
            raise ValueError(
                "jaxsan.optax.san needs the same batches in every epoch, and a study deals new "
                "ones. Use the solver jaxsan.san."
            )
        if isinstance(node, AdaptiveSANOptState) and node.epoch.batches != batches:
            raise ValueError(
                f"jaxsan.optax.adaptive_san was made for {node.epoch.batches} batches, and this "
                f"batch_size gives {batches}; pass it num_examples={batches}."
            )
