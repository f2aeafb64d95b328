"""NIST's 27 nonlinear regressions from both starts, as sums of half squared errors.

The files are those of NIST's Statistical Reference Datasets, in the folder `nist` of JAXSAN_DATA.
A number in the table is how many certified digits the worst parameter has. With "=", f is as low as
certified, and terms have changed places or signs.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsan
from benchmarks import common
from benchmarks.trust import raw_sums

REACHED_IN_FLOAT64 = 52
_FIRST_DATA_LINE = 60


def _rational(m: Any, b: Any, x: Any) -> Any:
    top = (len(b) + 1) // 2
    below = 1 + sum(b[k] * x ** (k - top + 1) for k in range(top, len(b)))
    return sum(b[k] * x**k for k in range(top)) / below


def _seasons(m: Any, b: Any, x: Any) -> Any:
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    angle = 2 * np.pi * x
    return b[0] + sum(c * m.cos(angle / T) + s * m.sin(angle / T) for T, c, s in waves)


def _peaks(m: Any, b: Any, x: Any) -> Any:
    peaks = sum(b[k] * m.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * m.exp(-b[1] * x) + peaks


# By the start of a file's name. `m` is NumPy or jax.numpy.
CURVES: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda m, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    "Chwirut": lambda m, b, x: m.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda m, b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda m, b, x: b[0] / b[1] * m.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda m, b, x: sum(b[k] * m.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda m, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda m, b, x: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda m, b, x: b[0] + b[1] * m.exp(-x * b[3]) + b[2] * m.exp(-x * b[4]),
    "Misra1a": lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    "Misra1b": lambda m, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda m, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda m, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda m, b, x, z: b[0] - b[1] * x * m.exp(-b[2] * z),
    "Rat42": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)),
    "Rat43": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda m, b, x: b[0] - b[1] * x - m.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}
_FAMILIES = {name: raw_sums.curve(name, predict) for name, predict in CURVES.items()}


def folder() -> Path:
    return Path(os.environ.get("JAXSAN_DATA", "")) / "nist"


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.dat"))


def load(name: str, start: int, dtype: type) -> raw_sums.Draw:
    """`start` is 0 or 1. Its `truth` is the certified minimum."""
    lines = (folder() / f"{name}.dat").read_text().splitlines()
    table = np.loadtxt([x.partition("=")[2] for x in lines if re.match(r"\s*b\d+ =", x)])
    y, *columns = np.loadtxt(lines[_FIRST_DATA_LINE:]).T
    y = np.log(y) if name == "Nelson" else y
    family = next(family for key, family in _FAMILIES.items() if name.startswith(key))
    data = tuple(x.astype(dtype) for x in (*columns, y))
    return raw_sums.Draw(family, data, table[:, start].astype(dtype), table[:, 2])


class Fit(NamedTuple):
    """`digits` is how many of the certified digits the worst parameter has."""

    status: jaxsan.Status
    passes: float
    digits: float
    is_reached: bool
    fault: str

    def __str__(self) -> str:
        ending = f"{self.digits:.0f}" if self.digits >= 1 else "="
        ending = ending if self.is_reached else "another minimum"
        if self.status != jaxsan.Status.CONVERGED:
            ending = str(self.status)
        return f"**{self.fault}**" if self.fault else ending


def fit(name: str, start: int, dtype: type) -> Fit:
    draw = load(name, start, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = jaxsan.solve(jaxsan.finite_sum(draw.family.term, draw.data), params=draw.start)
        found = np.asarray(solution.params, float)
        digits = np.clip(-np.log10(np.max(np.abs(found / draw.truth - 1))), 0, 11)
        # Terms may have changed places, so an equal f counts too.
        is_reached = digits >= 4 or draw.value(found) <= draw.value(draw.truth) * (1 + 1e-6)
        is_reached |= dtype == np.float32 and not raw_sums.is_above(draw, found, draw.truth)
        fault = raw_sums.fault(draw, found, solution.status)
    is_reached = bool(is_reached and solution.converged)
    return Fit(solution.status, float(solution.passes), digits, is_reached, fault)


def main() -> bool:
    common.set_up()
    cases = [(dtype, start) for dtype in (np.float64, np.float32) for start in (0, 1)]
    fits = {name: [fit(name, start, dtype) for dtype, start in cases] for name in names()}
    header = "Set", *(f"{dtype.__name__}, start {start + 1}" for dtype, start in cases)
    print(common.table(header, [(name, *map(str, row)) for name, row in fits.items()]))
    double, single = ([x for row in fits.values() for x in row[k : k + 2]] for k in (0, 2))
    reached, wrong = sum(x.is_reached for x in double), sum(bool(x.fault) for x in double + single)
    print(f"float32 reaches {sum(x.is_reached for x in single)} of {len(single)}.")
    print(f"The median fit in float64 takes {np.median([x.passes for x in double]):.0f} passes.")
    verdicts = [
        common.verdict(
            f"float64 reaches {reached} of {len(double)}", reached >= REACHED_IN_FLOAT64
        ),
        common.verdict(f"{wrong} have a status that is wrong", not wrong),
    ]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
