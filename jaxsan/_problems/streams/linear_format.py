"""The batches of a `glm`: their checks, and what only all of them together can tell."""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._data import ingest, jax_sparse, tables
from jaxsan._data.blocks import Block
from jaxsan._data.columns import Column
from jaxsan._data.tables import Schema, Table
from jaxsan._problems import inputs
from jaxsan._problems.linear.losses import Loss
from jaxsan._problems.linear.problem import GLM

_MOST_KINDS = 64


@dataclasses.dataclass
class _Factor:
    """A level is known by a hash of its name, since its place is known only after the scan."""

    is_declared: bool
    marks: dict[Hashable, int] = dataclasses.field(default_factory=dict)
    used: set[Hashable] = dataclasses.field(default_factory=set)

    def marked(self, column: Column) -> np.ndarray:
        levels = column.levels or ()
        for level in levels:
            if level not in self.marks:
                digest = hashlib.blake2b(repr(str(level)).encode(), digest_size=8).digest()
                self.marks[level] = int.from_bytes(digest)
        self.used.update(levels[k] for k in np.unique(column.values))
        return np.array([self.marks[x] for x in levels], np.uint64)[column.values]

    def levels(self) -> tuple[Hashable, ...]:
        found: list[Any] = [x for x in self.marks if x in self.used]
        return tuple(found if self.is_declared else sorted(found))


class LinearFormat:
    """A block holds the columns of numbers, the marks of any factors, y and the weights.

    Attributes:
        labels: The least label, the largest, and that nearest to zero. A loss that takes each
            batch and these together takes them all.
    """

    def __init__(self, loss: Loss, num_classes: int | None) -> None:
        self._loss = loss
        self._num_classes, self.labels = num_classes, np.zeros(0)
        self._kind: tuple[int, tuple[Hashable, ...] | None, tuple[int, ...]] | None = None
        self._factors: dict[int, _Factor] = {}
        self._schema: Schema | None = None

    def block(self, batch: Any) -> Block | None:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            size = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
            raise TypeError(
                f"it is a {type(batch).__name__}{size}; a glm needs (X, y) or "
                "(X, y, sample_weight)."
            )
        X, y, weights = batch[0], batch[1], batch[2] if len(batch) == 3 else None
        if np.shape(X)[:1] == np.shape(y)[:1] == (0,):
            return None
        numbers, marks = self._features(X)
        n = numbers.shape[0]
        y = self._targets(y, n)
        if weights is None:
            return [numbers, marks, y, np.ones(n)]
        weights = inputs.row_values("sample_weight", weights, (n,))
        return [numbers, marks, y, checks.non_negative("sample_weight", weights)]

    def _features(self, X: Any) -> tuple[Any, np.ndarray]:
        names = self._kind and self._kind[1]
        if tables.is_data_frame(X) and names and set(names) == set(X.columns):
            X = X if names == tuple(X.columns) else X[list(names)]
        table = tables.read(X, keeps_levels=True)
        names = table.schema and table.schema.names
        if table.parts is None:
            X = _checked(table.X)
            self._agree((X.shape[1], names, ()))
            return X, np.zeros((X.shape[0], 0), np.uint64)
        factors = {k: x for k, x in enumerate(table.parts) if x.levels is not None}
        self._agree((len(table.parts), names, tuple(factors)))
        marks = [
            self._factors.setdefault(k, _Factor(x.is_declared)).marked(x)
            for k, x in factors.items()
        ]
        numbers = [x.values for x in table.parts if x.levels is None]
        return np.column_stack(numbers or [np.zeros((len(marks[0]), 0))]), np.column_stack(marks)

    def _agree(self, kind: Any) -> None:
        def describe(width: int, names: Any, factors: tuple[int, ...]) -> str:
            named = f" named {list(names)}" if names else ""
            categories = f", of which {[names[k] for k in factors]} are factors" if factors else ""
            return f"{width} columns{named}{categories}"

        self._kind = self._kind or kind
        if kind != self._kind:
            raise ValueError(f"X has {describe(*kind)}, and others have {describe(*self._kind)}.")

    def _targets(self, y: Any, n: int) -> np.ndarray:
        loss = self._loss
        y = inputs.targets(y, n, loss.max_classes > 0)
        if loss.margin_shape:
            count = self._num_classes or max(2, int(y.max()) + 1)
            loss = dataclasses.replace(loss, num_classes=count)  # type: ignore[call-arg]
        inputs.in_precision("y", loss.encode(y), jax.dtypes.canonicalize_dtype(float))
        self._note_labels(y)
        return y

    def _note_labels(self, y: np.ndarray) -> None:
        y = np.concatenate([self.labels, y])
        labels = y[[y.argmin(), y.argmax(), np.abs(y).argmin()]]
        if not self._loss.margin_shape:
            try:
                self._loss.encode(labels)
            except ValueError as error:
                raise ValueError(f"with the other batches, {error}") from None
        self.labels = labels

    def kinds(self, block: Block) -> np.ndarray:
        """The class, or whether there was an event. With none, a sample would have no minimum."""
        if self._loss.margin_shape:
            return block[2] % _MOST_KINDS
        return (block[2] > 0) & bool(self._loss.can_escape)

    def findings(self) -> Any:
        return self._kind and (self._kind, self.labels, self._factors)

    def join(self, findings: list[Any]) -> None:
        self._factors = {}  # The levels must come in one order in all the processes.
        for kind, labels, factors in filter(None, findings):
            self._agree(kind)
            self._note_labels(labels)
            for k, factor in factors.items():
                own = self._factors.setdefault(k, _Factor(factor.is_declared))
                own.marks, own.used = own.marks | factor.marks, own.used | factor.used

    def table(self, block: Block) -> Table:
        """Its X, with the levels that the scan has found."""
        assert self._kind is not None
        (numbers, marks, *_), (width, names, _) = block, self._kind
        if names and self._schema is None:
            levels = (x.levels() if (x := self._factors.get(k)) else None for k in range(width))
            self._schema = Schema(names, tuple(levels))
        if not (self._factors and self._schema):
            return Table(numbers, self._schema)
        plain, marked, parts = iter(numbers.T), iter(marks.T), []
        for k, own in enumerate(self._schema.levels):
            if own is None:
                parts.append(Column(next(plain)))
                continue
            known = np.array([self._factors[k].marks[x] for x in own], np.uint64)
            order = np.argsort(known)
            # A new level gets some place, and the checksum then tells of the change.
            places = np.searchsorted(known, next(marked), sorter=order) % len(known)
            parts.append(Column(order[places], own))
        return Table(None, self._schema, parts)

    def part(self, sample: GLM, block: Block) -> GLM:
        matrix = ingest.as_matrix(self.table(block).matrix(sample.schema), sample.intercept)
        # A new class is left for the checksum to tell of, and must not reach the kernel.
        y = np.minimum(block[2], (sample.loss.margin_shape or [np.inf])[0] - 1)
        return dataclasses.replace(
            sample,
            matrix=matrix,
            targets=inputs.in_precision("y", sample.loss.encode(y), sample.dtype),
            weights=block[3].astype(sample.dtype),
        )


def _checked(X: Any) -> Any:
    """An array or a CSR matrix, which is X itself where that can be."""
    if jax_sparse.is_jax_sparse(X):
        X = jax_sparse.to_scipy(X, X.dtype)
    is_sparse = ingest.is_sparse(X)
    X = X if is_sparse else checks.real_array("X", X)
    if X.ndim != 2 or not X.shape[1]:
        raise ValueError(f"X has shape {X.shape}; it must be (rows, features).")
    return ingest.as_csr(ingest.as_matrix(X, False)) if is_sparse else ingest.as_array(X)
