"""The problem of a stream: a sample in memory, which holds all the options, and the source."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn, Self, TypeVar

import jax
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.types import AnyArray, MatrixLike
from jaxsan._jax import placement
from jaxsan._jax.control import Array
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem
from jaxsan._problems.linear import sharing
from jaxsan._problems.linear.gram import Gram
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty
from jaxsan._problems.streams.parts import model_of
from jaxsan._problems.streams.source import Source

T = TypeVar("T")

_PASSES_IN_A_READ = 10  # At least. Checking the rows takes far longer than computing with them.


def check_eager(tree: PyTree) -> None:
    if checks.is_traced(tree) or placement.is_under_jit():
        refuse_trace()


def refuse_trace() -> NoReturn:
    raise ValueError(
        "A stream is read by Python, so it cannot be used under jit, vmap or grad. Call this "
        "eagerly, in a loop if there are many fits, or load the rows into memory."
    )


@dataclasses.dataclass(eq=False)
class Notes:
    """Of one call, such as a `solve`: its reads, and what the last few found at each point."""

    reads: int = 0
    found: dict[bytes, Any] = dataclasses.field(default_factory=dict)


class Streamed(Problem):
    """Made by `glm` or `finite_sum` from a `stream`.

    Attributes:
        sample: The same problem on a random sample of the rows.
        change: What is done to the problem of each chunk before it is used, or None.
    """

    sample: Any
    source: Source = static()
    notes: Notes = static(default_factory=Notes, repr=False)
    change: Callable[[Any], Any] | None = static(default=None, repr=False)

    is_streamed = True

    def total(self, compute: Callable[[Any, float, slice], T], is_ordered: bool = False) -> T:
        """One read, as in `Source.total`."""

        def changed(part: Any, share: float, rows: slice) -> T:
            return compute(self.change(part) if self.change else part, share, rows)

        self.notes.reads += 1
        return self.source.total(self.sample, changed, is_ordered)

    def mean(self, compute: Callable[[Any], T]) -> T:
        """One read for something that is a weighted mean over the rows, as f is."""

        def weighted(part: Any, share: float, rows: slice) -> T:
            return jax.tree.map(lambda x: share * np.asarray(x, float), compute(part))

        return self.total(weighted)

    @property
    def has_gram(self) -> bool:
        return self.sample.has_margins and self.sample.gram is not None

    def with_gram(self, fits: int) -> Self:
        """For least squares: with the Gram matrix of all the rows, if it can stand in for them."""
        if self.has_gram or not self.sample.has_margins:
            return self
        # The sample's own tells whether a read is likely to be worth it.
        own = sharing.with_gram(self.sample, fits * _PASSES_IN_A_READ).gram
        if not (isinstance(own, Gram) and own.is_exact):
            return self
        whole = Gram(self.mean(sharing.normal_equations))
        sample = sharing.with_gram(dataclasses.replace(self.sample, gram=whole), fits)
        is_exact = isinstance(sample.gram, Gram) and sample.gram.is_exact
        return dataclasses.replace(self, sample=sample) if is_exact else self

    def changed(self, change: Callable[[Any], Any]) -> Self:
        earlier = self.change
        both = change if earlier is None else lambda part: change(earlier(part))
        return dataclasses.replace(self._with(change(self.sample)), change=both)

    def widened(self) -> Self:
        return self.changed(lambda part: part.widened())

    def _with(self, sample: Any) -> Self:
        return dataclasses.replace(self, sample=sample, backend=sample.backend, notes=Notes())

    def on_backend(self, backend: str) -> Self:
        return self._with(self.sample.on_backend(backend))

    def with_snapshots(self, params: PyTree | None) -> Self:
        return self._with(self.sample.with_snapshots(params))

    def with_penalty(self, penalty: Penalty) -> Self:
        return self._with(self.sample.with_penalty(penalty))

    @property
    def num_examples(self) -> int:
        return self.source.num_rows

    def weight_sum(self) -> Any:
        return self.source.total_weight

    def part_shapes(self) -> Problem:
        return self.sample

    @property
    def needs_x64(self) -> bool:
        return self.source.has_x64

    @property
    def is_convex(self) -> bool:
        return self.sample.is_convex

    def get_penalty(self) -> Penalty | None:
        return self.sample.get_penalty()

    def get_bounds(self) -> tuple[PyTree, PyTree] | None:
        return self.sample.get_bounds()

    def get_row_labels(self) -> AnyArray | None:
        return self.sample.row_labels

    def nonsmooth(self, xp: ModuleType, layout: Layout) -> Nonsmooth | None:
        return self.sample.nonsmooth(xp, layout)

    def is_estimated(self, xp: ModuleType, params: PyTree) -> Array:
        return self.sample.is_estimated(xp, params)

    def as_params(self, params: PyTree | None) -> PyTree:
        return self.sample.as_params(params)

    def default_params(self, xp: ModuleType) -> PyTree:
        return self.sample.default_params(xp)

    def split(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        return self.sample.split(params)

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        return self.sample.native_obstacle(one_margin_method)

    def predict(
        self, params: PyTree, X: MatrixLike = None, offset: npt.ArrayLike | None = None
    ) -> jax.Array:
        if X is None and self.sample.has_margins:
            raise ValueError("A stream does not hold its rows; pass each batch's X to predict.")
        return self.sample.predict(params, X, offset)

    @placement.with_standard_arithmetic
    def evaluate(self, params: PyTree) -> tuple[jax.Array, PyTree]:
        check_eager((self, params))
        layout = Layout.of(params := self.as_params(params))
        w = layout.flat(np, params)

        def of_part(part: Any) -> tuple[Array, Array]:
            point = model_of(part, layout).evaluate_smooth(w, None)
            return point.value, point.grad

        value, grad = self.with_snapshots(params).mean(of_part)
        return jax.device_put((value.astype(layout.dtype), layout.tree(grad)))

    @placement.with_standard_arithmetic
    def value(self, params: PyTree) -> jax.Array:
        value, layout = self.evaluate(params)[0], Layout.of(params := self.as_params(params))
        nonsmooth = self.nonsmooth(np, layout)
        return value if nonsmooth is None else value + nonsmooth.value(layout.flat(np, params))

    def grad(self, params: PyTree) -> PyTree:
        return modules.as_gradient(super().grad(params), params)

    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        raise ValueError("A stream gives its rows only in passes, and not one by one.")
