"""JAX, imported on first use. `jaxsan --help` and `jaxsan predict` then start without it.

Only the modules that those two import need this. Their annotations must be postponed.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["jax", "jnp"]


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(importlib.import_module(self._module), name))


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _OnFirstUse("jax"), _OnFirstUse("jax.numpy")
