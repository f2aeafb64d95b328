"""SAN's row steps in `adaptive_san`: the kernel's epoch of them, and those of `update`."""

import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.sparse
from helpers import D, N, assert_close, key, make_data, make_options, needs_kernel, pair

import jaxsan
from jaxsan import Status
from jaxsan._engine.plan import plan
from jaxsan._jax import programs
from jaxsan._jax.control import HOST
from jaxsan._native.data import Data
from jaxsan._problems.linear.model import LinearModel

pytestmark = pytest.mark.usefixtures("quick_compilation")
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])

X, Y = make_data()
START = np.linspace(-1, 1, D)


@needs_kernel
@each_layout
@pytest.mark.parametrize("loss", ["logistic", "poisson", "squared"])
def test_the_kernels_epoch_matches_its_transcription(layout, loss, monkeypatch):
    (rows, y), orders, walk = make_data(loss=loss), [], Data.walk
    options = make_options() | {"intercept": False, "loss": loss}
    problem, f = pair(layout(rows), y, np.linspace(0.01, 0.1, D), **options)
    monkeypatch.setattr(Data, "walk", lambda *x: orders.append(found := walk(*x)) or found)
    model = LinearModel(HOST, problem.on_backend("native"))
    with programs.on_host():
        move, length = model.row_steps(
            plan(model, "diagonal"), model.evaluate(START, None), np.float64(1), np.uint32([1, 2])
        )
    iterates = oracle.row_step_iterates(
        f, START, oracle.row_step_metric(f, START, 1e-3), orders[0][1]
    )
    assert len(iterates) == 4 * N
    assert_close(move, iterates[-round(0.6 * N) :].mean(axis=0) - START, 1e-9)
    best = scipy.optimize.brentq(lambda c: f.grad(START + c * move) @ move, 0, 10)
    assert length == pytest.approx(best, rel=0.01)


@each_layout
def test_steps_on_given_rows_match_their_transcription(layout):
    options = make_options() | {"intercept": False}
    problem, f = pair(layout(X), Y, 0.05, **options)
    solver, (_, first, curvatures) = jaxsan.adaptive_san(), f._losses(START)
    h = np.maximum(curvatures, np.abs(first) / (1 + np.abs(X @ START + f.offsets - Y))) @ X**2 / N
    sizes = 1 / (2 * (1 + np.sum(h / (h + 0.05))) * h + N * 0.05)
    state, w = solver.init(problem, key(0), START), START
    for j in np.random.default_rng(0).integers(N, size=N - 1):
        w = w - sizes * f.grad(START)
        _, slope, curvature = f._losses(w, j)
        w = w - sizes * X[j] * (slope - first[j]) / (1 + curvature * (sizes @ X[j] ** 2))
        state = solver.update(problem, state, index=int(j))
        assert_close(state.params, w)
    assert f.value(solver.update(problem, state, index=0).params) < f.value(w) < f.value(START)


@pytest.mark.slow
def test_drawn_steps_lower_the_objective_of_raw_columns_before_the_epoch_ends():
    rng = np.random.default_rng(0)
    A = rng.normal(2, 1, (2500, 6)) * np.logspace(-1, 3, 6)
    y = (A / A.std(axis=0) - 2) @ rng.normal(size=6) + rng.logistic(size=2500) > 0
    (problem, f), solver = pair(A, 2.0 * y - 1, intercept=True), jaxsan.adaptive_san()
    first = solver.init(problem)
    last = jax.lax.fori_loop(0, 2000, lambda _, state: solver.update(problem, state), first)
    assert f.value(last.params) < f.value(first.params) - 0.1


@pytest.mark.slow
def test_index_n_closes_an_epoch_early_and_is_idle_between_epochs():
    (problem, f), solver = pair(X, Y), jaxsan.adaptive_san()
    state = solver.init(problem, key(0), START)
    assert_close(solver.update(problem, state, index=N), state, 0)
    for j in range(5):
        state = solver.update(problem, state, index=j)
    closed = solver.update(problem, state, index=N)
    assert closed.position == 0 and closed.status == Status.RUNNING
    assert f.value(closed.params) < f.value(state.params) < f.value(START)
    assert_close(solver.update(problem, closed, index=N), closed, 0)


def test_solve_takes_over_in_the_middle_of_an_epoch():
    (problem, f), solver = pair(X, Y), jaxsan.adaptive_san()
    state = solver.init(problem, key(0), START)
    for j in range(7):
        state = solver.update(problem, state, index=j)
    for resumed, reference in [(problem, f), pair(*make_data(1), strength=0.3)]:
        solution = jaxsan.solve(resumed, state=state, tol=1e-9)
        assert reference.grad_norm(solution.params) <= 1e-9


def new_loss(loss, layout):
    rows, y = make_data(loss=loss)
    return pair(layout(rows), y, np.linspace(0.05, 0.2, D), loss=loss, **make_options())


@pytest.mark.parametrize(
    "loss, layout", [("poisson", np.asarray), ("multinomial", scipy.sparse.csr_array)]
)
def test_the_papers_method_converges_on_counts_and_classes(loss, layout):
    problem, f = new_loss(loss, layout)
    solution = jaxsan.solve(problem, jaxsan.san(), tol=1e-9)
    assert_close(np.ravel(solution.params), f.minimiser(), 1e-7)


@pytest.mark.parametrize(
    "loss, layout", [("poisson", scipy.sparse.csr_array), ("multinomial", np.asarray)]
)
def test_the_papers_steps_on_counts_and_classes_match_the_oracle(loss, layout):
    (problem, f), solver, indices = new_loss(loss, layout), jaxsan.san(), [0, 5, 3, N, 5, 1]
    state = solver.init(problem, key(0))
    for j in indices:
        state = solver.update(problem, state, index=j)
    actual = np.ravel(state.params), np.reshape(state.alphas, (N, -1))
    assert_close(actual, oracle.run("san", f, indices))
