"""How every sub-command reports: results on standard output, remarks on standard error."""

import enum
import json
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

SHOWN = 6  # How many numbers of a list, or classes of a model, are printed.


class ExitCode(enum.IntEnum):
    """What the command tells the shell."""

    SUCCESS = 0
    # The code that argparse gives to a bad option.
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    UNAVAILABLE = 4
    # 128 plus the signal's number, as shells report SIGINT and SIGPIPE.
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def print_fields(fields: Mapping[str, object]) -> None:
    """Prints one aligned `name  value` line for each field."""
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name:<{width}}  {value}", flush=True)


def print_remark(kind: str, message: object) -> None:
    """Prints an error or a warning on one line."""
    print(f"jaxsan: {kind}:", *str(message).splitlines(), file=sys.stderr)


def print_json(result: Mapping[str, object]) -> None:
    """Prints one JSON object on one line."""
    print(json.dumps(jsonable(result), allow_nan=False), flush=True)


def jsonable(value: object) -> Any:
    """Plain Python values, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        # Labels then read as they do in the data: 1, not 1.0.
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, Mapping):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list):
        return [jsonable(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def describe_model(result: Mapping[str, Any]) -> str:
    """The objective of a sub-command's result, in words."""
    options = "".join(f" of {x} {result[x]:g}" for x in ("power", "size") if x in result)
    ratio = f" and L1 ratio {result['l1_ratio']:g}" if "l1_ratio" in result else ""
    return (
        f"{result['loss']} loss{options}, {result['penalty']} penalty of strength "
        f"{result['strength']:.6g}{ratio}, {'with' if result['fit_intercept'] else 'no'} intercept"
    )


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value) + 0.0).removesuffix(".0")  # Adding zero turns -0.0 into 0.0.


def preview(values: np.ndarray, style: Callable[[float], str] = "{:.6g}".format) -> str:
    """The first few numbers, and how many follow."""
    shown = " ".join(map(style, values[:SHOWN]))
    return shown if len(values) <= SHOWN else f"{shown} and {len(values) - SHOWN:,} more"
