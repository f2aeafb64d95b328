"""The labels that pandas gives to rows and columns. They are matched or refused, never ignored."""

import hashlib
import numbers
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxsan._core.lazy import jax
from jaxsan._core.node import Node, static
from jaxsan._data.columns import codes_among, is_of
from jaxsan._data.frames import Names, unwrapped
from jaxsan._stored import stored

# Rows. Two indexes that differ may be meant to go by label or by position, so they are refused.


def _index_of(x: Any) -> Any:
    return x.index if is_of(x := unwrapped(x), "pandas", "Series", "DataFrame") else None


def common_index(arguments: Mapping[str, Any], only_order: bool = False) -> Any:
    """The index that all the pandas objects among `arguments` have, or None if there is none.

    With `only_order`, two indexes may differ, unless they hold the same labels in another order.
    """
    found = {name: index for name, x in arguments.items() if (index := _index_of(x)) is not None}
    if not found:
        return None
    first, index = next(iter(found.items()))
    for name, other in found.items():
        # Different lengths have an error of their own.
        if len(other) != len(index) or other.equals(index):
            continue
        is_reordered = other.isin(index).all() and index.isin(other).all()
        if is_reordered or not only_order:
            fault = "the same labels in another order" if is_reordered else "different labels"
            raise ValueError(
                f"The indexes of {first} and {name} have {fault}: they begin {index[:3].tolist()} "
                f"and {other[:3].tolist()}. To match the rows by label, pass "
                f"{name}.loc[{first}.index]. To match them by position, pass {name}.to_numpy()."
            )
    return index


def fingerprint(index: Any) -> np.ndarray | None:
    """Two words that tell an index from any other, so that a problem need not keep it."""
    if index is None:
        return None
    pandas = sys.modules["pandas"]
    if index.equals(pandas.RangeIndex(len(index))):
        return np.zeros(2, np.uint32)
    hashes = pandas.util.hash_pandas_object(index, categorize=False).to_numpy()
    return np.frombuffer(hashlib.sha256(hashes.tobytes()).digest(), np.uint32, 2).copy()


def check_fingerprint(name: str, x: Any, expected: Any) -> None:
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


def keeping_labels(tree: Any) -> Any:
    """`tree`, with a `Labelled` for each Series. NumPy would drop its labels."""

    def convert(x: Any) -> Any:
        return Labelled(x.to_numpy(), tuple(x.index)) if is_of(x, "pandas", "Series") else x

    return jax.tree.map(convert, tree) if "pandas" in sys.modules else tree


def as_dicts(tree: Any) -> Any:
    """`tree`, with a dict for each `Labelled`, or a vector if it has only the default labels."""

    def convert(x: Any) -> Any:
        if not isinstance(x, Labelled):
            return x
        return x.values if are_default(x.names) else x.as_dict()

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Labelled))
