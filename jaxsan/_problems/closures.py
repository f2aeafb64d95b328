"""A user's function as it behaves at one moment, split into a program and its constants.

`jit` knows a function by its identity. So it misses a change in what the function reads, and it
compiles a new closure again. A `Program` is known by its operations, and takes the numbers that
the function read as arguments.
"""

import dataclasses
import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsan._jax import forward, placement
from jaxsan._jax.trees import PyTree

N = TypeVar("N")

# The solvers take two derivatives. A limit is needed, since a rule may call its own function.
_RULE_DEPTH = 2
_RULE_PARAMS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}

# Most of a trace is JAX's own jitted functions, whose jaxprs are the same objects every time.
_JAXPR_KEYS: weakref.WeakKeyDictionary[Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class _Step(NamedTuple):
    """An equation. Each input and output is a place in a table of values, or a literal."""

    equation: JaxprEqn
    inputs: tuple[int | Literal, ...]
    outputs: tuple[int, ...]
    key: Hashable


class Program:
    """`program(*constants, *arguments)`. Two are equal only if they compute the same."""

    def __init__(
        self,
        steps: list[_Step],
        inputs: list[int],
        outputs: list[Any],
        types: Any,
        result: jax.tree_util.PyTreeDef,
    ) -> None:
        self._steps, self._inputs, self._outputs = steps, inputs, outputs
        self._types, self._result = types, result
        work = tuple((step.key, step.outputs) for step in steps)
        self._key = work, tuple(inputs), _key(outputs, 0), types, result
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    @functools.cached_property
    def primitives(self) -> tuple[str, ...]:
        """The name of each of its operations."""
        return tuple(forward.primitives(step.equation for step in self._steps))

    def as_jaxpr(self) -> ClosedJaxpr:
        structure, types = self._types
        leaves = (jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types)
        return jax.make_jaxpr(lambda *x: self(*x))(*jax.tree.unflatten(structure, leaves))

    def __call__(self, *arguments: PyTree) -> PyTree:
        if (types := _types(arguments)) != self._types:
            raise TypeError(f"The function was traced for {self._types}, and got {types}.")
        values = dict(zip(self._inputs, jax.tree.leaves(arguments), strict=True))

        def read(place: Any) -> Any:
            return place.val if isinstance(place, Literal) else values[place]

        for equation, inputs, outputs, _ in self._steps:
            values.update(zip(outputs, bind(equation, *map(read, inputs)), strict=True))
        return jax.tree.unflatten(self._result, map(read, self._outputs))


@functools.lru_cache(maxsize=64)
def jaxpr_of(program: Program) -> ClosedJaxpr:
    return program.as_jaxpr()


class _Listing:
    """The steps of a jaxpr, and its constants by their places.

    It keeps copies, and never JAX's own constants. Without x64, JAX reuses its float32 version of a
    float64 array for as long as that lives, and so would miss a write to the array.
    """

    def __init__(self, num_inputs: int) -> None:
        self.steps: list[_Step] = []
        self.constants: dict[int, Any] = {}
        self._places = itertools.count(num_inputs)

    def _hoist(self, value: object) -> int:
        self.constants[place := next(self._places)] = as_argument(value)
        return place

    def add(self, closed: ClosedJaxpr, given: Sequence[Any]) -> list[Any]:
        """Appends a closed jaxpr whose inputs are at `given`, and returns where its outputs are."""
        places = dict(zip(closed.constvars, map(self._hoist, closed.consts), strict=True))
        places.update(zip(closed.invars, given, strict=True))

        def find(atom: Var | Literal, stays: bool = False) -> Any:
            if not isinstance(atom, Literal):
                return places[atom]
            if stays or getattr(atom.aval, "dtype", None) == jax.dtypes.float0:
                return Literal(_copied(atom.val), atom.aval)
            return self._hoist(atom.val)

        for equation in closed.eqns:
            inputs = tuple(find(x, _is_whole_power(equation, x)) for x in equation.invars)
            if _hides_arrays(equation):
                outputs = self.add(equation.params["jaxpr"], inputs)
            else:
                outputs = [next(self._places) for _ in equation.outvars]
                key = _equation_key(equation, _RULE_DEPTH), _key(inputs, 0)
                self.steps.append(_Step(equation.replace(invars=[]), inputs, tuple(outputs), key))
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find, closed.outvars))


@placement.with_standard_arithmetic
def snapshot(fun: Callable[..., PyTree], *arguments: PyTree) -> tuple[Callable[..., PyTree], tuple]:
    """(program, constants), where `program(*constants, *arguments)` is `fun(*arguments)` now.

    Only the shapes and dtypes of `arguments` are read, and the program takes no others. It can
    be batched and differentiated, in the constants too. Those may be tracers.
    """
    # A new function, which JAX cannot have cached.
    closed, result = jax.make_jaxpr(lambda *x: fun(*x), return_shape=True)(*arguments)
    inputs = list(range(len(closed.invars)))
    listing = _Listing(len(inputs))
    outputs = listing.add(closed, inputs)
    constants = tuple(listing.constants.values())
    types, places = _types((*constants, *arguments)), [*listing.constants, *inputs]
    return Program(listing.steps, places, outputs, types, jax.tree.structure(result)), constants


def node_with_snapshot(node: N, *arguments: PyTree) -> N:
    """`snapshot` for a node that calls `node.fun(*node.constants, *arguments)`."""
    fun = node.fun  # type: ignore[attr-defined]
    if is_snapshot(fun):
        return node
    program, constants = snapshot(fun, *arguments)
    return dataclasses.replace(node, fun=program, constants=constants)  # type: ignore[type-var]


def snapshot_of_pytree(fun: Callable[..., PyTree], *arguments: PyTree) -> Callable[..., PyTree]:
    """`snapshot` of a callable pytree, as another. `fun` sees its own leaves traced."""
    leaves, structure = jax.tree.flatten(fun)
    program, constants = snapshot(
        lambda leaves, *x: jax.tree.unflatten(structure, leaves)(*x), leaves, *arguments
    )
    return jax.tree_util.Partial(program, *constants, leaves)


def is_snapshot(fun: object) -> bool:
    """Whether `fun` comes from `snapshot` or `snapshot_of_pytree`."""
    return isinstance(fun.func if isinstance(fun, jax.tree_util.Partial) else fun, Program)


def value_key(x: object) -> Hashable:
    """Equal only for values that act alike."""
    return _key(x, 0)


def _types(arguments: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    types = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in leaves)
    return structure, tuple((x.shape, x.dtype) for x in types)


def bind(equation: JaxprEqn, *inputs: Any) -> Sequence[Any]:
    # Not in the equation's own context, whose mesh would hide that of a sharded problem.
    primitive = equation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def as_argument(value: Any) -> Any:
    """`value` for compiled code, wherever that runs."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, jax.Array):
        # As an argument it would tie the computation to its device, which the data may not be on.
        if value.committed and value.is_fully_addressable and jax.device_count() > 1:
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                data = jax.device_put(np.asarray(jax.random.key_data(value)))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
            return jax.device_put(np.asarray(value))
        return value
    is_on_host = np.isscalar(value) or isinstance(value, np.ndarray)
    return jax.device_put(_copied(value)) if is_on_host else value


def _copied(value: Any) -> Any:
    """JAX may share the buffer of a NumPy array, which its owner may write to."""
    is_users = isinstance(value, np.ndarray) and not jax.typeof(value).weak_type
    return np.array(value) if is_users else value


def _is_whole_power(equation: JaxprEqn, atom: Var | Literal) -> bool:
    """Whether this is an exponent that XLA would turn into products, if it knew its value."""
    is_exponent = equation.primitive.name == "pow" and atom is equation.invars[1]
    return is_exponent and isinstance(atom, Literal) and not np.any(np.real(atom.val) % 1)


def _hides_arrays(equation: JaxprEqn) -> bool:
    """Whether this calls a jitted function that closes over arrays."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    closed = equation.params["jaxpr"]
    return len(closed.consts) > 0 or any(map(_hides_arrays, closed.eqns))


def _key(x: object, depth: int) -> Hashable:
    """Equal only for values that act alike. What cannot be compared equals nothing."""
    if isinstance(x, ClosedJaxpr | Jaxpr):
        jaxpr = x if isinstance(x, Jaxpr) else x.jaxpr
        return _jaxpr_key(jaxpr, depth), _key(getattr(x, "consts", ()), depth)
    if isinstance(x, Literal):
        return x.aval, _key(x.val, depth)
    if isinstance(x, tuple | list):
        return type(x), *(_key(item, depth) for item in x)
    if isinstance(x, jax.core.Tracer):
        return object()
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x.dtype, _key(jax.random.key_data(x), depth)
    if isinstance(x, jax.Array) and not x.is_fully_addressable:
        return object()
    if isinstance(x, np.ndarray | np.generic | jax.Array | float | complex):
        array = np.asarray(x)  # By its bytes: NaN equals itself, and -0.0 is not 0.0.
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(x)
    except TypeError:
        return object()
    return x.__class__, x


def _jaxpr_key(jaxpr: Jaxpr, depth: int) -> Hashable:
    keys = _JAXPR_KEYS.setdefault(jaxpr, {})
    if depth not in keys:
        keys[depth] = _new_jaxpr_key(jaxpr, depth)
    return keys[depth]


def _new_jaxpr_key(jaxpr: Jaxpr, depth: int) -> Hashable:
    numbers: dict[Var, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return _key(atom, depth)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(x), x.aval) for x in (*jaxpr.constvars, *jaxpr.invars))
    work = tuple((_equation_key(e, depth), *map(name, (*e.invars, *e.outvars))) for e in jaxpr.eqns)
    return inputs, work, tuple(map(name, jaxpr.outvars))


def _equation_key(equation: JaxprEqn, depth: int) -> Hashable:
    rules = _RULE_PARAMS.get(equation.primitive.name, ())
    params = tuple((k, _key(v, depth)) for k, v in equation.params.items() if k not in rules)
    types = tuple(x.aval for x in (*equation.invars, *equation.outvars))
    rule = _rule_key(equation, depth - 1) if rules and depth else None
    return equation.primitive, params, types, equation.ctx, rule


def _rule_key(equation: JaxprEqn, depth: int) -> Hashable:
    """A custom derivative is a new Python function in every trace, so it is known by its jaxpr."""

    def pullback(*inputs: PyTree) -> PyTree:
        outputs, transpose = jax.vjp(
            lambda *x: bind(equation, *inputs[:fixed], *x), *inputs[fixed:]
        )
        tangents = [
            y if jnp.issubdtype(y.dtype, jnp.inexact) else np.zeros(y.shape, jax.dtypes.float0)
            for y in outputs
        ]
        return outputs, transpose(tangents)

    try:
        fixed = equation.params["num_consts"]
        if rule := equation.params.get("jvp_jaxpr_fun"):  # Several times faster than `pullback`.
            return _key(rule.call_wrapped(*[False] * (len(equation.invars) - fixed)), depth)
        # The solver takes only one derivative through a reverse rule.
        return _key(jax.make_jaxpr(pullback)(*(x.aval for x in equation.invars)), 0)
    except Exception as error:  # If the solver needs this rule, it will raise the error itself.
        return type(error).__name__
