"""`restore`: opens an orbax checkpoint of any release."""

import os
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath

from jaxsan._core.extras import require
from jaxsan._jax.trees import PyTree
from jaxsan._storage import migrations

T = TypeVar("T")


def restore(folder: str | os.PathLike[str], template: T) -> T:
    """Opens a checkpoint that orbax's `StandardCheckpointer` saved under any release of jaxsan.

    Orbax finds each array by its place in the state, so on its own it opens only states of
    today's layout. This also converts older ones. It needs the `checkpoint` extra, and never
    writes to the folder.

    Args:
        folder: The checkpoint.
        template: What was saved, as it would be made today: a state from `init` on the same
            problem, an optimiser's state, a `Solution`, or any pytree that holds these. Only its
            structure, shapes, dtypes and devices are used.

    Returns:
        The saved values, in the structure of `template`.

    Raises:
        FileNotFoundError: There is no checkpoint in `folder`.
        ValueError: The checkpoint is of another problem, solver or precision.

    Examples:
        >>> import tempfile, numpy as np, orbax.checkpoint as ocp, jaxsan
        >>> problem, solver = jaxsan.glm(np.eye(2), [0, 1]), jaxsan.san()
        >>> state = solver.epoch(problem, solver.init(problem))
        >>> with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as saver:
        ...     saver.save(f"{folder}/state", state)
        ...     saver.wait_until_finished()
        ...     restored = jaxsan.restore(f"{folder}/state", solver.init(problem))
        >>> print(np.array_equal(restored.params, state.params))
        True
    """
    ocp = require("orbax.checkpoint", extra="checkpoint")
    place = folder if "://" in str(folder) else Path(folder).absolute()
    if isinstance(place, Path) and not place.is_dir():
        raise FileNotFoundError(f"There is no checkpoint at {place}: it is not a folder.")
    with ocp.StandardCheckpointer() as checkpointer:
        description = checkpointer.metadata(place).item_metadata
        if not hasattr(description, "tree"):
            raise FileNotFoundError(
                f"{place} is not a checkpoint of orbax's StandardCheckpointer. Of a "
                "CheckpointManager's, pass the folder of one item, such as 100/default."
            )
        saved = _by_path(description.tree)
        old = migrations.as_stored(template, saved)
        _check(place, saved, _by_path(old))
        # Orbax saves NumPy's scalars, of which a `Solution` has some, but takes none as a template.
        old = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, np.generic) else x, old)
        found = migrations.as_today(checkpointer.restore(place, old))
    devices = {path: x.sharding for path, x in _by_path(template).items() if _is_placed(x)}

    def placed(keys: KeyPath, x: Any) -> Any:
        sharding = devices.get(migrations.names_of(keys))
        return jax.device_put(x, sharding) if sharding and isinstance(x, np.ndarray) else x

    return jax.tree.map_with_path(placed, found)


def _is_placed(x: object) -> bool:
    return getattr(x, "sharding", None) is not None


def _by_path(tree: PyTree) -> dict[migrations.Path, Any]:
    return {migrations.names_of(keys): x for keys, x in jax.tree.leaves_with_path(tree)}


def _check(folder: Any, saved: dict[Any, Any], needed: dict[Any, Any]) -> None:
    """Orbax would cut an array down to the template's precision, and say nothing."""
    advice = "Make the template with the problem, solver and precision of the run that was saved."
    if unmatched := sorted(saved.keys() ^ needed.keys()):
        owner = "checkpoint" if unmatched[0] in saved else "template"
        raise ValueError(
            f"{folder} does not fit the template: only the {owner} has {'.'.join(unmatched[0])}. "
            + advice
        )
    for path, x in needed.items():
        is_array = hasattr(x, "dtype") and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        found = saved[path]
        if is_array and (tuple(found.shape or ()), found.dtype) != (x.shape, x.dtype):
            raise ValueError(
                f"In {folder}, {'.'.join(path)} is {found.dtype}{list(found.shape or ())}, and in "
                f"the template it is {x.dtype}{list(x.shape)}. {advice}"
            )
