"""Whether to compile the second derivatives of a function, or to take differences of its gradient.

It goes by the trace that `with_snapshots` has made, and never by the clock. So the same call always
takes the same steps.
"""

from jaxsan._jax.forward import REVERSE_RULE
from jaxsan._problems.base import Problem
from jaxsan._problems.closures import Program
from jaxsan._problems.penalties import OfAllParameters
from jaxsan._problems.sums.problem import FiniteSum

# XLA compiles each of these as a loop, or as a tree of operations. Hessian products hold several
# copies of it, and take far longer to compile than a whole fit takes to run.
_SLOW_TO_COMPILE = {"scan", "while", "random_bits", "cumlogsumexp", "cumprod", "cummax", "cummin"}

# A regression or a curve has fewer operations than this. With more, the second derivatives take a
# second or longer to compile, which pays only if there are many rows times parameters.
_MANY_OPERATIONS, _LITTLE_WORK = 32, 2**17


def are_slow_to_compile(problem: Problem, num_params: int) -> bool:
    operations = _primitives(problem)
    is_small = problem.num_examples * num_params <= _LITTLE_WORK
    is_long = len(operations) >= _MANY_OPERATIONS
    return (is_long and is_small) or not _SLOW_TO_COMPILE.isdisjoint(operations)


def may_be_missing(problem: Problem) -> bool:
    """JAX has none for most functions with a `custom_vjp`, and says so only when it compiles."""
    return REVERSE_RULE in _primitives(problem)


def _primitives(problem: Problem) -> list[str]:
    if not isinstance(problem, FiniteSum):
        return []
    terms = problem.penalty.terms if problem.penalty else ()
    functions = [problem.fun, *(x.fun for x in terms if isinstance(x, OfAllParameters))]
    return [name for x in functions if isinstance(x, Program) for name in x.primitives]
