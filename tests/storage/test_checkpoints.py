"""A run that is saved, restored and resumed equals the unbroken one, bit for bit."""

import pickle

import chex
import numpy as np
import pytest
from helpers import D, as_tree, failed_solve, key, make_data, tree_problem

import jaxsan

pytestmark = pytest.mark.slow

# A shape of its own: code that `quick_compilation` left in the cache would round differently.
X, Y = make_data(n=25)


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
