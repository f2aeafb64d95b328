"""What version 0.3.0 saved opens, and resumes from where it was. Its fixtures never change."""

import lzma
import pickle
import zipfile

import jax
import numpy as np
import pytest
import version_1 as v1
import version_2 as v2
import version_3 as v3
from numpy.testing import assert_allclose, assert_array_equal
from test_version_2 import assert_keeps_its_anchor_and_its_place, assert_same_leaves, cases, has_x64

import jaxsan

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]

SOLUTIONS = [f"solution-{name}" for name in (*v3.SOLUTIONS, "batch")]
CHECKPOINTS = [*v3.RUNS, *v2.OPTAX_RUNS, *SOLUTIONS]
PYTREES = [*CHECKPOINTS, *v3.ESTIMATORS, "path-groups"]
SUMMARIES = [f"summary-{name}" for name in v3.SUMMARIES]


def load(name):
    return pickle.loads((v3.FOLDER / f"{name}.pickle").read_bytes())


def stored(name):
    with np.load(v3.FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


def test_every_fixture_is_tested():
    def names(ending):
        return sorted(path.name.removesuffix(ending) for path in v3.FOLDER.glob(f"*{ending}"))

    assert names(".pickle") == sorted(PYTREES + SUMMARIES)
    assert names(".orbax.zip") == sorted(CHECKPOINTS)
    assert names(".pickle.xz") == sorted(f"problem-{name}" for name in v3.PROBLEMS)


@pytest.mark.parametrize("name", PYTREES)
def test_a_pickle_opens_whole(name):
    with jax.enable_x64(has_x64(name)):
        leaves = [array for key, array in stored(name).items() if key.startswith("arr_")]
        if name.startswith("optax-adaptive"):
            assert_keeps_its_anchor_and_its_place(load(name), leaves, 6)
        else:
            assert_same_leaves(v1.as_released(load(name)), leaves)


@pytest.mark.parametrize("name", cases(v3.ADAPTIVE_RUNS, quick=["bounds", "groups", "stream"]))
def test_the_default_solver_resumes_to_the_optimum(name):
    run = v3.RUNS[name]
    with jax.enable_x64(run.x64):
        problem, state, tol = run.problem(), load(name), 1e-9 if run.x64 else 1e-5
        assert_allclose(v1.flat(state.params), stored(name)["params"], rtol=1e-13)
        best = jaxsan.solve(problem, params=run.start(), tol=tol)
        resumed = jaxsan.solve(problem, state=state, tol=tol)
        assert_allclose(resumed.history.value[0], state.anchor.value, rtol=100 * tol)
        assert_allclose(*(v1.flat(x.params)[: v1.D] for x in (resumed, best)), atol=40 * tol)


@pytest.mark.parametrize("name", cases(v3.EXACT_RUNS))
def test_a_published_method_makes_the_same_next_epoch(name):
    run = v3.RUNS[name]
    after = run.solver().epoch(run.problem(), load(name))
    assert_allclose(v1.flat(after.params), stored(name)["next"], rtol=1e-11)


@pytest.mark.parametrize("name", cases(v2.OPTAX_RUNS))
def test_an_optimiser_resumes(name):
    _, term, start = v2.OPTAX_RUNS[name]
    params = jax.flatten_util.ravel_pytree(start)[1](stored(name)["params"])
    if name == "optax-san":
        later = v2.optax_steps(name, params, load(name), range(5, v1.N + 5))[0]
        assert_allclose(v1.flat(later), stored(name)["next"], rtol=1e-7, atol=1e-9)
        return
    params, state = v2.optax_steps(name, params, load(name), range(5, v1.N))
    value = jax.vmap(term, (None, 0))(state.anchor.params, (v1.X, v1.SIGNS)).mean()
    assert_allclose(state.anchor.value, value, rtol=1e-13)  # From the sums that were stored.
    params, state = v2.optax_steps(name, params, state, range(8 * v1.N))
    rows = jax.vmap(jax.grad(term), (None, 0))(params, (v1.X, v1.SIGNS))
    assert np.linalg.norm(v1.flat(jax.tree.map(lambda x: x.mean(axis=0), rows))) < 1e-10
    assert state.status == jaxsan.Status.RUNNING


@pytest.mark.parametrize("name", v2.OPTAX_RUNS)
def test_a_batch_of_old_optimiser_states_opens_as_one(name):
    class Stacking(pickle.Unpickler):
        """Gives every array a leading axis, as `vmap` would have."""

        def find_class(self, module, own_name):
            found = super().find_class(module, own_name)
            if own_name != "_reconstruct_array":
                return found
            return lambda *arguments: np.stack([found(*arguments)] * 2)

    with (v3.FOLDER / f"{name}.pickle").open("rb") as file:
        both = Stacking(file).load()
    assert_same_leaves(both, jax.tree.map(lambda x: np.stack([x, x]), load(name)))


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_keeps_its_fields(name):
    solution, expected = load(name), stored(name)
    for field in ("value", "grad_norm", "epochs", "passes", "tol", "status_code", "history"):
        assert_array_equal(getattr(solution, field), expected[field], field)
    assert_array_equal(v1.flat(solution.params), expected["params"])


@pytest.mark.parametrize("name", cases(v3.PROBLEMS, quick=["table", "quadratic", "large-sparse"]))
def test_a_problem_keeps_its_objective_and_its_minimum(name):
    problem = pickle.loads(lzma.decompress((v3.FOLDER / f"problem-{name}.pickle.xz").read_bytes()))
    point, expected = v3.PROBLEMS[name][1], stored(f"problem-{name}")
    assert_allclose(problem.value(point), expected["value"], rtol=1e-11)
    assert_allclose(v1.flat(problem.grad(point)), expected["grad"], rtol=1e-9)
    found = jaxsan.solve(problem, params=point, tol=1e-10).params
    assert_allclose(v1.flat(found), expected["params"], atol=1e-7)
    if name == "table":
        assert_allclose(problem.predict(point, v3.TABLE.iloc[:, ::-1]), expected["predict"])
        table = jaxsan.summary(problem, found, clusters=v3.CLUSTERS, subset=["age"])
        assert_allclose(table.errors, stored("summary-clustered")["errors"][:1], rtol=1e-6)


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_summary_keeps_its_fields_and_prints_the_same(name):
    table, expected = load(name), stored(name)
    assert repr(table) == expected.pop("text")
    for field, value in expected.items():
        assert_array_equal(getattr(table, field), value, field)
    assert table.to_pandas().index.tolist() == table.names


@pytest.mark.parametrize("name", v3.ESTIMATORS)
def test_an_estimator_predicts_the_same(name):
    model, expected, (*_, X, _, offset) = load(name), stored(name), v3.ESTIMATORS[name]
    assert model.get_params() == v3.estimator(name).get_params()
    assert_array_equal(model.coef_names_, expected["names"])
    margins = getattr(model, "decision_function", model.predict)(X, offset)
    assert_allclose(margins, expected["margins"], rtol=1e-12)


def template_for(name):
    if name in v3.RUNS:
        return v3.RUNS[name].init()
    if name in v2.OPTAX_RUNS:
        optimizer, _, start = v2.OPTAX_RUNS[name]
        return optimizer().init(start)
    if name == "solution-batch":
        return v3.batch_of_fits()
    run = v3.RUNS[name.removeprefix("solution-")]
    return jaxsan.solve(run.problem(), params=run.start(), tol=1e-3, max_epochs=20)


@pytest.mark.parametrize("name", cases(CHECKPOINTS, quick=["bounds", "optax-adaptive"]))
def test_a_checkpoint_restores_to_what_its_pickle_holds(name, tmp_path):
    with zipfile.ZipFile(v3.FOLDER / f"{name}.orbax.zip") as archive:
        archive.extractall(tmp_path)
    with jax.enable_x64(has_x64(name)):
        restored = jaxsan.restore(tmp_path, template_for(name))
        assert jax.tree.structure(restored) == jax.tree.structure(load(name))
        assert_same_leaves(restored, load(name))
