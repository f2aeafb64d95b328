"""The batches of a `finite_sum`: pytrees of one structure, whose rows have the same shapes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsan._data import ingest
from jaxsan._data.blocks import Block
from jaxsan._problems.sums import rows
from jaxsan._problems.sums.sparse_rows import is_sparse


def _shape(x: Any) -> str:
    return " × ".join(["rows", *map(str, x.shape[1:])])


class SumFormat:
    """A block holds the leaves, and then weights of 1."""

    def __init__(self) -> None:
        self._shapes: Any = None  # A pytree like a batch, which describes each leaf.

    def block(self, batch: Any) -> Block | None:
        given = jax.tree.leaves(batch, is_leaf=ingest.is_sparse)
        if all(np.shape(x)[:1] == (0,) for x in given):
            return None
        leaves, structure = jax.tree.flatten(rows.checked(batch), is_leaf=is_sparse)
        self._agree(jax.tree.unflatten(structure, map(_shape, leaves)))
        arrays = [ingest.as_csr(x) if is_sparse(x) else np.asarray(x) for x in leaves]
        return [*arrays, np.ones(arrays[0].shape[0])]

    def _agree(self, shapes: Any) -> None:
        self._shapes = shapes if self._shapes is None else self._shapes
        if jax.tree.flatten(shapes) != jax.tree.flatten(self._shapes):
            raise ValueError(f"data has the shapes {shapes}, and others have {self._shapes}.")

    def kinds(self, block: Block) -> np.ndarray:
        return np.zeros(len(block[-1]), bool)

    def findings(self) -> Any:
        return self._shapes

    def join(self, findings: list[Any]) -> None:
        for shapes in findings:
            if shapes is not None:
                self._agree(shapes)

    def part(self, sample: Any, block: Block) -> Any:
        def stored(x: Any) -> Any:
            return x if isinstance(x, np.ndarray) else ingest.as_matrix(x, False)

        weights = block[-1].astype(jax.dtypes.canonicalize_dtype(float))
        data = jax.tree.unflatten(jax.tree.structure(self._shapes), map(stored, block[:-1]))
        return dataclasses.replace(sample, data=data, weights=weights)
