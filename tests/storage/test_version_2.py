"""What version 0.2.0 saved opens, and resumes from where it was. Its fixtures never change."""

import pickle
import zipfile

import jax
import numpy as np
import pytest
import version_1 as v1
import version_2 as v2
from numpy.testing import assert_allclose, assert_array_equal

import jaxsan

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]

SUMS = [name for name in v2.ADAPTIVE_RUNS if name.startswith("sum")]
GLMS = [name for name in v2.ADAPTIVE_RUNS if name not in SUMS]
OPTIMIZERS = ["optax-adaptive", "optax-adaptive-wide"]
CONVERTED = [*SUMS, *GLMS, *OPTIMIZERS, "sum-batch", "solution-sum", "solution-lasso"]
UNCHANGED = [
    *v2.EXACT_RUNS,
    "optax-san",
    *v2.ESTIMATORS,
    *("snrvm", "path-lasso", "path-sum", "problem-lasso", "problem-sum"),
]


def cases(names, quick=()):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def load(name):
    return pickle.loads((v2.FOLDER / f"{name}.pickle").read_bytes())


def stored(name):
    with np.load(v2.FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


def stored_leaves(name):
    return [array for key, array in stored(name).items() if key.startswith("arr_")]


def unzipped(name, folder):
    with zipfile.ZipFile(v2.FOLDER / f"{name}.orbax.zip") as archive:
        archive.extractall(folder)
    return folder


def assert_same_leaves(found, expected):
    for leaf, array in zip(v1.leaves(found), v1.leaves(expected), strict=True):
        assert_array_equal(leaf, array, strict=True)


def has_x64(name):
    return "float32" not in name


def test_every_fixture_is_tested():
    assert sorted(path.stem for path in v2.FOLDER.glob("*.pickle")) == sorted(CONVERTED + UNCHANGED)


@pytest.mark.parametrize("name", UNCHANGED)
def test_a_pickle_opens_whole(name):
    assert_same_leaves(v1.as_released(load(name)), stored_leaves(name))


@pytest.mark.parametrize("name", GLMS)
def test_the_state_of_a_glm_keeps_all_that_the_run_had_reached(name):
    v1.assert_keeps_the_run_of_a_glm(load(name), stored_leaves(name))
    assert_allclose(v1.flat(load(name).params), stored(name)["params"], rtol=1e-13)


@pytest.mark.parametrize("name", [*SUMS, "sum-batch"])
def test_the_state_of_a_sum_keeps_all_that_the_run_had_reached(name):
    with jax.enable_x64(has_x64(name)):
        state = load(name)
        assert_array_equal(v1.flat(state.params), stored(name)["params"], strict=True)
    old, count = iter(stored_leaves(name)), len(jax.tree.leaves(state.anchor.params))

    def take(leaves=1):
        return [next(old) for _ in range(leaves)]

    params, (value,), grad, _ = take(count), take(), take(count), take(count)
    damping, _, position, _ = take(4)
    total, average, (_, _, seed, *_, status) = take(count), take(count), list(old)
    anchor, steps = state.anchor, state.row_steps
    assert_same_leaves(
        (anchor.params, anchor.value, steps.damping, state.position, steps.total, steps.average),
        (params, value, damping, position, total, average),
    )
    flat_grad = np.concatenate([x.reshape(*value.shape, -1) for x in grad], axis=-1)
    assert_same_leaves((anchor.grad, state.seed, state.status), (flat_grad, seed, status))


@pytest.mark.parametrize("name", cases(v2.ADAPTIVE_RUNS, quick=[*SUMS[:-1], *GLMS[:-1]]))
def test_the_default_solver_resumes_to_the_optimum(name):
    run = v2.RUNS[name]
    with jax.enable_x64(run.x64):
        problem, solver, state = run.problem(), run.solver(), load(name)
        tol = 1e-9 if run.x64 else 1e-5
        best = jaxsan.solve(problem, solver, params=run.start(), tol=tol)
        resumed = jaxsan.solve(problem, solver, state=state, tol=tol)
        assert resumed.history.value[0] < best.history.value[0]
        assert_allclose(*(v1.flat(x.params)[: v1.D] for x in (resumed, best)), atol=40 * tol)
        assert solver.epoch(problem, state).anchor.value <= state.anchor.value


@pytest.mark.parametrize("name", cases(v2.EXACT_RUNS, quick=["san"]))
def test_a_published_method_makes_the_same_next_epoch(name):
    run = v2.RUNS[name]
    after = run.solver().epoch(run.problem(), load(name))
    assert_allclose(v1.flat(after.params), stored(name)["next"], rtol=1e-11)


def optax_params(name):
    return jax.flatten_util.ravel_pytree(v2.OPTAX_RUNS[name][2])[1](stored(name)["params"])


@pytest.mark.slow
def test_the_papers_optimiser_makes_the_same_next_steps(name="optax-san"):
    later = v2.optax_steps(name, optax_params(name), load(name), range(5, v1.N + 5))[0]
    assert_allclose(v1.flat(later), stored(name)["next"], rtol=1e-7, atol=1e-9)


def assert_keeps_its_anchor_and_its_place(state, old, damping_fields):
    public = jax.tree.leaves(state[:5])
    assert_same_leaves(public, old[: len(public)])
    assert_same_leaves(state.epoch[:4], old[len(public) + damping_fields :][:4])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_adaptive_optimiser_keeps_its_anchor_and_its_place(name):
    assert_keeps_its_anchor_and_its_place(load(name), stored_leaves(name), 5)


@pytest.mark.parametrize("name", cases(OPTIMIZERS))
def test_the_adaptive_optimiser_finishes_its_epoch_and_reaches_the_optimum(name):
    def gradient(params):
        rows = jax.vmap(jax.grad(v2.OPTAX_RUNS[name][1]), (None, 0))(params, (v1.X, v1.SIGNS))
        return v1.flat(jax.tree.map(lambda x: x.mean(axis=0), rows))

    params, state = v2.optax_steps(name, optax_params(name), load(name), range(5, v1.N))
    assert_array_equal(v1.flat(state.anchor.params), load(name).epoch.candidate)
    assert_allclose(v1.flat(state.anchor.grad), gradient(state.anchor.params), atol=1e-14)
    params, state = v2.optax_steps(name, params, state, range(8 * v1.N))
    assert np.linalg.norm(gradient(params)) < 1e-10 and state.status == jaxsan.Status.RUNNING


@pytest.mark.parametrize("name", ["solution-lasso", "solution-sum"])
def test_a_solution_keeps_its_fields(name):
    solution, expected = load(name), stored(name)
    for field in ("value", "grad_norm", "epochs", "tol", "history"):
        assert_array_equal(getattr(solution, field), expected[field], field)
    for params in (solution.params, solution.state.params):
        assert_array_equal(v1.flat(params), expected["params"])
    assert solution.converged and solution.passes is None


def test_a_problem_keeps_its_objective():
    points = {"problem-sum": v2.Scorer(jax.numpy.ones(v1.D)), "problem-lasso": np.ones(v1.D)}
    for name, point in points.items():
        assert_allclose(load(name).value(point), stored(name)["value"], rtol=1e-13)


@pytest.mark.parametrize("name", v2.ESTIMATORS)
def test_an_estimator_predicts_the_same(name):
    model, expected = load(name), stored(name)
    assert model.get_params() == v2.estimator(name).get_params()
    assert_allclose(model.predict(v1.X), expected["predict"], rtol=1e-12)
    for field in {"alpha_", "alphas_", "scores_"} & set(expected):
        assert_array_equal(getattr(model, field), expected[field])


def template_for(name):
    if name in v2.RUNS:
        return v2.RUNS[name].init()
    if name in v2.OPTAX_RUNS:
        optimizer, _, start = v2.OPTAX_RUNS[name]
        return optimizer().init(start)
    if name == "snrvm":
        solver, F = v1.SNRVM_RUNS["snrvm-rows"]()
        return solver.init(F, np.ones(2))
    if name == "sum-batch":
        return v2.batch_of_sums()
    run = v2.RUNS[name.removeprefix("solution-")]
    return jaxsan.solve(run.problem(), params=run.start(), max_epochs=20)


CHECKPOINTS = sorted(path.name.removesuffix(".orbax.zip") for path in v2.FOLDER.glob("*.zip"))


@pytest.mark.parametrize("name", cases(CHECKPOINTS, quick=["sum-mid-epoch", "solution-sum", "san"]))
def test_a_checkpoint_restores_to_what_its_pickle_holds(name, tmp_path):
    with jax.enable_x64(has_x64(name)):
        template = template_for(name)
        restored = jaxsan.restore(unzipped(name, tmp_path), template)
        assert jax.tree.structure(restored) == jax.tree.structure(load(name))
        assert type(restored) is type(template)
        assert_same_leaves(restored, load(name))


def test_restore_opens_todays_states_inside_any_pytree(tmp_path, monkeypatch):
    import orbax.checkpoint as ocp

    run = v2.RUNS["sum"]
    saved = {"step": np.array(3), "states": [run.solver().epoch(run.problem(), run.init())]}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
    monkeypatch.chdir(tmp_path)
    assert_same_leaves(jaxsan.restore("run", {"step": np.array(0), "states": [run.init()]}), saved)


def test_restore_names_what_does_not_fit(tmp_path):
    folder = unzipped("sum", tmp_path / "state")
    with pytest.raises(FileNotFoundError, match="not a folder"):
        jaxsan.restore(tmp_path / "absent", None)
    with pytest.raises(FileNotFoundError, match="not a checkpoint"):
        jaxsan.restore(tmp_path, None)
    with pytest.raises(ValueError, match="only the checkpoint has anchor"):
        jaxsan.restore(folder, v2.RUNS["san-sum"].init())
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"float64\[2\].*float32\[2\]"):
        jaxsan.restore(folder, v2.RUNS["sum"].init())
