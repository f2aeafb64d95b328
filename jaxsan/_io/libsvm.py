"""Reads the LibSVM (SVMlight) text format: one `label index:value ...` row a line."""

import contextlib
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsan._io.text import LineError, read_blocks

# Five times the widest public LibSVM set. One float64 vector of this length takes 2 GiB.
MAX_INDEX = 2**28

_COMMENT = re.compile(r"#.*")
_QUERY_ID = re.compile(r"(?<=\S)[ \t]+qid:\d+(?=\s)")
_OTHER_SPACE = re.compile(r"[^\S\n]")
_UNLABELLED = re.compile(r"\s*(\d+|qid):[^\s,;]*\s")
_ROW_START = re.compile(r"^(?=[ \t]*\S)", re.MULTILINE)
_BLANK_LINE = re.compile(r"^[^\S\n]*\n", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TABLE_WITH_TIME = re.compile(r"^(?=.*[,;]).*\d[-/.]\d\d?[-/.]\d+[ T]\d\d?:\d\d")
_ALLOWED_BYTES = b"0123456789+-.eE: \t\n"
_FORMAT = "a LibSVM row is 'label index:value index:value ...'"


class LibSVMData(NamedTuple):
    """The contents of a LibSVM file.

    Attributes:
        X: The features, `(n, d)` in float64, with sorted indices and no stored zeros.
        y: The labels as the file has them, `(n,)` in float64. Empty if it has none.
        index_base: The index, 0 or 1, that the file gives to the first column of `X`.
    """

    X: scipy.sparse.csr_array
    y: np.ndarray
    index_base: int

    @property
    def num_rows(self) -> int:
        return self.X.shape[0]

    @property
    def width(self) -> int:
        return self.X.shape[1]

    def batches(self) -> list[tuple[scipy.sparse.csr_array, np.ndarray]]:
        """As a file that is streamed gives them."""
        return [(self.X, self.y)]


class Rows(NamedTuple):
    """As the file has them. `lengths` counts each row's entries."""

    labels: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def read_libsvm(
    path: str | os.PathLike[str],
    *,
    index_base: int | None = None,
    width: int | None = None,
    need_labels: bool = True,
) -> LibSVMData:
    """Reads a LibSVM file, plain or compressed with gzip, bzip2 or xz.

    Comments, blank lines and `qid` fields are skipped, and a row's indices may be in any order.
    To read a test file, pass the `index_base` and `width` of its training file.

    Args:
        path: The file, or `"-"` for standard input.
        index_base: The index of the first feature. By default 0 if the file has an index 0,
            and 1 otherwise.
        width: The number of columns. By default the largest index decides. Features past it
            are left out with a warning: a model of that width has no coefficient for them.
        need_labels: If False, a file in which no row has a label is read too.

    Returns:
        The features, the labels and the index base.

    Raises:
        ValueError: The file is empty or broken. The message gives the line and the cause.
        OSError: The file cannot be read.
    """
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base is {index_base!r}; it must be 0, 1 or None.")
    if width is not None and not 1 <= width <= MAX_INDEX + 1:
        raise ValueError(f"width is {width!r}; it must be from 1 to {MAX_INDEX + 1:,}, or None.")
    survey = Survey(source_name(path), index_base, width)
    rows = joined(list(map(survey.add, read_rows(path, index_base or 0, need_labels))))
    index_base, width = survey.conclude()
    return LibSVMData(as_matrix(rows, index_base, width), rows.labels, index_base)


class Survey:
    """Finds what only a whole file can tell: its index base and width, unless those are given."""

    def __init__(self, name: str, index_base: int | None, width: int | None) -> None:
        self._name, self._index_base, self._width = name, index_base, width
        self._least, self._largest, self._stored = 1, -1, 0
        self._past = np.zeros(2, int)  # The entries beyond the width, for each index base.

    def add(self, rows: Rows) -> Rows:
        self._least = int(rows.indices.min(initial=self._least))
        self._largest = int(rows.indices.max(initial=self._largest))
        if self._width is not None:
            stored = rows.indices[rows.values != 0]
            self._stored += len(stored)
            self._past += [np.count_nonzero(stored >= self._width + base) for base in (0, 1)]
        return rows

    def conclude(self) -> tuple[int, int]:
        if self._width is None and self._largest < 0:
            raise ValueError(f"{self._name}: no row has a feature; {_FORMAT}.")
        index_base = self._least if self._index_base is None else self._index_base
        width = self._width or self._largest - index_base + 1
        if self._past[index_base]:
            warnings.warn(
                f"{self._name}: left out the features past index {width - 1 + index_base} "
                f"({self._past[index_base]:,} of {self._stored:,} entries).",
                stacklevel=3,
            )
        return index_base, width


def joined(blocks: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*blocks, strict=True)))


def as_matrix(rows: Rows, index_base: int, width: int) -> scipy.sparse.csr_array:
    """It takes over the arrays of `rows`."""
    _, lengths, indices, values = rows
    indices -= index_base
    # SciPy widens the indices to the type of the offsets.
    offsets = np.zeros(len(lengths) + 1, np.int32 if indices.size < 2**31 else np.int64)
    np.cumsum(lengths, out=offsets[1:])
    shape = len(lengths), max(int(indices.max(initial=0)) + 1, width)
    X = scipy.sparse.csr_array((values, indices, offsets), shape=shape)
    X.eliminate_zeros()
    return X if shape[1] == width else X[:, :width]


def source_name(path: str | os.PathLike[str]) -> str:
    """What messages call a file."""
    return "standard input" if path == "-" else os.fspath(path)


def read_rows(path: str | os.PathLike[str], lowest_index: int, need_labels: bool) -> Iterator[Rows]:
    """A file's rows, a few at a time."""
    name, has_rows = source_name(path), False
    labelled = True if need_labels else None  # None until the first row decides.
    blank_line = None
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
        for first_line, raw in read_blocks(stream, name):
            text = _strip_extras(raw)
            if labelled is None and text.strip():
                labelled = not _UNLABELLED.match(text)
            if not labelled and not blank_line and (blank := _BLANK_LINE.search(raw)):
                blank_line = first_line + raw.count("\n", 0, blank.start())
            # A stand-in label lets one parser read both kinds of file.
            padded = text if labelled else _strip_extras(_ROW_START.sub("0 ", text))
            rows = _parse(padded, lowest_index)
            if rows is None:
                offset, fault = _first_fault(padded, lowest_index)
                if not labelled and _NUMBER.fullmatch(text.split("\n")[offset].split()[0]):
                    fault = "this row has a label and the first has none; label all rows or none"
                raise LineError(name, first_line + offset, fault)
            has_rows |= rows.labels.size > 0
            yield rows if labelled else rows._replace(labels=np.empty(0))
    if not has_rows:
        raise ValueError(f"{name}: there are no rows; {_FORMAT}.")
    if blank_line and not labelled:
        warnings.warn(
            f"{name}, line {blank_line}: blank lines are skipped; in a file without labels, "
            f"write a row of zeros as '{lowest_index}:0'.",
            stacklevel=3,
        )


def _strip_extras(text: str) -> str:
    """Leaves labels and pairs alone, on the lines where they were."""
    if "#" in text:
        text = _COMMENT.sub("", text)
    if not text.isascii() or "\f" in text or "\v" in text:
        # Files that were joined with `cat` have byte-order marks in the middle too.
        text = _OTHER_SPACE.sub(" ", text.replace("\ufeff", " ")).replace("\N{MINUS SIGN}", "-")
    if "qid" in text:
        text = _QUERY_ID.sub("", text)
    return text


def _parse(text: str, lowest_index: int) -> Rows | None:
    """Parses whole lines at once, or returns None if any of them is at fault."""
    data = b"\n" + text.encode("ascii", errors="replace")
    if data.translate(None, _ALLOWED_BYTES):
        return None
    characters = np.frombuffer(data, np.uint8)
    is_colon = characters == ord(":")
    is_gap = is_colon | (characters <= ord(" "))
    edges = np.flatnonzero(is_gap[:-1] != is_gap[1:])
    before, after = edges[0::2], edges[1::2] + 1

    # Each number must play exactly one part: it opens a line, precedes a colon or follows one.
    is_index, is_value = is_colon[after], is_colon[before]
    is_label = np.zeros(len(before) + 1, bool)
    is_label[np.searchsorted(before, np.flatnonzero(characters == ord("\n")))] = True
    is_label = is_label[:-1]
    if np.any(is_label.astype(np.int8) + is_index + is_value != 1):
        return None
    if not np.count_nonzero(is_colon) == np.count_nonzero(is_index) == np.count_nonzero(is_value):
        return None

    try:
        numbers = np.array(data.replace(b":", b" ").split(), np.float64)
    except ValueError:
        return None
    if not np.isfinite(numbers).all():
        return None
    indices, values = numbers[is_index], numbers[is_value]
    if np.any((indices < lowest_index) | (indices > MAX_INDEX) | (indices != np.floor(indices))):
        return None
    indices = indices.astype(np.int32)

    lengths = np.diff(np.flatnonzero(is_label), append=len(numbers)) // 2
    positions = np.repeat(np.arange(len(lengths), dtype=np.int64) << 32, lengths) + indices
    if np.any(np.diff(positions) <= 0):
        order = np.argsort(positions)
        if np.any(np.diff(positions[order]) == 0):
            return None
        indices, values = indices[order], values[order]
    return Rows(numbers[is_label], lengths, indices, values)


def _first_fault(text: str, lowest_index: int) -> tuple[int, str]:
    """Finds the first line that `_parse` refuses, and says why."""
    for offset, line in enumerate(text.split("\n")):
        if line and _parse(line + "\n", lowest_index) is None:
            return offset, _explain(line, lowest_index)
    raise AssertionError("A block was refused although each of its lines parses.")


def _explain(line: str, lowest_index: int) -> str:
    if "\ufffd" in line or not line.replace("\t", " ").isprintable():
        return f"binary data or an unknown encoding, in {_quote(line)}; save it as UTF-8 text"
    label, *pairs = line.split()
    # The second test is for tables whose colons are in times of day.
    if (":" not in line and (pairs or "," in line or ";" in line)) or _TABLE_WITH_TIME.search(line):
        return (
            f"{_quote(line)} looks like CSV or another table, but {_FORMAT}; for a table, use "
            "jaxsan.sklearn.SANClassifier or SANRegressor in Python"
        )
    if _NUMBER.fullmatch(label.partition(":")[0]) and ":" in label and "," not in label:
        return f"the row starts with {_quote(label)} and has no label; {_FORMAT}"
    if re.fullmatch(r"\d+(,\d+)+", label):
        return f"the label {_quote(label)} has a comma; give one label a row, with a decimal point"
    if fault := _number_fault(label):
        return f"the label {_quote(label)} {fault}"
    seen = set()
    for pair in pairs:
        index, _, value = pair.partition(":")
        if not index or not value or ":" in value:
            return f"{_quote(pair)} is not an index:value pair; {_FORMAT}"
        number = float(index) if _NUMBER.fullmatch(index) else math.nan
        if number > MAX_INDEX:
            return (
                f"the index {_quote(index)} is past the limit of {MAX_INDEX:,}; "
                "renumber or hash the features"
            )
        if not number.is_integer():
            return f"the index in {_quote(pair)} is not a whole number"
        if number < lowest_index:
            return f"the index in {_quote(pair)} is below the first index, {lowest_index}"
        if number in seen:
            return f"the index {int(number)} is repeated; give each feature once a row"
        seen.add(number)
        if fault := _number_fault(value):
            return f"the value in {_quote(pair)} {fault}"
    return f"cannot read {_quote(line)}; {_FORMAT}"


def _number_fault(word: str) -> str | None:
    if _NUMBER.fullmatch(word):
        return None if math.isfinite(float(word)) else "is too large for float64"
    if word.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return "is not finite; fill it in or remove it"
    if "," in word:
        return "is not a number; write numbers with a decimal point and no commas"
    return "is not a number"


def _quote(text: str, limit: int = 40) -> str:
    return repr(text if len(text) <= limit else text[:limit] + "...")
