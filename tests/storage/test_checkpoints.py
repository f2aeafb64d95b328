"""A run that is saved, restored and resumed equals the unbroken one, bit for bit."""

import dataclasses
import pickle

import chex
import numpy as np
import pytest
import threadpoolctl
from helpers import D, as_tree, failed_solve, key, make_data, tree_problem

import jaxsan
from benchmarks.sums import network_models

pytestmark = pytest.mark.slow

# A shape of its own: code that `quick_compilation` left in the cache would round differently.
X, Y = make_data(n=25)
NETWORK = network_models.surface(0, 12)


@pytest.fixture(autouse=True)
def one_blas_thread():
    """Or else BLAS would use more, and round differently, while a thread of orbax's lingers."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield


def through_pickle(state, template, folder):
    return pickle.loads(pickle.dumps(state))


def through_orbax(state, template, folder):
    ocp = pytest.importorskip("orbax.checkpoint")
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", template)


CASES = {
    "san": lambda: (jaxsan.glm(X, Y), jaxsan.san(), None),
    "adaptive": lambda: (jaxsan.glm(X, Y), jaxsan.adaptive_san(), None),
    "pytree": lambda: (tree_problem(X, Y), jaxsan.adaptive_san(), as_tree(np.zeros(D))),
    "network": lambda: (NETWORK.problem(), jaxsan.adaptive_san(), NETWORK.start),
}


@pytest.mark.parametrize("through", [through_pickle, through_orbax])
@pytest.mark.parametrize("case", CASES)
def test_a_resumed_solve_equals_the_unbroken_one(case, through, tmp_path):
    problem, solver, start = CASES[case]()

    def run(**options):
        return failed_solve("max_epochs", problem, solver, tol=0.0, **options)

    whole, first = (run(key=key(1), params=start, max_epochs=k) for k in (5, 2))
    restored = through(first.state, solver.init(problem, params=start), tmp_path)
    chex.assert_trees_all_equal(restored, first.state, strict=True)
    chex.assert_trees_all_equal(run(state=restored, max_epochs=3).state, whole.state, strict=True)


@pytest.mark.parametrize("through", [through_pickle, through_orbax])
def test_a_state_from_inside_an_epoch_resumes_exactly(through, tmp_path):
    problem, solver, _ = CASES["adaptive"]()
    state = template = solver.init(problem, key(1))
    for _ in range(7):
        state = solver.update(problem, state)
    restored = through(state, template, tmp_path)
    chex.assert_trees_all_equal(
        solver.epoch(problem, restored), solver.epoch(problem, state), strict=True
    )


@pytest.mark.parametrize("is_old", [True, False])
def test_a_solution_of_a_network_opens_with_or_without_its_inverse(is_old, tmp_path):
    """Up to version 3, a state had the same fields but for that."""
    problem, solver, start = CASES["network"]()
    template = saved = failed_solve("max_epochs", problem, solver, params=start, max_epochs=2)
    if is_old:
        saved = dataclasses.replace(saved, state=saved.state.with_inverse(None))
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "solution", saved)
    state = jaxsan.restore(tmp_path / "solution", template).state
    chex.assert_trees_all_equal(state, saved.state)
    resumed = failed_solve("max_epochs", problem, solver, state=state, max_epochs=3)
    assert resumed.state.memory.inverse.is_in_use and resumed.value < saved.value / 2
