"""Turns the status of a solve into advice and an exit code."""

from jaxsan import Status
from jaxsan._cli.report import ExitCode, print_remark

# These statuses' own messages give advice that only a Python caller can follow.
_ADVICE = {
    Status.MAX_EPOCHS: (
        "Raise --max-epochs. If features are correlated, --metric full needs fewer epochs."
    ),
    Status.DIVERGED: "The numbers overflowed: scale the labels and features down.",
    Status.PRECISION_LIMIT: (
        "The gradient is down to rounding error: centre and scale the features, or raise --tol."
    ),
    Status.INVALID_INPUT: "The objective overflows at the start: scale the labels and features.",
}
_SCALING = (
    "This solver is sensitive to scaling: scale the features so that rows have norm near 1, or "
    "run jaxsan fit with --solver adaptive_san."
)
_PLAIN_SOLVER_ADVICE = _ADVICE | {
    Status.MAX_EPOCHS: f"Raise --max-epochs. {_SCALING}",
    Status.DIVERGED: f"The numbers overflowed. {_SCALING}",
}


def conclude(status: Status, solver: str, details: str = "") -> ExitCode:
    """Gives the exit code for a solve, and says what to try if it did not converge."""
    if status == Status.CONVERGED:
        return ExitCode.SUCCESS
    advice = _ADVICE if solver == "adaptive_san" else _PLAIN_SOLVER_ADVICE
    print_remark("warning", f"not converged. {advice.get(status, status.message)}{details}")
    return ExitCode.BAD_INPUT if status == Status.INVALID_INPUT else ExitCode.NOT_CONVERGED
