"""What the paper's methods share: the unknowns (w, α_1..α_n) of the split system.

They look for a zero of F(w, α) = [mean(α); ∇f_1(w) − α_1; …; ∇f_n(w) − α_n].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.status import Status, code, flag
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.newton import LINEAR_SOLVERS
from jaxsan._solvers import sampling, table
from jaxsan._stored import stored


@stored
class SANState(NamedTuple):
    """The state of `san`, `sana` and `san_id`.

    It stores α_i as table_i − shift, so that a change to all n of them costs O(d).

    Attributes:
        params: The iterate w.
        table: One entry per row, shaped like `params`.
        table_mean: The mean of the entries.
        shift: What is subtracted from every entry to give α_i.
        sampler: The position in the random stream.
        status: `Status.RUNNING`, or the first failure of a step, as an int32.
    """

    params: PyTree
    table: table.Table
    table_mean: PyTree
    shift: PyTree
    sampler: sampling.Sampler
    status: jax.Array

    @property
    def alphas(self) -> PyTree:
        """The paper's α_1..α_n along a new axis, after any batch axes. Computed on request."""

        def compute(state: SANState) -> PyTree:
            return jax.tree.map(lambda rows, s: rows - s[None], state.table.flushed(), state.shift)

        for _ in range(self.status.ndim):
            compute = jax.vmap(compute)
        return compute(self)

    def averaged_shift(self, step_size: ArrayLike) -> PyTree:
        """The shift after α_i −= γ·mean(α) for all i."""
        mean_alpha = trees.subtract(self.table_mean, self.shift)
        return trees.add_scaled(self.shift, step_size, mean_alpha)


def initial_state(
    n: int, sampler: sampling.Sampler, params: PyTree, batch_size: int = 1
) -> SANState:
    """All α_i are zero."""
    sampler = sampler._replace(seed=table.check_fits(sampler.seed, n, params, batch_size))
    zero = trees.zeros_like(params)
    return SANState(params, table.zeros(n, params), zero, zero, sampler, code(Status.RUNNING))


def check_pending(state: SANState, batch_size: int) -> None:
    """Refuses a state that was made for another batch size."""
    if isinstance(state, SANState) and jnp.ndim(state.status) == 0:
        found = jnp.size(state.table.pending_index)
        if found != batch_size:
            raise ValueError(
                f"state was made with batch_size={found}, and this solver has {batch_size}. Pass "
                "the solver that made the state, or start anew from params=state.params."
            )


def move(
    state: SANState,
    step_size: ArrayLike,
    moves: tuple[PyTree, PyTree],
    taken: jax.Array,
    outcome: jax.Array,
) -> SANState:
    """w += γ Δw and α_j += γ Δα_j for the pending j, if `taken` and the `outcome` is no failure."""
    of_params, of_alpha = select(
        taken & (outcome == Status.RUNNING), moves, trees.zeros_like(moves)
    )
    entries, mean = state.table.add_to_pending(state.table_mean, step_size, of_alpha)
    params = trees.add_scaled(state.params, step_size, of_params)
    status = flag(state.status, taken, outcome)
    return SANState(params, entries, mean, state.shift, state.sampler, status)


def check_options(
    step_size: ArrayLike, order: str, linear_solver: str
) -> tuple[jax.Array | float, str, str]:
    """The first fields of each method, checked."""
    return (
        check_step_size(step_size),
        checks.option("sampling", order, sampling.SAMPLINGS),
        checks.option("linear_solver", linear_solver, LINEAR_SOLVERS),
    )


def check_step_size(step_size: ArrayLike) -> jax.Array | float:
    needs = "the relaxation γ must be in (0, 2)"
    return checks.scalar("step_size", step_size, lambda x: (x > 0) & (x < 2), needs)
