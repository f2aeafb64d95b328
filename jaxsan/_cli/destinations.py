"""Checks the files that a sub-command will write, before it does any work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxsan._core.extras import require
from jaxsan._io.atomic import check_writable, is_open_as


def check_destinations(
    outputs: Mapping[str, Path | None], inputs: Iterable[str | Path | None] = ()
) -> None:
    """Refuses an output that cannot be written, is an input, or is another output.

    Args:
        outputs: For each option, the path that it names, if it was given.
        inputs: The files that are read, with `"-"` for standard input.
    """
    sources = [source for source in inputs if source is not None]
    earlier: dict[str, Path] = {}
    for option, path in outputs.items():
        if path is None:
            continue
        if path == Path("-"):
            raise ValueError(f"{option} is '-'; give the name of a file.")
        try:
            check_writable(path)
        except OSError as error:
            missing = isinstance(error, FileNotFoundError) and not path.parent.is_dir()
            cause = f"there is no folder '{path.parent}'" if missing else error.strerror
            raise ValueError(f"{option} is '{path}', which cannot be written: {cause}.") from error
        if path.is_file() and any(
            is_open_as(path, 0) if source == "-" else _same(path, Path(source))
            for source in sources
        ):
            raise ValueError(f"{option} is '{path}', which is an input; give another name.")
        for other, taken in earlier.items():
            if _same(path, taken):
                raise ValueError(f"{other} and {option} are both '{path}'; give two names.")
        earlier[option] = path


def check_plot_format(option: str, path: Path) -> None:
    """Refuses a plot that could not be drawn: Matplotlib is missing, or lacks the format."""
    canvas = require("matplotlib.backend_bases", extra="plot").FigureCanvasBase
    # PGF needs LaTeX, whose absence would show only after the fit.
    if path.suffix[1:].lower() not in canvas.get_supported_filetypes().keys() - {"pgf"}:
        raise ValueError(f"{option} is '{path}'; give a name that ends in .png, .svg or .pdf.")


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
