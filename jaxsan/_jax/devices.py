"""JAX's default device, and a way to stay on the CPU where that is an accelerator."""

import contextlib
from collections.abc import Iterator

import jax


def default_platform() -> str:
    """Where JAX computes on arrays that are tied to no device: "cpu", "gpu" or "tpu"."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Within it JAX computes on the CPU, unless `JAX_PLATFORMS` leaves that out."""
    if default_platform() == "cpu" or "cpu" not in (jax.config.values["jax_platforms"] or "cpu"):
        yield
        return
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
