"""Loads the C++ kernel and calls it through `jax.ffi`."""

import ctypes
import functools
import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan import _placement


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The kernel, or the reason that there is none."""
    spec = importlib.util.find_spec("jaxsan._native._kernel")
    if spec is None or spec.origin is None:
        return "jaxsan was installed without its kernel (reinstall it with a C++17 compiler)"
    try:
        return ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"the kernel did not load ({error})"


def device_obstacle(data: Any) -> str | None:
    """Why the kernel cannot run on the arrays of `data`, or None if it can."""
    if place := _placement.home(data):
        device, where = next(iter(place.device_set)), "the data is on"
    else:  # JAX computes on its default device, wherever such arrays were made.
        device, where = jax.default_device.value, "JAX's default device is"
    platform = getattr(device, "platform", device) or jax.default_backend()
    if platform != "cpu":
        return f"the kernel runs on the CPU, and {where} a {platform.upper()}"
    return None


def obstacle() -> str | None:
    """Why there is no kernel, or None if there is one."""
    library = _library()
    return library if isinstance(library, str) else None


@functools.cache
def say_it_is_missing() -> None:
    """Warns, the first time only."""
    warnings.warn(
        f'This fit runs on XLA, which is slower, because {obstacle()}. Pass backend="xla" to '
        "the solver to choose that without this warning.",
        stacklevel=2,
    )


@functools.cache
def _target(name: str) -> str:
    target = f"jaxsan_{name}"
    handler = jax.ffi.pycapsule(getattr(_library(), target))
    jax.ffi.register_ffi_target(target, handler, platform="cpu")
    return target


def call(
    name: str,
    inputs: Sequence[jax.Array],
    *,
    in_place: Sequence[jax.Array] = (),
    results: Sequence[jax.ShapeDtypeStruct] = (),
    **attributes: Any,
) -> list[jax.Array]:
    """Runs a kernel, and returns the new `in_place` arrays followed by the `results`.

    Under `vmap` it is still one call. Every array gains a leading axis, of size 1 for an input
    that the batch shares, so data is never repeated.
    """
    numbers = {
        k: np.float64(x) if isinstance(x, float) else np.int64(x) for k, x in attributes.items()
    }

    def with_batch(batch: tuple[int, ...]) -> Any:
        @jax.custom_batching.custom_vmap
        def run(inputs: list[jax.Array], in_place: list[jax.Array]) -> list[jax.Array]:
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in in_place]
            shapes += [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in results]
            aliases = {len(inputs) + i: i for i in range(len(in_place))}
            kernel = jax.ffi.ffi_call(_target(name), shapes, input_output_aliases=aliases)
            return list(kernel(*inputs, *in_place, batch_rank=np.int64(len(batch)), **numbers))

        @run.def_vmap
        def _(size: int, batched: Any, inputs: Any, in_place: Any) -> tuple[Any, list[bool]]:
            inputs = [x if own else x[None] for x, own in zip(inputs, batched[0], strict=True)]
            in_place = [
                x if own else jnp.broadcast_to(x, (size, *x.shape))
                for x, own in zip(in_place, batched[1], strict=True)
            ]
            outputs = with_batch((size, *batch))(inputs, in_place)
            return outputs, [True] * len(outputs)

        return run

    return with_batch(())(*_no_derivative((list(inputs), list(in_place))))


@jax.custom_jvp
def _no_derivative(operands: Any) -> Any:
    return operands


@_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "The native kernel has no derivative. Differentiate jaxsan.solve, which needs none, or "
        'pass backend="xla" to differentiate the steps of san or sana.'
    )
