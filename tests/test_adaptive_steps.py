"""Single steps and epochs of `adaptive_san`, against NumPy and against each other."""

import re

import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.sparse
from helpers import D, N, assert_close, key, make_data, make_options, pair

import jaxsan
from jaxsan import Status
from jaxsan._solvers.adaptive import glm_steps, metrics, row_steps
from jaxsan._solvers.adaptive.blocks import visits_for

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, Y = make_data()
START = np.linspace(-1, 1, D)


def case(metric):
    """A solver, a problem and its oracle. The full one shares its programs with the contract."""
    if metric == "full":
        return jaxsan.adaptive_san(), *pair(X, Y)
    rows, counts = make_data(loss="poisson")
    options = make_options() | {"intercept": False, "loss": "poisson"}
    problem, f = pair(scipy.sparse.csr_array(rows), counts, np.linspace(0, 0.1, D), **options)
    return jaxsan.adaptive_san("diagonal"), problem, f


# The full metric's copy of the rows is float32.
@pytest.mark.parametrize("metric, tol", [("full", 1e-6), ("diagonal", 1e-10)])
def test_an_epoch_matches_its_transcription(metric, tol):
    solver, problem, f = case(metric)
    indices = np.random.default_rng(0).integers(N, size=N)
    assert len(set(indices)) < N
    iterates = oracle.adaptive_iterates(f, START, indices, metric)
    state = solver.init(problem, key(0), START)
    for j, expected in zip(indices[:-1], iterates, strict=False):
        state = solver.update(problem, state, index=int(j))
        assert_close(state.params, expected, tol)

    # The last step closes the epoch, at the minimum along the way to the mean of its tail.
    proposal = iterates[-round(0.6 * N) :].mean(axis=0) - START
    best = scipy.optimize.brentq(lambda c: f.grad(START + c * proposal) @ proposal, 0, 10)
    move = np.asarray(solver.update(problem, state, index=int(indices[-1])).params) - START
    taken = move @ proposal / (proposal @ proposal)
    assert_close(move, taken * proposal, tol)
    assert taken == pytest.approx(best, rel=0.01)


def test_index_n_closes_an_epoch_early_and_is_idle_between_epochs():
    solver, problem, f = case("full")
    state = solver.init(problem, key(0), START)
    assert_close(solver.update(problem, state, index=N), state, 0)
    for j in range(5):
        state = solver.update(problem, state, index=j)
    closed = solver.update(problem, state, index=N)
    assert closed.position == 0 and closed.status == Status.RUNNING
    assert f.value(closed.params) < f.value(state.params) < f.value(START)
    assert_close(solver.update(problem, closed, index=N), closed, 0)


def test_solve_takes_over_in_the_middle_of_an_epoch():
    solver, problem, f = case("full")
    state = solver.init(problem, key(0), START)
    for j in range(7):
        state = solver.update(problem, state, index=j)
    for resumed, reference in [(problem, f), pair(*make_data(1), strength=0.3)]:
        solution = jaxsan.solve(resumed, state=state, tol=1e-9)
        assert reference.grad_norm(solution.params) <= 1e-9


TALL = 1030  # Four blocks, the last of which overlaps.


def tall_case(metric):
    """With two parameters, the conjugate gradients of a block are exact."""
    rows, y = make_data(n=TALL, d=2)
    problem, f = pair(rows + 1, y, 0.01, **make_options(n=TALL) | {"intercept": False})
    return jaxsan.adaptive_san(metric, backend="xla"), problem, f


def updated(solver, problem, state, count):
    for _ in range(count):
        state = solver.update(problem, state)
    return state


@pytest.mark.parametrize("metric, tol", [("full", 1e-6), ("diagonal", 1e-10)])
@pytest.mark.slow
def test_block_steps_match_a_dense_solve(metric, tol):
    (solver, problem, f), start = tall_case(metric), np.array([0.5, -1.0])
    state = solver.init(problem, key(0), start)
    parts = glm_steps.cut(problem, state.work.plan.metric)
    assert parts.number == 5
    stiffness = parts.number * np.linalg.inv(oracle.adaptive_metric(f, start, metric)) / TALL
    w, seed = start, state.sampler.seed_of_lap()
    for block in range(3):
        state = updated(solver, problem, state, parts.size - 1)
        assert_close(state.params, w, tol)
        drawn = visits_for(state.work.curvatures * state.work.plan.norms, parts.number, seed)
        rows, weights = map(np.asarray, drawn.at(parts.places(np.int32(block), seed)))
        A, (_, slopes, curvatures) = f.X[rows], f._losses(w)
        mean = A.T * weights / parts.size
        residual = f.grad(start) + mean @ (slopes - f._losses(start)[1])[rows]
        w = w - np.linalg.solve(stiffness + (mean * curvatures[rows]) @ A, residual)
        state = solver.update(problem, state)
        assert_close(state.params, w, tol)


@pytest.mark.parametrize("metric", ["full", "diagonal"])
@pytest.mark.slow
def test_an_epoch_of_blocks_is_n_updates_and_mixes_with_row_steps(metric):
    solver, problem, f = tall_case(metric)
    state = solver.init(problem, key(0), np.array([0.5, -1.0]))
    assert_close(solver.epoch(problem, state).params, updated(solver, problem, state, TALL).params)
    for j in range(20):
        state = updated(solver, problem, solver.update(problem, state, index=j), 14)
    assert_close(solver.epoch(problem, state).params, updated(solver, problem, state, TALL).params)
    assert f.grad_norm(jaxsan.solve(problem, solver, state=state, tol=1e-9).params) <= 1e-9


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("chosen", [[], [0, 7], [3, N - 1], [1, 2, 3, N - 1]])
def test_the_gram_of_a_few_rows(layout, chosen):
    weights = np.isin(np.arange(N), chosen) * np.linspace(1, 2, N)
    gram = jax.jit(metrics.gram_of_few, static_argnums=2)(jaxsan.glm(layout(X), Y), weights, 4)
    assert_close(gram, (X.T * weights) @ X)


def new_loss(loss, layout):
    rows, y = make_data(loss=loss)
    return pair(layout(rows), y, np.linspace(0.05, 0.2, D), loss=loss, **make_options())


@pytest.mark.parametrize(
    "loss, layout", [("poisson", np.asarray), ("multinomial", scipy.sparse.csr_array)]
)
def test_the_papers_method_converges_with_the_new_losses(loss, layout):
    problem, f = new_loss(loss, layout)
    solution = jaxsan.solve(problem, jaxsan.san(), tol=1e-9)
    assert_close(np.ravel(solution.params), f.minimiser(), 1e-7)


@pytest.mark.parametrize(
    "loss, layout", [("poisson", scipy.sparse.csr_array), ("multinomial", np.asarray)]
)
def test_the_papers_steps_with_the_new_losses_match_the_oracle(loss, layout):
    (problem, f), solver, indices = new_loss(loss, layout), jaxsan.san(), [0, 5, 3, N, 5, 1]
    state = solver.init(problem, key(0))
    for j in indices:
        state = solver.update(problem, state, index=j)
    actual = np.ravel(state.params), np.reshape(state.alphas, (N, -1))
    assert_close(actual, oracle.run("san", f, indices))


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize(
    "layout, metric", [(np.array, "full"), (scipy.sparse.csr_array, "diagonal")]
)
def test_a_step_on_xla_copies_nothing_as_long_as_the_data(loss, layout, metric):
    rows, y = make_data(loss=loss, n=1237)
    problem = jaxsan.glm(layout(rows), y, loss=loss)
    state = jax.eval_shape(jaxsan.adaptive_san(metric, backend="xla").init, problem)

    @jax.jit
    def steps(problem, state, count):
        work = state.work
        return row_steps.steps(problem, work.plan, work.walk, work.order, state.position, count)

    loops = steps.lower(problem, state, np.int32(9)).compile().as_text().partition("ENTRY")[0]
    assert "[1237]" in loops and not re.search(r"\[1237\]\S* copy\(", loops)
