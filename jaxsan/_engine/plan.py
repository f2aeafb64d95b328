"""`plan`: every choice that goes by the shape of a problem, each beside its reason.

The cost of a metric is kept to a share of what the steps cost. So the first epochs have a cheap
one, and only a run that lasts pays for a better.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import FEW_PARAMS, Columns, Function
from jaxsan._engine.newton import MOST_PRODUCTS
from jaxsan._jax import memory
from jaxsan._jax.control import Array, Control

# Beyond this many parameters, or columns, a Hessian is slow to factor, and a sketch stands in.
MOST_FOR_HESSIAN, _LOW_RANK, _HIGH_RANK = 1024, 64, 128
_TABLE_ENTRIES = 2**24  # A metric holds no more numbers than this, nor do the secants.
_MOST_SECANTS, _FEWEST_SECANTS = 20, 5
_FEWEST_ROWS, ROWS_PER_VECTOR = 2048, 8  # A smaller sample says too little of the Hessian.
_MOST_OF_ROWS = 0.6  # A larger sample saves too little, and all the rows are taken.

_AVERAGED_SHARE = 0.6  # Of n.

# A search ends once the slope is down to a share of what it was. If Newton's step leaves a third, f
# has an exponential tail, and its minimum may be many such steps away.
STEEPEST, STEEPEST_FOR_NEWTON = 0.9, 0.33


class EpochPlan(NamedTuple):
    """What one epoch does.

    Attributes:
        steps: The most steps that it takes on all rows.
        learns: Whether it builds a metric.
        rank: Of that metric. With 0 it is diagonal.
        sample: The rows that it comes from.
        balances: Whether the scales of the parameters are measured anew.
        forgets: Whether it says more than the secants, which are then dropped.
        is_rough: Whether it knows the Hessian only up to a factor, which the last move then tells.
        products: The most Hessian products for each step. With 0 the steps are quasi-Newton.
        takes_row_steps: Whether SAN's row steps open the epoch.
    """

    steps: Array
    learns: Array
    rank: Array
    sample: Array
    balances: Array = np.False_
    forgets: Array = np.True_
    is_rough: Array = np.False_
    products: Array = np.int32(0)
    takes_row_steps: Array = np.False_


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The method for one problem.

    Attributes:
        num_rows, num_params: The size of the problem.
        ranks: Of the metrics that a run may buy, the cheaper first.
        is_always_full: Whether every epoch forms the Hessian, the first too.
        sample: The rows of a linear model from which it does.
        blocks, block_rows: The block steps with which the first epoch opens, and their rows.
        laps: How often SAN's row steps pass over the rows. With 0, no epoch has them.
        has_newton_steps: Whether any epoch takes them by conjugate gradients.
        has_kinks: Whether its steps are proximal ones.
    """

    num_rows: int
    num_params: int
    ranks: tuple[int, ...]
    is_always_full: bool
    sample: int
    blocks: int = 0
    block_rows: int = 1
    laps: int = 0
    has_newton_steps: bool = False
    has_kinks: bool = False

    @property
    def keeps_hessian(self) -> bool:
        """Whether a metric holds H itself. Proximal steps then use the secants, and no pass."""
        return False

    @property
    def room(self) -> tuple[int, ...]:
        """The shape of the vectors of its largest metric."""
        return self.ranks[-1], self.num_params

    @property
    def takes_samples(self) -> bool:
        return self.num_rows * _MOST_OF_ROWS > _FEWEST_ROWS

    def for_epoch(
        self, control: Control, age: Array, stalls: Array, is_table: Array, is_balanced: Array
    ) -> EpochPlan:
        """After `age` epochs, the last `stalls` with no progress. `Scaling` has the two flags."""
        raise NotImplementedError

    def at_one_point(self) -> EpochPlan:
        """For a Newton step with no run before it to learn from."""
        raise NotImplementedError


def plan(model: Function, metric: str = "auto", linear_solver: str = "auto") -> Plan:
    """`metric` is the user's choice for a linear model, and `linear_solver` for any other."""
    if model.held is not None:
        return _stream_plan(model, model.held, metric, linear_solver)
    if model.columns is None:
        return _GeneralPlan.of(model, linear_solver)
    return _LinearPlan.of(model, model.columns, metric)


def secants_for(num_params: int, is_linear: bool) -> int:
    """How many of the last moves a state remembers. A wide linear model needs none."""
    if is_linear and num_params > MOST_FOR_HESSIAN * _MOST_SECANTS:
        return 1
    return max(_FEWEST_SECANTS, min(_MOST_SECANTS, _TABLE_ENTRIES // (2 * num_params)))


def averaged_steps(n: int) -> int:
    """SAN proposes the mean of so many of its last iterates. Earlier ones are still arriving."""
    return max(1, round(_AVERAGED_SHARE * n))


# Any function. Its metric is learned from Hessian products.

_VERY_FEW_PARAMS = 32  # It stands for `FEW_PARAMS` where products are not matrix products.
# Proximal steps need many products if the Hessian is not at hand, so it pays for more parameters.
_MORE_WITH_KINKS = 4

# The steps of the first epoch. The curvature changes most at the start, so later epochs are longer.
_FIRST_STEPS_IF_FEW, _FIRST_STEPS, _DOUBLINGS = 6, 24, 2
_PRODUCT_COST = 0.5  # One of a batch of Hessian products, in gradients on the same rows.
_METRIC_SHARE = 0.25  # Of the cost of an epoch's steps.
_LATEST_PURCHASE = 5  # The epoch by which a run has the best metric, whatever it costs.

# SAN's block steps do the work of the first four or more passes. With fewer rows than this, blocks
# that are large enough for matrix operations would cost as much as those passes.
_BLOCKS, BLOCK_ROWS, _ROWS_FOR_BLOCKS = 6, 2**13, 2**17
_BLOCK_ROWS_PER_PARAM, _BLOCKS_IN_A_PASS = 16, 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class _GeneralPlan(Plan):
    looks_up: bool

    @classmethod
    def of(cls, model: Function, linear_solver: str) -> Plan:
        n, p = model.num_rows, model.num_params
        few = _VERY_FEW_PARAMS if linear_solver == "cg" or model.looks_up else FEW_PARAMS
        has_kinks = model.kinks is not None
        few *= _MORE_WITH_KINKS if has_kinks and linear_solver != "cg" else 1
        is_always_full = linear_solver == "hessian" or p <= few
        ranks: tuple[int, ...] = (p,)
        if linear_solver == "hessian":
            what = f"With its working copies, the Hessian of {p:,} parameters"
            memory.check_fits(32 * p * p, what, 'Pass linear_solver="auto".')
        if not is_always_full:
            high = max(2, min(_HIGH_RANK, _TABLE_ENTRIES // p, p // 2))
            low = min(_LOW_RANK, high)
            high = p if p <= MOST_FOR_HESSIAN and linear_solver == "auto" else high
            ranks = (low, high) if low < high and not model.looks_up else (high,)
            ranks = (1,) if has_kinks else ranks  # On a face, only a diagonal keeps its meaning.
        wanted = max(_BLOCK_ROWS_PER_PARAM * p, n // _BLOCKS_IN_A_PASS)
        block_rows = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
        has_blocks = model.has_cheap_samples and n >= block_rows * (_ROWS_FOR_BLOCKS // BLOCK_ROWS)
        return cls(
            num_rows=n,
            num_params=p,
            ranks=ranks,
            is_always_full=is_always_full,
            sample=n,
            blocks=_BLOCKS if has_blocks and not has_kinks else 0,
            block_rows=block_rows,
            has_kinks=has_kinks,
            looks_up=model.looks_up,
        )

    @property
    def keeps_hessian(self) -> bool:
        return self.has_kinks and self.is_always_full

    def for_epoch(
        self, control: Control, age: Array, stalls: Array, is_table: Array, is_balanced: Array
    ) -> EpochPlan:
        xp, n, p, high = control.xp, self.num_rows, self.num_params, self.ranks[-1]
        first = _FIRST_STEPS_IF_FEW if self.is_always_full else _FIRST_STEPS
        steps = np.int32(first) << xp.minimum(age, _DOUBLINGS)
        if self.is_always_full:
            sample = self._sample(control, high, np.int32(first), age)
            forgets = (age < 2) | (sample == n)
            return EpochPlan(steps, np.True_, np.int32(high), sample, forgets=forgets)
        if self.has_kinks:
            return self.at_one_point()._replace(steps=steps, forgets=np.False_)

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
        first = control.select(rank < p, np.int32(first // 2), np.int32(first))
        sample = control.select(needs_all, np.int32(n), self._sample(control, rank, first, age))
        balances = (is_table | is_balanced | (rank == 0) | is_late) & (rank < p)
        # A Hessian that is formed anew says more than moves that were made far away.
        forgets = (rank == p) & ((age < 2) | (sample == n))
        return EpochPlan(steps, np.True_, rank, sample, balances, forgets, is_rough=rank < p)

    def at_one_point(self) -> EpochPlan:
        balances = np.bool_(not self.is_always_full)
        rank = np.int32(0 if (self.looks_up or self.has_kinks) and balances else self.ranks[0])
        return EpochPlan(np.int32(0), np.True_, rank, np.int32(self.num_rows), balances)

    def _least_sample(self, rank: int) -> int:
        return min(max(_FEWEST_ROWS, ROWS_PER_VECTOR * rank), self.num_rows)

    def _sample(self, control: Control, rank: Array, first_steps: Array, age: Array) -> Array:
        """It goes on growing when the epochs no longer do, so a slow run ends with all rows."""
        xp, n = control.xp, self.num_rows
        steps = first_steps << xp.minimum(age, 20)
        share = steps * (_METRIC_SHARE / _PRODUCT_COST) / xp.maximum(rank, 1)
        count = xp.maximum(xp.minimum(share, 1) * n, ROWS_PER_VECTOR * rank).astype(np.int32)
        count = xp.maximum(count, _FEWEST_ROWS)
        return control.select(count < n * _MOST_OF_ROWS, count, np.int32(n))


def _purchase_age(cost: float) -> np.int32:
    """The first epoch before which the steps have cost as many passes as a metric does."""
    return np.int32(min(math.ceil(math.log2(1 + max(cost / _FIRST_STEPS, 2))), _LATEST_PURCHASE))


# A stream. A read costs far more than a pass in memory, so much may be computed to save one.


def adds_up_hessian(held: Function) -> bool:
    """Whether each read of a stream also adds up the Hessian. `held` is its sample."""
    p, columns = held.num_params, held.columns
    share = 1 if columns is None else min(1, _WIDENING * columns.entries / columns.width)
    return p * share <= FEW_PARAMS and p <= MOST_FOR_HESSIAN


def _stream_plan(model: Function, held: Function, metric: str, linear_solver: str) -> Plan:
    if adds_up_hessian(held):
        return _NewtonPlan.of(model, "hessian")
    if held.columns is not None:
        linear_solver = {"auto": "auto", "full": "hessian", "diagonal": "cg"}[metric]
    # The Hessian of the sample costs no read, and is worth its time where it changes little.
    is_steady = not (held.form.is_curved or held.looks_up)
    if linear_solver == "auto" and is_steady and model.num_params <= MOST_FOR_HESSIAN:
        linear_solver = "hessian"
    return _GeneralPlan.of(model, linear_solver)


class _NewtonPlan(_GeneralPlan):
    """Each epoch is one step, on the Hessian that came with the last gradient."""

    def for_epoch(
        self, control: Control, age: Array, stalls: Array, is_table: Array, is_balanced: Array
    ) -> EpochPlan:
        return self.at_one_point()._replace(steps=np.int32(1))


# A linear model. Its metric comes from the columns of X.

# Costs, in multiply-adds of a dense matrix product. A pass has one for each call, each row and each
# entry. A sparse row's outer product costs as much as that of a dense row so many times as wide.
_CALL, _ROW, _DENSE_ENTRY, _SPARSE_ENTRY, _WIDENING = 4e6, 100, 10, 20, 5
_FACTORING = 3  # Times d³.

# A sample for the Hessian has this many rows for each column, or as many as cost the second number
# of passes. Drawing it costs two more, and it is less exact, so it must save the third.
_ROWS_PER_COLUMN, _SAMPLE_PASSES, _DEAR_PASSES = 40, 2, 12

# Row steps finish an easy problem in this many epochs, each of so many passes. A Hessian that costs
# less is formed from the start. Otherwise a run turns to it once it has spent as much.
_PATIENCE, _ROW_STEP_PASSES, _NEVER = 8, 12, 2**30
_LAPS = 4  # Of row steps in an epoch. One more costs far less than a new anchor and metric.
_MOST_STEPS, _STEPS_WITH_CLASSES = 12, 6  # On one Hessian.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LinearPlan(Plan):
    """Its metric is diagonal at first, and that of `ranks` from the epoch `late` on.

    Attributes:
        classes: How many have a block of their own in a full metric, or 1 if they share one.
        row_step_epochs: How many epochs open with SAN's row steps.
        steps: The quasi-Newton steps of an epoch that has a full metric.
    """

    columns: Columns
    classes: int
    late: int
    row_step_epochs: int
    steps: int

    @classmethod
    def of(cls, model: Function, columns: Columns, metric: str) -> Plan:
        n, p, (d, entries, is_sparse, *_) = model.num_rows, model.num_params, columns
        is_full = metric == "full" or (metric == "auto" and d <= MOST_FOR_HESSIAN)
        rank, classes = d * is_full, p // d if is_full and d * p <= _TABLE_ENTRIES else 1
        if metric == "auto" and not (is_full or is_sparse or model.kinks):
            # On sparse text a sketch gains nothing. With few rows it is the whole Hessian.
            rank = min(_HIGH_RANK, n + 1, _TABLE_ENTRIES // d)
        if metric == "full":
            what = f"With its working copies, the Hessian of {d:,} columns"
            memory.check_fits(40 * classes * d * d, what, 'Pass metric="diagonal".')

        row = _ROW + entries * (_SPARSE_ENTRY if is_sparse else _DENSE_ENTRY)
        one_pass = _CALL + n * row * (2 + p // d) / 3  # The classes share the reading of a row.
        outer = classes * (row + min(d, _WIDENING * entries) ** 2 / 2)
        sample = int(max(_FEWEST_ROWS, _ROWS_PER_COLUMN * d, _SAMPLE_PASSES * one_pass / outer))
        if sample > n * _MOST_OF_ROWS or (n - sample) * outer < _DEAR_PASSES * one_pass:
            sample = n
        cost = (sample * outer + classes * _FACTORING * d**3) / one_pass if is_full else 0

        has_row_steps = columns.has_row_steps and not model.kinks
        late = math.ceil(cost / (_ROW_STEP_PASSES if has_row_steps else int(MOST_PRODUCTS)))
        late = row_step_epochs = max(late, _PATIENCE * has_row_steps) if rank else _NEVER
        if metric == "full":
            late, row_step_epochs = 0, _NEVER
        elif is_full and cost <= _PATIENCE * _ROW_STEP_PASSES:
            # On few rows, one lap costs next to nothing, and spares Newton's first, damped steps.
            late, row_step_epochs = 0, int(n < _FEWEST_ROWS)
        # The steps of an epoch cost as much as its Hessian. Least squares needs one more, to mend
        # the rounding of the first, and classes need more, since it leaves out their coupling.
        fewest = _STEPS_WITH_CLASSES if p > d else 1 + columns.is_quadratic
        return cls(
            num_rows=n,
            num_params=p,
            ranks=(rank,),
            is_always_full=is_full and late == 0,
            sample=sample,
            laps=min(row_step_epochs, _LAPS) * has_row_steps,
            has_newton_steps=not (is_full and late == 0) and not model.kinks,
            columns=columns,
            has_kinks=model.kinks is not None,
            classes=classes,
            late=late,
            row_step_epochs=row_step_epochs * has_row_steps,
            steps=max(fewest, min(round(cost), _MOST_STEPS)),
        )

    @property
    def room(self) -> tuple[int, ...]:
        return self.classes, max(self.ranks[0], 1), self.columns.width

    def for_epoch(
        self, control: Control, age: Array, stalls: Array, is_table: Array, is_balanced: Array
    ) -> EpochPlan:
        n, rank, zero = np.int32(self.num_rows), np.int32(self.ranks[0]), np.int32(0)
        if self.has_kinks:  # The step makes its own metric. A diagonal tells what is rounding.
            return EpochPlan(zero + 1, stalls > 0, zero, n)
        is_late, takes_row_steps = (age >= self.late) | (stalls > 0), age < self.row_step_epochs
        is_full = is_late & (rank == self.columns.width)
        # Row steps crawl on correlated columns. So when they have cost as much as a Newton step by
        # conjugate gradients, one follows.
        has_step = (is_late & (age > 0)) | ~takes_row_steps | (age % _PATIENCE == _PATIENCE - 1)
        # A sample that has not led to the minimum in good time has missed something.
        is_sampled = (age < self.late + 2 * _PATIENCE) & (stalls == 0)
        has_classes = self.num_params > self.columns.width
        return EpochPlan(
            steps=control.select(is_full, np.int32(self.steps), zero + 1) * has_step,
            learns=has_step,
            rank=control.select(is_late, rank, zero),
            sample=control.select(is_sampled, np.int32(self.sample), n),
            forgets=(age < 2) | ((~is_sampled | (self.sample == n)) & (not has_classes)),
            products=control.select(is_full, zero, MOST_PRODUCTS),
            takes_row_steps=takes_row_steps,
        )

    def at_one_point(self) -> EpochPlan:
        return EpochPlan(np.int32(0), np.True_, np.int32(self.ranks[0]), np.int32(self.num_rows))
