"""What the local models of a sum have in common, however they compute."""

from jaxsan._engine.local_model import LocalModel
from jaxsan._jax.control import Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums import form, lookups, rows
from jaxsan._problems.sums.problem import FiniteSum


class SumModel(LocalModel):
    def __init__(self, control: Control, problem: FiniteSum, layout: Layout) -> None:
        self.control, self._layout = control, layout
        self.num_rows, self.num_params = problem.num_examples, layout.size
        self.shapes, self.dtype, self.eps = layout.shapes, layout.dtype, layout.eps
        self.has_cheap_samples = not rows.has_sparse(problem.data)
        self.looks_up = lookups.looks_up(problem, layout)
        self.form = form.form_of(problem, len(layout.shapes))
        self.kinks = problem.kinks(control.xp, layout)
