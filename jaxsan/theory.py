"""The quantities in the paper's theorems, for small problems, and its summary of a data set.

The theorem says that each step of `snrvm` shrinks the expected surrogate by 1 − γρ, where ρ is a
lower bound on `rate` along the run. It assumes a quadratic upper bound on the surrogate with the
constant 1/γ. That holds with γ = 1 for an invertible linear system and a constant metric, and
nothing here checks it.

`rate` and `san_bound` run outside `jit`, and refuse more than 500 unknowns or 5,000 equations. Use
float64, since float32 loses the small eigenvalues. These functions may keep the values that F first
read, so bind what varies with `jax.tree_util.Partial`.
"""

from jaxsan._snrvm.rates import rate, residual, san_bound, surrogate
from jaxsan._snrvm.summary import data_summary

__all__ = ["data_summary", "rate", "residual", "san_bound", "surrogate"]
