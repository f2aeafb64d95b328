"""What version 0.1.0 saved opens whole, and resumes. Its fixtures are never regenerated."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.special
import version_1 as v1
from numpy.testing import assert_allclose, assert_array_equal

import jaxsan

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    # scikit-learn warns of any estimator that another of its versions pickled.
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]

PICKLES = [
    *v1.RUNS,
    *v1.SNRVM_RUNS,
    *v1.ESTIMATORS,
    *(f"glm-{name}" for name in v1.PROBLEMS),
    *("solvers", "snrvm-solvers", "root", "solution", "statuses", "optax"),
]


def cases(names, slow=()):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def load(name):
    return pickle.loads((v1.FOLDER / f"{name}.pickle").read_bytes())


def stored(name):
    with np.load(v1.FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


def assert_whole(opened, name):
    expected = [array for key, array in stored(name).items() if key.startswith("arr_")]
    if name == "solution":
        opened, expected = (
            (opened.params, opened.value, opened.history),
            [*expected[:2], *expected[5:7]],
        )
    elif (
        name == "adaptive-finite_sum"
    ):  # It is converted, and its last move and counters are spent.
        anchor, steps, seed = opened.anchor, opened.row_steps, opened.seed
        opened = (anchor.params, anchor.value, anchor.grad[:2], anchor.grad[2], steps.damping)
        opened += (steps.total, steps.average, seed)
        expected = [*expected[:5], expected[7], *expected[11:15], expected[17]]
    elif name == "optax":
        opened = v1.as_released(opened)
    elif name.startswith("adaptive"):
        return v1.assert_keeps_the_run_of_a_glm(opened, expected)
    for position, (leaf, array) in enumerate(zip(v1.leaves(opened), expected, strict=True)):
        assert_array_equal(leaf, array, f"leaf {position} of {name}", strict=True)


def assert_rounds_to(tree, expected):
    tolerance = 1e-11 if expected.dtype == np.float64 else 1e-5
    assert_allclose(v1.flat(tree), expected.ravel(), rtol=tolerance, atol=tolerance)


def optimum(name):
    """By gradient descent in NumPy, on an objective whose condition number is below 4."""
    is_multinomial = "multinomial" in name
    link = (lambda t: scipy.special.softmax(t, axis=1)) if is_multinomial else scipy.special.expit
    targets = np.eye(v1.CLASSES)[v1.LABELS] if is_multinomial else v1.SIGNS > 0
    w = np.zeros((v1.D, *targets.shape[1:]))
    for _ in range(400):
        w -= v1.X.T @ (link(v1.X @ w) - targets) / v1.N + v1.STRENGTH * w
    return w.ravel()


def assert_resumes_to_the_optimum(name, state):
    run = v1.RUNS[name]
    tol = 1e-9 if run.x64 else 1e-5
    assert np.abs(v1.flat(state.params) - optimum(name)).max() > 20 * tol
    solution = jaxsan.solve(run.problem(), run.solver(), state=state, tol=tol)
    assert solution.converged
    assert_allclose(v1.flat(solution.params), optimum(name), rtol=0, atol=2 * tol / v1.STRENGTH)


def assert_optax_resumes(state):
    expected = stored("optax")
    params, state = v1.optax_steps({key: expected[key] for key in v1.TREE_START}, state)
    assert_rounds_to(params, expected["next"])
    assert state.status == jaxsan.Status.RUNNING


def test_every_fixture_is_tested():
    assert sorted(path.stem for path in v1.FOLDER.glob("*.pickle")) == sorted(PICKLES)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_opens_whole(name):
    assert_whole(load(name), name)


@pytest.mark.slow
def test_the_pickles_open_in_a_process_that_has_not_imported_jaxsan():
    program = """
import pathlib, pickle, sys
assert "jaxsan" not in sys.modules
for path in sys.argv[1:]:
    pickle.loads(pathlib.Path(path).read_bytes())
print(sys.modules["jaxsan"].__file__)
"""
    paths = [v1.FOLDER / f"{name}.pickle" for name in PICKLES]
    result = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", program, *paths],
        cwd=Path(jaxsan.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert Path(result.stdout.strip()).samefile(jaxsan.__file__)


@pytest.mark.parametrize(
    "name", cases(v1.EXACT_RUNS, slow=("san-float32", "san_id", "snm-pseudo_huber"))
)
def test_a_published_method_makes_the_same_next_epoch(name):
    run, expected = v1.RUNS[name], stored(name)
    with jax.enable_x64(run.x64):
        state = load(name)
        assert_rounds_to(state.params, expected["params"])
        if "alphas" in expected:
            assert isinstance(state, jaxsan.SANState)
            assert_rounds_to(state.alphas, expected["alphas"])
        for solver in [run.solver(), *([load("solvers")[name]] if run.x64 else [])]:
            after = solver.epoch(run.problem(), state)
            assert_rounds_to(after.params, expected["next"])
            assert after.status == jaxsan.Status.RUNNING


@pytest.mark.parametrize(
    "name",
    cases(
        v1.ADAPTIVE_RUNS, slow=("adaptive-multinomial", "adaptive-finite_sum", "adaptive-float32")
    ),
)
def test_the_default_solver_resumes_to_the_optimum(name):
    with jax.enable_x64(v1.RUNS[name].x64):
        state = load(name)
        assert_rounds_to(state.params, stored(name)["params"])
        assert_resumes_to_the_optimum(name, state)


def test_a_solver_keeps_its_options():
    made = {name: run.solver() for name, run in v1.RUNS.items() if run.x64}
    opened = load("solvers")
    for name, solver in opened.items():
        assert jax.tree.structure(solver) == jax.tree.structure(made[name]), name
        assert jax.tree.leaves(solver) == jax.tree.leaves(made[name]), name


def test_a_solution_keeps_its_fields_and_resumes():
    solution, expected = load("solution"), stored("solution")
    assert isinstance(solution, jaxsan.Solution)
    for field in ("params", "value", "grad_norm", "epochs", "tol"):
        assert_array_equal(getattr(solution, field), expected[field], field)
    for field in ("value", "grad_norm"):
        assert_array_equal(getattr(solution.history, field), expected[f"history_{field}"], field)
    assert solution.converged
    assert solution.status is jaxsan.Status.CONVERGED
    assert solution.backend == "native"
    assert_resumes_to_the_optimum("adaptive-full", solution.state)


def test_a_status_keeps_its_meaning():
    for status, name in zip(load("statuses"), stored("statuses")["names"], strict=True):
        assert status is jaxsan.Status[name]


@pytest.mark.parametrize("name", v1.PROBLEMS)
def test_a_problem_equals_one_made_today(name):
    assert jax.tree.structure(load(f"glm-{name}")) == jax.tree.structure(v1.PROBLEMS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", v1.PROBLEMS)
def test_a_problem_keeps_its_objective(name):
    problem, expected = load(f"glm-{name}"), stored(f"glm-{name}")
    assert problem.num_examples == v1.N
    value, grad = jax.jit(lambda p, w: (p.value(w), p.grad(w)))(problem, v1.probe(name))
    assert_rounds_to(value, expected["value"])
    assert_rounds_to(grad, expected["grad"])


@pytest.mark.parametrize("name", ["dense-logistic-l2", "sparse-logistic-l2"])
def test_a_problem_is_solved_by_the_solver_and_state_saved_with_it(name):
    run = "adaptive-full" if name.startswith("dense") else "adaptive-diagonal"
    solution = jaxsan.solve(load(f"glm-{name}"), load("solvers")[run], state=load(run), tol=1e-9)
    assert_allclose(solution.params, optimum(run), rtol=0, atol=2e-8)


@pytest.mark.parametrize("name", cases(v1.SNRVM_RUNS, slow=set(v1.SNRVM_RUNS) - {"snrvm-rows"}))
def test_snrvm_makes_the_same_next_epoch(name):
    made, F = v1.SNRVM_RUNS[name]()
    for solver in (made, load("snrvm-solvers")[name]):
        assert_rounds_to(solver.epoch(F, load(name)).x, stored(name)["next"])


def test_a_root_keeps_its_fields_and_resumes():
    root, expected = load("root"), stored("root")
    solver, F = v1.SNRVM_RUNS["snrvm-rows"]()
    assert root.status is jaxsan.Status.MAX_EPOCHS
    assert (root.epochs, root.tol, root.converged) == (3, 1e-6, False)
    assert root.residual_norm == root.history[3]
    assert_array_equal(root.x, expected["x"])
    assert_rounds_to(solver.epoch(F, root.state).x, expected["next"])


def test_the_optax_state_makes_the_same_next_steps():
    state = load("optax")
    assert isinstance(state, jaxsan.optax.SANOptState)
    assert_optax_resumes(state)


@pytest.mark.parametrize("name", cases(v1.CHECKPOINTS, slow=("adaptive-finite_sum",)))
def test_an_orbax_checkpoint_opens_whole_and_resumes(name, tmp_path):
    pytest.importorskip("orbax.checkpoint")
    with zipfile.ZipFile(v1.FOLDER / f"{name}.orbax.zip") as archive:
        archive.extractall(tmp_path / "state")
    template = v1.optimizer().init(v1.TREE_START) if name == "optax" else v1.RUNS[name].init()
    state = jaxsan.restore(tmp_path / "state", template)
    assert jax.tree.structure(state) == jax.tree.structure(template)
    assert_whole(state, name)
    if name == "optax":
        assert_optax_resumes(state)
    else:
        # Orbax commits its arrays to a device, and `solve` compiles anew for those. Once is enough.
        if name != "adaptive-full":
            state = jax.tree.map(jax.numpy.asarray, jax.device_get(state))
        assert_resumes_to_the_optimum(name, state)


@pytest.mark.parametrize("name", v1.ESTIMATORS)
def test_an_estimator_predicts_the_same(name):
    model, expected, made = load(name), stored(name), v1.estimator(name)
    assert type(model) is type(made)
    assert model.get_params() == made.get_params()
    if "predict_proba" in expected:
        assert_array_equal(model.predict(v1.X), expected["predict"])
        assert_rounds_to(model.predict_proba(v1.X), expected["predict_proba"])
    else:
        assert_rounds_to(model.predict(v1.X), expected["predict"])


@pytest.mark.parametrize(
    "name", cases(v1.ESTIMATORS, slow=("classifier-multiclass", "regressor-poisson"))
)
def test_an_estimator_refits_from_its_coefficients(name):
    y = v1.ESTIMATORS[name][2]
    model = load(name).set_params(warm_start=True, tol=1e-9).fit(v1.X, y)
    assert np.all(model.n_iter_ == 0)
    assert_allclose(model.coef_, load(name).coef_, atol=1e-9)

    warm = model.set_params(alpha=1.0).fit(v1.X, y)
    cold = v1.estimator(name).set_params(alpha=1.0, tol=1e-9).fit(v1.X, y)
    assert np.all(warm.n_iter_ > 0)
    assert_allclose(warm.coef_, cold.coef_, atol=1e-7)
