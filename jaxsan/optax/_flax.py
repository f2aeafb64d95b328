"""Passes keywords through flax's `TrainState`, which has no way to do so itself."""

import functools
from typing import Any, TypeVar

import optax

from jaxsan._jax.trees import PyTree

T = TypeVar("T")


def apply_gradients(state: T, grads: PyTree, **extra: Any) -> T:
    """`state.apply_gradients(grads=grads)` for flax's `TrainState`, with keywords for `update`.

    Args:
        state: A `TrainState`, or one of a subclass.
        grads: The gradient of this batch's loss.
        **extra: `value_fn`, its arguments by name, and any `index`.
    """
    held: Any = state
    if not all(hasattr(held, name) for name in ("tx", "apply_gradients", "replace")):
        raise TypeError(
            f"state is a {type(state).__name__}; pass a flax TrainState. An nnx.Optimizer takes "
            "the keywords in its own update."
        )
    # `MultiSteps` passes keywords on, but is not of the type that says so.
    is_wrapper = isinstance(held.tx, optax.MultiSteps)
    tx = held.tx if is_wrapper else optax.with_extra_args_support(held.tx)
    bound = optax.GradientTransformation(tx.init, functools.partial(tx.update, **extra))
    return held.replace(tx=bound).apply_gradients(grads=grads).replace(tx=held.tx)
