"""When a run turns to an `inverse`, and what that takes over from each epoch."""

from jaxsan._engine import scaling
from jaxsan._engine.descent import Descent
from jaxsan._engine.inverse import Inverse
from jaxsan._engine.metric import Learned, ridge
from jaxsan._engine.model import Function
from jaxsan._engine.plan import Plan
from jaxsan._engine.secants import Secants
from jaxsan._engine.state import LongMemory, Memory


def with_inverse(
    model: Function, plan: Plan, learned: Learned, memory: Memory | LongMemory
) -> Learned:
    """The first H that is indefinite starts it. Only one that is positive definite replaces it."""
    control, metric, old = model.control, learned.metric, memory.inverse
    if old is None or not plan.has_inverse:
        return learned

    def from_hessian() -> Inverse:
        root = control.xp.sqrt(metric.factors)[:, None] * metric.vectors * metric.scales
        return Inverse(control.dot(root.T, root), model.number(1))

    begins = ~old.is_in_use & (metric.definiteness < -ridge(model.product_eps))
    new = control.when(begins, lambda: _from_scales(model, learned, memory.secants), old)
    if len(metric.factors) == model.num_params:
        is_definite = (metric.rank == model.num_params) & (metric.definiteness > 0)
        new = control.when(old.is_in_use & is_definite, from_hessian, new)
    return learned._replace(metric=metric._replace(inverse=new))


def absorb(model: Function, learned: Learned, descent: Descent) -> tuple[Learned, Descent]:
    """An inverse that is in use takes over the secants of a descent."""
    control, old, secants = model.control, learned.metric.inverse, descent.secants
    if old is None or secants is None:
        return learned, descent
    grown = old.grown(descent.growth)
    new = control.when(old.is_in_use, lambda: grown.absorbed(control, secants), old)
    # Rounding can make it indefinite. So if it has failed to lead down, it starts anew.
    has_failed = old.is_in_use & descent.is_blocked
    new = control.when(has_failed, lambda: _from_scales(model, learned, secants), new)
    return (
        learned._replace(metric=learned.metric._replace(inverse=new)),
        descent._replace(secants=secants.forgotten(control, old.is_in_use)),
    )


def _from_scales(model: Function, learned: Learned, secants: Secants) -> Inverse:
    control, squares = model.control, scaling.in_use(model, learned.scaling) ** 2
    return Inverse(control.xp.diag(squares), secants.best_factor(control, lambda v: squares * v))
