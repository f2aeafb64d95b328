"""For runs too long to repeat: a result with its time, and a table's rows as they come."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(fun: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(fun()), time.perf_counter() - began


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
