"""The batches of a `finite_sum`: pytrees of one structure, whose rows have the same shapes."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsan._data import casts, frames, ingest, labels
from jaxsan._data.blocks import Block
from jaxsan._data.columns import Column
from jaxsan._data.frame_batches import FrameBatches
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._problems.sums import indices, rows
from jaxsan._problems.sums.frames import Frame, as_frame, check_declared
from jaxsan._problems.sums.problem import FiniteSum

_EXACT_IN_FLOAT64 = 2**53


def _shape(x: Any) -> str:
    return "a DataFrame" if frames.is_frame(x) else " × ".join(["rows", *map(str, x.shape[1:])])


class SumFormat:
    """A block holds the leaves, with two arrays for a DataFrame, and then weights of 1."""

    def __init__(self) -> None:
        self._shapes: Any = None  # A pytree like a batch, which describes each leaf.
        self._frames: dict[str, FrameBatches] = {}
        self.row_labels = labels.StreamLabels()

    def block(self, batch: object) -> Block | None:
        leaves, structure = rows.named_leaves(batch)
        if all(np.shape(x)[:1] == (0,) for x in leaves.values()):
            return None
        self.row_labels.add(labels.common_index(leaves))
        leaves = rows.read(leaves)
        self._agree(jax.tree.unflatten(structure, map(_shape, leaves.values())))
        arrays = [x for name, leaf in leaves.items() for x in self._arrays(name, leaf)]
        return [*arrays, np.ones(arrays[0].shape[0])]

    def _arrays(self, name: str, leaf: Any) -> tuple[Any, ...]:
        if frames.is_frame(leaf):
            return self._split(name, leaf)
        if ingest.is_sparse(leaf):
            return (ingest.floats_on_host(leaf, name),)
        array = np.asarray(leaf)
        casts.check_range(name, array, dtype := casts.narrowed(array))
        # Integers that are too large in one batch become floats in all of them.
        return (array.astype(float) if dtype.kind == "f" != array.dtype.kind else array,)

    def _split(self, name: str, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        known = self._frames.setdefault(name, FrameBatches(name, frames.column_names(frame)))
        numbers, marks = known.split(frame)
        casts.check_range(name, numbers, casts.narrowed(numbers))
        for factor in known.factors.values():
            check_declared(factor.name, factor.declared is not None)
            if not (factor.is_uniform or factor.is_sorted):
                raise ValueError(
                    f"The batches order the levels of {factor.name} in different ways, so their "
                    "codes are unknown. Give it the same categories in every batch."
                )
        for k, column in zip(sorted(known.dtypes), numbers.T, strict=True):
            if known.dtypes[k].kind in "iu" and not casts.fits_integers(column):
                known.dtypes[k] = np.dtype(float)
            elif known.dtypes[k].kind in "iu" and abs(column).max() >= _EXACT_IN_FLOAT64:
                raise ValueError(
                    f"{name}[{known.names[k]!r}] has integers beyond 2**53, which a stream would "
                    "round. Pass that column as an array beside the DataFrame."
                )
        return numbers, marks

    def _agree(self, shapes: PyTree) -> None:
        self._shapes = shapes if self._shapes is None else self._shapes
        if jax.tree.flatten(shapes) != jax.tree.flatten(self._shapes):
            raise ValueError(f"data has the shapes {shapes}, and others have {self._shapes}.")

    def kinds(self, block: Block) -> np.ndarray:
        return np.zeros(len(block[-1]), bool)

    def findings(self) -> Any:
        return None if self._shapes is None else (self._shapes, self._frames)

    def join(self, findings: list[Any]) -> None:
        self._frames = {}  # All the processes must end with the same.
        for shapes, found in filter(None, findings):
            self._agree(shapes)
            for name, other in found.items():
                self._frames.setdefault(name, FrameBatches(name, other.names)).join(other)

    def part(self, sample: FiniteSum, block: Block, is_whole: bool = False) -> FiniteSum:
        """The sample stands for all the rows, so it `is_whole`, as in `ingest.as_matrix`."""
        (names, structure), arrays = rows.named_leaves(self._shapes), iter(block)
        leaves = (self._frame(x, arrays) if x in self._frames else next(arrays) for x in names)
        data = [rows.owned(name, x, is_whole) for name, x in zip(names, leaves, strict=True)]
        weights = block[-1].astype(jax.dtypes.canonicalize_dtype(float))
        part = dataclasses.replace(sample, data=structure.unflatten(data), weights=weights)
        if closures.is_snapshot(part.fun):
            indices.check_in_range(part)
        return part

    def _frame(self, name: str, arrays: Iterator[np.ndarray]) -> Frame:
        known = self._frames[name]
        found = known.columns(next(arrays), next(arrays), known.levels())
        for k, dtype in known.dtypes.items():
            found[k] = Column(found[k].values.astype(dtype, copy=False))
        return as_frame(name, known.names, found)
