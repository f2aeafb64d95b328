"""The driver: outcomes, history, progress, interruption and batches."""

import functools
import gc
import inspect
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import (
    D,
    N,
    assert_close,
    assert_same_solution,
    failed_solve,
    key,
    keys,
    make_data,
    member,
    pair,
)

import jaxsan
from jaxsan import Status
from jaxsan._driver.progress import ProgressBar
from jaxsan._jax import trees

X, Y = make_data()
BUDGET = inspect.signature(jaxsan.solve).parameters["max_epochs"].default


@pytest.fixture
def problem():
    return jaxsan.glm(X, Y)


def test_it_stops_at_the_first_epoch_within_the_default_tolerance(problem):
    solution = jaxsan.solve(problem, jaxsan.san())
    norms = solution.history.grad_norm
    assert solution.tol == 1e-6 and str(solution.status) == "converged"
    assert norms[solution.epochs] == solution.grad_norm <= 1e-6 < norms[: solution.epochs].min()
    assert norms.shape == (BUDGET + 1,) and np.isnan(norms[solution.epochs + 1 :]).all()


def test_the_history_follows_the_epochs_of_the_solver(problem):
    solver, f = jaxsan.san(), oracle.GLM(X, Y)
    solution = failed_solve("after 6 epochs", problem, solver, key(1), tol=1e-9, max_epochs=6)
    assert solution.status is Status.MAX_EPOCHS and solution.epochs == 6
    states = [solver.init(problem, key(1))]
    for _ in range(6):
        states.append(solver.epoch(problem, states[-1]))
    assert_close(solution.history.value, np.array([f.value(s.params) for s in states]))
    assert_close(solution.history.grad_norm, np.array([f.grad_norm(s.params) for s in states]))
    assert_close((solution.params, solution.state), (states[-1].params, states[-1]))


def test_a_start_at_the_minimum_takes_no_epoch_and_survives(problem):
    best = oracle.GLM(X, Y).minimiser()
    start = jnp.array(best)
    solution = jaxsan.solve(problem, jaxsan.san(), key(0), start, tol=1e-9)
    assert solution.converged and solution.epochs == 0
    assert_close((start, solution.params), (best, best), 0)


def test_a_budget_of_zero_only_measures(problem):
    solution = failed_solve("budget", problem, jaxsan.san(), key(0), tol=1e-9, max_epochs=0)
    assert_close(solution.history.value, np.log([2.0]))


def test_iterates_that_barely_move_have_not_converged(problem):
    solution = failed_solve("budget", problem, jaxsan.san(step_size=1e-15), key(0), tol=1e-9)
    assert solution.status is Status.MAX_EPOCHS


def test_a_tolerance_of_zero_ends_at_the_precision_limit(problem):
    solution = failed_solve("precision", problem, jaxsan.san(), key(0), tol=0.0, max_epochs=255)
    assert solution.status is Status.PRECISION_LIMIT
    assert oracle.GLM(X, Y).grad_norm(solution.params) < 1e-14


def test_a_state_is_a_warm_start_for_another_penalty(problem):
    state = jaxsan.solve(problem, jaxsan.san(), key(0), tol=1e-9).state
    other, f = pair(X, Y, strength=0.1)
    solution = jaxsan.solve(other, jaxsan.san(), state=state, tol=1e-9)
    assert_close(solution.params, f.minimiser(), 1e-7)


@pytest.mark.parametrize("shape", [(), (1,), (4,)])
def test_the_norm_neither_overflows_nor_underflows(shape):
    for entry in (0, 1e-300, 1e-200, 1, 1e200):
        norm = jax.jit(trees.norm)(np.full(shape, entry, float))
        np.testing.assert_allclose(norm, entry * np.sqrt(np.prod(shape)), rtol=1e-14)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


def test_the_progress_bar_counts_epochs_and_changes_nothing(problem, capsys):
    quiet = jaxsan.solve(problem, jaxsan.san())
    assert capsys.readouterr() == ("", "")
    assert_same_solution(jaxsan.solve(problem, jaxsan.san(), progress=True), quiet)
    output, errors = capsys.readouterr()
    assert (
        output == ""
        and f"{quiet.epochs}/{quiet.epochs}" in errors
        and f"{quiet.grad_norm:.1e}" in errors
    )


def test_the_progress_bar_names_its_extra(problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"\[progress\]"):
        jaxsan.solve(problem, progress=True)


def test_ctrl_c_stops_a_long_run(problem, monkeypatch):
    """Python handles a signal only between compiled calls, so a long run must be many calls."""
    budget, seen = 10**7, []

    def press_ctrl_c(bar, epochs, *_):
        seen.append(int(epochs))
        if len(seen) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(ProgressBar, "report", press_ctrl_c)
    # A test run in the background starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxsan.solve(problem, jaxsan.san(1e-15), max_epochs=budget, progress=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert 0 < seen[0] < seen[1] < budget / 10


@pytest.mark.slow
def test_seeds_in_an_eager_vmap_share_one_progress_bar(problem, capsys):
    solve = functools.partial(jaxsan.solve, problem, jaxsan.san())
    batch = jax.vmap(functools.partial(solve, progress=True))(keys(4))
    jax.effects_barrier()
    assert "{0}/{0}".format(max(np.asarray(batch.epochs))) in capsys.readouterr().err
    for i, seed in enumerate(keys(4)):
        alone = solve(seed)
        assert_same_solution(member(batch, i), alone)
        assert_close(np.asarray(batch.state.alphas)[i], alone.state.alphas)


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.slow
def test_nested_vmaps_over_step_sizes_and_seeds(problem, backend):
    def fit(problem, step_size, key, backend=backend):
        solver = jaxsan.san(step_size, backend=backend)
        return jaxsan.solve(problem, solver, key, tol=1e-5, max_epochs=60)

    step_sizes = np.array([1.0, 0.7, 0.05])
    over_seeds = jax.vmap(fit, (None, None, 0))
    batch = jax.jit(jax.vmap(over_seeds, (None, 0, None)))(problem, step_sizes, keys(2))
    assert np.asarray(batch.converged).tolist() == [[True, True], [True, True], [False, False]]
    for i, j in np.ndindex(2, 2):
        alone = fit(problem, step_sizes[i], keys(2)[j], "auto")
        assert_same_solution(member(batch, (i, j)), alone)


@pytest.mark.slow
def test_memory_stays_flat_over_many_solves():
    def live_after(solves):
        for seed in range(solves):
            jaxsan.solve(jaxsan.glm(*make_data(seed)), jaxsan.san())
        gc.collect()
        return len(jax.live_arrays())

    assert live_after(1) >= live_after(100)


def polynomial(w, c):
    """A convex quadratic in the first row of c, and a term that is NaN where w > c[2]."""
    return jnp.sum(c[0] * w**2 / 2 - c[1] * w + 0 * jnp.log(c[2] - w))


def polynomial_problem(curvature, limit=1e9):
    row = np.stack(np.broadcast_arrays(curvature, np.ones(80), limit))
    return jaxsan.finite_sum(polynomial, np.stack([row] * 4))


def solve_polynomial(cause, *coefficients):
    return failed_solve(cause, polynomial_problem(*coefficients), jaxsan.san(), params=np.zeros(80))


@pytest.mark.slow
def test_cg_reports_negative_curvature():
    solution = solve_polynomial("negative curvature", -3.0)
    assert solution.status is Status.NEGATIVE_CURVATURE and solution.epochs == 1
    assert_close(solution.params, np.zeros(80), 0)


def test_cg_reports_that_it_did_not_converge():
    solution = solve_polynomial("Conjugate gradients", np.logspace(0, 14, 80))
    assert solution.status is Status.CG_FAILED and solution.epochs == 1


def test_a_loss_that_turns_nan_stops_the_run_and_keeps_the_last_finite_iterate():
    solution = solve_polynomial("diverged", 1.0, 0.4)
    assert solution.status is Status.DIVERGED and solution.epochs == 1
    assert_close((solution.params, solution.value), (np.zeros(80), 0.0), 0)


def test_a_failed_run_resumes_once_its_cause_is_mended():
    state = solve_polynomial("negative curvature", -3.0).state
    solution = jaxsan.solve(polynomial_problem(2.0), jaxsan.san(), state=state)
    assert_close(solution.params, np.full(80, 0.5), 1e-6)


@pytest.mark.parametrize("path", ["hessian", "sherman_morrison"])
def test_a_step_with_negative_curvature_warns_and_is_skipped(path):
    if path == "hessian":
        problem = jaxsan.finite_sum(lambda w, x: -50 * (x @ w - 1) ** 2, X)
    else:
        problem = jaxsan.glm(X, Y, loss=lambda t, y: -50 * (t - y) ** 2)
    solver = jaxsan.san()
    with pytest.warns(jaxsan.ConvergenceWarning, match="negative curvature"):
        state = solver.update(problem, solver.init(problem, key(0), np.zeros(D)), index=0)
    assert state.status == Status.NEGATIVE_CURVATURE
    assert_close((state.params, state.alphas), (np.zeros(D), np.zeros((N, D))), 0)


@pytest.mark.slow
def test_a_function_may_close_over_the_tracers_of_a_vmap():
    def fit(centre):
        problem = jaxsan.finite_sum(lambda w, x: 0.5 * (w - x - centre) ** 2, np.arange(3.0))
        return jaxsan.solve(problem, jaxsan.san(), params=0.0).params

    assert_close(jax.vmap(fit)(np.array([0.0, 2.0])), np.array([1.0, 3.0]), 1e-5)
