"""`stream`, and the reading of one: a first scan, and then passes that must find the same rows."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxsan._data import blocks
from jaxsan._data.blocks import Block
from jaxsan._jax import placement, processes, programs, threads
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures

T = TypeVar("T")

# The sample's minimum is off by about √(parameters / rows) of the noise, and from there Newton's
# method needs some three steps. A larger sample would seldom save one.
_SAMPLE_ROWS, _SAMPLE_BYTES = 2**15, 2**25
# A chunk is large enough to hide what Python spends on it, and small enough to stay in the cache.
_CHUNK_ROWS, _CHUNK_BYTES = 2**15, 2**22
_MOST_MARKS = 2**14  # Batches whose checksums are kept, so that one that changes can be named.


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """Made by `stream`."""

    batches: Callable[[], Iterable[object]]
    local: bool


def stream(batches: Callable[[], Iterable[object]], *, local: bool = False) -> Stream:
    """Rows that need not fit in memory, as the data of `glm` or `finite_sum`.

    Making the problem reads them once, to count and check them and to keep a random sample. Each
    pass of `solve`, `path` or `covariance` reads them again, while another thread computes.

    Args:
        batches: A function of no arguments. Each call returns a new iterable of batches, which
            hold the same rows every time, in any order and any sizes. For `glm` a batch is
            `(X, y)` or `(X, y, sample_weight)`, and for `finite_sum` a pytree of arrays.
        local: Under `jax.distributed` each process streams its own part, and all must make the
            same calls. If true, this process's rows are a problem of their own instead.

    Examples:
        >>> import numpy as np, jaxsan
        >>> def batches():
        ...     for first in (0, 50):
        ...         x = np.arange(first, first + 50.0)
        ...         yield x[:, None], 3 * x
        >>> problem = jaxsan.glm(jaxsan.stream(batches), loss="squared")
        >>> print(problem.num_examples, f"{jaxsan.solve(problem).params[0]:.2f}")
        100 3.00
    """
    if not callable(batches):
        raise TypeError(
            f"batches is a {type(batches).__name__}, and the rows are read many times. Pass a "
            "function that returns a new iterable at each call, such as a generator function."
        )
    return Stream(batches, bool(local))


class Format(Protocol):
    """What a batch holds, and what the batches so far have in common."""

    def block(self, batch: object) -> Block | None:
        """The batch, checked, or None if it has no rows."""

    def kinds(self, block: Block) -> np.ndarray:
        """A small number for each row. The sample has room for each that occurs."""

    def findings(self) -> Any:
        """What the batches so far have in common, for the other processes."""

    def join(self, findings: list[Any]) -> None:
        """Takes in those of all the processes."""

    def part(self, sample: Any, block: Block) -> Any:
        """The problem `sample`, with these rows in place of its own. Their mean weight is 1."""


@dataclasses.dataclass
class _Tally:
    """Of one read. Only `ordered` depends on the order of the rows."""

    rows: int = 0
    checksum: int = 0
    ordered: int = 0

    def add(self, block: Block) -> int:
        """Returns the block's own checksum."""
        hashes, first = blocks.row_hashes(block), self.rows
        self.rows, own = first + len(hashes), int(hashes.sum())
        places = np.arange(2 * first + 1, 2 * self.rows, 2, dtype=np.uint64)
        self.checksum = (self.checksum + own) % 2**64
        self.ordered = (self.ordered + int(hashes @ places)) % 2**64
        return own


class _Scan(NamedTuple):
    """What one process has found. `types` has each array's dtype, and whether it is sparse."""

    findings: Any
    rows: int
    present: int
    weight: float
    nbytes: int
    types: set[tuple[tuple[np.dtype, bool], ...]]
    samples: list[tuple[Block, float]]


class Source:
    """A stream that has been scanned.

    Attributes:
        num_rows, total_weight: Of all the processes.
        num_present: The rows that have a weight.
        inflation: No row has more than this times its share of f in the sample.
        is_joined: Whether other processes have parts of it.
        has_x64: Whether x64 was on during the scan, as it then is whenever rows are converted.
    """

    def __init__(self, given: Stream, format: Format) -> None:
        self._batches, self.format, self.has_x64 = given.batches, format, jax.enable_x64.value
        self.is_joined = not given.local and jax.process_count() > 1
        self._first, self._marks = _Tally(), set[int]()

    def scan(self) -> Block:
        """The first read. Returns the sample."""
        scans = self._in_each_process(self._scan_own)
        if self.is_joined:
            self.format.join([x.findings for x in scans])
        self.num_rows, self.total_weight = sum(x.rows for x in scans), sum(x.weight for x in scans)
        self.num_present = sum(x.present for x in scans)
        if not self.num_rows:
            raise ValueError("The stream is empty: batches() gave no rows. It may be used up.")
        if not self.total_weight:
            raise ValueError("sample_weight is all zero; at least one weight must be positive.")
        self._types = [
            (np.result_type(*(dtype for dtype, _ in found)), any(x for _, x in found))
            for found in zip(*(types for scan in scans for types in scan.types), strict=True)
        ]
        fitting = max(1, _CHUNK_BYTES * self.num_rows // sum(x.nbytes for x in scans))
        self._chunk_rows = min(1 << (fitting.bit_length() - 1), _CHUNK_ROWS, self.num_rows)
        samples = [x for scan in scans for x in scan.samples]
        sample = self._conformed(blocks.joined([rows for rows, _ in samples]))
        self.inflation = max(x for _, x in samples) * self.total_weight / sample[-1].sum()
        return sample

    def _scan_own(self) -> _Scan:
        count, own = (jax.process_count(), jax.process_index()) if self.is_joined else (1, 0)
        reservoir = blocks.Reservoir(_SAMPLE_ROWS // count, _SAMPLE_BYTES // count, own)
        present, weight, nbytes, types = 0, 0.0, 0, set()
        for _, block in self._blocks():
            mark = self._first.add(block)
            if len(self._marks) < _MOST_MARKS:
                self._marks.add(mark)
            weight, nbytes = weight + block[-1].sum(), nbytes + int(blocks.row_bytes(block).sum())
            present += int(np.count_nonzero(block[-1]))
            types.add(tuple((x.dtype, not isinstance(x, np.ndarray)) for x in block))
            reservoir.offer(block, self.format.kinds(block))
        counts = self._first.rows, present, weight, nbytes
        return _Scan(self.format.findings(), *counts, types, reservoir.samples())

    def total(
        self, sample: Any, compute: Callable[[Any, float, slice], T], is_ordered: bool = False
    ) -> T:
        """Reads the rows, and adds up `compute(part, share, rows)` over chunks, in float64.

        `part` is the problem `sample` on the chunk, `share` its share of the weight, and `rows` its
        place in the stream. A part may end in padding of weight zero, so that all have one shape.
        If the read `is_ordered`, the rows must come as they did in the scan.
        """
        device, has_x64 = jax.default_device.value, jax.enable_x64.value

        @placement.with_standard_arithmetic
        def work(block: Block, rows: slice) -> Any:
            weight, count = block[-1].sum(), len(block[-1])
            if count < self._chunk_rows and sample.backend != "native":
                padding = [x[np.zeros(self._chunk_rows - count, int)] for x in block]
                block = blocks.joined([block, [*padding[:-1], 0 * padding[-1]]])
            block = [*block[:-1], block[-1] * (len(block[-1]) / weight)]
            with programs.on_host(), jax.enable_x64(has_x64), jax.default_device(device):
                with jax.enable_x64(self.has_x64):
                    part = self.format.part(sample, self._conformed(block))
                found = compute(part, weight / self.total_weight, rows)
                return jax.tree.map(lambda x: np.asarray(x, float), found)

        def read_own() -> Any:
            # The user's code stays on this thread, where its files and connections were opened.
            # Another thread computes on each chunk while this one reads the next.
            running, found, first = list[Future[Any]](), None, 0
            for block in blocks.recut(self._same_blocks(is_ordered), self._chunk_rows):
                rows = slice(first, first := first + len(block[-1]))
                if block[-1].any():
                    found = _sum([found, *(job.result() for job in running)])
                    running = [threads.submit(work, block, rows)]
            return _sum([found, *(job.result() for job in running)])

        return _sum(self._in_each_process(read_own))

    def check_same(self, what: str, tree: PyTree) -> None:
        """Processes that differ would each take steps of their own, and then wait for ever."""
        if self.is_joined:
            text = repr([closures.value_key(x) for x in jax.tree.leaves(tree)])
            if len(set(processes.gathered(hashlib.sha256(text.encode()).digest()))) > 1:
                raise ValueError(f"The processes that share this stream differ in their {what}.")

    def _in_each_process(self, work: Callable[[], T]) -> list[T]:
        return processes.results(work) if self.is_joined else [work()]

    def _conformed(self, block: Block) -> Block:
        """With the types that all the batches would have, if they were joined."""
        return [
            (blocks.as_sparse(x) if is_sparse else x).astype(dtype, copy=False)
            for x, (dtype, is_sparse) in zip(block, self._types, strict=True)
        ]

    def _blocks(self) -> Iterator[tuple[int, Block]]:
        """The batches that have rows, and their numbers."""
        batches, number = self._batches(), -1
        try:
            batches = iter(batches)
        except TypeError:
            raise TypeError(
                f"batches() returned a {type(batches).__name__}; it must return an iterable."
            ) from None
        while True:
            try:
                number, batch = number + 1, next(batches)
            except StopIteration:
                return
            except Exception as error:
                error.add_note(f"The stream was reading batch {number + 1}, counted from 0.")
                raise
            try:
                with jax.enable_x64(self.has_x64):
                    block = self.format.block(batch)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"In batch {number} of the stream, counted from 0: {error}") from None
            if block is not None:
                yield number, block

    def _same_blocks(self, is_ordered: bool) -> Iterator[Block]:
        first, now, number, new = self._first, _Tally(), -1, None
        for number, block in self._blocks():
            if now.add(block) not in self._marks and new is None:
                new = number
            if now.rows > first.rows:
                break
            yield block
        if first.rows and not now.rows:
            raise ValueError(
                f"The stream is used up: it had {first.rows:,} rows at first, and now has no batch "
                "0. Each call of batches() must return a new iterable, so open the files or make "
                "the generator inside it."
            )
        if (now.rows, now.checksum) != (first.rows, first.checksum):
            raise ValueError(self._change(now.rows, number, new))
        if is_ordered and now.ordered != first.ordered:
            raise ValueError(
                "clusters goes by the order of the rows, and the stream has changed its order "
                "since the first read. Do not shuffle it."
            )

    def _change(self, rows: int, last: int, new: int | None) -> str:
        before, facts = self._first.rows, []
        if rows != before:
            found = "has more by" if rows > before else f"ends with {rows:,} after"
            facts.append(f"It had {before:,} rows, and now {found} batch {last}.")
        if new is not None:
            doubt = ", or is a later one" * (len(self._marks) == _MOST_MARKS <= new)
            facts.append(f"The first batch that it did not have then is batch {new}{doubt}.")
        return (
            f"The stream has changed since its first read. {' '.join(facts)} Batches count from 0. "
            "Every call of batches() must give the same rows; for new data, make a new problem."
        )


def _sum(trees: list[Any]) -> PyTree:
    """None stands for no rows."""
    trees = [x for x in trees if x is not None]
    with np.errstate(all="ignore"):
        return jax.tree.map(lambda x, *rest: sum(rest, x), *trees) if trees else None
