"""`summary`: a table of estimates with their errors, and what to beware of in reading it."""

import dataclasses
import html
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsan._analysis.covariance import estimate, places_of, reasons_for_nan
from jaxsan._analysis.inversion import Estimate
from jaxsan._core import checks, extras
from jaxsan._jax import placement
from jaxsan._jax.control import Array, from_numpy
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.names import listed, of_params
from jaxsan._stored import stored

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_MOST_ROWS, _ROWS_AT_AN_END = 60, 20  # That are printed.
_FEW_CLUSTERS = 30


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The outcome of `summary`. It prints as a table, in a terminal and in a notebook.

    Attributes:
        names: Of the parameters.
        estimates: Their values.
        errors: Their standard errors. That of a parameter which counts as known is 0. One that
            cannot be had is NaN, and a note says why.
        z: Each estimate over its error, or NaN if that is 0. With clusters it prints as t.
        p: The two-sided p-values of z.
        intervals: The lower and the upper end of each confidence interval, (parameters, 2).
        level: The coverage of those.
        method: How the errors were computed, in words.
        notes: What makes them unreliable, in sentences.
        degrees_of_freedom: Of the t distribution behind `p` and `intervals`: one fewer than the
            clusters. Without clusters it is infinite, which gives the normal distribution.
    """

    names: list[str]
    estimates: np.ndarray
    errors: np.ndarray
    z: np.ndarray
    p: np.ndarray
    intervals: np.ndarray
    level: float
    method: str
    notes: tuple[str, ...]
    degrees_of_freedom: float = math.inf

    def to_pandas(self) -> "pd.DataFrame":
        """A pandas DataFrame, with the names as its index."""
        pandas = extras.require("pandas", extra="pandas")
        return pandas.DataFrame(self._columns(), pandas.Index(self.names, name="name"))

    def to_polars(self) -> "pl.DataFrame":
        """A polars DataFrame, with the names as its first column."""
        polars = extras.require("polars", extra="polars")
        return polars.DataFrame({"name": self.names, **self._columns()})

    def _columns(self) -> dict[str, np.ndarray]:
        values = self.estimates, self.errors, self.z, self.p, *self.intervals.T
        return dict(zip(("estimate", "error", "z", "p", "low", "high"), values, strict=True))

    def _cells(self) -> Iterator[list[str]]:
        """The header, and then the rows. The middle of a long table is left out."""
        tails = (f"{50 * (1 + side * self.level):g}%" for side in (-1, 1))
        yield [
            "",
            "estimate",
            "error",
            "t" if self.degrees_of_freedom < math.inf else "z",
            "p",
            *tails,
        ]
        count = len(self.names)
        for k, name in enumerate(self.names):
            if count > _MOST_ROWS and _ROWS_AT_AN_END <= k < count - _ROWS_AT_AN_END:
                if k == _ROWS_AT_AN_END:
                    yield [f"({count - 2 * _ROWS_AT_AN_END:,} more)", *["..."] * 6]
                continue
            estimate, p = f"{self.estimates[k]:.5g}", self.p[k]
            if self.errors[k] == 0:
                yield [_printable(name), estimate, *["-"] * 5]
                continue
            p = "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-3 else f"{p:.3f}"
            ends = (f"{x:.5g}" for x in self.intervals[k])
            yield [
                _printable(name),
                estimate,
                f"{self.errors[k]:.3g}",
                f"{self.z[k]:.2f}",
                p,
                *ends,
            ]

    def __repr__(self) -> str:
        cells = list(self._cells())
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for name, *rest in cells
        )
        return "\n".join([*lines, self.method, *map(_printable, self.notes)])

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(x) for x in row] for row in self._cells())
        head = "".join(f"<th>{x}</th>" for x in header)
        body = "".join(
            f'<tr><th style="text-align: left">{name}</th><td>{"</td><td>".join(rest)}</td></tr>'
            for name, *rest in rows
        )
        notes = "".join(f"<p>{html.escape(x)}</p>" for x in (self.method, *self.notes))
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{notes}"


def _printable(text: str) -> str:
    """A line break or a terminal's escape code in a name would spoil the table."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)


@placement.with_standard_arithmetic
def summary(
    problem: Problem,
    params: PyTree,
    *,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Summary:
    """A table of a fit's estimates, standard errors, z and p values, and confidence intervals.

    Args:
        problem: A `glm` or a `finite_sum`.
        params: Its minimum, from `solve`.
        level: The coverage of the intervals, between 0 and 1.
        names: One for each feature of a `glm`, or each flattened parameter of a `finite_sum`. None
            means a DataFrame's columns, or the paths in the pytree of parameters.
        **options: Those of `covariance`: `kind`, `frequency_weights`, `clusters` and `subset`.
            Here `subset` may also hold names, and that of a factor stands for all its levels.

    Examples:
        >>> import numpy as np, jaxsan
        >>> x, y = np.arange(6.0)[:, None], [1.0, 2.0, 5.0, 6.0, 9.0, 10.0]
        >>> problem = jaxsan.glm(x, y, loss="squared", penalty=jaxsan.l2(0), intercept=True)
        >>> table = jaxsan.summary(problem, jaxsan.solve(problem).params, names=["dose"])
        >>> print(table.names, table.estimates.round(2), table.errors.round(2))
        ['dose', 'intercept'] [1.91 0.71] [0.1  0.31]
    """
    import scipy.special

    check_problem(problem)
    if checks.is_traced((problem, params)):
        raise ValueError("summary needs concrete values; under jit or vmap, use covariance.")
    level = checks.scalar(
        "level", level, lambda x: (x > 0) & (x < 1), "it must lie between 0 and 1"
    )
    held = problem.as_params(params)
    w, names = Layout.of(held).flat(np, held), of_params(problem, held, names)
    shown = np.arange(len(w))
    if options.get("subset") is not None:
        options["subset"] = places_of(_looked_up(options["subset"], names), len(w))
        shown = np.asarray(options["subset"])
    found, chosen = estimate(problem, params, **options), [names[k] for k in shown]
    errors = np.sqrt(np.maximum(np.asarray(found.matrix, float).diagonal(), 0))
    estimates, known = np.asarray(w[shown], float), np.where(errors > 0, errors, np.nan)
    degrees = math.inf if found.num_clusters is None else float(found.num_clusters - 1)
    z, half = estimates / known, scipy.special.stdtrit(degrees, (1 + level) / 2) * known
    notes = *reasons_for_nan(found, chosen), *_notes(problem, held, names, found.num_clusters)
    return Summary(
        chosen,
        estimates,
        errors,
        z,
        2 * scipy.special.stdtr(degrees, -np.abs(z)),
        np.column_stack([estimates - half, estimates + half]),
        level,
        f"{_method(found, options.get('kind'))} There are {found.num_rows:,.0f} rows.",
        notes,
        degrees,
    )


def _method(found: Estimate, kind: str | None) -> str:
    if kind == "model":
        return "Errors are from the model's likelihood."
    if (count := found.num_clusters) is None:
        return "Errors are robust (HC0)."
    nested = f" The {found.num_nested:,} effects nested in them are not counted."
    return (
        f"Errors are clustered (CR1), in {count:,.0f} clusters, so t has {count - 1:,.0f} degrees "
        f"of freedom.{nested * bool(found.num_nested)}"
    )


def _looked_up(subset: Any, names: list[str]) -> Any:
    if np.asarray(subset).dtype.kind not in "UO" or isinstance(subset, slice):
        return subset
    places = []
    for wanted in np.atleast_1d(subset).tolist():
        own = [k for k, x in enumerate(names) if x == wanted or x.startswith(f"{wanted}[")]
        if not own:
            raise ValueError(f"subset has the name {wanted!r}, and the names include {names[:8]}.")
        places += own
    return places


def _notes(
    problem: Problem, params: PyTree, names: list[str], clusters: Array | None
) -> Iterator[str]:
    layout, penalty = Layout.of(params), problem.get_penalty()
    w, nonsmooth = layout.flat(np, params), problem.nonsmooth(np, layout)
    is_known = ~problem.is_estimated(np, params)
    is_bounded = is_zero = from_numpy(np.zeros(len(w), bool))
    is_reference = problem.part_shapes().is_reference(params)
    if nonsmooth is not None:
        if nonsmooth.bounds is not None:
            is_bounded = ((w <= nonsmooth.bounds[0]) | (w >= nonsmooth.bounds[1])) & ~is_reference
        is_zero = is_known & ~is_bounded & (nonsmooth.least_slopes(w) > 0)

    if penalty is not None and any(np.any(x) for x in jax.tree.leaves(penalty.strength)):
        advice = " For none, pass penalty=jaxsan.l2(0)." * problem.part_shapes().has_margins
        yield (
            "A penalty has shrunk the estimates. The errors ignore that bias, so p-values and "
            f"intervals are unreliable.{advice}"
        )
    if is_zero.any():
        zeros = listed(names, is_zero)
        yield f"The penalty has set to zero: {zeros}. The other errors ignore that."
    if is_bounded.any():
        yield (
            f"On an active bound: {listed(names, is_bounded)}. The other errors take that as "
            "known, and so are unreliable."
        )
    if is_reference.any():
        yield f"Reference levels: {listed(names, is_reference)}."
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield f"With only {clusters:.0f} clusters, the errors tend to be too small."
