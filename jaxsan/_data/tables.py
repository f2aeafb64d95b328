"""What a DataFrame holds besides its numbers, read with no import of pandas or polars."""

from collections.abc import Hashable
from typing import Any

import numpy as np

Names = tuple[Hashable, ...]

# How pandas, its Arrow columns and polars begin the name of such a type.
_CATEGORIES = ("category", "dictionary", "Categorical", "Enum")


def is_data_frame(x: object) -> bool:
    return any(kind.__name__ == "DataFrame" for kind in type(x).__mro__)


def _is_category(dtype: object) -> bool:
    return not isinstance(dtype, np.dtype | None) and str(dtype).startswith(_CATEGORIES)


def refuse_categories(name: str, x: Any) -> None:
    """NumPy would read the levels 10, 20 and 30 as those numbers. `x` is a table or a column."""
    if is_data_frame(x):
        for label, dtype in zip(x.columns, x.dtypes, strict=True):
            if _is_category(dtype):
                raise TypeError(
                    f"{name}[{label!r}] is a category, and its levels are not numbers. Give each "
                    "level a column, as pandas.get_dummies does, or convert it to floats."
                )
    elif _is_category(getattr(x, "dtype", None)):
        raise TypeError(
            f"{name} is a category, and its levels are not numbers. Pass its codes to index "
            "parameters with it, or convert it to floats."
        )


def is_its_own_codes(x: Any) -> bool:
    """Whether `x` is a pandas category of the levels 0, 1, …, which can serve as indices."""
    levels: Any = getattr(getattr(x, "dtype", None), "categories", None)
    return hasattr(levels, "tolist") and levels.tolist() == list(range(len(levels)))


def column_names(X: Any) -> Names | None:
    """None if the columns have only their numbers."""
    names = tuple(X.columns) if is_data_frame(X) else ()
    return None if names == tuple(range(len(names))) else names


def in_order(X: Any, names: Names | None) -> Any:
    """The columns of X that have these names. Without names on both sides, X stays as it is."""
    given = column_names(X)
    if names is None or given is None or given == names:
        return X
    places = {label: place for place, label in enumerate(given)}
    if missing := [label for label in names if label not in places]:
        raise ValueError(
            f"X lacks the columns {missing[:8]}, which the problem was made with; its own include "
            f"{list(given[:8])}. To go by position, pass X.to_numpy()."
        )
    if len(places) < len(given) or len(set(names)) < len(names):
        raise ValueError("Several columns have one name, so X cannot be matched by names.")
    return X[list(names)]
