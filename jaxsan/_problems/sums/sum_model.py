"""What the local models of a sum have in common, however they compute."""

import abc

import numpy as np

from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import FEW_PARAMS, LinearMap, Rows
from jaxsan._jax.control import Array, Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums import differences, lookups, rows, second_derivatives
from jaxsan._problems.sums.differences import Change
from jaxsan._problems.sums.problem import FiniteSum


class SumModel(LocalModel):
    def __init__(self, control: Control, problem: FiniteSum, layout: Layout) -> None:
        self.control, self._layout = control, layout
        self.num_rows, self.num_params = problem.num_examples, layout.size
        self.shapes, self.dtype, self.eps = layout.shapes, layout.dtype, layout.eps
        self.has_cheap_samples = not rows.has_sparse(problem.data)
        self.takes_differences = second_derivatives.may_be_missing(problem)
        self.looks_up = lookups.looks_up(problem, layout)
        self.nonsmooth = problem.nonsmooth(control.xp, layout)
        # A sketch that is twice as long as the parameters keeps the rank of the terms' slopes.
        self.sketch_size = 2 * layout.size + 8 if layout.size <= FEW_PARAMS else 0
        self._change_size = layout.size + self.sketch_size + 2

    @abc.abstractmethod
    def _exact_product(self, params: Array, v: Array, rows: Rows | None) -> Array:
        """`_multiply`, by JAX's second derivatives."""

    @abc.abstractmethod
    def _exact_products(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        """The same for `multiply_many`."""

    @abc.abstractmethod
    def _change(self, behind: Array, ahead: Array, rows: Rows | None) -> Array:
        """`passes.change`, added up over the chunks."""

    def _by_differences(self, params: Array, v: Array, rows: Rows | None) -> Change:
        """Its `of_terms` has the sketch of the terms' slopes along v, and then their mean size."""
        p, zeros = self.num_params, self.control.xp.zeros(self._change_size, self.dtype)

        def split(found: Array) -> Change:
            return Change(found[:p], found[p:-1], found[-1])

        def between(behind: Array, ahead: Array) -> Change:
            return split(self._change(behind, ahead, rows))

        return differences.derivative(
            self.control, between, params, v, self.eps, self.nonsmooth, split(zeros)
        )

    def _multiply(self, params: Array, v: Array, rows: Rows | None) -> Array:
        """∇²f·v, and then the mean size of the terms' slopes along v, in one vector."""
        if not self.takes_differences:
            return self._exact_product(params, v, rows)
        found = self._by_differences(params, v, rows)
        return self.control.xp.concatenate([found.grad, found.of_terms[-1:]])

    def multiply_many(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        if not self.takes_differences:
            return self._exact_products(params, vectors, rows)

        def times(v: Array) -> Array:
            found = self._by_differences(params, v, rows)
            return self.control.xp.concatenate([found.grad, found.of_terms[:-1]])

        return self.control.map_rows(times, vectors)

    def hessian_at(self, params: Array, rows: Rows | None) -> LinearMap:
        return lambda v: self._multiply(params, v, rows)[:-1]

    def products(self, pairs: list[tuple[Array, Array]]) -> tuple[list[Array], Array, Array]:
        control, nothing = self.control, self.control.xp.zeros(self.num_params + 1, self.dtype)

        def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            w, v = pair
            is_needed = control.xp.any(v != 0)
            return control.when(is_needed, lambda: self._multiply(w, v, None), nothing), is_needed

        found, are_needed = zip(*control.map(multiply, pairs), strict=True)
        passes = control.xp.array(are_needed).sum(dtype=np.float32)
        return [x[:-1] for x in found], found[0][-1], passes
