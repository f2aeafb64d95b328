"""Loads the kernel, and calls it: through `jax.ffi` in a traced program, or else directly."""

import array
import collections
import ctypes
import functools
import importlib.util
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._jax import devices, placement, threads
from jaxsan._jax.control import Array
from jaxsan._jax.trees import PyTree

_PASSES = (
    *("sweep", "terms", "multiply", "combine", "moments"),
    *("gram", "normal_equations", "descent", "walk"),
)
_STEPS = ("san_steps", "sag_steps", "svrg_steps")
# The kernel's codes. It refuses the last, which stands for any other type.
_DTYPES = collections.defaultdict(
    lambda: 4, {np.dtype(x): code for code, x in enumerate(["f8", "f4", "i4", "u4"])}
)


Shape = tuple[tuple[int, ...], np.dtype]
"""Of a result, with its dtype."""


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The kernel, or the reason that there is none."""
    spec = importlib.util.find_spec("jaxsan._native._kernel")
    if spec is None or spec.origin is None:
        return "jaxsan was installed without its kernel (reinstall it with a C++17 compiler)"
    try:
        library = ctypes.CDLL(spec.origin)
        handlers = {x: getattr(library, f"jaxsan_{x}") for x in _PASSES + _STEPS}
    except (OSError, AttributeError) as error:
        return f"the kernel did not load ({error})"
    try:
        for name, handler in handlers.items():
            jax.ffi.register_ffi_target(f"jaxsan_{name}", jax.ffi.pycapsule(handler), "cpu")
    except Exception as error:  # JAX keeps its side of this interface for only twelve months.
        return f"this jaxlib refused the kernel ({error}; reinstall jaxsan to build it anew)"
    return library


def device_obstacle(data: PyTree) -> str | None:
    """Why the kernel cannot run on the arrays of `data`, or None if it can."""
    if place := placement.home(data):
        platform, where = placement.platform_of(place), "the data is on"
    else:  # JAX computes on its default device, wherever such arrays were made.
        platform, where = devices.default_platform(), "JAX's default device is"
    if platform != "cpu":
        return f"the kernel runs on the CPU, and {where} a {platform.upper()}"
    return None


def obstacle() -> str | None:
    """Why there is no kernel, or None if there is one."""
    library = _library()
    return library if isinstance(library, str) else None


@functools.cache
def say_it_is_unused(reason: str) -> None:
    """Warns, the first time only."""
    warnings.warn(
        f'This fit runs on XLA and not on the C++ kernel, because {reason}. Pass backend="xla" to '
        "the solver to choose that without this warning.",
        stacklevel=2,
    )


def unasked_obstacle(data: PyTree) -> str | None:
    """An obstacle that the user has not chosen, as by putting the data on an accelerator."""
    if (of_device := device_obstacle(data)) is None:
        return obstacle()
    if obstacle() or placement.home(data) or checks.is_traced(data):
        return None
    return f'{of_device} (to use it, make and solve the problem under jax.default_device("cpu"))'


def _words(arrays: Sequence[np.ndarray]) -> list[int]:
    """They tell the kernel each array's address, type and shape."""
    words: list[int] = []
    for x in arrays:
        words += x.__array_interface__["data"][0], _DTYPES[x.dtype], x.ndim, *x.shape
    return words


class OnHost:
    """Calls the kernel from Python. It compiles nothing, and releases the GIL.

    Every call has the arrays of `data` as its first operands.
    """

    def __init__(self, data: Sequence[Array]) -> None:
        self._data = [np.asarray(x, order="C") for x in data]
        self._words, self._threads = _words(self._data), threads.count()

    def call(
        self, name: str, inputs: Sequence[Array], results: Sequence[Shape], **attributes: float
    ) -> list[Array]:
        # The copies that this may make must outlive the call.
        own = [np.asarray(x, order="C") for x in inputs]
        outputs: list[Any] = list(itertools.starmap(np.empty, results))
        counts = [self._threads, len(self._data) + len(own), len(outputs)]
        words = array.array("q", counts + self._words + _words(own + outputs))
        names, values = "\0".join(attributes) + "\0", array.array("d", attributes.values())
        if error := _function(name)(bytes(words), bytes(names, "ascii"), bytes(values)):
            kind = MemoryError if error == b"out of memory" else ValueError
            raise kind(f"jaxsan kernel: {error.decode()}")
        return outputs


@functools.cache
def _function(name: str) -> Callable[[bytes, bytes, bytes], bytes | None]:
    function = getattr(_library(), f"jaxsan_{name}_on_host")
    function.argtypes, function.restype = [ctypes.c_char_p] * 3, ctypes.c_char_p
    return function


def call(
    name: str,
    inputs: Sequence[jax.Array],
    *,
    in_place: Sequence[jax.Array] = (),
    results: Sequence[Shape] = (),
    **attributes: float,
) -> list[jax.Array]:
    """Runs a kernel, and returns the new `in_place` arrays followed by the `results`.

    Under `vmap` it is still one call. An input that the batch shares is passed as it is: given one
    more axis, it would be computed a second time. Bit k of its number in `shared` says that it
    lacks the batch's axis k.
    """
    numbers = {key: np.float64(x) for key, x in attributes.items()}

    def with_batch(batch: tuple[int, ...], shared: list[int]) -> Any:
        layout = {f"shared_{k}": np.float64(bits) for k, bits in enumerate(shared) if bits}
        layout["batch_rank"] = np.float64(len(batch))

        @jax.custom_batching.custom_vmap
        def run(inputs: list[jax.Array], in_place: list[jax.Array]) -> list[jax.Array]:
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in in_place]
            shapes += [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in results]
            aliases = {len(inputs) + i: i for i in range(len(in_place))}
            kernel = jax.ffi.ffi_call(f"jaxsan_{name}", shapes, input_output_aliases=aliases)
            return list(kernel(*inputs, *in_place, **layout, **numbers))

        @run.def_vmap
        def _(size: int, batched: Any, inputs: Any, in_place: Any) -> tuple[Any, list[bool]]:
            lacks = [2 * bits + (not own) for bits, own in zip(shared, batched[0], strict=True)]
            in_place = [
                x if own else jnp.broadcast_to(x, (size, *x.shape))
                for x, own in zip(in_place, batched[1], strict=True)
            ]
            outputs = with_batch((size, *batch), lacks)(inputs, in_place)
            return outputs, [True] * len(outputs)

        return run

    return with_batch((), [0] * len(inputs))(*_no_derivative((list(inputs), list(in_place))))


@jax.custom_jvp
def _no_derivative(operands: Any) -> Any:
    return operands


@_no_derivative.defjvp
def _refuse(primals: object, tangents: object) -> Any:
    raise NotImplementedError(
        "The native kernel has no derivative. Differentiate jaxsan.solve, which needs none, or "
        'pass backend="xla" to differentiate the steps of san or sana.'
    )
