"""The base class of problems, solvers, losses and penalties. Defining one does not import JAX."""

import abc
import dataclasses
import sys
from typing import Any, dataclass_transform

from jaxsan._core.lazy import jax

_unregistered: list[type] = []


def static(**options: Any) -> Any:
    """A field of a `Node` that is an option, and not an array: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node(abc.ABC):  # noqa: B024
    """Every subclass is a frozen dataclass and a pytree.

    Not by `register_dataclass`, with which `jit` takes two classes of the same fields for one.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _unregistered.append(cls)
        if "jax" in sys.modules:
            _register_waiting()

    def __setstate__(self, state: dict[str, object]) -> None:
        _register_waiting()  # A pickle may be all that a program takes from this library.
        vars(self).update(state)


def _register_waiting() -> None:
    while _unregistered:
        _register(_unregistered.pop())


def _register(cls: Any) -> None:
    fields = dataclasses.fields(cls)
    options = [field.name for field in fields if field.metadata]
    arrays = [field.name for field in fields if not field.metadata]

    def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, x) for x in arrays], tuple(getattr(node, x) for x in options)

    def with_keys(node: Node) -> tuple[Any, tuple[Any, ...]]:
        children, values = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, arrays), children, strict=True)), values

    def unflatten(values: Any, children: Any) -> Node:
        node = object.__new__(cls)
        vars(node).update(zip(options + arrays, (*values, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
