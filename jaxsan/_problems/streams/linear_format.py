"""The batches of a `glm`: their checks, and what only all of them together can tell."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._core.types import HostMatrix
from jaxsan._data import frames, ingest, labels
from jaxsan._data.blocks import Block
from jaxsan._data.frame_batches import FrameBatches
from jaxsan._data.frames import Names
from jaxsan._data.tables import Schema, Table
from jaxsan._problems import inputs
from jaxsan._problems.linear.losses import Loss
from jaxsan._problems.linear.problem import GLM

_MOST_KINDS = 64


class LinearFormat:
    """A block holds the columns of numbers, the marks of any factors, y and the weights.

    Attributes:
        labels: The least label, the largest, and that nearest to zero. A loss that takes each
            batch and these together takes them all.
    """

    def __init__(self, loss: Loss, num_classes: int | None) -> None:
        self._loss = loss
        self._num_classes, self.labels = num_classes, np.zeros(0)
        self._kind: Any = None
        self._frames: FrameBatches | None = None
        self.row_labels = labels.StreamLabels()

    def block(self, batch: object) -> Block | None:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            size = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
            raise TypeError(
                f"it is a {type(batch).__name__}{size}; a glm needs (X, y) or "
                "(X, y, sample_weight)."
            )
        X, y, weights = batch[0], batch[1], batch[2] if len(batch) == 3 else None
        if np.shape(X)[:1] == np.shape(y)[:1] == (0,):
            return None
        self.row_labels.add(labels.common_index({"X": X, "y": y, "sample_weight": weights}))
        n = (X if frames.is_frame(X) else ingest.as_2d(frames.unwrapped(X))).shape[0]
        weights = (
            np.ones(n) if weights is None else inputs.row_values("sample_weight", weights, (n,))
        )
        weights = checks.non_negative("sample_weight", np.asarray(weights))
        return [*self._features(X, weights > 0), self._targets(y, n), weights]

    def _features(self, X: Any, has_weight: np.ndarray) -> tuple[HostMatrix, np.ndarray]:
        names, X = frames.names_of(X), frames.unwrapped(X)
        self._agree(np.shape(X)[1], names, frames.is_frame(X))
        if not frames.is_frame(X):
            return ingest.floats_on_host(X), np.zeros((len(has_weight), 0), np.uint64)
        self._frames = self._frames or FrameBatches("X", frames.column_names(X))
        numbers, marks = self._frames.split(X, has_weight)
        return ingest.on_host(numbers) if numbers.size else numbers, marks

    def _agree(self, *kind: Any) -> None:
        """A DataFrame's columns may come in any order, so `FrameBatches` checks their names."""

        def describe(width: int, names: Names | None, is_frame: bool) -> str:
            named = f" named {list(names)}" if names else ""
            return f"{width} columns{named}" + " in a DataFrame" * is_frame

        self._kind = self._kind or kind
        if kind != self._kind and not (kind[2] and self._kind[2]):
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
        ends = y[[y.argmin(), y.argmax(), np.abs(y).argmin()]]
        if not self._loss.margin_shape:
            try:
                self._loss.encode(ends)
            except ValueError as error:
                raise ValueError(f"with the other batches, {error}") from None
        self.labels = ends

    def kinds(self, block: Block) -> np.ndarray:
        """The class, or whether there was an event. With none, a sample would have no minimum."""
        if self._loss.margin_shape:
            return block[2] % _MOST_KINDS
        return (block[2] > 0) & bool(self._loss.can_escape)

    def findings(self) -> Any:
        return self._kind and (self._kind, self.labels, self._frames)

    def join(self, findings: list[Any]) -> None:
        self._frames = None  # All the processes must end with the same.
        for kind, ends, found in filter(None, findings):
            self._agree(*kind)
            self._note_labels(ends)
            if found is not None:
                self._frames = self._frames or FrameBatches("X", found.names)
                self._frames.join(found)

    def sample_table(self, block: Block) -> Table:
        """Its X, with the levels that the scan has found in any row."""
        if self._frames is None:
            names = self._kind[1]
            return Table(block[0], names and Schema(names, (None,) * len(names)))
        levels, factors = self._frames.levels(), self._frames.factors
        for k, factor in factors.items():
            levels[k] = tuple(x for x in levels[k] or () if x in factor.used)
        table = self._table(block, Schema(self._frames.names, tuple(levels)))
        has_weight = [
            own is None or level in factors[k].weighted
            for k, own in enumerate(levels)
            for level in own or [None]
        ]
        return table._replace(has_weight=np.array(has_weight))

    def _table(self, block: Block, schema: Schema | None) -> Table:
        if not (self._frames and schema and schema.has_factors):
            return Table(block[0], schema)
        # A new level gets no feature, and the checksum then tells of the change.
        return Table(None, schema, self._frames.columns(block[0], block[1], schema.levels))

    def part(self, sample: GLM, block: Block) -> GLM:
        X = self._table(block, sample.schema).matrix()
        matrix = ingest.as_matrix(X, sample.intercept, is_whole=False)
        # A new class is left for the checksum to tell of, and must not reach the kernel.
        y = np.minimum(block[2], (sample.loss.margin_shape or [np.inf])[0] - 1)
        return dataclasses.replace(
            sample,
            matrix=matrix,
            targets=inputs.in_precision("y", sample.loss.encode(y), sample.dtype),
            weights=block[3].astype(sample.dtype),
        )
