"""The paper's eight data sets, from the LIBSVM collection of C.-C. Chang and C.-J. Lin.

The collection, at https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/, names their creators.
Each is the scaled version, and its file may be plain or compressed.

| Name | Shape | File, if it has another name |
|---|---|---|
| `phishing` | 11,055 × 68 | |
| `mushrooms` | 8,124 × 112 | |
| `ijcnn1` | 49,990 × 22 | |
| `covtype` | 581,012 × 54 | `covtype.libsvm.binary.scale` or `covtype.binary.scale` |
| `webspam` | 350,000 × 254 | `webspam_wc_normalized_unigram.svm` |
| `epsilon` | 400,000 × 2,000 | `epsilon_normalized` |
| `rcv1` | 20,242 × 47,236 | `rcv1_train.binary` |
| `real-sim` | 72,309 × 20,958 | |

A file is parsed on every call, at about 24 bytes of memory for each non-zero entry, which is some
20 GB for epsilon. There are no checksums. Downloading is tested against a local server only, and
the last four sets have not been loaded from their real files.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsan._core import checks
from jaxsan._core.extras import require
from jaxsan._io.libsvm import read_libsvm
from jaxsan._io.text import LineError, read_blocks

__all__ = ["NAMES", "load"]

_BASE_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"


class _Entry(NamedTuple):
    """A line of the paper's table, and where its file is.

    Attributes:
        shape: The rows and columns, before the column of ones.
        dense: Whether it is returned dense by default.
        stem: The collection's name for the file, without a compression suffix.
        suffixes: The suffixes to ask the collection for, in order.
        alias: Another name that a local copy may have.
    """

    shape: tuple[int, int]
    dense: bool
    stem: str
    suffixes: tuple[str, ...]
    alias: str


# The two largest files have been published under both suffixes. A local file named just "covtype"
# is not taken: it may be the unscaled version, which has the same shape.
_ENTRIES = {
    "phishing": _Entry((11_055, 68), True, "phishing", ("",), "phishing"),
    "mushrooms": _Entry((8_124, 112), True, "mushrooms", ("",), "mushrooms"),
    "ijcnn1": _Entry((49_990, 22), True, "ijcnn1", (".bz2",), "ijcnn1"),
    "covtype": _Entry(
        (581_012, 54), True, "covtype.libsvm.binary.scale", (".bz2",), "covtype.binary.scale"
    ),
    "webspam": _Entry(
        (350_000, 254), True, "webspam_wc_normalized_unigram.svm", (".xz", ".bz2"), "webspam"
    ),
    "epsilon": _Entry((400_000, 2_000), True, "epsilon_normalized", (".bz2", ".xz"), "epsilon"),
    "rcv1": _Entry((20_242, 47_236), False, "rcv1_train.binary", (".bz2",), "rcv1"),
    "real-sim": _Entry((72_309, 20_958), False, "real-sim", (".bz2",), "real-sim"),
}

NAMES = tuple(_ENTRIES)


def load(
    name: str,
    *,
    ones_column: bool = True,
    dense: bool | None = None,
    download: bool = True,
    cache_dir: str | os.PathLike[str] | None = None,
    base_url: str | None = None,
) -> tuple[np.ndarray | scipy.sparse.csr_array, np.ndarray]:
    """Loads one of the paper's data sets, so that `jaxsan.glm(X, y)` is the paper's problem.

    The file comes from the folder that `JAXSAN_DATA` names, or else from the cache, or else it is
    downloaded into the cache. The last two need the `data` extra. Wherever it comes from, it must
    have two labels and the shape in the paper's table.

    Args:
        name: One of `NAMES`.
        ones_column: Whether to append a column of ones, the paper's penalised intercept.
        dense: Whether `X` is a NumPy array or CSR. By default CSR for rcv1 and real-sim only.
        download: If False, the network is never used.
        cache_dir: Where downloads are kept. By default `jaxsan` in the user's cache folder.
        base_url: The address of a folder that mirrors the collection's binary data sets.

    Returns:
        `X` of shape `(n, d + 1)`, or `(n, d)` without the ones, and `y` of shape `(n,)`, where the
        smaller label is −1 and the larger +1. Both are float64.

    Raises:
        FileNotFoundError: There is no local copy, and `download` is False.
        OSError: The download failed. Nothing of it is kept.
        ValueError: The file is damaged or is another data set. If only a row is malformed, the
            message names its line and the file is kept. Otherwise a file in the cache is removed.
            A file in `JAXSAN_DATA` is never changed.
    """
    entry = _ENTRIES[checks.option("name", name, NAMES)]
    folder = os.environ.get("JAXSAN_DATA")
    if folder and (file := _find(folder, entry.stem, entry.alias)):
        X, y = _read(file, name)
    else:
        file = _cached(name, download, cache_dir, base_url)
        try:
            X, y = _read(file, name)
        except ValueError as error:
            if isinstance(error, LineError) and _arrived_whole(file, error.line, entry.shape[0]):
                raise ValueError(
                    f"{error} The file was kept: correct that line, or delete the file to "
                    "download it again."
                ) from error
            file.unlink(missing_ok=True)
            raise ValueError(f"{error} It was removed from the cache; try again.") from error
    if ones_column:
        X = _append_ones(X)
    return X.toarray() if (entry.dense if dense is None else dense) else X, _signs(y)


def _find(folder: str | os.PathLike[str], *stems: str) -> Path | None:
    suffixes = ("", ".bz2", ".gz", ".xz")
    files = (Path(folder, stem + suffix).expanduser() for stem in stems for suffix in suffixes)
    return next((file for file in files if file.is_file()), None)


def _cached(
    name: str, download: bool, cache_dir: str | os.PathLike[str] | None, base_url: str | None
) -> Path:
    stem = _ENTRIES[name].stem
    missing = FileNotFoundError(
        f"There is no local copy of {name}, and download is False; pass download=True, or put "
        f"the file {stem} in the folder that JAXSAN_DATA names."
    )
    if cache_dir is None:
        try:
            cache_dir = require("pooch", extra="data").os_cache("jaxsan")
        except ImportError:
            if download:
                raise
            raise missing from None
    if file := _find(cache_dir, stem):
        return file
    if not download:
        raise missing
    return _download(name, Path(cache_dir).expanduser(), base_url)


def _download(name: str, cache_dir: Path, base_url: str | None) -> Path:
    pooch, requests = require("pooch", extra="data"), require("requests", extra="data")
    entry = _ENTRIES[name]
    base_url = _BASE_URL if base_url is None else base_url
    if not isinstance(base_url, str) or not base_url.startswith(("http://", "https://")):
        raise ValueError(
            f"base_url is {base_url!r}; it must start with http:// or https://. "
            "For a local folder, set JAXSAN_DATA."
        )
    for suffix in entry.suffixes:
        file = entry.stem + suffix
        url = f"{base_url.rstrip('/')}/{file}"
        try:
            # pooch writes to a temporary file, and renames it only once the transfer has ended.
            return Path(pooch.retrieve(url, known_hash=None, fname=file, path=cache_dir))
        except requests.RequestException as error:
            failure = error
            if getattr(error.response, "status_code", None) != 404:
                break
    raise OSError(
        f"Could not download {name} from {url}: {failure}. Try again, pass a mirror as base_url, "
        "or put the file in the folder that JAXSAN_DATA names."
    ) from failure


def _read(file: Path, name: str) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    X, y, _ = read_libsvm(file, index_base=1)
    rows, columns = _ENTRIES[name].shape
    labels = len(np.unique(y))
    if (*X.shape, labels) != (rows, columns, 2):
        raise ValueError(
            f"{file} has {X.shape[0]:,} rows, {X.shape[1]:,} columns and {labels:,} labels, but "
            f"the paper's {name} has {rows:,}, {columns:,} and 2; it is cut off or is another file."
        )
    return X, y


def _arrived_whole(file: Path, bad_line: int, rows: int) -> bool:
    """Tells a bad row from a transfer that ended in mid-row, a damaged archive or a web page."""
    try:
        with open(file, "rb") as stream:
            lines = sum(text.count("\n") for _, text in read_blocks(stream, str(file)))
    except LineError as error:  # What follows cannot be counted, so go by what came before.
        return error.line > 1
    except ValueError:
        return False
    # A lost line break joins two rows, and leaves the file a line short.
    return lines >= (rows - 1 if bad_line < lines else rows)


def _append_ones(X: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    ones = scipy.sparse.csr_array(np.ones((X.shape[0], 1)))
    return scipy.sparse.hstack([X, ones], format="csr")


def _signs(y: np.ndarray) -> np.ndarray:
    return np.where(y == y.max(), 1.0, -1.0)
