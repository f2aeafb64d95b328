"""How the length of SAN's steps adapts to what the search makes of their proposal."""

from types import ModuleType

from jaxsan._jax.control import Array


def adapted(xp: ModuleType, damping: Array, best_length: Array, has_failed: Array) -> Array:
    """Shorter row steps if the proposal was cut back, and longer ones if it was extended."""
    # A mild cut is left alone: it comes from noise that costs less than shorter steps would.
    excess = xp.clip(best_length, 1 / 64, 4) / xp.clip(best_length, 1 / 4, 1)
    return xp.clip(damping * xp.where(has_failed, 1000, 1 / xp.sqrt(excess)), 1e-6, 1e18)
