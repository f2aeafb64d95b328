"""A model's predictions and scores, in NumPy: a product with a matrix is not worth compiling."""

from collections.abc import Iterable

import numpy as np

from jaxsan._cli.labels import MOST_COUNTED
from jaxsan._cli.report import format_number, preview, print_remark
from jaxsan._core.types import HostMatrix
from jaxsan._io.model import Model
from jaxsan._problems.linear.losses import LOSSES, Loss


def margins_of(model: Model, X: HostMatrix) -> np.ndarray:
    """The linear predictor, `(n,)` or `(n, classes)`."""
    return X @ model.coefficients + model.intercept


def predictions(model: Model, margins: np.ndarray) -> np.ndarray:
    """The likeliest label of each row, or for a regression its expected value."""
    if model.labels is not None:
        return model.labels[margins.argmax(axis=1) if margins.ndim == 2 else 1 * (margins > 0)]
    with np.errstate(over="ignore"):
        return model.definition.mean(margins)


def probabilities(model: Model, margins: np.ndarray) -> np.ndarray:
    """The probability of each class, `(n, classes)`."""
    mean = model.definition.mean
    return mean(margins) if margins.ndim == 2 else mean(np.column_stack([-margins, margins]))


def can_score(
    loss: Loss, labels: np.ndarray | None, batches: Iterable[np.ndarray], name: str
) -> bool:
    """Whether a score against these labels would mean anything. Warns of any that do not suit."""
    rows, misses, unknown = 0, 0, np.zeros(0)
    for y in batches:
        if not loss.accepts(y).all():
            print_remark("warning", f"{name}: no score, because {loss.title} needs {loss.needs}.")
            return False
        new = y[:0] if labels is None else y[~np.isin(y, labels)]
        rows, misses = rows + len(y), misses + len(new)
        unknown = np.union1d(unknown[:MOST_COUNTED], new)
    if labels is None or not misses:
        return True
    some_known = misses < rows
    print_remark(
        "warning",
        f"{name}: {misses:,} of {rows:,} rows have a label "
        f"({preview(unknown, format_number)}) that is not among the model's "
        f"({preview(labels, format_number)}); "
        + ("they count as errors." if some_known else "there is no score."),
    )
    return some_known


def score(model: Model, margins: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The loss's usual score, under its name."""
    if model.labels is not None:
        right = predictions(model, margins) == y
        return {"accuracy": np.mean(right) if np.isfinite(margins).all() else np.nan}
    with np.errstate(all="ignore"):  # A run that diverged still prints its result.
        return {model.definition.score_name: model.definition.score(margins, y)}


def overall(scores: list[dict[str, float]], rows: list[int]) -> dict[str, float]:
    """The score of all the rows, from those of some batches. Each is a mean, or the root of one."""
    (name,), shares = scores[0], np.array(rows) / sum(rows)
    values = np.array([x[name] for x in scores])
    with np.errstate(all="ignore"):
        return {name: np.hypot.reduce(values * shares**0.5) if name == "rmse" else values @ shares}


def score_fields(scores: dict[str, float], prefix: str = "") -> dict[str, str]:
    """The score among `scores`, as people read it."""
    styles = {"accuracy": ".2%"} | {loss.score_name: ".6g" for loss in LOSSES.values()}
    return {
        prefix + name.replace("rmse", "RMSE"): format(scores[name], style)
        for name, style in styles.items()
        if name in scores
    }
