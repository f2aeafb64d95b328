"""The boundary between the user's devices and meshes, and the library.

With explicit mesh axes, an array's sharding is part of its type, and many operations must be told
the sharding of their result. The library is written for automatic axes, so it changes over here. It
is also written for the standard rules of promotion, whichever the user has chosen.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    Sharding,
)

from jaxsan._core import fork
from jaxsan._core.node import Node
from jaxsan._jax import devices, memory_maps, programs
from jaxsan._jax.trees import PyTree

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", Mesh, AbstractMesh)

_CLOSURE_ADVICE = (
    "If the problem's function closes over an array on a mesh with explicit axes, such as one made "
    "under jax.set_mesh, close over np.asarray(array) instead."
)


def home(tree: PyTree) -> Sharding | None:
    """The sharding of the first array that is committed to its devices, if there is one."""
    return next((x.sharding for x in jax.tree.leaves(tree) if _is_committed(x)), None)


def platform_of(place: Sharding) -> str:
    return next(iter(place.device_set)).platform  # type: ignore[attr-defined]


# An operation with no operands is computed at once, unless a program is being traced.
_nothing = Primitive("jaxsan_nothing")
_nothing.def_impl(lambda: np.False_)
_nothing.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(_nothing, mlir.lower_fun(lambda: np.False_, multiple_results=False))


def is_under_jit() -> bool:
    """Concrete arguments do not prove an eager call: they may be a traced function's constants."""
    return _is_traced(_nothing.bind())


def is_on_host(tree: PyTree) -> bool:
    """Whether this is an eager call on arrays that NumPy can read where they lie."""

    def is_readable(x: object) -> bool:
        if _is_traced(x) or not isinstance(x, jax.Array):
            return not _is_traced(x)
        if _is_key(x) and x.ndim:  # Such as a key for each row.
            return False
        has_one_cpu = [device.platform for device in x.devices()] == ["cpu"]
        return has_one_cpu and not isinstance(x.sharding, NamedSharding)

    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return not has_mesh and all(map(is_readable, jax.tree.leaves(tree))) and not is_under_jit()


def with_standard_arithmetic(fun: F) -> F:
    """Standard promotion, and products at full precision in the user's function too.

    Accelerators round the operands of a float32 product by default, and no fit converges on those.
    If the first argument is a problem that was made with x64 on, x64 is on during the call.
    """

    @functools.wraps(fun)
    def run(*arguments: Any, **options: Any) -> Any:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            if jax.enable_x64.value or not (arguments and _needs_x64(arguments[0])):
                return fun(*arguments, **options)
            with jax.enable_x64(True):
                return fun(*arguments, **options)

    return cast(F, run)


def _needs_x64(x: object) -> bool:
    return isinstance(x, Node) and getattr(x, "needs_x64", False)


def takes_data(fun: F) -> F:
    """For a function that makes a problem: it sees no mesh, and no array split on explicit axes."""

    @functools.wraps(fun)
    def run(*arguments: Any, **options: Any) -> Any:
        fork.check()
        memory_maps.make_room()
        with _outside_mesh():
            arguments, options = _map_if_any(_explicit_mesh, _gathered, (arguments, options))
            return fun(*arguments, **options)

    return cast(F, with_standard_arithmetic(run))


def beside_problem(fun: F) -> F:
    """For `fun(problem, ...)`: it runs where the problem's data is, with automatic axes."""

    @functools.wraps(fun)
    def run(problem: Any, *arguments: Any, **options: Any) -> Any:
        fork.check()
        memory_maps.make_room()
        inputs = (problem, arguments, options)
        leaves, context = jax.tree.leaves(inputs), jax.sharding.get_abstract_mesh()
        if context.empty and _are_together(leaves):
            return fun(problem, *arguments, **options)

        def call(inputs: PyTree) -> Any:
            return fun(inputs[0], *inputs[1], **inputs[2])

        meshes = [context] if context.explicit_axes else map(_explicit_mesh, leaves)
        explicit = next(filter(None, meshes), None)
        try:
            with _outside_mesh(stay=not explicit and home(inputs) is None) as is_eager:
                if is_eager and not any(map(_is_traced, leaves)):
                    return _call_eagerly(call, inputs, explicit)
            # Eager results get the user's explicit axes back, and a backward pass then fails.
            is_eager_grad = any(_is_traced(x) and x.to_concrete_value() is not None for x in leaves)
            if not (is_eager_grad and context.explicit_axes and not problem.is_sharded):
                return _call_traced(call, inputs, explicit)
        except (ValueError, NotImplementedError) as error:
            # What the user's function closes over cannot be seen, or retyped, before it is traced.
            if problem.is_sharded or not context.explicit_axes:
                if (problem.is_sharded or explicit) and not problem.part_shapes().has_margins:
                    error.add_note(_CLOSURE_ADVICE)
                raise
        # Explicit axes do no harm while every device holds every array whole. An error that
        # they did not cause is raised again by this call.
        return call(jax.tree.map(lambda x: _entered(x, context), inputs))

    @functools.wraps(fun)
    def run_on_own_platform(problem: Any, *arguments: Any, **options: Any) -> Any:
        place = None if devices.default_platform() == "cpu" else home(problem)
        if place is None or platform_of(place) != "cpu":
            return run(problem, *arguments, **options)
        with devices.on_cpu():  # An accelerator's memory then sets no limit, and holds nothing.
            return run(problem, *arguments, **options)

    return cast(F, with_standard_arithmetic(run_on_own_platform))


def _call_eagerly(
    call: Callable[[PyTree], PyTree], inputs: PyTree, explicit: AbstractMesh | None
) -> PyTree:
    place = home(inputs[0])
    result = call(jax.tree.map(lambda x: _moved(x, place), inputs))
    if explicit is None or place is None:
        return result
    if not isinstance(place, NamedSharding) or place.mesh.shape_tuple != explicit.shape_tuple:
        # An array that is tied to other devices could not be used under the user's mesh.
        return _map_results(lambda x: jax.device_put(_on_host(x)), result)
    mesh = Mesh(place.mesh.devices, explicit.axis_names, explicit.axis_types)
    return _map_results(lambda x: jax.device_put(x, NamedSharding(mesh, PartitionSpec())), result)


def _call_traced(
    call: Callable[[PyTree], PyTree], inputs: PyTree, explicit: AbstractMesh | None
) -> PyTree:
    place = home(inputs[0])
    if not explicit:
        # Outside jit, a tracer holds an array, which may be on another device than the data.
        if place and len(place.device_set) == 1 and not is_under_jit():
            inputs = _map_if_any(_is_traced, lambda x: jax.device_put(x, place), inputs)
        return call(jax.tree.map(lambda x: _moved(x, place), inputs))
    automatic = _automatic(explicit)
    with jax.sharding.use_abstract_mesh(explicit):
        inputs = jax.tree.map(lambda x: _entered(x, automatic), inputs)
    with jax.sharding.use_abstract_mesh(automatic):
        result = call(inputs)
        return _map_results(lambda x: _retyped(x, explicit), result)


def _entered(x: Any, mesh: AbstractMesh) -> Any:
    """`x` as a computation on `mesh` can take it."""
    if _is_committed(x) and len(x.devices()) != mesh.size:
        return _on_host(x)
    return _retyped(x, mesh) if _explicit_mesh(x) else x


def _map_results(fun: Callable[[jax.Array], jax.Array], result: PyTree) -> PyTree:
    return jax.tree.map(lambda x: fun(x) if isinstance(x, jax.Array) else x, result)


@contextlib.contextmanager
def _outside_mesh(stay: bool = False) -> Iterator[bool]:
    """Suspends `jax.set_mesh`. Yields False under a transformation, where that is not allowed."""
    try:
        context = jax.set_mesh(jax.sharding.get_mesh() if stay else None)
    except ValueError:
        context = None
    with context or contextlib.nullcontext():
        yield context is not None


def _is_traced(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def _is_committed(x: object) -> bool:
    return not _is_traced(x) and getattr(x, "committed", False)


def _is_key(x: jax.Array) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _are_together(leaves: list[Any]) -> bool:
    """Whether JAX can take these as they are. Every call asks, so the usual answer is quick."""
    places: set[Sharding | None] = set()
    for x in leaves:
        if isinstance(x, jax.core.Tracer):
            if _explicit_mesh(x):
                return False
            places.add(None)
        elif getattr(x, "committed", False):
            places.add(x.sharding)
    return len(places) <= 1 and not any(isinstance(x, NamedSharding) for x in places)


def _explicit_mesh(x: object) -> AbstractMesh | None:
    if not isinstance(x, jax.Array):
        return None
    mesh = jax.typeof(x).sharding.mesh
    return mesh if mesh.explicit_axes else None


def _automatic(mesh: M) -> M:
    types = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, types)
    return mesh.update(axis_types=types)


def _map_if_any(
    test: Callable[[Any], Any], fun: Callable[[PyTree], PyTree], tree: PyTree
) -> PyTree:
    if not any(map(test, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: fun(x) if test(x) else x, tree)


def _gathered(x: jax.Array) -> jax.Array:
    if not _is_traced(x):
        return _on_host(x)
    return _retyped(x, jax.typeof(x).sharding.mesh)


def _on_host(x: jax.Array) -> Any:
    """`x`, tied to no device."""
    if _is_key(x):
        with jax.ensure_compile_time_eval():
            words: Any = np.asarray(jax.random.key_data(x))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
    return np.asarray(x)


def _moved(x: Any, place: Sharding | None) -> Any:
    """`x` on the devices of `place`, with automatic axes."""
    if not _is_committed(x):
        return x
    if place is None or (_is_key(x) and not place.is_fully_addressable):
        return _on_host(x)
    if isinstance(place, NamedSharding) and isinstance(place.mesh, Mesh):
        mesh = _automatic(place.mesh)
        own = getattr(x.sharding, "mesh", None)
        is_there = isinstance(own, Mesh) and _automatic(own) == mesh
        place = NamedSharding(mesh, x.sharding.spec if is_there else PartitionSpec())
    if x.sharding == place:
        return x
    return jax.device_put(x if x.devices() == place.device_set else _on_host(x), place)


@functools.partial(programs.jit, static_argnums=1)
def _retyped(x: jax.Array, mesh: AbstractMesh) -> jax.Array:
    # Under jit, which finds the devices of an abstract mesh from its argument.
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec()))
