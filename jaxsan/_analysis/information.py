"""The two matrices of a covariance: the Hessian H, and the spread S of the rows' gradients.

Each can be had in a basis B, as BᵀH B, from products with B's columns. On correlated columns that
loses half as many digits as forming H first, and with few columns in B it forms nothing large.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._analysis import nesting
from jaxsan._analysis.nesting import Nesting
from jaxsan._engine.model import GroupHessian
from jaxsan._engine.plan import MOST_FOR_HESSIAN
from jaxsan._jax import programs, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control, from_numpy
from jaxsan._jax.linalg import per_row, segment_sums
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.linear.hessian import hessian_matrix
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.passes import weighted
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.sums import differences, second_derivatives
from jaxsan._problems.sums.differences import Change
from jaxsan._problems.sums.problem import FiniteSum

_BATCH_ENTRIES = 2**23  # Of rows × columns of a matrix that are computed at once.
_ROWS_PER_COLUMN = 20  # In a sample that is likely to show every column in several clusters.


@dataclasses.dataclass(frozen=True)
class Options:
    """Those of `covariance`, and whether H is to come from differences of the gradient."""

    kind: str
    by_frequency: bool
    by_differences: bool = False


class Sample(NamedTuple):
    """The sum of the sample weights, and each row's cluster as a number below n, or None.

    Of one chunk of a stream, `centre` is the mean gradient of the losses over all the chunks.
    """

    total: Array
    clusters: Array | None
    centre: Array | None = None


def images(control: Control, times: Callable[[Array], Array], basis: Array, rows: int) -> Array:
    """The products with the columns of `basis`, as rows."""
    if control is HOST:
        return control.xp.stack([times(v) for v in basis.T])
    batch = min(basis.shape[1], max(1, _BATCH_ENTRIES // (rows * min(len(basis), 16))))
    return lax.map(times, basis.T, batch_size=batch)


class Information(abc.ABC):
    """Of a problem at its minimum, or of one device's part of it.

    Attributes:
        curved: The problem whose Hessian H is.
        w: The flat parameters.
        is_free: Which of them are estimated. The others sit on a kink, or are a reference level.
        has_dispersion: Whether the model's variance has a factor that must be estimated.
    """

    curved: Any
    has_dispersion = False

    def __init__(
        self,
        control: Control,
        part: GLM | FiniteSum,
        params: PyTree,
        sample: Sample,
        options: Options,
    ) -> None:
        self.control, self.curved, self._part, xp = control, part, part, control.xp
        self._params, self._sample, self.options = params, sample, options
        self.layout = Layout.of(params)
        self.w, self._nonsmooth = self.layout.flat(xp, params), part.nonsmooth(xp, self.layout)
        self.is_free, self.group_hessian = part.is_estimated(xp, params), self._group_hessian()
        n, weights = part.num_examples, part.weights
        self._weights = xp.ones(n, self.w.dtype) if weights is None else xp.asarray(weights)
        # The rows of all parts, with their padding. The weights sum to this.
        self._places = n * (lax.axis_size(part.axes) if part.axes else 1)

    def _group_hessian(self) -> GroupHessian | None:
        return self._nonsmooth and self._nonsmooth.group_hessian(self.w, 0 * self.w, 0 * self.w + 1)

    def _of_groups(self, v: Array) -> Array:
        return 0 * v if self.group_hessian is None else self.group_hessian.times(v)

    def _sum(self, x: Array) -> Array:
        """Over all the parts."""
        return self._part.device_mean(x) * (self._places // self._part.num_examples)

    def _of_clusters(self, x: Array) -> Array:
        return self._sum(segment_sums(x, self._sample.clusters, self._places))

    def _factors(self, slopes: Array) -> Array:
        """S v is the mean of factors_i g_i, given the slopes g_i·v of the centred gradients."""
        total, clusters, _ = self._sample
        if clusters is None:
            own = 1 / total if self.options.by_frequency else self._weights / self._places
            return weighted(slopes, self._weights * own)
        sums = self._of_clusters(weighted(slopes, self._weights))
        return self._weights * sums[clusters] / self._places

    @property
    def is_clustered(self) -> bool:
        return self._sample.clusters is not None

    def num_rows(self) -> Array:
        """Those that have a weight."""
        return self._sum((self._weights != 0).sum(dtype=self.w.dtype))

    def num_observations(self) -> Array:
        return self._sample.total if self.options.by_frequency else self.num_rows()

    def num_clusters(self) -> Array:
        return (self._of_clusters(self._weights) > 0).sum(dtype=self.w.dtype)

    def over_rows(self, compute: Callable[[Any, Array, Array], Array]) -> Array:
        """The sum of `compute(part, rows, clusters)` over the parts or the chunks of the problem.

        `rows` numbers a part's rows among all. Without clusters, each row is its own.
        """
        part, n, clusters = self._part, self._part.num_examples, self._sample.clusters
        rows = self.control.xp.arange(n) + (n * lax.axis_index(part.axes) if part.axes else 0)
        return self._sum(compute(self, rows, rows if clusters is None else clusters))

    def nesting(self, num_clusters: Array | None) -> Nesting:
        return self.nesting_by(self.over_rows, num_clusters)

    def nesting_by(self, over_rows: Callable[..., Array], num_clusters: Array | None) -> Nesting:
        raise NotImplementedError

    def model_factor(self, fitted: Callable[[], Array]) -> tuple[Array, Array]:
        """What multiplies H⁻¹, and the rows that the `fitted` parameters leave spare.

        Only a dispersion needs their effective number.
        """
        if not self.has_dispersion:
            return 1 / self._sample.total, self.w.dtype.type(1)
        spare = (self.num_observations() - fitted()).astype(self.w.dtype)
        return self.pearson() / spare, spare

    def pearson(self) -> Array:
        """The mean square of Pearson's residuals, where there is a dispersion."""
        raise NotImplementedError

    def of_penalty(self, v: Array) -> Array:
        """The penalty's part of H v, which is only asked for where there is a dispersion."""
        raise NotImplementedError

    def determined(self, sizes: Array) -> tuple[Array, Array]:
        """The projection onto the directions that the data determine, and their sizes."""
        return self.control.xp.diag(self.is_free.astype(sizes.dtype)), sizes

    @abc.abstractmethod
    def hessian(self) -> Array: ...

    @abc.abstractmethod
    def hessian_in(self, basis: Array) -> Array: ...

    @abc.abstractmethod
    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        """Unless the matter `is_delicate`, S may be formed first, which is faster."""


class OfLinear(Information):
    def __init__(
        self, control: Control, part: GLM, params: Array, sample: Sample, options: Options
    ) -> None:
        super().__init__(control, part, params, sample, options)
        self._rows = rows = Margins(control, part)
        self._shape, w = params.shape, self.w.reshape(params.shape)
        t, self._ridges = rows.at(w), rows.penalty.curvature(w)
        self._terms = rows.terms(t)
        self.has_dispersion = options.kind == "model" and part.loss.has_dispersion
        if options.kind == "model" and not part.loss.has_canonical_link:
            # The expected Hessian is that where the targets are their means.
            self.curved = dataclasses.replace(part, targets=part.loss.mean(t))
            curvatures = Margins(control, self.curved).terms(t).curvatures
            self._terms = self._terms._replace(curvatures=curvatures)

    def of_penalty(self, v: Array) -> Array:
        smooth = self._rows.penalty.times(self._ridges, v.reshape(self._shape))
        return smooth.ravel() + self._of_groups(v)

    def hessian(self) -> Array:
        found = hessian_matrix(self._rows, self._terms, self._ridges)
        return found if self.group_hessian is None else found + self.group_hessian.blocks(1)[0]

    def hessian_in(self, basis: Array) -> Array:
        rows = self._rows

        def times(v: Array) -> Array:
            moves = rows.passes.multiply(v.reshape(self._shape))
            of_loss = rows.pulled_back(rows.weighted(rows.hessian_times(self._terms, moves)))
            return of_loss.ravel() + self.of_penalty(v)

        return images(self.control, times, basis, rows.n) @ basis

    def slopes_in(self, basis: Array) -> Array:
        """For each column v of `basis`, a row with each weighted and centred gradient times v."""
        rows, slopes, centre = self._rows, self._terms.slopes, self._sample.centre
        assert centre is not None

        def along(v: Array) -> Array:
            moves = rows.passes.multiply(v.reshape(self._shape))
            return rows.weighted(rows.over_classes(slopes * moves) - centre @ v)

        return images(self.control, along, basis, rows.n)

    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        rows, xp, slopes = self._rows, self.control.xp, self._terms.slopes
        if slopes.ndim > 1:
            # No row sees a shift of all classes alike. Only the penalty curves f that way, so the
            # basis is long there, and would magnify the rounding of S.
            table = basis.reshape(*self._shape, -1)
            basis = (table - table.mean(axis=1, keepdims=True)).reshape(basis.shape)
        # It is taken about the mean gradient, which is minus the penalty's.
        centre, within = self._sample.centre, 0 * self._weights
        mean = rows.pulled_back(rows.weighted(slopes)).ravel() if centre is None else centre
        if self.options.by_frequency and not self.is_clustered:
            counts = self._weights * (self._sample.total / self._places)
            within += rows.loss.variance_within(rows.targets, counts)
            within = self._factors(within)

        def times(v: Array) -> Array:
            moves = rows.passes.multiply(v.reshape(self._shape))
            factors = self._factors(rows.over_classes(slopes * moves) - self.control.dot(mean, v))
            terms = weighted(slopes, factors) + per_row(within, moves) * moves
            return rows.pulled_back(terms).ravel() - mean * rows.mean(factors)

        if is_delicate or self.is_clustered:
            return images(self.control, times, basis, rows.n) @ basis
        shares = self._factors(0 * within + 1)
        shared = weighted(slopes, shares)
        own = weighted(slopes * slopes, shares) + per_row(within, slopes)
        spread = basis.T @ rows.outer(own, (slopes, shared) if slopes.ndim > 1 else None) @ basis
        mean, cross = mean @ basis, rows.pulled_back(shared).ravel() @ basis
        return spread + xp.outer(mean, rows.mean(shares) * mean - cross) - xp.outer(cross, mean)

    def nesting(self, num_clusters: Array | None) -> Nesting:
        """Most tables show on a few rows that nothing rests on one cluster, which saves passes."""
        n, d, clusters = self._rows.n, self._shape[0], self._sample.clusters
        if self.control is HOST and d <= MOST_FOR_HESSIAN and self.w.dtype == np.float64:
            rows = from_numpy(np.arange(0, n, max(1, n // (_ROWS_PER_COLUMN * d)), dtype=np.int32))
            turns = nesting.turns(
                np, rows if clusters is None else clusters[rows], self._weights[rows]
            )
            grams, is_free = self._rows.passes.gram(turns, rows), self.is_free.reshape(d, -1)
            is_lone, are_independent = nesting.in_any_coding(grams, is_free.any(axis=1))
            if are_independent and not is_lone.any():
                return Nesting(*np.zeros((2, len(self.w)), bool), 0)  # type: ignore[call-arg]
        return super().nesting(num_clusters)

    def _probed(self, rows: Array, clusters: Array) -> Array:
        """A row for each column, and a last one for a column of ones."""
        probes = nesting.probes(self.control.xp, rows, clusters, self._weights)
        return self.control.xp.vstack([self._rows.passes.combine(probes), probes.sum(axis=0)])

    def _grams(self, rows: Array, clusters: Array) -> Array:
        return self._rows.passes.gram(nesting.turns(self.control.xp, clusters, self._weights))

    def nesting_by(self, over_rows: Callable[..., Array], num_clusters: Array | None) -> Nesting:
        d, xp, penalty = self._shape[0], self.control.xp, self._rows.penalty
        terms, is_free = nesting.terms_of(self._rows.problem.schema, d), self.is_free.reshape(d, -1)
        sums = over_rows(OfLinear._probed)
        found = nesting.of_linear(sums[:-1], sums[-1], terms, is_free, num_clusters)
        if d > MOST_FOR_HESSIAN or self.w.dtype.itemsize < 8:
            return found
        is_plain = is_free.any(axis=1) & (penalty.strengths + penalty.coupling_diagonal() == 0)
        in_any_coding = self.control.when(
            is_plain.sum() > 1,
            lambda: nesting.in_any_coding(over_rows(OfLinear._grams), is_plain)[0],
            xp.zeros(d, bool),
        )
        is_degenerate = found.is_degenerate | (in_any_coding[:, None] & is_free).ravel()
        return found._replace(is_degenerate=is_degenerate)

    def pearson(self) -> Array:
        rows, (slopes, curvatures, _) = self._rows, self._terms
        return rows.mean(rows.weighted(slopes**2 / curvatures))

    def determined(self, sizes: Array) -> tuple[Array, Array]:
        """Shifts of all classes that f ignores are left out too."""
        xp, (projection, _), shape = self.control.xp, super().determined(sizes), self._shape
        if len(shape) == 1:
            return projection, sizes
        stiffness = self._ridges + self._rows.penalty.coupling_diagonal()[:, None]
        stiffness += (
            0 if self.group_hessian is None else self.group_hessian.diagonal().reshape(shape)
        )
        is_ignored = xp.all(self.is_free.reshape(shape) & (stiffness == 0), axis=1)
        shifts = xp.kron(xp.diag(is_ignored / shape[1]), xp.ones((shape[1], shape[1])))
        # One scale for a row's classes, so that scaling keeps their sum at zero.
        sizes = xp.repeat(sizes.reshape(shape).mean(axis=1), shape[1])
        return projection - shifts.astype(sizes.dtype), sizes


class OfSum(Information):
    def _grad(self, part: FiniteSum, w: Array) -> Array:
        return self.layout.flat(jnp, part.evaluate(self.layout.tree(w))[1])

    def hessian(self) -> Array:
        return self.hessian_in(jnp.eye(len(self.w), dtype=self.w.dtype))

    def hessian_in(self, basis: Array) -> Array:
        grad, w = functools.partial(self._grad, self._part), self.w  # type: ignore[arg-type]

        def times(v: Array) -> Array:
            if self.options.by_differences:
                return self._by_differences(v).grad + self._of_groups(v)
            return jax.jvp(grad, (w,), (v,))[1] + self._of_groups(v)

        return images(TRACED, times, basis, self._part.num_examples) @ basis

    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        if self.control is HOST:
            return self._compiled("spread_in", basis, True)
        terms, pull_back = jax.vjp(centred := self._centred(), self.w)

        def times(v: Array) -> Array:
            factors = self._factors(self._slopes(centred, v).astype(self.w.dtype))
            return pull_back((factors / len(terms)).astype(terms.dtype))[0]

        return self._part.device_mean(images(TRACED, times, basis, len(terms))) @ basis

    def slopes_in(self, basis: Array) -> Array:
        """As for a linear model."""
        if self.control is HOST:
            return self._compiled("slopes_in", basis)
        along = functools.partial(self._slopes, self._centred())
        return self._weights * images(TRACED, along, basis, len(self._weights))

    def _slopes(self, terms_at: Callable[[Array], Array], v: Array) -> Array:
        if second_derivatives.may_be_missing(self._part):
            return self._by_differences(v, terms_at).of_terms
        return jax.jvp(terms_at, (self.w,), (v,))[1]

    def _by_differences(self, v: Array, terms_at: Callable[[Array], Array] | None = None) -> Change:
        """The rates of change along v of ∇f, and of any terms."""
        part = self._part
        assert isinstance(part, FiniteSum)

        def at(w: Array) -> Change:
            size = part.device_mean(jnp.abs(part.row_values(self.layout.tree(w))).mean())
            terms = w[:0] if terms_at is None else terms_at(w)
            return Change(self._grad(part, w), terms.astype(w.dtype), size.astype(w.dtype))

        def between(behind: Array, ahead: Array) -> Change:
            old, new = TRACED.map(at, [behind, ahead])
            return Change(new.grad - old.grad, new.of_terms - old.of_terms, old.size)

        zeros, eps = trees.zeros_like(jax.eval_shape(at, self.w)), self.layout.eps
        return differences.derivative(TRACED, between, self.w, v, eps, self._nonsmooth, zeros)

    def _probed(self, rows: Array, clusters: Array) -> Array:
        if self.control is HOST:
            return self._compiled("_probed", rows, clusters)
        probes = nesting.probes(jnp, rows, clusters, self._weights)
        part = dataclasses.replace(self._part, penalty=None)  # type: ignore[arg-type]
        terms, pull_back = jax.vjp(lambda w: part.row_values(self.layout.tree(w)), self.w)
        return images(TRACED, lambda x: pull_back(x.astype(terms.dtype))[0], probes, len(terms)).T

    def nesting_by(self, over_rows: Callable[..., Array], num_clusters: Array | None) -> Nesting:
        sums, sizes = over_rows(OfSum._probed), [math.prod(shape) for shape in self.layout.shapes]
        return nesting.of_sum(sums, np.repeat(range(len(sizes)), sizes), self.is_free, num_clusters)

    def _centred(self) -> Callable[[Array], Array]:
        """The rows' losses, less a linear function, so that their gradients have a mean of zero."""
        assert isinstance(self._part, FiniteSum)
        part, mean = dataclasses.replace(self._part, penalty=None), self._sample.centre
        mean = self._grad(part, self.w) if mean is None else mean
        divisors = jnp.where(self._weights == 0, 1, self._weights)
        return lambda x: part.row_values(self.layout.tree(x)) / divisors - jnp.sum(mean * x)

    def _compiled(self, method: str, *arguments: PyTree) -> Array:
        given = self._part, self._params, self._sample
        return from_numpy(np.asarray(_traced(method, self.options, given, *arguments)))


@functools.partial(programs.jit, static_argnums=(0, 1))
def _traced(method: str, options: Options, given: Any, *arguments: PyTree) -> Array:
    part, params, sample = given
    return getattr(OfSum(TRACED, part, params, sample, options), method)(*arguments)
