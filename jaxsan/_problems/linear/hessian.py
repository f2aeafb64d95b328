"""The whole Hessian of a linear model, with the coupling of any classes."""

from jaxsan._jax.control import Array
from jaxsan._problems.linear.margins import Margins, Terms


def hessian_matrix(rows: Margins, terms: Terms, ridges: Array) -> Array:
    """On the flat parameters, without the nonsmooth term. `ridges` is the penalty's curvature."""
    (_, curvatures, p), xp = terms, rows.control.xp
    couplings = None if p is None else (p, -rows.weighted(p))
    found = rows.outer(rows.weighted(curvatures), couplings) + xp.diag(ridges.ravel())
    if rows.penalty.is_coupled:
        classes = xp.eye(ridges.size // len(ridges), dtype=found.dtype)
        found += xp.kron(rows.penalty.coupling(), classes)
    return found
