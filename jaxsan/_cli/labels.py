"""Checks a training file's labels against the loss, and encodes them as `glm` takes them."""

import numpy as np

from jaxsan._cli.report import SHOWN, format_number, preview, print_remark
from jaxsan._problems.losses import LOSSES


def encode_labels(y: np.ndarray, loss: str) -> tuple[np.ndarray | None, np.ndarray]:
    """The sorted classes and each row's place among them; for a regression, None and `y`."""
    own = LOSSES[loss]
    if not own.max_classes:
        if not (valid := own.accepts(y)).all():
            raise ValueError(
                f"row {valid.argmin() + 1:,} has the label {format_number(y[valid.argmin()])}; "
                f"{own.title} needs {own.needs}. {_advice(y, classes=np.inf)}"
            )
        return None, y
    classes, places = np.unique(y, return_inverse=True)
    needs = f"{own.title} needs two labels{' or more' * (own.max_classes > 2)}"
    if len(classes) == 1:
        raise ValueError(f"every row has the label {format_number(y[0])}; {needs}.")
    if len(classes) > own.max_classes:
        raise ValueError(
            f"the file has {len(classes):,} different labels ({preview(classes)}); {needs}. "
            + _advice(y, len(classes))
        )
    if len(classes) > max(SHOWN, len(y) / 2):
        print_remark(
            "warning",
            f"{len(y):,} rows have {len(classes):,} different labels, and each becomes a class. "
            + _advice(y, classes=np.inf),
        )
    return classes, places


def _advice(y: np.ndarray, classes: float) -> str:
    """The losses that would take these labels."""
    able = [
        f"for {loss.suits}, pass --loss {name}"
        for name, loss in LOSSES.items()
        if (loss.max_classes > classes if loss.max_classes else loss.accepts(y).all())
    ]
    return "F" + "; ".join(able)[1:] + "."
