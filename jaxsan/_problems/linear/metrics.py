"""The metrics of a linear model, which come straight from its columns and its rows' curvatures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine import metric
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import GroupHessian, Rows
from jaxsan._engine.proximal import diagonal_scales
from jaxsan._jax import hashing, linalg
from jaxsan._jax.control import Array, from_numpy, integer
from jaxsan._problems.linear.gram import Gram
from jaxsan._problems.linear.margins import Margins


class Family(NamedTuple):
    """A metric for each active set.

    Attributes:
        sqrt_diagonal: Of the Hessian.
        restricted: Maps a mask of the free parameters, or None for all, and the Hessian of any
            groups to a metric that holds the others still.
    """

    sqrt_diagonal: Array
    restricted: Callable[[Array | None, GroupHessian | None], Metric]


_SKETCH_WIDTH = 32  # Products that are taken on one reading of X.

# Columns whose curvatures are within this factor of the typical one keep their scale in a sketch.
# Scaling them would spread the eigenvalues that an L2 penalty holds together.
_ALIKE = 10


class Metrics:
    """For mean(curvatures_i a_i a_iᵀ) + diag(penalty), plus any matrix that the penalty has.

    Both arguments have a column for each class.
    """

    def __init__(self, rows: Margins, curvatures: Array, penalty: Array) -> None:
        self._rows, self._control, self._xp = rows, rows.control, rows.control.xp
        self._curvatures = curvatures.reshape(len(curvatures), -1)
        self._penalty = penalty.reshape(len(penalty), -1)
        self._classes, self._dtype = self._penalty.shape[1], penalty.dtype

    def _shared(self, x: Array) -> Array:
        return x[:, 0] if self._classes == 1 else self._rows.over_classes(x) / self._classes

    def _shared_penalty(self) -> Array:
        """The diagonal of all of its Hessian."""
        own, penalty = self._shared(self._penalty), self._rows.penalty
        return own + penalty.coupling_diagonal() if penalty.is_coupled else own

    def _for_all_classes(self, x: Array) -> Array:
        return x if self._classes == 1 else self._xp.repeat(x, self._classes)

    def centred_diagonal(self, factor: Array | float = 1) -> tuple[Array, Array, Array]:
        """(s, c) with M⁻¹ = diag(s) − c cᵀ, and the diagonal of the Hessian.

        M is the columns' variances plus the rank-one term of their means, which centres them. That
        is multiplied by `factor`, and the penalty is added.
        """
        rows, xp, finfo = self._rows, self._xp, np.finfo(self._dtype)
        weights, penalty = self._shared(self._curvatures), self._shared_penalty()
        first, second = rows.moments(weights)
        means = first / xp.sqrt(xp.maximum(rows.mean(weights), finfo.tiny))
        variances = second - means * means
        varies = variances > float(finfo.eps) ** 0.6 * second
        diagonal = factor * variances + penalty
        # A constant column may have no diagonal at all. It gets the largest one that still lets it
        # offset the other columns' means: a smaller one would cancel against the rank-one term.
        load = factor * self._control.dot(means, xp.where(varies, means / diagonal, 0))
        diagonal = xp.where(varies, diagonal, penalty + second * (factor / (10 + 10 * load)))
        inverse = xp.where(diagonal > 0, 1 / diagonal, 0)
        centre = inverse * means
        centre *= xp.sqrt(factor / (1 + factor * self._control.dot(centre, means)))
        return inverse, centre, second + penalty

    def diagonal(self) -> Family:
        xp, (inverse, centre, sizes) = self._xp, self.centred_diagonal()
        scales, sqrt_diagonal = xp.sqrt(inverse), self._for_all_classes(xp.sqrt(sizes))
        vectors = xp.where(scales > 0, centre / scales, 0).reshape(1, 1, -1)
        one, scales = self._dtype.type(1), self._for_all_classes(scales)
        whole = Metric(scales, vectors, -xp.ones(1, self._dtype), one, integer(1), sqrt_diagonal)

        def restricted(is_free: Array | None, group_hessian: GroupHessian | None) -> Metric:
            if is_free is None:
                return whole
            # The means of columns that are held still must not count, so nothing is centred.
            plain = diagonal_scales(self._control, sqrt_diagonal, is_free, group_hessian)
            return whole._replace(scales=plain, vectors=0 * vectors)

        return Family(sqrt_diagonal, restricted)

    def sketched(self, rank: int, seed: Array) -> Family:
        """A Nyström approximation, which all classes share."""
        rows, xp, (_, _, sizes) = self._rows, self._xp, self.centred_diagonal()
        weights, penalty = self._shared(self._curvatures), self._shared(self._penalty)
        logs = xp.log(xp.where(sizes > 0, sizes, 1))
        logs -= xp.median(logs)
        scales = xp.exp((xp.clip(logs, -np.log(_ALIKE), np.log(_ALIKE)) - logs) / 2).astype(
            self._dtype
        )
        numbers, places = xp.arange(rank, dtype=np.int32), xp.arange(len(sizes), dtype=np.int32)
        signs = hashing.sign_rows(seed, numbers, places, self._dtype)

        def images(first: int) -> Array:
            vs = (scales * signs[first : first + _SKETCH_WIDTH]).T
            of_rows = rows.pulled_back(weights[:, None] * rows.passes.multiply(vs))
            return scales * (of_rows + rows.penalty.times(penalty[:, None], vs)).T

        found = xp.concatenate([images(first) for first in range(0, rank, _SKETCH_WIDTH)])
        whole = metric.nystroem(self._control, scales, signs, found)
        scales, sqrt_diagonal = map(self._for_all_classes, (whole.scales, xp.sqrt(sizes)))
        whole = whole._replace(
            scales=scales, vectors=whole.vectors[None], sqrt_diagonal=sqrt_diagonal
        )
        return Family(sqrt_diagonal, lambda is_free, group_hessian: whole)

    def full(self, blocks: int, sample: Rows | None) -> Family:
        """Each class's own block of the Hessian, or with one block their mean."""
        rows, xp, weights, penalty = self._rows, self._xp, self._curvatures, self._penalty
        if blocks < self._classes:
            weights, penalty = self._shared(weights)[:, None], self._shared(penalty)[:, None]
        stack, missed = self._of_loss(weights, sample)
        penalty = penalty + missed
        identity = xp.eye(len(penalty), dtype=self._dtype)
        stack = stack + identity * penalty.T[:, None]
        if rows.penalty.is_coupled:
            stack = stack + rows.penalty.coupling()
        sqrt_diagonal = xp.broadcast_to(
            xp.sqrt(linalg.diagonal(stack)).T, self._penalty.shape
        ).ravel()

        def restricted(is_free: Array | None, group_hessian: GroupHessian | None) -> Metric:
            scales, factors = (xp.ones(k, self._dtype) for k in (len(sqrt_diagonal), len(penalty)))
            if is_free is None:
                vectors = self._control.inverse_root(stack)
            else:
                moves = is_free.reshape(len(penalty), blocks, -1).any(axis=2).T
                own = stack
                if group_hessian is not None:
                    own = own + group_hessian.blocks(self._classes).reshape(
                        blocks, -1, *own.shape[1:]
                    ).mean(1)
                own = xp.where(moves[:, None] & moves[..., None], own, identity)
                vectors = self._control.inverse_root(own, moves.any(axis=0))
                scales = is_free.astype(self._dtype)
            return Metric(
                scales, vectors, factors, self._dtype.type(0), integer(len(penalty)), sqrt_diagonal
            )

        return Family(sqrt_diagonal, restricted)

    def _of_loss(self, weights: Array, sample: Rows | None) -> tuple[Array, Array | int]:
        """The blocks, and the diagonal that they miss. A sample is drawn by the curvatures."""
        rows, xp = self._rows, self._xp
        if isinstance(rows.problem.gram, Gram):
            return from_numpy(rows.problem.gram.hessian.astype(self._dtype)[None]), 0
        if sample is None:
            return rows.problem.device_mean(rows.passes.gram(weights)) / rows.n, 0
        totals, count = rows.over_classes(weights), int(sample.count)
        ends = xp.cumsum(totals)
        jitter = hashing.bits(sample.seed, 9, xp.arange(count, dtype=np.uint32)) >> 9
        places = xp.arange(count, dtype=self._dtype) + jitter.astype(self._dtype) / 2**23
        drawn = xp.searchsorted(ends, places * (ends[-1] / count), side="right")
        drawn = xp.minimum(drawn, rows.n - 1).astype(np.int32)
        sizes, own = totals[drawn], weights[drawn]
        shares = xp.where(sizes > 0, ends[-1] / (count * rows.n * sizes), 0)
        stack = rows.problem.device_mean(rows.passes.gram(shares[:, None] * own, drawn))
        # A rare column may be in no row of the sample, and would then seem to have no curvature.
        found, exact = linalg.diagonal(stack).sum(axis=0), rows.moments(totals)[1]
        return stack, xp.where(exact > 2 * found, exact / weights.shape[1], 0)[:, None]
