"""`plan` picks the method for a problem. Every choice that goes by size is here, with its reason.

It runs in Python, so a traced program holds only the method that it has picked. The cost of a
metric is kept to a share of what the steps cost. So the first epochs have a cheap one, and only a
run that lasts pays for a better.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import FEW_PARAMS, Columns, Function
from jaxsan._engine.newton import MOST_PRODUCTS
from jaxsan._engine.progress import Record
from jaxsan._engine.scaling import Scaling
from jaxsan._jax import memory
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer, single

# Beyond this many parameters, or columns, a Hessian is slow to factor, and a sketch stands in.
MOST_FOR_HESSIAN, _LOW_RANK, _HIGH_RANK = 1024, 64, 128
_TABLE_ENTRIES = 2**24  # A metric holds no more numbers than this, nor do the secants.
_MOST_SECANTS, _FEWEST_SECANTS, _LANCZOS_STEPS = 20, 5, 16
_FEWEST_ROWS, ROWS_PER_VECTOR = 2048, 8  # A smaller sample says too little of the Hessian.
_MOST_OF_ROWS = 0.6  # A larger sample saves too little, and all the rows are taken.

LONG_RUN = 256  # Epochs.
_AVERAGED_SHARE = 0.6  # Of n.


class Stage(NamedTuple):
    """What one epoch does. A field that never changes is a plain number, even in a trace.

    Attributes:
        steps: The most steps that it takes on all rows.
        rank: Of its metric. With 0 that is diagonal.
        sample: How many rows the metric comes from.
        learns: Whether it builds a metric at all.
        balances: Whether the scales of the parameters are measured anew.
        forgets: Whether the metric says more than the secants, which are then dropped.
        products: The most Hessian products for each step. With 0 the steps are quasi-Newton.
        passes: The steps also end once they have cost so many, unless that is None.
        takes_row_steps: Whether SAN's row steps open the epoch.
    """

    steps: Array
    rank: Array
    sample: Array
    learns: Array = TRUE
    balances: Array = FALSE
    forgets: Array = TRUE
    products: Array = integer(0)
    passes: Array | None = None
    takes_row_steps: Array = FALSE


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan(abc.ABC):
    """The method for one problem. Each subclass below is one method.

    Attributes:
        num_rows, num_params: The size of the problem.
        ranks: Of the metrics that a run may build, the cheaper first.
        metric_shape: That of the vectors of the largest.
        is_always_full: Whether every metric is the Hessian, the first too.
        has_rough_metrics: Whether some know H only up to a factor, which the last move then tells.
        uses_secants: Whether the steps learn from the moves before them.
        has_newton_steps: Whether some are found by conjugate gradients.
        is_nonsmooth: Whether they are proximal steps.
        sample: The rows from which a linear model forms its Hessian.
        blocks, block_rows: The block steps with which the first epoch opens, and their rows.
        has_inverse: Whether a run turns to an `inverse` once it has seen H to be indefinite.
        row_passes: How often SAN's row steps pass over the rows. With 0, no epoch has them.
    """

    num_rows: int
    num_params: int
    ranks: tuple[int, ...]
    metric_shape: tuple[int, ...]
    is_always_full: bool
    is_nonsmooth: bool
    sample: int
    has_rough_metrics: bool = False
    uses_secants: bool = True
    has_newton_steps: bool = False
    blocks: int = 0
    block_rows: int = 1
    row_passes: int = 0
    has_inverse: bool = False

    @property
    def keeps_hessian(self) -> bool:
        """Whether a metric holds H itself. Proximal steps then use the secants, and no pass."""
        return False

    @property
    def patience(self) -> int:
        """The epochs after which a fit with no noise may end short of its minimum.

        A curve can crawl for long, and then converge. A network never does.
        """
        return LONG_RUN if self.num_params <= _VERY_FEW_PARAMS else 16

    @property
    def most_creeping(self) -> int:
        """The epochs after which a run that still creeps is at rest, whatever its gradient."""
        return 16 * self.patience

    @property
    def takes_samples(self) -> bool:
        return self.num_rows * _MOST_OF_ROWS > _FEWEST_ROWS

    @abc.abstractmethod
    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        """The next epoch of a run that has this record."""

    def stage_with_inverse(self, control: Control, record: Record) -> Stage:
        """In its place, while an `inverse` is in use."""
        raise NotImplementedError

    def at_one_point(self) -> Stage:
        """The metric for a Newton step with no run before it to learn from."""
        return Stage(integer(0), integer(self.ranks[0]), integer(self.num_rows))

    def for_judging(self) -> Stage:
        """The metric that the convergence test needs to be given."""
        return self.at_one_point()


def plan(model: Function, metric: str = "auto", linear_solver: str = "auto") -> Plan:
    """`metric` is the user's choice for a linear model, and `linear_solver` for any other."""
    if model.held is not None:
        return _stream_plan(model, model.held, metric, linear_solver)
    if model.columns is None:
        return _sum_plan(model, linear_solver)
    return _linear_plan(model, model.columns, metric)


def secants_for(num_params: int, is_linear: bool) -> int:
    """How many of the last moves a state remembers. A wide linear model needs none."""
    if is_linear and num_params > MOST_FOR_HESSIAN * _MOST_SECANTS:
        return 1
    return max(_FEWEST_SECANTS, min(_MOST_SECANTS, _TABLE_ENTRIES // (2 * num_params)))


def lanczos_steps(num_params: int) -> int:
    """The products with which the test seeks a saddle, if H is not at hand. It keeps them all."""
    return max(_FEWEST_SECANTS, min(_LANCZOS_STEPS, _TABLE_ENTRIES // num_params))


def averaged_steps(n: int) -> int:
    """SAN proposes the mean of so many of its last iterates. Earlier ones are still arriving."""
    return max(1, round(_AVERAGED_SHARE * n))


# Any function. Its metric is learned from Hessian products.

_VERY_FEW_PARAMS = 32  # It stands for `FEW_PARAMS` where products are not matrix products.
# Proximal steps need many products if the Hessian is not at hand, so it pays for more parameters.
_MORE_IF_NONSMOOTH = 4

# The steps of the first epoch. The curvature changes most at the start, so later epochs are longer.
_FIRST_STEPS_IF_FEW, _FIRST_STEPS, _DOUBLINGS = 6, 24, 2
_PRODUCT_COST = 0.5  # One of a batch of Hessian products, in gradients on the same rows.
_METRIC_SHARE = 0.25  # Of the cost of an epoch's steps.
_LATEST_PURCHASE = 5  # The epoch by which a run has the best metric, whatever it costs.
_MOST_FOR_INVERSE = 3072  # Parameters. With more, reading that matrix costs too many passes.
_EPOCHS_ON_SCALES = 8  # Beside an inverse, the scales only tell what is rounding error.

# SAN's block steps do the work of the first four or more passes. With fewer rows than this, blocks
# that are large enough for matrix operations would cost as much as those passes.
_BLOCKS, BLOCK_ROWS, _ROWS_FOR_BLOCKS = 6, 2**13, 2**17
_BLOCK_ROWS_PER_PARAM, _BLOCKS_IN_A_PASS = 16, 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class _SumPlan(Plan):
    looks_up: bool

    def _steps(self, control: Control, first: int, age: Array) -> Array:
        return integer(first) << control.xp.minimum(age, _DOUBLINGS)

    def _sample(self, control: Control, rank: Array, first_steps: Array, age: Array) -> Array:
        """It goes on growing when the epochs no longer do, so a slow run ends with all rows."""
        xp, n = control.xp, self.num_rows
        if not self.takes_samples:
            return integer(n)
        steps = first_steps << xp.minimum(age, 20)
        share = steps * (_METRIC_SHARE / _PRODUCT_COST) / xp.maximum(rank, 1)
        count = xp.maximum(xp.minimum(share, 1) * n, ROWS_PER_VECTOR * rank).astype(np.int32)
        count = xp.maximum(count, _FEWEST_ROWS)
        return control.select(count < n * _MOST_OF_ROWS, count, integer(n))


class _FewParameters(_SumPlan):
    """Each epoch forms the Hessian of a sample, and takes quasi-Newton steps from it."""

    @property
    def keeps_hessian(self) -> bool:
        return self.is_nonsmooth

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        rank, age = integer(self.num_params), record.age
        sample = self._sample(control, rank, integer(_FIRST_STEPS_IF_FEW), age)
        # A Hessian that is formed anew says more than moves that were made far away.
        forgets = (age < 2) | (sample == self.num_rows)
        return Stage(self._steps(control, _FIRST_STEPS_IF_FEW, age), rank, sample, forgets=forgets)


class _ManyParameters(_SumPlan):
    """L-BFGS, from a diagonal metric at first, then from a sketch, and at last from the best."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        xp, n, p, high = control.xp, self.num_rows, self.num_params, self.ranks[-1]
        age, is_table = record.age, scaling.is_table
        steps = self._steps(control, _FIRST_STEPS, age)
        if self.is_nonsmooth:
            return self.at_one_point()._replace(steps=steps, forgets=FALSE)

        # A sample misses the rare entries of a table, so a table's metric is from all the rows.
        needs_all = TRUE if self.looks_up else is_table
        fewest = min(max(_FEWEST_ROWS, ROWS_PER_VECTOR * high), n)
        on_all, on_sample = _PRODUCT_COST * high, _PRODUCT_COST * high * fewest / n
        purchase = control.select(is_table, _purchase_age(on_all), _purchase_age(on_sample))
        is_late = age >= (_LATEST_PURCHASE if self.looks_up else purchase)
        cost = control.select(needs_all, integer(on_all), integer(on_sample))
        early = control.select(needs_all | (age == 0), integer(0), integer(self.ranks[0]))
        rank = control.select(is_late, integer(high), early)
        # A sketch finds only the largest curvatures, for which fewer rows are enough.
        first = control.select(rank < p, integer(_FIRST_STEPS // 2), integer(_FIRST_STEPS))
        sample = control.select(needs_all, integer(n), self._sample(control, rank, first, age))
        return Stage(
            steps=control.select(is_late, xp.maximum(steps, cost), steps),
            rank=rank,
            sample=sample,
            balances=(is_table | scaling.is_balanced | (rank == 0) | is_late) & (rank < p),
            forgets=(rank == p) & ((age < 2) | (sample == n)),
        )

    def stage_with_inverse(self, control: Control, record: Record) -> Stage:
        """Whenever the run has doubled in length, H is formed to see if it has become definite."""
        p, age, steps = self.num_params, record.age, integer(_MOST_SECANTS)
        sample = self._sample(control, integer(p), steps * age, integer(0))
        cost = _PRODUCT_COST * p * (sample / single(self.num_rows))
        is_due = (age & (age - 1) == 0) & (cost <= _METRIC_SHARE * steps * age)
        rank = is_due * integer(p) if self.ranks[-1] == p else integer(0)
        return Stage(steps, rank, sample, balances=age % _EPOCHS_ON_SCALES == 0)

    def at_one_point(self) -> Stage:
        rank = 0 if self.looks_up or self.is_nonsmooth else self.ranks[0]
        return Stage(integer(0), integer(rank), integer(self.num_rows), balances=TRUE)


def _purchase_age(cost: float) -> Array:
    """The first epoch before which the steps have cost as many passes as a metric does."""
    return integer(min(math.ceil(math.log2(1 + max(cost / _FIRST_STEPS, 2))), _LATEST_PURCHASE))


def _sum_plan(model: Function, linear_solver: str, if_few: type[_SumPlan] = _FewParameters) -> Plan:
    n, p, is_nonsmooth = model.num_rows, model.num_params, model.nonsmooth is not None
    few = _VERY_FEW_PARAMS if linear_solver == "cg" or model.looks_up else FEW_PARAMS
    few *= _MORE_IF_NONSMOOTH if is_nonsmooth and linear_solver != "cg" else 1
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
        # As the active set changes, only a diagonal metric keeps its meaning.
        ranks = (1,) if is_nonsmooth else ranks
    wanted = max(_BLOCK_ROWS_PER_PARAM * p, n // _BLOCKS_IN_A_PASS)
    block_rows = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
    has_blocks = model.has_cheap_samples and n >= block_rows * (_ROWS_FOR_BLOCKS // BLOCK_ROWS)
    suits_inverse = linear_solver != "cg" and not (
        is_nonsmooth or model.looks_up or model.has_margins
    )
    return (if_few if is_always_full else _ManyParameters)(
        num_rows=n,
        num_params=p,
        ranks=ranks,
        metric_shape=(ranks[-1], p),
        is_always_full=is_always_full,
        is_nonsmooth=is_nonsmooth,
        has_rough_metrics=not is_always_full,
        sample=n,
        blocks=_BLOCKS if has_blocks and not is_nonsmooth else 0,
        block_rows=block_rows,
        looks_up=model.looks_up,
        has_inverse=suits_inverse and not is_always_full and p <= _MOST_FOR_INVERSE,
    )


# A stream. A read costs far more than a pass in memory, so much may be computed to save one.


def adds_up_hessian(held: Function) -> bool:
    """Whether each read of a stream also adds up the Hessian. `held` is its sample."""
    p, columns = held.num_params, held.columns
    share = 1 if columns is None else min(1, _WIDENING * columns.entries / columns.width)
    return p * share <= FEW_PARAMS and p <= MOST_FOR_HESSIAN


class _NewtonOnStream(_FewParameters):
    """Each epoch is one step, on the Hessian that came with the last gradient."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        return self.at_one_point()._replace(steps=integer(1))


def _stream_plan(model: Function, held: Function, metric: str, linear_solver: str) -> Plan:
    if adds_up_hessian(held):
        return _sum_plan(model, "hessian", _NewtonOnStream)
    if held.columns is not None:
        linear_solver = {"auto": "auto", "full": "hessian", "diagonal": "cg"}[metric]
    # The Hessian of the sample costs no read. It is of no use for a table, whose entries it misses.
    if linear_solver == "auto" and not held.looks_up and model.num_params <= MOST_FOR_HESSIAN:
        linear_solver = "hessian"
    return _sum_plan(model, linear_solver)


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
_PATIENCE, _ROW_STEP_COST, _NEVER = 8, 12, 2**30
_ROW_PASSES = 4  # Of row steps in an epoch. One more costs far less than a new anchor and metric.
_MOST_STEPS, _STEPS_WITH_CLASSES = 12, 6  # On one Hessian.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LinearPlan(Plan):
    """Its metric is diagonal at first, and that of `ranks` from the epoch `late` on.

    Attributes:
        width: The columns of X.
        row_step_epochs: How many epochs open with SAN's row steps.
        steps: The quasi-Newton steps of an epoch that has a full metric.
    """

    width: int
    late: int
    row_step_epochs: int
    steps: int

    def for_judging(self) -> Stage:
        """The test builds its own, and needs only the diagonal to tell what is rounding error."""
        return self.at_one_point()._replace(rank=integer(0))

    def _sample(self, control: Control, record: Record) -> Array:
        """A sample that has not led to the minimum in good time has missed something."""
        if self.sample == self.num_rows:
            return integer(self.sample)
        is_sampled = (record.age < self.late + 2 * _PATIENCE) & (record.stalls == 0)
        return control.select(is_sampled, integer(self.sample), integer(self.num_rows))

    def _forgets(self, record: Record, sample: Array) -> Array:
        """The secants know what a sample misses, and the coupling of any classes."""
        return (record.age < 2) | ((sample == self.num_rows) & (self.num_params == self.width))


class _FewColumns(_LinearPlan):
    """Newton's method. Where the Hessian is dear, each serves for several quasi-Newton steps."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        sample = self._sample(control, record)
        forgets = self._forgets(record, sample) if self.uses_secants else TRUE
        return Stage(integer(self.steps), integer(self.width), sample, forgets=forgets)


class _ManyColumns(_LinearPlan):
    """SAN's row steps, and if the run lasts, Newton's steps by conjugate gradients or a Hessian."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        age, sample, zero = record.age, self._sample(control, record), integer(0)
        is_late = (age >= self.late) | (record.stalls > 0)
        is_full = is_late if self.ranks[0] == self.width else FALSE
        takes_row_steps = age < self.row_step_epochs
        # Row steps crawl on correlated columns. So when they have cost as much as a Newton step by
        # conjugate gradients may, such steps get the same. With no row steps, an epoch has one.
        has_step = (is_late & (age > 0)) | ~takes_row_steps | (age % _PATIENCE == _PATIENCE - 1)
        return Stage(
            steps=control.select(is_full, integer(self.steps), integer(_MOST_STEPS)) * has_step,
            rank=control.select(is_late, integer(self.ranks[0]), zero) if self.ranks[0] else zero,
            sample=sample,
            learns=has_step,
            forgets=self._forgets(record, sample),
            products=control.select(is_full, zero, integer(MOST_PRODUCTS)),
            passes=control.select(is_full, single(np.inf), takes_row_steps * single(MOST_PRODUCTS)),
            takes_row_steps=takes_row_steps,
        )


class _FewRows(_LinearPlan):
    """Newton's method, by way of X Xᵀ. If rounding has spoilt that, conjugate gradients mend it."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        is_slow = (record.age >= self.late) | (record.stalls > 0)
        products = control.select(is_slow, integer(MOST_PRODUCTS), integer(0))
        return Stage(integer(self.steps), integer(0), integer(self.num_rows), products=products)


class _ProximalNewton(_LinearPlan):
    """One step an epoch, which makes its own metric. A diagonal tells what is rounding error."""

    def stage(self, control: Control, record: Record, scaling: Scaling) -> Stage:
        return Stage(integer(1), integer(0), integer(self.num_rows), learns=record.stalls > 0)


def _linear_plan(model: Function, columns: Columns, metric: str) -> Plan:
    n, p, d = model.num_rows, model.num_params, columns.width
    is_nonsmooth = model.nonsmooth is not None
    if columns.has_gram and n < d:
        return _FewRows(
            num_rows=n,
            num_params=p,
            ranks=(0,),
            metric_shape=(1, 1, d),
            is_always_full=False,
            is_nonsmooth=False,
            uses_secants=False,
            has_newton_steps=True,
            sample=n,
            width=d,
            late=_PATIENCE,
            row_step_epochs=0,
            steps=2,  # The second mends the rounding of the first.
        )
    is_full = metric == "full" or (metric == "auto" and d <= MOST_FOR_HESSIAN)
    # Each class has its own block of a full metric, if there is room. Otherwise they share one.
    rank, classes = d * is_full, p // d if is_full and d * p <= _TABLE_ENTRIES else 1
    if metric == "auto" and not (is_full or columns.is_sparse or is_nonsmooth):
        # On sparse text a sketch gains nothing. With few rows it is the whole Hessian.
        rank = min(_HIGH_RANK, n + 1, _TABLE_ENTRIES // d)
    if metric == "full":
        what = f"With its working copies, the Hessian of {d:,} columns"
        memory.check_fits(40 * classes * d * d, what, 'Pass metric="diagonal".')
    sample, cost = _hessian_sample(n, p, columns, classes)
    cost *= is_full

    has_row_steps = columns.has_row_steps and not is_nonsmooth
    late = math.ceil(cost / (_ROW_STEP_COST if has_row_steps else MOST_PRODUCTS))
    late = row_step_epochs = max(late, _PATIENCE * has_row_steps) if rank else _NEVER
    if metric == "full":
        late, row_step_epochs = 0, _NEVER
    elif is_full and cost <= _PATIENCE * _ROW_STEP_COST:
        late = row_step_epochs = 0
    row_step_epochs *= has_row_steps
    # The steps of an epoch cost as much as its Hessian. Least squares needs one more, to mend the
    # rounding of the first, and classes need more, since the metric leaves out their coupling.
    fewest = _STEPS_WITH_CLASSES if p > d else 1 + columns.is_quadratic
    steps = max(fewest, min(round(cost), _MOST_STEPS))

    is_always_full = is_full and late == 0
    is_exact = sample == n and (steps == 1 or columns.is_quadratic)
    method = _FewColumns if is_always_full and not row_step_epochs else _ManyColumns
    return (_ProximalNewton if is_nonsmooth else method)(
        num_rows=n,
        num_params=p,
        ranks=(rank,),
        metric_shape=(classes, max(rank, 1), d),
        is_always_full=is_always_full,
        is_nonsmooth=is_nonsmooth,
        uses_secants=rank == d and not (is_exact or is_nonsmooth),
        has_newton_steps=not is_always_full,
        sample=sample,
        row_passes=_ROW_PASSES * (row_step_epochs > 0),
        width=d,
        late=late,
        row_step_epochs=row_step_epochs,
        steps=steps,
    )


def gram_pays(n: int, columns: Columns, is_smooth: bool, fits: int) -> bool:
    """Whether so many fits of least squares are quicker if they share XᵀX, from all the rows."""
    d = columns.width
    if d > min(n, MOST_FOR_HESSIAN):
        return False
    sample, cost = _hessian_sample(n, d, columns, 1)
    is_formed_anyway = is_smooth and sample == n and cost <= _PATIENCE * _ROW_STEP_COST
    one_pass, outer = _costs(n, d, columns, 1)
    return is_formed_anyway or n * outer + _FACTORING * d**3 <= fits * _DEAR_PASSES * one_pass


def row_gram_pays(n: int, columns: Columns, fits: int) -> bool:
    """Whether so many fits on a wide X are quicker by way of X Xᵀ than by row steps."""
    d = columns.width
    if columns.is_sparse or n > min(d / 2, MOST_FOR_HESSIAN):
        return False
    of_row_steps = _PATIENCE * _ROW_STEP_COST * _costs(n, d, columns, 1)[0]
    return n * n * d / 2 + fits * _FACTORING * n**3 <= fits * of_row_steps


def _hessian_sample(n: int, p: int, columns: Columns, classes: int) -> tuple[int, float]:
    """The rows from which to form a linear model's Hessian, and what that costs in passes."""
    if columns.has_gram:
        return n, 0
    d, (one_pass, outer) = columns.width, _costs(n, p, columns, classes)
    sample = int(max(_FEWEST_ROWS, _ROWS_PER_COLUMN * d, _SAMPLE_PASSES * one_pass / outer))
    if sample > n * _MOST_OF_ROWS or (n - sample) * outer < _DEAR_PASSES * one_pass:
        sample = n
    return sample, (sample * outer + classes * _FACTORING * d**3) / one_pass


def _costs(n: int, p: int, columns: Columns, classes: int) -> tuple[float, float]:
    """That of a pass, and that of one row's part in the Hessian."""
    d, entries = columns.width, columns.entries
    row = _ROW + entries * (_SPARSE_ENTRY if columns.is_sparse else _DENSE_ENTRY)
    one_pass = _CALL + n * row * (2 + p // d) / 3  # The classes share the reading of a row.
    return one_pass, classes * (row + min(d, _WIDENING * entries) ** 2 / 2)
