"""Stochastic Average Newton for JAX: minimise finite sums with no step size to tune."""

import importlib as _importlib
import typing as _typing

from jaxsan._storage import old_pickles as _old_pickles  # noqa: F401

if _typing.TYPE_CHECKING:
    from jaxsan._public import *  # noqa: F403

__version__ = "0.3.0"

_SUBMODULES = ("datasets", "optax", "sketches", "sklearn", "studies", "theory")


def __getattr__(name: str) -> _typing.Any:
    """Everything is imported on first use, so that the command can start without JAX."""
    if name in _SUBMODULES:
        return _importlib.import_module(f"jaxsan.{name}")
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("jaxsan._public")
        globals().update({x: getattr(public, x) for x in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'jaxsan' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
