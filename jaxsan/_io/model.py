"""The model file: a zip archive of a JSON header and three NumPy arrays.

docs/command-line.md specifies it. Every version that was ever written must keep opening.
"""

import io
import json
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsan._io.atomic import write_atomically
from jaxsan._io.libsvm import MAX_INDEX
from jaxsan._problems.losses import LOSSES

VERSION = 1

_HEADER = "jaxsan-model.json"
_ARRAYS = {"columns": "<i4", "coefficients": "<f8", "intercept": "<f8"}
# What zipfile, its decompressors, json and NumPy raise on bytes that make no sense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Model(NamedTuple):
    """A fitted linear model, with what it takes to read more data as its training file was read.

    Attributes:
        loss: The loss's name.
        labels: The classes in increasing order, or None for a regression.
        index_base: The file index of the first feature.
        coefficients: `(width,)`, or `(width, classes)` for a loss of many margins.
        intercept: `()` or `(classes,)`; zero if none was fitted.
        status: How the fit ended: the name of a `Status`.
        training: A record of the fit, for people to read. It must be valid JSON.
    """

    loss: str
    labels: np.ndarray | None
    index_base: int
    coefficients: np.ndarray
    intercept: np.ndarray
    status: str
    training: dict[str, Any]

    @property
    def width(self) -> int:
        return len(self.coefficients)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def write_model(path: Path, model: Model) -> None:
    """Saves a model atomically. Equal models give equal bytes."""
    header = {
        "version": VERSION,
        "loss": model.loss,
        "labels": None if model.labels is None else model.labels.tolist(),
        "width": model.width,
        "index_base": model.index_base,
        "status": model.status,
        "training": model.training,
    }
    columns = np.flatnonzero(model.coefficients.reshape(model.width, -1).any(axis=1))
    arrays = (columns, model.coefficients[columns], model.intercept)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        # First and uncompressed, so that `head` shows it and a cut-off file is still recognised.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False) + "\n")
        for (name, dtype), array in zip(_ARRAYS.items(), arrays, strict=True):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array, dtype), allow_pickle=False)
    write_atomically(path, [content.getvalue()])


def read_model(path: Path) -> Model:
    """Opens a model file.

    Raises:
        ValueError: The file is no model, is damaged, or has a newer format or an unknown loss.
        OSError: The file cannot be read.
    """
    foreign = f"{path}: this is not a jaxsan model; give a file made by jaxsan fit --output."
    with open(path, "rb") as file:
        if (magic := file.read(2)) != b"PK":
            raise ValueError(foreign)
        content = magic + file.read()
    if _HEADER.encode() not in content:
        raise ValueError(foreign)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["version"] > VERSION:
                unknown = (
                    f"format version {header['version']}, and this jaxsan reads up to "
                    f"version {VERSION}"
                )
            elif isinstance(loss := header["loss"], str) and loss not in LOSSES:
                unknown = (
                    f"the loss {loss[:40]!r}, and this version of jaxsan knows only "
                    + ", ".join(LOSSES)
                )
            else:
                return _version_1(header, archive)
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: the model file is damaged or cut off; copy it again, or fit again."
        ) from error
    raise ValueError(f"{path}: the model has {unknown}; upgrade jaxsan.")


def _version_1(header: dict[str, Any], archive: zipfile.ZipFile) -> Model:
    # Each member is read whole, so that its checksum is verified before NumPy parses it.
    columns, stored, intercept = (
        np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False).astype(
            dtype, casting="equiv", copy=False
        )
        for name, dtype in _ARRAYS.items()
    )
    loss, width, index_base = header["loss"], header["width"], header["index_base"]
    labels = np.array(header["labels"], np.float64) if LOSSES[loss].max_classes else None
    classes = labels.shape if labels is not None and LOSSES[loss].margin_shape else ()
    if not (
        header["version"] == 1
        and (labels is None or _are_classes(labels, loss))
        and 1 <= width <= MAX_INDEX + 1
        and index_base in (0, 1)
        and (stored.shape, intercept.shape) == ((len(columns), *classes), classes)
        and np.all(np.diff(columns, prepend=-1, append=width) > 0)
        and np.isfinite(stored).all()
        and np.isfinite(intercept).all()
    ):
        raise ValueError("The parts of the model disagree.")
    coefficients = np.zeros((width, *classes))
    coefficients[columns] = stored
    status, training = str(header["status"]), header["training"]
    return Model(loss, labels, int(index_base), coefficients, intercept, status, training)


def _are_classes(labels: np.ndarray, loss: str) -> bool:
    counted = 2 <= len(labels) <= LOSSES[loss].max_classes
    return bool(counted and np.isfinite(labels).all() and np.array_equal(labels, np.unique(labels)))
