"""What the local models of a sum have in common, however they compute."""

import abc

import numpy as np

from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import FEW_PARAMS, LinearMap, Rows
from jaxsan._jax.control import Array, Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums import lookups, rows
from jaxsan._problems.sums.problem import FiniteSum


class SumModel(LocalModel):
    def __init__(self, control: Control, problem: FiniteSum, layout: Layout) -> None:
        self.control, self._layout = control, layout
        self.num_rows, self.num_params = problem.num_examples, layout.size
        self.shapes, self.dtype, self.eps = layout.shapes, layout.dtype, layout.eps
        self.has_cheap_samples = not rows.has_sparse(problem.data)
        self.looks_up = lookups.looks_up(problem, layout)
        self.nonsmooth = problem.nonsmooth(control.xp, layout)
        # A sketch that is twice as long as the parameters keeps the rank of the terms' slopes.
        self.sketch_size = 2 * layout.size + 8 if layout.size <= FEW_PARAMS else 0

    @abc.abstractmethod
    def _multiply(self, params: Array, v: Array, rows: Rows | None) -> Array:
        """∇²f·v, and then the mean size of the terms' slopes along v, in one vector."""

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
