"""Draws convergence plots and penalty paths."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsan._core.extras import require
from jaxsan._io.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRADIENT_LABEL = "norm of the full gradient"
_NAMED_FEATURES = 10  # As many as Matplotlib has colours.


def convergence_figure(grad_norms: ArrayLike, label: str, *, title: str, tol: float) -> "Figure":
    """Plots one run's gradient norm after each epoch."""
    figure, history = new_figure(), np.asarray(grad_norms, float)
    axes = figure.subplots()
    draw_band(axes, [(np.arange(len(history)), history)], label)
    finish(axes, "epochs", GRADIENT_LABEL, title, tol, whole_x=True)
    return figure


def new_figure(size: tuple[float, float] = (7, 4.2), dpi: int = 150) -> "Figure":
    """It bypasses pyplot, so it needs no display and no closing."""
    return require("matplotlib.figure", extra="plot").Figure(size, dpi, layout="constrained")


def draw_band(axes: "Axes", runs: Sequence[tuple[np.ndarray, np.ndarray]], label: str) -> None:
    """Draws the median and the range of curves (x, y), each held at its last finite value.

    Leaving out a run that has stopped would turn the median towards the slow runs.
    """
    finite = [(x[np.isfinite(y)], y[np.isfinite(y)]) for x, y in runs if np.isfinite(y).any()]
    if not finite:
        axes.plot([], [], label=label)
        return
    grid = np.unique(np.concatenate([x for x, _ in finite]))
    heights = np.array([_resample(x, y, grid) for x, y in finite])
    marker = "o" if len(grid) == 1 else None  # A line of one point is invisible.
    (line,) = axes.plot(grid, np.median(heights, axis=0), label=label, marker=marker)
    low, high = heights.min(axis=0), heights.max(axis=0)
    axes.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, lw=0)


def finish(
    axes: "Axes", xlabel: str, ylabel: str, title: str | None, tol: float | None, *, whole_x: bool
) -> None:
    """Adds the tolerance, the logarithmic scale, the labels and the legend."""
    if tol:
        axes.axhline(tol, color="0.4", linestyle="--", linewidth=1, label="tolerance")
    if title is not None:
        axes.set_title(title, parse_math=False)  # A file's name may have dollar signs.
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    axes.margins(x=0)
    if whole_x:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.25)
    axes.legend()


def draw_path(
    axes: "Axes | None", strengths: np.ndarray, coefficients: np.ndarray, names: Any
) -> "Axes":
    """`coefficients` is (strengths, features) or (strengths, features, classes)."""
    table = coefficients.reshape(*coefficients.shape[:2], -1)
    if names is not None and len(names) != table.shape[1]:
        raise ValueError(f"names has {len(names)} entries; there are {table.shape[1]} features.")
    axes = new_figure().subplots() if axes is None else axes
    sizes = np.abs(table).max(axis=(0, 2))
    order = np.argsort(-sizes, kind="stable")[: max(1, np.count_nonzero(sizes))]
    marker = "o" if len(strengths) == 1 else None
    if len(rest := order[_NAMED_FEATURES:]):
        axes.plot(strengths, table[:, rest].reshape(len(table), -1), color="0.75", linewidth=0.6)
    for rank, feature in enumerate(order[:_NAMED_FEATURES]):
        lines = axes.plot(strengths, table[:, feature], color=f"C{rank}", marker=marker)
        lines[0].set_label(None if names is None else str(list(names)[feature]))
    axes.set(xlabel="strength of the penalty", ylabel="coefficient")
    if strengths.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=strengths[strengths > 0].min(initial=1))
    axes.xaxis.set_inverted(True)  # The fits are read from left to right.
    axes.margins(x=0)
    axes.grid(alpha=0.25)
    if names is not None:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def save_figure(figure: "Figure", path: Path) -> None:
    """Saves a figure atomically, in the format that the name ends in."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower())
    write_atomically(path, [image.getvalue()])


def _resample(x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The curve at `grid`: straight between its points on a logarithmic axis, flat beyond them."""
    place = np.interp(grid, x, np.arange(len(x)))
    before, part = place.astype(int), place % 1
    return y[before] ** (1 - part) * y[np.minimum(before + 1, len(y) - 1)] ** part
