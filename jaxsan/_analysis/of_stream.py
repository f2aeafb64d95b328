"""The two matrices of a covariance on a stream, added up from those of its chunks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsan._analysis.information import Information, OfLinear, OfSum, Options, Sample
from jaxsan._analysis.nesting import Nesting
from jaxsan._jax.control import HOST, Array, Control, from_numpy
from jaxsan._jax.trees import PyTree
from jaxsan._problems.penalties import l2
from jaxsan._problems.streams.model import StreamModel
from jaxsan._problems.streams.problem import Streamed


class OfStream(Information):
    """What goes only by the parameters and the penalty comes from the sample in memory."""

    def __init__(
        self, control: Control, part: Streamed, params: PyTree, sample: Sample, options: Options
    ) -> None:
        super().__init__(control, part.sample, params, sample, options)
        self._stream = self.curved = part
        self._held = self._of(part.sample, 1.0)
        self.has_dispersion = self._held.has_dispersion
        if self._held.curved is not part.sample:
            self.curved = part.changed(lambda chunk: self._of(chunk, 1.0).curved)
        self._model = StreamModel(self.curved, self.layout)

    def _of(self, chunk: Any, share: float, centre: Array | None = None) -> OfLinear | OfSum:
        sample = Sample(self.w.dtype.type(share * self._sample.total), None, centre)
        kind = OfLinear if chunk.has_margins else OfSum
        return kind(HOST, chunk, self._params, sample, self.options)

    def of_penalty(self, v: Array) -> Array:
        return self._held.of_penalty(v)

    def determined(self, sizes: Array) -> tuple[Array, Array]:
        return self._held.determined(sizes)

    def num_rows(self) -> Array:
        return from_numpy(np.float64(self._stream.source.num_present))

    def num_clusters(self) -> Array:
        source, clusters = self._stream.source, self._sample.clusters
        if source.num_present == source.num_rows:
            return from_numpy(np.float64(np.max(clusters) + 1))  # type: ignore[arg-type]
        weights = self._by_cluster(lambda chunk, _: chunk.weights[None], 1)
        return from_numpy(np.float64(np.count_nonzero(weights)))

    def over_rows(self, compute: Callable[[Any, Array, Array], Array]) -> Array:
        clusters = self._sample.clusters

        def of_chunk(chunk: Any, share: float, rows: slice) -> Array:
            numbers = np.minimum(rows.start + np.arange(chunk.num_examples), rows.stop - 1)
            labels = numbers if clusters is None else clusters[numbers]
            return compute(self._of(chunk, share), numbers, labels)

        return self._stream.total(of_chunk, is_ordered=self.is_clustered).astype(self.w.dtype)

    def nesting(self, num_clusters: Array | None) -> Nesting:
        return self._held.nesting_by(self.over_rows, num_clusters)

    def pearson(self) -> Array:
        return self._stream.mean(lambda chunk: self._of(chunk, 1.0).pearson())

    def hessian(self) -> Array:
        found = self._model.hessian(self.w)[:, : len(self.w)]
        return found if self.group_hessian is None else found + self.group_hessian.blocks(1)[0]

    def hessian_in(self, basis: Array) -> Array:
        found = self._model.hessian_times(self.w, basis.T.copy())[:, : len(self.w)]
        return (
            np.stack([x + self._of_groups(v) for x, v in zip(found, basis.T, strict=True)]) @ basis
        )

    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        bare = self._stream.with_penalty(l2(0.0))
        centre = self.layout.flat(np, bare.evaluate(self._params)[1])
        if not self.is_clustered:
            return self._stream.total(
                lambda chunk, share, _: (
                    share**2 * self._of(chunk, share, centre).spread_in(basis, is_delicate)
                )
            )
        sums = self._by_cluster(
            lambda chunk, share: self._of(chunk, share, centre).slopes_in(basis), basis.shape[1]
        )
        return sums.T @ sums

    def _by_cluster(self, terms: Callable[[Any, float], Array], count: int) -> Array:
        """Each cluster's part of the means of the `count` rows of `terms(chunk, share)`."""
        clusters = self._sample.clusters
        assert clusters is not None
        sums = np.zeros((clusters.max() + 1, count))

        def add(chunk: Any, share: float, rows: slice) -> None:
            found = terms(chunk, share)[:, : rows.stop - rows.start].T
            np.add.at(sums, clusters[rows], found * (share / chunk.num_examples))

        self._stream.total(add, is_ordered=True)
        return from_numpy(sums)
