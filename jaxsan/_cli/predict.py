"""`jaxsan predict`: applies a saved model to a LibSVM file."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsan._cli import scoring
from jaxsan._cli.destinations import check_destinations
from jaxsan._cli.report import ExitCode, format_number, print_json, print_remark
from jaxsan._io.atomic import write_atomically
from jaxsan._io.libsvm import read_libsvm, source_name
from jaxsan._io.model import read_model

_NUMBERS_PER_CHUNK = 1 << 16


def run(arguments: argparse.Namespace) -> ExitCode:
    """Writes a prediction for each row, and scores them if the rows have labels."""
    output = None if arguments.output == Path("-") else arguments.output
    check_destinations({"--output": output}, [arguments.model, arguments.file])
    model = read_model(arguments.model)
    if arguments.probabilities and model.labels is None:
        raise ValueError(
            f"--probabilities needs a classifier, and {arguments.model} has the {model.loss} "
            "loss; leave the option out."
        )
    name = source_name(arguments.file)
    X, y, _ = read_libsvm(
        arguments.file, index_base=model.index_base, width=model.width, need_labels=False
    )
    margins = scoring.margins_of(model, X)
    if not (finite := np.isfinite(margins)).all():
        raise ValueError(
            f"{name}: the prediction for row {np.nonzero(~finite)[0][0] + 1:,} overflows; "
            "scale its features as in the training file."
        )
    if not model.converged:
        print_remark("warning", f"{arguments.model}: its fit did not converge ({model.status}).")

    columns = {"predictions": scoring.predictions(model, margins)}
    if arguments.probabilities:
        columns["probabilities"] = scoring.probabilities(model, margins)
    scores = {}
    if y.size and scoring.can_score(model.definition, model.labels, [y], name):
        scores = scoring.score(model, margins, y)

    lines = _as_text(columns, model.labels)
    if output:
        write_atomically(output, (chunk.encode() for chunk in lines))
    if arguments.json:
        about = {"rows": len(margins), "loss": model.loss, "labels": model.labels}
        about |= {"converged": model.converged, **scores, "output": output}
        print_json(about if output else about | columns)
        return ExitCode.SUCCESS
    if not output:
        sys.stdout.writelines(lines)
        sys.stdout.flush()
    for kind, value in scoring.score_fields(scores).items():
        print(f"{kind} {value} on {len(y):,} row{'s' * (len(y) > 1)}", file=sys.stderr)
    return ExitCode.SUCCESS


def _as_text(columns: dict[str, np.ndarray], labels: Any) -> Iterator[str]:
    """The layout of LIBSVM's `svm-predict`, which its users' scripts already read."""
    if "probabilities" in columns:
        yield " ".join(["labels", *map(format_number, labels)]) + "\n"
    table = np.column_stack(list(columns.values()))
    step = max(1, _NUMBERS_PER_CHUNK // table.shape[1])
    for start in range(0, len(table), step):
        rows = table[start : start + step].tolist()
        yield "".join(" ".join(map(format_number, row)) + "\n" for row in rows)
