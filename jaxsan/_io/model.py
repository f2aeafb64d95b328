"""The model file: a zip archive of a JSON header and three NumPy arrays.

docs/command-line.md specifies it. Every version that was ever written must keep opening.
"""

import io
import json
import lzma
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsan._io.atomic import write_atomically
from jaxsan._io.libsvm import MAX_INDEX
from jaxsan._problems.linear.losses import LOSSES, Loss, loss_named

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


class _HeaderError(Exception):
    """The archive is whole and its header is at fault, as after an edit."""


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
        loss_options: What sets the loss apart from others of its name, such as a power.
    """

    loss: str
    labels: np.ndarray | None
    index_base: int
    coefficients: np.ndarray
    intercept: np.ndarray
    status: str
    training: dict[str, Any]
    loss_options: Mapping[str, object] = {}

    @property
    def definition(self) -> Loss:
        return loss_named(self.loss, self.loss_options)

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
    if model.loss_options:
        header["loss_options"] = dict(model.loss_options)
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
            header = _parse_header(archive.read(_HEADER))
            if (version := _whole_number(header, "version", 1, np.inf)) > VERSION:
                unknown = f"format version {version}, and this jaxsan reads up to version {VERSION}"
            elif (loss := _field(header, "loss", str)) not in LOSSES:
                unknown = (
                    f"the loss {loss[:40]!r}, and this version of jaxsan knows only "
                    + ", ".join(LOSSES)
                )
            else:
                return _version_1(header, archive)
    except _HeaderError as error:
        raise ValueError(
            f"{path}: the model file is damaged: {_HEADER} {error}; correct it, or fit again."
        ) from error
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: the model file is damaged or cut off; copy it again, or fit again."
        ) from error
    raise ValueError(f"{path}: the model has {unknown}; upgrade jaxsan.")


def _parse_header(content: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(content))
    except (TypeError, ValueError) as error:
        raise _HeaderError(f"is not a JSON object ({error})") from error


def _field(header: dict[str, Any], name: str, kind: Any = object) -> Any:
    if name not in header:
        raise _HeaderError(f"has no {name}")
    if not isinstance(header[name], kind):
        raise _invalid(header, name)
    return header[name]


def _whole_number(header: dict[str, Any], name: str, lowest: int, highest: float) -> int:
    """Some JSON writers spell 4 as 4.0."""
    value = _field(header, name, int | float)
    if not lowest <= value <= highest or value % 1:
        raise _invalid(header, name)
    return int(value)


def _invalid(header: dict[str, Any], name: str) -> _HeaderError:
    return _HeaderError(f"has an invalid value for {name}, {json.dumps(header[name])[:40]}")


def _version_1(header: dict[str, Any], archive: zipfile.ZipFile) -> Model:
    # Each member is read whole, so that its checksum is verified before NumPy parses it.
    columns, stored, intercept = (
        np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False).astype(
            dtype, casting="equiv", copy=False
        )
        for name, dtype in _ARRAYS.items()
    )
    loss, labels = header["loss"], None
    width = _whole_number(header, "width", 1, MAX_INDEX + 1)
    index_base = _whole_number(header, "index_base", 0, 1)
    if LOSSES[loss].max_classes:
        try:
            labels = np.array(_field(header, "labels", list), np.float64)
        except (TypeError, ValueError):
            raise _invalid(header, "labels") from None
        if not _are_classes(labels, loss):
            raise _invalid(header, "labels")
    classes = labels.shape if labels is not None and LOSSES[loss].margin_shape else ()
    if not (
        (stored.shape, intercept.shape) == ((len(columns), *classes), classes)
        and np.all(np.diff(columns, prepend=-1, append=width) > 0)
        and np.isfinite(stored).all()
        and np.isfinite(intercept).all()
    ):
        raise ValueError("The parts of the model disagree.")
    coefficients = np.zeros((width, *classes))
    coefficients[columns] = stored
    status, training = str(_field(header, "status")), _field(header, "training")
    return Model(
        loss, labels, index_base, coefficients, intercept, status, training, _options(header)
    )


def _options(header: dict[str, Any]) -> dict[str, Any]:
    names = LOSSES[header["loss"]].options.keys()
    options = _field(header, "loss_options", dict) if names else {}
    try:
        loss_named(header["loss"], options)
    except (TypeError, ValueError):
        raise _invalid(header, "loss_options") from None
    if options.keys() != names:
        raise _invalid(header, "loss_options")
    return options


def _are_classes(labels: np.ndarray, loss: str) -> bool:
    counted = 2 <= len(labels) <= LOSSES[loss].max_classes
    return bool(counted and np.isfinite(labels).all() and np.array_equal(labels, np.unique(labels)))
