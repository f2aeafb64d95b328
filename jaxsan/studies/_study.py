"""`Study`: the results of `compare`, and the ways to read them."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from jaxsan._analysis import plot
from jaxsan._core import checks
from jaxsan._core.extras import require
from jaxsan._core.status import ConvergenceWarning, Status
from jaxsan._driver.solve import solve_quietly
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.solver import adaptive_san

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_X_LABELS = {"passes": "effective passes", "seconds": "seconds, without compilation"}
_Y_LABELS = {"grad_norm": plot.GRADIENT_LABEL, "suboptimality": "f(w) − min f"}
_REFERENCE_EPOCHS = 200


class Study:
    """The results of `compare`. `Study(columns)` rebuilds one from saved or filtered columns.

    Attributes:
        columns: NumPy arrays with a row for each solver, seed and pass: `solver`, `seed`,
            `passes`, `value` and `grad_norm`; the run's final `status`, its `tol` and its
            `backend`; and `seconds`, if the study was timed.
    """

    _as_run: Problem | None = None
    """`_problem`, with its functions as they behaved during the runs."""

    def __init__(
        self,
        columns: Mapping[str, npt.ArrayLike],
        _problem: Problem | None = None,
        _best_params: PyTree | None = None,
        _as_run: Problem | None = None,
    ) -> None:
        self.columns = {name: np.asarray(columns[name]) for name in columns}
        self._problem, self._best_params = _problem, _best_params
        self._as_run = _as_run
        self._optimum: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A traced function cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "_as_run"}

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """The same columns with one row for each run: its last."""
        last = [rows[-1] for runs in self._rows().values() for rows in runs]
        return {name: column[last] for name, column in self.columns.items()}

    def to_dataframe(self) -> "pd.DataFrame":
        """`columns` as a pandas DataFrame."""
        return require("pandas", extra="pandas").DataFrame(self.columns)

    def passes_to(self, grad_norm: float) -> dict[str, np.ndarray]:
        """For each solver, the first pass of each seed at or below `grad_norm`; inf if none."""
        grad_norm = checks.scalar("grad_norm", grad_norm, lambda x: x >= 0, "it must be >= 0")
        passes = np.where(self.columns["grad_norm"] <= grad_norm, self.columns["passes"], np.inf)
        return {
            label: np.array([passes[rows].min() for rows in runs])
            for label, runs in self._rows().items()
        }

    def optimum(self) -> float:
        """min f. The first call runs `adaptive_san` from the best run's end, until f is exact."""
        if self._problem is None:
            raise ValueError("This study was rebuilt without its problem; pass optimum= to plot.")
        if self._optimum is None:
            # The gap shrinks as the square of the gradient, so f is exact long before ∇f is zero.
            starts = self.columns["grad_norm"][self.columns["passes"] == 0]
            tol = np.nan_to_num(np.finfo(starts.dtype).eps ** 0.75 * starts[0])
            problem = self._as_run or self._problem
            solution = solve_quietly(
                problem, adaptive_san(), None, self._best_params, None, tol, _REFERENCE_EPOCHS
            )
            if solution.status not in (Status.CONVERGED, Status.PRECISION_LIMIT):
                warnings.warn(
                    f"The search for min f ended with status {solution.status}, at a gradient norm "
                    f"of {solution.grad_norm:.3g}, so sub-optimality may be too low. If you know "
                    "min f, pass it to plot as optimum=.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            self._optimum = float(np.fmin.reduce(self.columns["value"], initial=solution.value))
        return self._optimum

    def plot(
        self,
        x: str = "passes",
        y: str = "grad_norm",
        *,
        ax: "Axes | None" = None,
        title: str | None = None,
        optimum: float | None = None,
    ) -> "Axes":
        """Draws each solver's median run, in a band that spans its seeds (the `plot` extra).

        A run that has stopped keeps its last finite value. The legend counts the runs that failed,
        and against time it names each back end.

        Args:
            x: `"passes"`, or `"seconds"` for a timed study.
            y: `"grad_norm"`, or `"suboptimality"` for f(w) − min f.
            ax: The Matplotlib axes to draw on. None makes a new pyplot figure.
            title: The plot's title.
            optimum: min f, for `"suboptimality"`. None means `self.optimum()`.

        Returns:
            The axes. `.figure.savefig(path)` saves the plot.
        """
        checks.option("x", x, _X_LABELS)
        checks.option("y", y, _Y_LABELS)
        if x not in self.columns:
            raise ValueError("x is 'seconds', but the study has no times; pass compare timed=True.")
        heights = self.columns["grad_norm"] if y == "grad_norm" else self._gaps(optimum)
        if ax is None:
            ax = require("matplotlib.pyplot", extra="plot").subplots(layout="constrained")[1]
        for label, runs in self._rows().items():
            curves = [(self.columns[x][rows], heights[rows]) for rows in runs]
            plot.draw_band(ax, curves, self._legend(label, [rows[-1] for rows in runs], x))
        tol = self.columns["tol"].min() if y == "grad_norm" else None
        plot.finish(ax, _X_LABELS[x], _Y_LABELS[y], title, tol, whole_x=x == "passes")
        return ax

    def __repr__(self) -> str:
        runs = self.runs
        lines = [["solver", "backend", "converged", "passes", "gradient norm", "seconds"]]
        for label in self._rows():
            own = {name: column[runs["solver"] == label] for name, column in runs.items()}
            passes = own["passes"]
            lines.append(
                [
                    label,
                    own["backend"][0],
                    f"{np.sum(own['status'] == str(Status.CONVERGED))} of {len(passes)}",
                    f"{np.median(passes):g} ({passes.min()} to {passes.max()})",
                    f"{np.median(own['grad_norm']):.2g}",
                    f"{np.median(own.get('seconds', np.nan)):.3g}",
                ]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        shown = widths if "seconds" in runs else widths[:-1]
        return "\n".join("  ".join(map(str.ljust, line, shown)).rstrip() for line in lines)

    def _rows(self) -> dict[str, list[np.ndarray]]:
        """For each solver, the row numbers of each of its runs."""
        found: dict[str, dict[int, list[int]]] = {}
        names = zip(self.columns["solver"].tolist(), self.columns["seed"].tolist(), strict=True)
        for row, (label, seed) in enumerate(names):
            found.setdefault(label, {}).setdefault(seed, []).append(row)
        passes = self.columns["passes"]
        return {
            label: [np.take(rows, passes[rows].argsort()) for rows in runs.values()]
            for label, runs in found.items()
        }

    def _gaps(self, optimum: float | None) -> np.ndarray:
        if optimum is None:
            optimum = self.optimum()
        optimum = checks.scalar("optimum", optimum, np.isfinite, "it must be finite")
        gaps = self.columns["value"] - optimum
        # A logarithmic axis has no zero, and a smaller gap is rounding error.
        resolution = np.finfo(self.columns["value"].dtype).eps * abs(optimum)
        return np.maximum(gaps, resolution or np.min(gaps, where=gaps > 0, initial=1))

    def _legend(self, label: str, last_rows: list[int], x: str) -> str:
        notes = [self.columns["backend"][last_rows[0]]] if x == "seconds" else []
        statuses = self.columns["status"][last_rows]
        for status, count in zip(*np.unique(statuses, return_counts=True), strict=True):
            if status not in (str(Status.CONVERGED), str(Status.MAX_EPOCHS)):
                notes.append(f"{count} of {len(statuses)}: {status}")
        return f"{label} ({', '.join(notes)})" if notes else label
