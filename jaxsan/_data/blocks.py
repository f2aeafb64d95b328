"""Blocks of rows in NumPy and SciPy: joining, cutting, sampling and summing them up in a number."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsan._core.types import HostMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Block = list[Any]
"""Arrays and CSR matrices with the same rows. The last is the rows' weights."""


def joined(blocks: list[Block]) -> Block:
    """A copy of them, one below another."""

    def join(parts: tuple[HostMatrix, ...]) -> HostMatrix:
        if all(isinstance(x, np.ndarray) for x in parts):
            return np.concatenate(parts)
        import scipy.sparse

        return scipy.sparse.vstack(list(map(as_sparse, parts)), format="csr")

    return list(map(join, zip(*blocks, strict=True)))


def as_sparse(x: HostMatrix) -> "csr_array":
    import scipy.sparse

    # SciPy has no narrow floats.
    return scipy.sparse.csr_array(x.astype(np.promote_types(x.dtype, np.float32), copy=False))


def recut(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Copies of the same rows, `size` at a time. So the source may overwrite what it has given."""
    waiting: list[Block] = []
    room = size
    for block in blocks:
        first, count = 0, len(block[-1])
        while count - first >= room:
            whole = joined([*waiting, [x[first : first + room] for x in block]])
            waiting, first, room = [], first + room, size
            yield whole
        if first < count:
            waiting.append([x[first:].copy() for x in block])
            room -= count - first
    if waiting:
        yield joined(waiting)


def row_bytes(block: Block) -> np.ndarray:
    sizes = np.zeros(len(block[-1]), np.int64)
    for x in block:
        if isinstance(x, np.ndarray):
            sizes += x.itemsize * math.prod(x.shape[1:])
        else:
            sizes += (x.dtype.itemsize + 4) * np.diff(x.indptr).astype(np.int64)
    return sizes


def row_hashes(block: Block) -> np.ndarray:
    """64 bits for each row, which depend on nothing else. Their sum ignores the order of rows."""
    hashes = np.zeros(len(block[-1]), np.uint64)
    for x in block:
        if isinstance(x, np.ndarray):
            table = _bits(x.reshape(len(x), -1))
            hashes += np.einsum("ij,j->i", table, _factors(np.arange(table.shape[1])))
        else:
            sums = np.zeros(x.nnz + 1, np.uint64)
            np.cumsum(_bits(x.data) * _factors(x.indices), out=sums[1:])
            hashes += np.diff(sums[x.indptr])
        hashes = _mixed(hashes)
    return hashes


def _bits(x: np.ndarray) -> np.ndarray:
    """Zero for a zero. The top half is folded down, or two changes of sign would cancel."""
    bits = x if x.dtype == np.uint64 else x.astype(np.float64, copy=False).view(np.uint64)
    folded = bits >> np.uint64(32)
    folded ^= bits
    return folded


def _factors(columns: np.ndarray) -> np.ndarray:
    return _mixed(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)


def _mixed(x: np.ndarray) -> np.ndarray:
    for _ in range(2):
        x = x * np.uint64(0x9E3779B97F4A7C15)
        x ^= x >> np.uint64(31)
    return x


class Reservoir:
    """A random sample of all the rows that it is offered, within a number of rows and of bytes.

    Each kind of row gets an equal share of that room, so that a rare class is not missed.
    """

    def __init__(self, most_rows: int, most_bytes: int, seed: int) -> None:
        self._room, self._random = np.array([most_rows, most_bytes]), np.random.default_rng(seed)
        self._strata: dict[int, _Stratum] = collections.defaultdict(_Stratum)

    def offer(self, block: Block, kinds: np.ndarray) -> None:
        priorities = block[-1] / (1 - self._random.random(len(block[-1])))
        known = len(self._strata)
        for kind in np.unique(kinds).tolist():
            stratum = self._strata[kind]
            stratum.offer([*block, np.where(kinds == kind, priorities, 0)], self._share)
        if len(self._strata) > known:  # The others must make room, though they get no more rows.
            for stratum in self._strata.values():
                stratum.trim(self._share)

    def samples(self) -> list[tuple[Block, float]]:
        """Rows that are weighted to stand for all, and the largest factor by which that grew."""
        return [x.sample(self._share) for _, x in sorted(self._strata.items()) if x.held]

    @property
    def _share(self) -> np.ndarray:
        return self._room // len(self._strata)


class _Stratum:
    """A priority sample: the rows whose weights over a uniform number are the largest.

    So a heavy row is not missed. Its `room` is a number of rows and one of bytes, and may shrink.
    """

    def __init__(self) -> None:
        self._threshold = 0.0  # The highest priority that has been turned away.
        self.held: list[Block] = []  # Each ends with its priorities.
        self._load = np.zeros(2, np.int64)

    def offer(self, block: Block, room: np.ndarray) -> None:
        if (block[-1] > self._threshold).any():
            self.held.append(new := self._best(block, room))
            self._load += len(new[-1]), row_bytes(new).sum()
        self.trim(room)

    def trim(self, room: np.ndarray) -> None:
        if (self._load > 1.5 * room).any():
            self._settle(room)

    def sample(self, room: np.ndarray) -> tuple[Block, float]:
        self._settle(room)
        *arrays, given, _ = self.held[0]
        return [*arrays, np.maximum(given, self._threshold)], max(self._threshold / given.min(), 1)

    def _settle(self, room: np.ndarray) -> None:
        self.held = [joined(self.held)]
        self.held = [kept := self._best(self.held[0], room)]
        self._load[:] = len(kept[-1]), row_bytes(kept).sum()

    def _best(self, block: Block, room: np.ndarray) -> Block:
        priorities = block[-1]
        order = np.flatnonzero(priorities > self._threshold)
        order = order[np.argsort(-priorities[order])]
        fitting = np.searchsorted(np.cumsum(row_bytes(block)[order]), room[1])
        if (count := max(min(fitting, room[0]), 1)) < len(order):
            self._threshold = priorities[order[count]]
        kept = np.sort(order[:count])
        return [x[kept] for x in block]
