"""A penalty and bounds on a pytree of parameters."""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._jax import trees
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import bounds, closures, modules
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import OfAllParameters, Penalty, is_list_of_numbers, sum_of
from jaxsan._problems.sums import prefixes


def value(penalty: Penalty, params: PyTree) -> jax.Array:
    """The smooth part of R(w), over the leaves that are trained."""
    dtype = trees.dtype(params)
    dtype = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)
    total = jnp.zeros((), dtype)
    for term in penalty.terms:
        if (matrix := term.get_matrix()) is not None:
            w = trees.flat(params).astype(dtype)
            matrix.check_size(len(w), "parameters")
            total += (term.strength * matrix.form(w) / 2).astype(dtype)
        elif isinstance(term, OfAllParameters):
            total += (term.strength * _called(term, params)).astype(dtype)
        elif term.is_entrywise:
            for strength, w in prefixes.pairs(jnp, "strength", term.strength, params):
                total += _of_leaf(term, jnp.asarray(strength, dtype), jnp.asarray(w, dtype))
    return total


def with_snapshots(penalty: Penalty, params: PyTree, shapes: PyTree) -> Penalty:
    """See `Problem.with_snapshots`. `shapes` are those of the held `params`."""

    def traced(term: Penalty) -> Penalty:
        if not isinstance(term, OfAllParameters) or closures.is_snapshot(term.fun):
            return term.with_snapshots(trees.dtype(shapes))
        program, constants = closures.snapshot(
            lambda w: _checked(term.fun(modules.restore(w, params))), shapes
        )
        return dataclasses.replace(term, fun=program, constants=constants)

    return sum_of(map(traced, penalty.terms))


def _called(term: OfAllParameters, params: PyTree) -> jax.Array:
    if closures.is_snapshot(term.fun):
        return term.fun(*term.constants, modules.without_tracers(params))
    return _checked(term.fun(modules.restore(params)))


def _checked(result: jax.Array) -> jax.Array:
    if getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"penalty(params) returned {found}; it must return a JAX scalar.")
    return result


def _of_leaf(penalty: Penalty, strength: jax.Array, w: jax.Array) -> jax.Array:
    if penalty.is_native or penalty.curvature_bound < float("inf"):
        return jnp.sum(strength * penalty.value(w)).astype(w.dtype)
    # An entry of strength 0 is free, even where r or its derivatives are not defined.
    still = jax.lax.stop_gradient(w)
    probe = penalty.value(still) + penalty.slope(still) + penalty.curvature(still)
    is_outside = (strength == 0) & ~jnp.isfinite(probe)
    terms = penalty.value(jnp.where(is_outside, still, w))
    return jnp.sum(strength * jnp.where(is_outside, 0, terms)).astype(w.dtype)


def nonsmooth(
    xp: ModuleType, penalty: Penalty | None, box: Any, layout: Layout
) -> Nonsmooth | None:
    """Those of the penalty and the bounds, on the flattened parameters."""
    terms = [x for x in (penalty.terms if penalty else ()) if not x.is_smooth]
    if not terms and box is None:
        return None
    params, found = layout.tree(np.zeros(layout.size, layout.dtype)), []
    for term in terms:
        strengths = prefixes.flat(xp, "strength", term.strength, params) * xp.asarray(term.l1_share)
        found.append((strengths.astype(layout.dtype), _labels(xp, term.get_groups(), params)))
    if box is not None:
        ends = zip(bounds.NAMES, box, bounds.ENDS, strict=True)
        box = [prefixes.flat(xp, name, tree, params, end) for name, tree, end in ends]
        bounds.check_order(box[0], box[1], "the flattened parameter ")
        # A leaf of a narrow type must be able to hold its bound exactly.
        box = tuple(layout.rounded(xp, x.astype(layout.dtype)) for x in box)
    return Nonsmooth.of(found, box)


def _labels(xp: ModuleType, groups: PyTree, params: PyTree) -> jax.Array | None:
    if groups is None:
        return None
    is_vector = is_list_of_numbers(groups) or getattr(groups, "ndim", 0) == 1
    if is_vector and len(groups) == trees.size(params):
        return xp.asarray(groups)
    return prefixes.flat(xp, "groups", groups, params, np.int32(-1))
