"""The labels that pandas gives to rows and columns. They are matched or refused, never ignored."""

from __future__ import annotations

import itertools
import numbers
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsan._core.lazy import jax
from jaxsan._core.node import Node, static
from jaxsan._core.types import AnyArray
from jaxsan._data.columns import codes_among, is_of
from jaxsan._data.frames import Names, unwrapped
from jaxsan._stored import stored

if TYPE_CHECKING:
    import pandas as pd

    from jaxsan._jax.trees import PyTree

# Rows. Two indexes that differ may be meant to go by label or by position, so they are refused.


def _index_of(x: Any) -> pd.Index | None:
    return x.index if is_of(x := unwrapped(x), "pandas", "Series", "DataFrame") else None


def common_index(arguments: Mapping[str, object]) -> pd.Index | None:
    """The index that all the pandas objects among `arguments` have, or None if there is none."""
    found = _indexes(arguments)
    for pair in _mismatches(found):
        raise ValueError(_mismatch(found, *pair))
    return next(iter(found.values()), None)


def check_order(arguments: Mapping[str, object]) -> None:
    """For scikit-learn, where rows go by position: only the same labels in another order are wrong.

    Even that is right if a transformer has numbered the first argument anew, so there it warns.
    """
    found = _indexes(arguments)
    for first, other in _mismatches(found):
        if not _have_same_labels(found[first], found[other]):
            continue
        if not _counts_from(found[first], 0):
            raise ValueError(_mismatch(found, first, other))
        warnings.warn(f"The rows go by position. {_mismatch(found, first, other)}", stacklevel=4)


def _indexes(arguments: Mapping[str, object]) -> dict[str, pd.Index]:
    return {name: index for name, x in arguments.items() if (index := _index_of(x)) is not None}


def _mismatches(indexes: dict[str, pd.Index]) -> Iterator[tuple[str, str]]:
    """The first name, with each whose index differs. Different lengths have their own error."""
    for first, name in zip(itertools.repeat(next(iter(indexes), "")), indexes):
        a, b = indexes[first], indexes[name]
        if len(a) == len(b) and not (a.equals(b) or a.tolist() == b.tolist()):
            yield first, name


def _have_same_labels(a: pd.Index, b: pd.Index) -> bool:
    return a.isin(b).all() and b.isin(a).all()


def _counts_from(index: pd.Index, first: int) -> bool:
    return index.equals(sys.modules["pandas"].RangeIndex(first, first + len(index)))


def _mismatch(indexes: dict[str, pd.Index], first: str, name: str) -> str:
    a, b = indexes[first], indexes[name]
    fault = "the same labels in another order" if _have_same_labels(a, b) else "different labels"
    return (
        f"The indexes of {first} and {name} have {fault}: they begin {a[:3].tolist()} and "
        f"{b[:3].tolist()}. To match the rows by label, pass {name}.loc[{first}.index]. To match "
        f"them by position, pass {name}.to_numpy()."
    )


def fingerprint(index: pd.Index | None, first: int = 0) -> np.ndarray | None:
    """Two words that tell an index from any other, so that a problem need not keep it.

    They are zero for 0, 1, …, and those of the parts of an index add up to those of the whole, if
    each is told the number of its `first` row.
    """
    if index is None or _counts_from(index, first):
        return None if index is None else np.zeros(2, np.uint32)
    places = np.arange(first, first + len(index))
    changes = _hashes(index) - _hashes(sys.modules["pandas"].Index(places))
    return np.array([changes @ (2 * places + 1).astype(np.uint64)]).view(np.uint32)


def _hashes(index: pd.Index) -> np.ndarray:
    """Equal labels get equal hashes, whatever their dtype."""
    pandas = sys.modules["pandas"]
    if index.nlevels == 1 and (index := index.infer_objects()).dtype.kind in "iuf":
        index = index.astype(float)
    elif index.dtype.kind == "M":
        index = pandas.DatetimeIndex(index).as_unit("us")
    return pandas.util.hash_pandas_object(index, categorize=False).to_numpy()


class StreamLabels:
    """The `fingerprint` of the batches of a stream's first read.

    Attributes:
        value: It is None if a batch has no index, or numbers its own rows from 0 again.
    """

    def __init__(self) -> None:
        self.value: np.ndarray | None = np.zeros(2, np.uint32)
        self._rows, self._is_closed = 0, False

    def add(self, index: pd.Index | None) -> None:
        if self._is_closed or self.value is None:
            return
        if index is None or (self._rows and _counts_from(index, 0)):
            self.value = None
        else:
            own: Any = fingerprint(index, self._rows)
            self.value = (self.value.view(np.uint64) + own.view(np.uint64)).view(np.uint32)
            self._rows += len(index)

    def closed(self) -> np.ndarray | None:
        self._is_closed = True
        return self.value


def check_fingerprint(name: str, x: object, expected: AnyArray | None) -> None:
    """Refuses an `x` whose index is not that of the rows which a problem was made from."""
    if expected is None or isinstance(expected, jax.core.Tracer):
        return
    found = fingerprint(_index_of(x))
    if found is not None and not np.array_equal(found, expected):
        raise ValueError(
            f"The index of {name} is not that of the problem's rows. To match them by label, pass "
            f"{name}.loc[X.index]. To match them by position, pass {name}.to_numpy()."
        )


# Columns.


def are_default(names: Names) -> bool:
    """Whether they are 0, 1, …, which pandas gives where the user has given none."""
    return names == tuple(range(len(names)))


def go_by_position(first: Names | None, second: Names | None) -> bool:
    """Whether one side has no names. Beside other integers, 0, 1, … are names too."""
    if first is None or second is None:
        return True
    return any(
        are_default(a) and (are_default(b) or not any(isinstance(x, numbers.Integral) for x in b))
        for a, b in ((first, second), (second, first))
    )


def places_among(name: str, given: Names, wanted: Names) -> list[int]:
    """Where each of the `wanted` columns is among those of the argument `name`."""
    if given == wanted:
        return list(range(len(given)))
    places = codes_among(given, wanted)
    if missing := [label for label, place in zip(wanted, places, strict=True) if place < 0]:
        raise ValueError(
            f"{name} lacks the columns {missing[:8]}, which the problem was made with; its own "
            f"include {list(given[:8])}. To go by position, pass {name}.to_numpy()."
        )
    if len(set(given)) < len(given) or len(set(wanted)) < len(wanted):
        raise ValueError(f"Several columns have one name, so {name} cannot be matched by names.")
    return places.tolist()


@stored
class Labelled(Node):
    """A pandas Series with a value for each column, until it meets the columns."""

    values: Any
    names: Names = static()

    def as_dict(self) -> dict[Hashable, Any]:
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"A Series repeats a label, among {list(self.names[:8])}.")
        return dict(zip(self.names, self.values, strict=True))


def keeping_labels(tree: PyTree) -> PyTree:
    """`tree`, with a `Labelled` for each Series. NumPy would drop its labels."""

    def convert(x: Any) -> object:
        return Labelled(x.to_numpy(), tuple(x.index)) if is_of(x, "pandas", "Series") else x

    return jax.tree.map(convert, tree) if "pandas" in sys.modules else tree


def as_dicts(tree: PyTree, columns: Iterable[Names]) -> PyTree:
    """`tree`, with a dict for each `Labelled`.

    It becomes a vector instead if it has only the default labels, or just those of some `columns`.
    """
    orders = {frozenset(names): names for names in columns}

    def convert(x: object) -> object:
        if not isinstance(x, Labelled):
            return x
        if order := orders.get(frozenset(x.names)):
            return x.values[places_among("a Series", x.names, order)]
        return x.values if are_default(x.names) else x.as_dict()

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Labelled))
