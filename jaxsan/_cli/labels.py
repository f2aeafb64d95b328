"""Checks a training file's labels against the loss, and encodes them as `glm` takes them."""

from collections.abc import Iterable

import numpy as np

from jaxsan._cli.report import SHOWN, format_number, preview, print_remark
from jaxsan._problems.linear.losses import LOSSES, Loss

# Beyond this many, labels that do not look like classes are refused: the fit would take long or
# run out of memory, and its advice would be about the solver.
_MAX_DOUBTFUL_CLASSES = 1000
_MAX_FRACTIONAL_CLASSES = 20  # Up to here, they may be grades such as 0.5, 1, 1.5.
MOST_COUNTED = 2**16  # A file that is streamed may have more labels than memory holds.


def find_classes(batches: Iterable[np.ndarray], own: Loss) -> np.ndarray | None:
    """The sorted classes among these batches of labels, or None for a regression."""
    classes, rows = np.zeros(0), 0
    for y in batches:
        if len(classes) > MOST_COUNTED:
            raise ValueError(
                f"the first {rows:,} rows already have {len(classes):,} different labels "
                f"({preview(classes)}). {_advice(classes, classes=np.inf)}"
            )
        if own.max_classes:
            classes = np.union1d(classes, y)
        elif not (valid := own.accepts(y)).all():
            place = valid.argmin()
            raise ValueError(
                f"row {rows + place + 1:,} has the label {format_number(y[place])}; "
                f"{own.title} needs {own.needs}. {_advice(y, classes=np.inf)}"
            )
        rows += len(y)
    if not own.max_classes:
        return None
    needs = f"{own.title} needs two labels{' or more' * (own.max_classes > 2)}"
    if len(classes) == 1:
        raise ValueError(f"every row has the label {format_number(classes[0])}; {needs}.")
    if len(classes) > own.max_classes:
        raise ValueError(
            f"the file has {len(classes):,} different labels ({preview(classes)}); {needs}. "
            + _advice(classes, len(classes))
        )
    _check_look_like_classes(rows, classes)
    return classes


def encoded(y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    """Each label's place among the classes, if there are any."""
    return y if classes is None else np.searchsorted(classes, y)


def _check_look_like_classes(rows: int, classes: np.ndarray) -> None:
    seldom_repeated = len(classes) > max(SHOWN, rows / 2)
    fractional = len(classes) > _MAX_FRACTIONAL_CLASSES and (classes % 1).any()
    if not (seldom_repeated or fractional):
        return
    doubt = (
        f"the labels do not look like classes: {rows:,} rows have {len(classes):,} different "
        f"labels ({preview(classes)})"
    )
    advice = _advice(classes, classes=np.inf)
    if len(classes) > _MAX_DOUBTFUL_CLASSES:
        remedy = "fit them in Python" if seldom_repeated else "number them with integers"
        raise ValueError(f"{doubt}. {advice} If they are classes, {remedy}.")
    print_remark("warning", f"{doubt}, and each becomes a class. {advice}")


def _advice(y: np.ndarray, classes: float) -> str:
    """The losses that would take these labels."""
    able = [
        f"for {loss.suits}, pass --loss {name}"
        for name, loss in LOSSES.items()
        if (loss.max_classes > classes if loss.max_classes else loss.accepts(y).all())
    ]
    return "F" + "; ".join(able)[1:] + "."
