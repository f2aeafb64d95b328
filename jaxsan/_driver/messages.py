"""The text of the warning for a run that has not converged."""

from jaxsan._core.status import Status
from jaxsan._driver.solution import Solution
from jaxsan._problems import names
from jaxsan._problems.base import Problem
from jaxsan._solvers.base import Solver

_PASSES_ARE_SPENT = (
    "The budget of passes was spent before the fit passed its test. Raise max_passes or resume "
    "from solution.state."
)
_ONLY_GRADIENT = (
    "The gradient has met its tolerance, but the test also needs a negligible Newton step."
)


def explain(solution: Solution, solver: Solver, problem: Problem, max_epochs: int) -> str:
    """Where and why a run ended, and advice that suits its solver and problem."""
    status, is_spent = solution.status, solution.status == Status.MAX_EPOCHS
    sentences = [
        f"stopped after {solution.epochs} epochs with a gradient norm of {solution.grad_norm:.3g} "
        f"(tol {solution.tol:.3g})."
    ]
    is_unfinished = is_spent or status in (Status.PRECISION_LIMIT, Status.NOISELESS)
    if is_unfinished and solution.grad_norm <= solution.tol:
        sentences.append(_ONLY_GRADIENT)
    if is_spent and solution.epochs < max_epochs:
        sentences.append(_PASSES_ARE_SPENT)
    else:
        advice = (
            solver._if_slow(problem.part_shapes()) if is_spent else _at_fault(solution, problem)
        )
        sentences += status.message, advice
    return " ".join(sentences).rstrip()


def _at_fault(solution: Solution, problem: Problem) -> str:
    count, named = len(solution.runaway), list(solution.runaway[: names.MOST_LISTED])
    if not count:
        return ""
    rest = f" All {count} are in solution.runaway." if count > len(named) else ""
    if problem.part_shapes().has_margins:
        return f"The columns at fault, counted from 0, include {named}.{rest}"
    paths = names.of_params(problem, problem.as_params(solution.params))
    return f"The parameters at fault include {', '.join(paths[k] for k in named)}.{rest}"
