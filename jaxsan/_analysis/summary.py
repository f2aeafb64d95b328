"""`summary`: a table of estimates with their errors, and what to beware of in reading it."""

import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsan._analysis.covariance import covariance, numbered, places_of
from jaxsan._core import checks, extras
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem, check_problem
from jaxsan._stored import stored

_MOST_ROWS, _ROWS_AT_AN_END = 60, 20  # That are printed.
_FEW_CLUSTERS = 30


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The outcome of `summary`. It prints as a table, in a terminal and in a notebook.

    Attributes:
        names: Of the parameters.
        estimates: Their values.
        errors: Their standard errors. That of a parameter which counts as known is 0.
        z: Each estimate over its error, or NaN if that is 0.
        p: The two-sided p-values of z, from the normal distribution.
        intervals: The lower and the upper end of each confidence interval, (parameters, 2).
        level: The coverage of those.
        method: How the errors were computed, in words.
        notes: What makes them unreliable, in sentences.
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

    def to_pandas(self) -> Any:
        """A pandas DataFrame, with the names as its index."""
        pandas = extras.require("pandas", extra="pandas")
        return pandas.DataFrame(self._columns(), pandas.Index(self.names, name="name"))

    def to_polars(self) -> Any:
        """A polars DataFrame, with the names as its first column."""
        polars = extras.require("polars", extra="polars")
        return polars.DataFrame({"name": self.names, **self._columns()})

    def _columns(self) -> dict[str, np.ndarray]:
        values = self.estimates, self.errors, self.z, self.p, *self.intervals.T
        return dict(zip(("estimate", "error", "z", "p", "low", "high"), values, strict=True))

    def _cells(self) -> Iterator[list[str]]:
        """The header, and then the rows. The middle of a long table is left out."""
        tails = (f"{50 * (1 + side * self.level):g}%" for side in (-1, 1))
        yield ["", "estimate", "error", "z", "p", *tails]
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
    w, names = Layout.of(held).flat(np, held), _names(problem, held, names)
    shown = np.arange(len(w))
    if options.get("subset") is not None:
        shown = options["subset"] = places_of(_looked_up(options["subset"], names), len(w))
    variances = np.asarray(covariance(problem, params, **options), float).diagonal()
    errors = np.sqrt(np.maximum(variances, 0))
    estimates, known = w[shown].astype(float), np.where(errors > 0, errors, np.nan)
    z, half = estimates / known, scipy.special.ndtri((1 + level) / 2) * known
    method, count = "Errors are from the model's likelihood.", None
    if options.get("clusters") is not None:
        count = numbered(options["clusters"], problem.num_examples).max() + 1
        method = f"Errors are clustered (CR1), in {count:,} clusters."
    elif options.get("kind") != "model":
        method = "Errors are robust (HC0)."
    return Summary(
        [names[k] for k in shown],
        estimates,
        errors,
        z,
        2 * scipy.special.ndtr(-np.abs(z)),
        np.column_stack([estimates - half, estimates + half]),
        level,
        f"{method} There are {problem.num_examples:,} rows.",
        tuple(_notes(problem, held, names, count)),
    )


def _names(problem: Problem, params: Any, given: Sequence[str] | None) -> list[str]:
    part: Any = problem.part_shapes()
    if not part.has_margins:
        names = [x for leaf in jax.tree.leaves_with_path(params) for x in _of_leaf(*leaf)]
    else:
        names = part.schema.features if part.schema else [f"x{k}" for k in range(part.num_features)]
    if given is not None and len(given) != len(names):
        things = "features" if part.has_margins else "parameters"
        raise ValueError(f"names has {len(given)} entries, and there are {len(names)} {things}.")
    names = names if given is None else list(map(str, given))
    if not part.has_margins:
        return names
    classes = [f"[class {k}]" for k in range(params.shape[1])] if params.ndim > 1 else [""]
    return [name + suffix for name in names + ["intercept"] * part.intercept for suffix in classes]


def _of_leaf(path: Any, leaf: Any) -> Iterator[str]:
    name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
    return (name + (str(list(place)) if place else "") for place in np.ndindex(leaf.shape))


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


def _notes(problem: Problem, params: Any, names: list[str], clusters: int | None) -> Iterator[str]:
    layout, penalty = Layout.of(params), problem.get_penalty()
    w, kinks = layout.flat(np, params), problem.kinks(np, layout)
    is_known = ~problem.is_estimated(np, params)
    is_bounded = is_zero = np.zeros(len(w), bool)
    if kinks is not None:
        if kinks.bounds is not None:
            is_bounded = (w <= kinks.bounds[0]) | (w >= kinks.bounds[1])
        is_zero = is_known & ~is_bounded & (kinks.least_slopes(w) > 0)

    def listed(mask: np.ndarray) -> str:
        places = np.flatnonzero(mask)
        rest = f" and {len(places) - 8:,} more" if len(places) > 8 else ""
        return ", ".join(names[k] for k in places[:8]) + rest

    if penalty is not None and any(np.any(x) for x in jax.tree.leaves(penalty.strength)):
        advice = " For none, pass penalty=jaxsan.l2(0)." * problem.part_shapes().has_margins
        yield (
            "A penalty has shrunk the estimates. The errors ignore that bias, so p-values and "
            f"intervals are unreliable.{advice}"
        )
    if is_zero.any():
        yield f"The penalty has set to zero: {listed(is_zero)}. The other errors ignore that."
    if is_bounded.any():
        yield (
            f"On an active bound: {listed(is_bounded)}. The other errors take that as known, and "
            "so are unreliable."
        )
    if (is_reference := is_known & ~is_bounded & ~is_zero).any():
        yield f"Reference levels: {listed(is_reference)}."
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield f"With only {clusters} clusters, the errors tend to be too small."
