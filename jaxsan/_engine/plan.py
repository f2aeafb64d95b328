"""Every choice that goes by the size of a problem, each beside its reason.

The cost of a metric is kept to a share of what the steps cost. So the first epochs have a cheap
one, and only a run that lasts pays for a better.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsan import _memory
from jaxsan._engine.control import Array, Control
from jaxsan._engine.model import LocalModel

# Up to this many parameters, the Hessian of a sample costs about a pass, so every epoch forms it.
# Where its products are not matrix products, the second number holds.
_FEW_PARAMS, _VERY_FEW_PARAMS = 128, 32
# Beyond this many, its eigenvectors take seconds, and a sketch of the higher rank stands in.
_MOST_FOR_HESSIAN, _LOW_RANK, _HIGH_RANK = 1024, 64, 128
_MOST_SECANTS, _FEWEST_SECANTS = 20, 5
_TABLE_ENTRIES = 2**24  # A sketch holds no more numbers than this, nor do the secants.

# The steps of the first epoch. The curvature changes most at the start, so later epochs are longer.
_FIRST_STEPS_IF_FEW, _FIRST_STEPS, _DOUBLINGS = 6, 24, 2
_PRODUCT_COST = 0.5  # One of a batch of Hessian products, in gradients on the same rows.
_METRIC_SHARE = 0.25  # Of the cost of an epoch's steps.
_FEWEST_ROWS, _ROWS_PER_VECTOR = 2048, 8  # A smaller sample says too little of the Hessian.
_MOST_OF_ROWS = 0.6  # A larger sample saves too little, and all the rows are taken.
_LATEST_PURCHASE = 5  # The epoch by which a run has the best metric, whatever it costs.

# SAN's block steps do the work of the first four or more passes. With fewer rows than this, blocks
# that are large enough for matrix operations would cost as much as those passes.
_BLOCKS, BLOCK_ROWS, _ROWS_FOR_BLOCKS = 6, 2**13, 2**17
_BLOCK_ROWS_PER_PARAM, _BLOCKS_IN_A_PASS = 16, 128


class EpochPlan(NamedTuple):
    """What one epoch does.

    Attributes:
        steps: The most steps that it takes.
        balances: Whether it measures the scales of the parameters anew.
        rank: How many Hessian products go into its metric. With 0 the metric is diagonal.
        sample: The rows on which they are taken.
    """

    steps: Array
    balances: Array
    rank: Array
    sample: Array


class Plan(NamedTuple):
    """The method for one problem.

    Attributes:
        num_rows, num_params: The size of the problem.
        ranks: Of the metrics that a run may buy, the cheaper first. `num_params` is the Hessian.
        is_always_full: Whether every epoch forms the Hessian, the first too.
        looks_up: See `LocalModel`.
        blocks, block_rows: The block steps with which the first epoch opens, and their rows.
    """

    num_rows: int
    num_params: int
    ranks: tuple[int, ...]
    is_always_full: bool
    looks_up: bool
    blocks: int
    block_rows: int

    @property
    def takes_samples(self) -> bool:
        return self.num_rows * _MOST_OF_ROWS > _FEWEST_ROWS

    def for_epoch(
        self, control: Control, age: Array, is_table: Array, is_balanced: Array
    ) -> EpochPlan:
        """For a run that has made `age` epochs. See `Scaling` for the two flags."""
        xp, n, high = control.xp, self.num_rows, self.ranks[-1]
        first = _FIRST_STEPS_IF_FEW if self.is_always_full else _FIRST_STEPS
        steps = np.int32(first) << xp.minimum(age, _DOUBLINGS)
        if self.is_always_full:
            return EpochPlan(
                steps, np.False_, np.int32(high), self._sample(control, high, np.int32(first), age)
            )

        # A sample misses the rare entries of a table, so a table's metric is from all the rows.
        needs_all = is_table | self.looks_up
        costs = [_PRODUCT_COST * high * share for share in (1, self._least_sample(high) / n)]
        ages = [_purchase_age(cost) for cost in costs]
        is_late = age >= (_LATEST_PURCHASE if self.looks_up else control.select(is_table, *ages))
        cost = control.select(needs_all, *map(np.int32, costs))
        steps = control.select(is_late, xp.maximum(steps, cost), steps)
        early = control.select(needs_all | (age == 0), np.int32(0), np.int32(self.ranks[0]))
        rank = control.select(is_late, np.int32(high), early)
        # A sketch finds only the largest curvatures, for which fewer rows are enough.
        first = control.select(rank < self.num_params, np.int32(first // 2), np.int32(first))
        sample = control.select(needs_all, np.int32(n), self._sample(control, rank, first, age))
        balances = (is_table | is_balanced | (rank == 0) | is_late) & (rank < self.num_params)
        return EpochPlan(steps, balances, rank, sample)

    def at_one_point(self) -> EpochPlan:
        """For a Newton step with no run before it to learn from."""
        balances = np.bool_(not self.is_always_full)
        rank = 0 if self.looks_up and balances else self.ranks[0]
        return EpochPlan(np.int32(0), balances, np.int32(rank), np.int32(self.num_rows))

    def _least_sample(self, rank: int) -> int:
        return min(max(_FEWEST_ROWS, _ROWS_PER_VECTOR * rank), self.num_rows)

    def _sample(self, control: Control, rank: Array, first_steps: Array, age: Array) -> Array:
        """It goes on growing when the epochs no longer do, so a slow run ends with all rows."""
        xp, n = control.xp, self.num_rows
        steps = first_steps << xp.minimum(age, 20)
        share = steps * (_METRIC_SHARE / _PRODUCT_COST) / xp.maximum(rank, 1)
        count = xp.maximum(xp.minimum(share, 1) * n, _ROWS_PER_VECTOR * rank).astype(np.int32)
        count = xp.maximum(count, _FEWEST_ROWS)
        return control.select(count < n * _MOST_OF_ROWS, count, np.int32(n))


def _purchase_age(cost: float) -> np.int32:
    """The first epoch before which the steps have cost as many passes as a metric does."""
    return np.int32(min(math.ceil(math.log2(1 + max(cost / _FIRST_STEPS, 2))), _LATEST_PURCHASE))


def secants_for(num_params: int) -> int:
    """How many of the last moves a state remembers."""
    return max(_FEWEST_SECANTS, min(_MOST_SECANTS, _TABLE_ENTRIES // (2 * num_params)))


def plan(model: LocalModel, linear_solver: str = "auto") -> Plan:
    n, p = model.num_rows, model.num_params
    few = _VERY_FEW_PARAMS if linear_solver == "cg" or model.looks_up else _FEW_PARAMS
    is_always_full = linear_solver == "hessian" or p <= few
    ranks: tuple[int, ...] = (p,)
    if linear_solver == "hessian":
        what = f"With its working copies, the Hessian of {p:,} parameters"
        _memory.check_fits(32 * p * p, what, 'Pass linear_solver="auto".')
    if not is_always_full:
        high = max(2, min(_HIGH_RANK, _TABLE_ENTRIES // p, p // 2))
        low = min(_LOW_RANK, high)
        high = p if p <= _MOST_FOR_HESSIAN and linear_solver == "auto" else high
        ranks = (low, high) if low < high and not model.looks_up else (high,)
    wanted = max(_BLOCK_ROWS_PER_PARAM * p, n // _BLOCKS_IN_A_PASS)
    block_rows = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
    has_blocks = model.has_cheap_samples and n >= block_rows * (_ROWS_FOR_BLOCKS // BLOCK_ROWS)
    return Plan(
        n, p, ranks, is_always_full, model.looks_up, _BLOCKS if has_blocks else 0, block_rows
    )
