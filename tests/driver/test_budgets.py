"""`max_passes` and `callback`: a budget in work, and early stopping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, assert_same_solution, failed_solve, make_data, member

import jaxsan
from jaxsan import Status

X, Y = make_data()
START = np.array([-3.0, -4.0])


def rosenbrock(w, row):
    return (row * (w[1] - w[0] ** 2)) ** 2 + (1 - w[0]) ** 2


def valley():
    return jaxsan.finite_sum(rosenbrock, np.array([90.0, 110.0]))


def streamed():
    wide, y = make_data(n=3000, d=200)
    return jaxsan.glm(jaxsan.stream(lambda: [(wide[:1500], y[:1500]), (wide[1500:], y[1500:])]))


CASES = {
    "default": lambda: (valley(), {"params": START}),
    "glm": lambda: (jaxsan.glm(X, Y), {}),
    "san": lambda: (jaxsan.glm(X, Y), {"solver": jaxsan.san()}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_callback_sees_every_epoch_and_changes_nothing(case):
    (problem, options), seen = CASES[case](), []
    plain = jaxsan.solve(problem, **options)
    assert_same_solution(jaxsan.solve(problem, callback=seen.append, **options), plain)
    assert [int(x.epochs) for x in seen] == list(range(1, plain.epochs + 1))
    assert seen[0].status == Status.RUNNING
    for kept in seen:  # Later epochs have not overwritten it.
        assert isinstance(kept.params, jax.Array)
        assert_close(problem.value(kept.params), plain.history.value[kept.epochs])
        assert_close((kept.state.params, kept.value), (kept.params, problem.value(kept.params)))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_stopped_run_does_not_warn_and_resumes_to_the_same_end(case):
    (problem, options), seen = CASES[case](), []
    stopped = jaxsan.solve(problem, callback=lambda s: seen.append(s) or s.epochs == 2, **options)
    assert (stopped.status, stopped.epochs, stopped.converged) == (Status.STOPPED, 2, False)
    plain = jaxsan.solve(problem, **options)
    for state in stopped.state, seen[0].state:
        resumed = jaxsan.solve(problem, options.get("solver"), state=state)
        assert_close(resumed.params, plain.params, 1e-6)


def test_a_callback_cannot_hide_that_the_run_has_ended():
    problem = jaxsan.glm(X, Y, loss="squared")
    assert jaxsan.solve(problem, callback=lambda _: True).status == Status.CONVERGED


def test_a_callback_runs_with_the_users_own_settings():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        jaxsan.solve(jaxsan.glm(X, Y), callback=lambda _: np.float64(1) / 0)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_callback_is_refused_in_a_trace(transform):
    def fit(strength):
        return jaxsan.solve(jaxsan.glm(X, Y, penalty=jaxsan.l2(strength)), callback=print).value

    with pytest.raises(ValueError, match="callback needs an eager call"):
        transform(fit)(0.1)


@pytest.mark.parametrize("budget", [20, 70])
def test_a_budget_of_passes_cuts_an_epoch_short(budget):
    solution = failed_solve("Raise max_passes", valley(), params=START, max_passes=budget)
    assert solution.status == Status.MAX_EPOCHS and budget <= solution.passes <= budget + 5
    assert jaxsan.solve(valley(), state=solution.state).converged


def test_a_budget_that_is_not_spent_changes_nothing():
    plain = jaxsan.solve(valley(), params=START)
    assert_same_solution(jaxsan.solve(valley(), params=START, max_passes=plain.passes + 1), plain)


def test_with_no_budget_the_start_is_only_tested():
    solution = failed_solve("max_passes", valley(), params=START, max_passes=0)
    assert solution.epochs == 0 and np.array_equal(solution.params, START)


@pytest.mark.slow
def test_the_papers_method_keeps_to_a_budget():
    solution = failed_solve("max_passes", jaxsan.glm(X, Y), jaxsan.san(), max_passes=7)
    assert (solution.epochs, solution.passes) == (3, 7)


@pytest.mark.slow
def test_a_stream_counts_its_reads_and_can_be_stopped():
    reads = jaxsan.solve(streamed()).passes
    assert failed_solve("max_passes", streamed(), tol=0, max_passes=reads).passes <= reads + 3
    assert jaxsan.solve(streamed(), tol=0, callback=lambda _: True).status == Status.STOPPED


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_budget():
    budgets = jnp.array([20, 70, jnp.inf, -1])
    fits = jax.vmap(lambda x: jaxsan.solve(valley(), params=START, max_passes=x))(budgets)
    expected = [Status.MAX_EPOCHS, Status.MAX_EPOCHS, Status.CONVERGED, Status.INVALID_INPUT]
    assert fits.status.tolist() == expected
    alone = failed_solve("max_passes", valley(), params=START, max_passes=20)
    assert_close(member((fits.params, fits.passes), 0), (alone.params, alone.passes), 1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_passes": -1}, "max_passes"),
        ({"max_passes": "9"}, "max_passes"),
        ({"callback": 1}, "callback"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxsan.solve(jaxsan.glm(X, Y), **options)


@pytest.mark.slow
def test_a_warning_names_parameters_by_their_paths():
    def poisson(w, row):
        t = w["effects"][0, row[0]] + w["slope"] * row[1]
        return jnp.exp(t) - row[2] * t

    group = np.arange(len(X)) % 3
    problem = jaxsan.finite_sum(poisson, (group, X[:, 0], (group < 2) * (Y + 2)))
    start = {"effects": np.zeros((1, 3)), "slope": 0.0}
    assert failed_solve(r"include effects\[0, 2\]\.", problem, params=start).runaway == (2,)
