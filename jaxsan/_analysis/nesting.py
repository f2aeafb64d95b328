"""Finds the parameters that only one cluster bears on. Without clusters, each row is one.

At the minimum such a parameter's gradient is zero, and so is that of its cluster. A sandwich then
sees none of its noise. And if every cluster has some, they are effects nested in the clusters.

The test takes one pass, of sums that add up over chunks and devices. Each row gets a random weight
a, and each cluster a random label r. For a column x, the ratio Σ a r x / Σ a x is the same for
every draw of the weights just if x is zero outside one cluster.

That test goes column by column, and so suits any number of them. Where a Hessian is affordable, a
second test finds the combinations of columns that are zero outside one cluster.
"""

import re
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxsan._data.tables import Schema
from jaxsan._jax import hashing
from jaxsan._jax.control import Array, from_numpy
from jaxsan._jax.linalg import segment_sums

# With so many draws of the weights and of the labels, ratios do not agree by chance.
_WEIGHTS, _LABELS = 3, 2

# A combination is in one cluster if less than this share of it lies outside. Gram matrices have the
# digits for that only along directions whose scaled eigenvalue is above the second number.
_OUTSIDE, _RESOLVED = 1e-8, 1e-6

_SEED = from_numpy(np.arange(2, dtype=np.uint32))


class Nesting(NamedTuple):
    """The masks are of the flat parameters.

    Attributes:
        is_degenerate: Those that rest on one cluster, or are measured from a level that does.
        is_effect: The effects that are nested in the clusters.
        constants: How many intercepts those effects stand in for.
    """

    is_degenerate: Array
    is_effect: Array
    constants: Array


def probes(xp: ModuleType, rows: Array, clusters: Array, weights: Array) -> Array:
    """For each of the numbered `rows`, every a and every a r. They are zero if it has no weight."""

    def draws(stream: int, numbers: Array, count: int) -> list[Array]:
        words, width = hashing.bits(_SEED, stream, numbers.astype(np.uint32)), 32 // count
        pieces = ((words >> (k * width)) & (2**width - 1) for k in range(count))
        return [(x.astype(weights.dtype) + 0.5) * 2.0 ** (1 - width) - 1 for x in pieces]

    each = [a * (weights != 0) for a in draws(0, rows, _WEIGHTS)]
    return xp.stack(each + [a * r for r in draws(1, clusters, _LABELS) for a in each], axis=1)


def turns(xp: ModuleType, clusters: Array, weights: Array) -> Array:
    """For each row 1, and the cosine and the sine of two random angles of its cluster."""
    words = hashing.bits(_SEED, 2, clusters.astype(np.uint32))
    angles = [
        (x * (2 * np.pi / 2**16)).astype(weights.dtype) for x in (words >> 16, words & 0xFFFF)
    ]
    each = [xp.ones_like(weights), *map(xp.cos, angles), *map(xp.sin, angles)]
    return xp.stack(each, axis=1) * (weights != 0)[:, None]


def in_any_coding(grams: Array, is_used: Array) -> tuple[Array, Array]:
    """Which of the used columns are part of a combination that is zero outside one cluster.

    It also tells whether those columns are independent, so that no combination is zero throughout.

    `grams` are XᵀD X, with each column of `turns` as the diagonal D. Turning a vector's entries by
    their clusters' angles keeps its length. It stays within the span of X, so that projecting it
    back loses nothing, only if all its entries turn alike.
    """
    xp, sizes = grams.__array_namespace__(), grams[0].diagonal()
    scales = xp.where(is_used & (sizes > 0), 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1)), 0)
    grams = scales[:, None] * grams * scales
    values, vectors = xp.linalg.eigh(grams[0])
    basis = vectors * xp.where(values > _RESOLVED, 1 / xp.sqrt(xp.maximum(values, _RESOLVED)), 0)
    turned = basis.T @ grams[1:] @ basis
    lengths, combinations = xp.linalg.eigh((turned @ turned).mean(axis=0) * 2)
    parts = (basis @ combinations) ** 2
    is_part = (parts * (lengths > 1 - _OUTSIDE)).sum(axis=1) > _RESOLVED * parts.sum(axis=1)
    return is_part, (values > _RESOLVED).sum() == is_used.sum()


def terms_of(schema: Schema | None, count: int) -> np.ndarray:
    """A number for each of `count` columns, which those of one factor share. Others have 0.

    A model matrix shows its factors by names such as "C(unit)[T.7]".
    """
    terms, known = np.zeros(count, np.int32), {None: 0}
    if schema is not None:
        keys = (
            k if levels else re.sub(r"\[.*?\]", "", str(name)) if "[" in str(name) else None
            for k, (name, levels) in enumerate(zip(schema.names, schema.levels, strict=True))
        )
        numbers = np.repeat([known.setdefault(x, len(known)) for x in keys], schema.widths)  # type: ignore[arg-type]
        terms[: len(numbers)] = numbers
    return terms


def of_linear(
    sums: Array, totals: Array, terms: np.ndarray, is_free: Array, num_clusters: Array | None
) -> Nesting:
    """For a linear model, from the `sums` of the `probes` times each column, and their `totals`.

    `is_free` has a row for each column, and a column for each class.
    """
    xp, classes, count = sums.__array_namespace__(), is_free.shape[1], terms.max() + 1
    sizes, eps = _norms(sums), float(np.finfo(sums.dtype).eps)
    is_lone = _is_in_one_cluster(sums, 0) & (sizes > 0) & is_free.any(axis=1)
    is_effect = _effects(is_lone, terms, num_clusters)

    # The reference level of a factor has no column. It is what the other levels leave of the ones.
    is_level = (terms > 0) | is_effect
    rest = totals - segment_sums(sums * is_level[:, None], terms, count)
    rounding = 8 * eps * xp.sqrt(segment_sums(sizes**2 * is_level, terms, count) + totals @ totals)
    is_complete, has_levels = _norms(rest) <= rounding, segment_sums(1 * is_level, terms, count) > 0
    has_lone_reference = _is_in_one_cluster(rest, rounding) & has_levels & ~is_complete
    is_constant = _norms(sums - totals) <= eps**0.5 * sizes
    is_degenerate = is_lone | (is_level & has_lone_reference[terms])
    is_degenerate |= is_constant & has_lone_reference.any()
    constants = (is_effect & is_complete[terms]).any() * max(classes - 1, 1)
    masks = ((x[:, None] & is_free).ravel() for x in (is_degenerate, is_effect))
    return Nesting(*masks, constants)  # type: ignore[call-arg]


def of_sum(sums: Array, terms: np.ndarray, is_free: Array, num_clusters: Array | None) -> Nesting:
    """For any function, whose rows' gradients stand in for the columns. A term is a leaf.

    A table of effects has an entry for every code, and so holds the intercept.
    """
    is_lone = _is_in_one_cluster(sums, 0) & is_free
    is_effect = _effects(is_lone, terms, num_clusters)
    return Nesting(is_lone, is_effect, 1 * is_effect.any())


def _norms(x: Array) -> Array:
    """Of the rows, in such a way that no square underflows."""
    xp, unit = x.__array_namespace__(), abs(x).max(axis=1)
    return unit * xp.sqrt(((x / xp.where(unit > 0, unit, 1)[:, None]) ** 2).sum(axis=1))


def _is_in_one_cluster(sums: Array, rounding: Array | float) -> Array:
    xp, sizes = sums.__array_namespace__(), _norms(sums[:, :_WEIGHTS])
    units = xp.where(sizes > 0, sizes, 1)
    scaled = (sums / units[:, None]).reshape(len(sums), 1 + _LABELS, _WEIGHTS)
    plain, labelled = scaled[:, :1], scaled[:, 1:]
    misfits = labelled - plain * (labelled * plain).sum(axis=2, keepdims=True)
    return (
        abs(misfits).max(axis=(1, 2)) <= float(np.finfo(sums.dtype).eps) ** 0.7 + rounding / units
    )


def _effects(is_lone: Array, terms: np.ndarray, num_clusters: Array | None) -> Array:
    """A term needs one for each cluster, but for that of a reference level."""
    if num_clusters is None:
        return is_lone & False
    return is_lone & (segment_sums(1 * is_lone, terms, terms.max() + 1) >= num_clusters - 1)[terms]
