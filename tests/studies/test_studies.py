"""Studies, from Python and from the shell, against single runs of `solve`."""

import json

import jax
import matplotlib.image
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import jaxsan
from jaxsan._cli import options
from jaxsan._cli.main import main
from jaxsan._cli.solvers import make_solver
from jaxsan._jax import memory
from jaxsan.studies import Study, _batches, _study, compare

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:san stopped"),
]

rng = np.random.default_rng(0)
X = normalize(rng.normal(size=(60, 4)))
Y = X @ [2.0, -1.0, 0.5, 0.0] + rng.normal(size=60) > 0
SOLVERS = {"whole": jaxsan.san(), "tiny": jaxsan.san(step_size=0.01)}
SEEDS = [7, 0, 3]


@pytest.fixture
def problem():
    return jaxsan.glm(X, Y)


@pytest.fixture
def study(problem):
    return compare(problem, SOLVERS, SEEDS)


@pytest.fixture
def batch_sizes(monkeypatch):
    sizes, run = [], _batches._run
    monkeypatch.setattr(_batches, "_run", lambda *a: sizes.append(len(a[1])) or run(*a))
    return sizes


def assert_same(found, expected):
    for name, column in expected.columns.items():
        if column.dtype.kind == "f":
            np.testing.assert_allclose(found.columns[name], column, rtol=1e-8)
        else:
            np.testing.assert_array_equal(found.columns[name], column)


def test_each_run_is_that_of_solve(problem, study):
    runs = study.to_dataframe().groupby(["solver", "seed"], sort=False)
    assert [name for name, _ in runs] == [(label, seed) for label in SOLVERS for seed in SEEDS]
    for place, ((label, seed), rows) in enumerate(runs):
        alone = jaxsan.solve(problem, SOLVERS[label], jax.random.key(seed), max_epochs=50)
        curve = alone.history.grad_norm[: alone.epochs + 1]
        assert list(rows.passes) == list(range(alone.epochs + 1))
        np.testing.assert_allclose(rows.grad_norm, curve, rtol=1e-8)
        np.testing.assert_allclose(rows.value, alone.history.value[: len(curve)], rtol=1e-12)
        assert (set(rows.status), set(rows.backend)) == ({str(alone.status)}, {alone.backend})
        assert study.runs["passes"][place] == alone.epochs
        first = min(np.flatnonzero(curve <= 1e-3), default=np.inf)
        assert study.passes_to(1e-3)[label][SEEDS.index(seed)] == first
    assert list(study.runs["status"]) == ["converged"] * 3 + ["max_epochs"] * 3
    assert [" of 3" in line for line in str(study).splitlines()] == [False, True, True]


def test_results_do_not_depend_on_the_chunks(problem, study, batch_sizes):
    assert_same(compare(problem, SOLVERS, SEEDS, chunk_size=1), study)
    batch_sizes.clear()
    longer = compare(problem, SOLVERS, [*SEEDS, 8, 9, 10, 11, 12], chunk_size=7).to_dataframe()
    assert batch_sizes == [6, 6, 6]  # Sixteen runs: the last chunk is padded.
    assert len(Study(longer).runs["seed"]) == 16
    assert_same(Study(longer[longer.seed.isin(SEEDS)]), study)


def test_a_study_is_rebuilt_from_rows_in_any_order(study):
    rebuilt = Study(study.to_dataframe().sort_values("passes", kind="stable"))
    np.testing.assert_equal(rebuilt.runs, study.runs)


def test_chunks_fit_the_memory(problem, batch_sizes, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 8 * 2 * X.nbytes)
    compare(problem, SOLVERS, SEEDS)
    assert set(batch_sizes) == {1}


def test_a_timed_study_compiles_before_its_clock_starts(problem, study, compilations, monkeypatch):
    readings, run = [], _batches._run

    def watched(task, *rest):
        before, outcomes = len(compilations), run(task, *rest)
        readings.append((task.max_epochs, len(compilations) - before))
        return outcomes

    monkeypatch.setattr(_batches, "_run", watched)
    timed = compare(problem, {"new": jaxsan.san(sampling="shuffle")}, 2, timed=True)
    assert readings[0][0] == 0 < readings[0][1]
    assert readings[1:] == [(50, 0), (50, 0)]
    for _, rows in timed.to_dataframe().groupby("seed"):
        assert (np.diff(rows.seconds, prepend=0) > 0).all()
    assert_same(compare(problem, SOLVERS, SEEDS, timed=True), study)


def test_a_finite_sum_of_a_pytree_in_float32():
    points = X.astype(np.float32)
    problem = jaxsan.finite_sum(lambda p, x: ((p["mean"] - x) ** 2).sum() / 2, points)
    study = compare(problem, SOLVERS, 1, params={"mean": np.ones(4, np.float32)})
    assert (study.runs["status"][0], study.runs["backend"][0]) == ("converged", "xla")
    np.testing.assert_allclose(study.runs["value"][0], X.var(axis=0).sum() / 2, rtol=1e-5)


def random_start(key):
    return jax.random.normal(key, (4,))


def gradient(w):
    return X.T @ (1 / (1 + np.exp(-X @ w)) - Y) / 60 + w / 60


def test_a_baseline_is_the_optimiser_from_the_start_of_each_seed(problem):
    solvers = {"descent": optax.sgd(2.0), "SAN": jaxsan.san()}
    table = compare(problem, solvers, SEEDS, init=random_start, batch_size=60, max_epochs=5)
    for (label, seed), rows in table.to_dataframe().groupby(["solver", "seed"]):
        key = jax.random.key(seed)
        w, expected = np.asarray(random_start(key)), []
        if label == "SAN":
            expected = jaxsan.solve(problem, solvers[label], key, w, max_epochs=5).history.grad_norm
        while len(expected) < 6:
            expected.append(np.linalg.norm(gradient(w)))
            w = w - 2 * gradient(w)
        np.testing.assert_allclose(rows.grad_norm, expected, rtol=1e-8)


@pytest.mark.parametrize("batch_size", [1, 7, 59, 1000])
def test_a_pass_of_a_baseline_counts_every_row_once(batch_size):
    problem = jaxsan.finite_sum(lambda w, x: w @ x, X)
    descent = {"descent": optax.sgd(1 / -(-60 // batch_size))}
    study = compare(problem, descent, 2, params=np.zeros(4), batch_size=batch_size, max_epochs=3)
    np.testing.assert_allclose(study.runs["value"], -3 * X.mean(axis=0) @ X.mean(axis=0))


def test_baselines_are_shuffled_by_the_seed_and_not_by_the_chunks(problem):
    solvers = {"Adam": optax.adam(0.1), "wild": optax.sgd(1e9)}
    study = compare(problem, solvers, SEEDS, batch_size=8, tol=1e-2)
    assert len(set(study.runs["value"][:3])) == 3
    assert list(study.runs["status"]) == ["converged"] * 3 + ["diverged"] * 3
    assert_same(compare(problem, solvers, SEEDS, batch_size=8, tol=1e-2, timed=True), study)


def test_baselines_that_need_more_than_the_gradient(problem):
    solvers = {"L-BFGS": optax.lbfgs(), "ours": jaxsan.optax.adaptive_san(1)}
    study = compare(problem, solvers, 1, batch_size=60, tol=1e-8)
    assert list(study.runs["status"]) == ["converged"] * 2


def test_init_may_build_a_module_but_not_another_model():
    eqx = pytest.importorskip("equinox")
    problem = jaxsan.finite_sum(lambda net, row: (net(row[0])[0] - row[1]) ** 2, (X, 1.0 * Y))
    solvers = {"Adam": optax.adam(0.01), "default": jaxsan.adaptive_san()}
    study = compare(problem, solvers, 2, init=lambda key: eqx.nn.MLP(4, 1, 0, 0, key=key))
    firsts = study.columns["value"][study.columns["passes"] == 0]
    assert firsts[0] != firsts[1]
    np.testing.assert_allclose(firsts[:2], firsts[2:])
    least = np.linalg.lstsq(np.c_[X, np.ones(60)], 1.0 * Y)[1][0] / 60
    np.testing.assert_allclose(study.runs["value"][2:], least)
    widths = iter([2, 3])
    with pytest.raises(ValueError, match="seeds 0 and 1 different models"):
        compare(problem, solvers, 2, init=lambda key: eqx.nn.MLP(4, 1, next(widths), 1, key=key))


def test_suboptimality_is_measured_from_the_true_minimum(problem):
    w = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12).fit(X, Y).coef_[0]
    minimum = np.logaddexp(0, -(2 * Y - 1) * (X @ w)).mean() + w @ w / 120
    study = compare(problem, SOLVERS, SEEDS, max_epochs=1)
    assert study.optimum() == pytest.approx(minimum, abs=1e-14)
    axes = study.plot(y="suboptimality", ax=Figure().subplots())
    assert axes.lines[0].get_ydata()[0] == pytest.approx(np.log(2) - minimum)


def test_the_search_for_the_minimum_has_a_reachable_tolerance(problem, monkeypatch):
    solutions, solve = [], _study.solve_quietly
    monkeypatch.setattr(
        _study, "solve_quietly", lambda *a: solutions.append(solve(*a)) or solve(*a)
    )
    compare(problem, SOLVERS, SEEDS, max_epochs=1).optimum()
    assert solutions[0].converged
    assert 0 < solutions[0].tol < 1e-12


def test_the_time_plot_names_back_ends_and_failures():
    study = Study(
        {
            "solver": ["A"] * 5,
            "seed": [0, 0, 1, 1, 1],
            "passes": [0, 1, 0, 1, 2],
            "seconds": [0.0, 2, 0, 1, 3],
            "grad_norm": [100.0, 1, 100, 30, np.inf],
            "status": ["converged"] * 2 + ["diverged"] * 3,
            "tol": [1.0] * 5,
            "backend": ["xla"] * 5,
        }
    )
    axes = study.plot("seconds", ax=Figure().subplots())
    assert axes.lines[0].get_label() == "A (xla, 1 of 2: diverged)"
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, 100], [1, 20], [2, 15.5]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"solvers": [jaxsan.san()]}, "solvers is a list"),
        ({"solvers": {}}, "solvers is empty"),
        ({"solvers": {"SAN": jaxsan.san}}, "with the brackets"),
        ({"solvers": {1: jaxsan.san()}}, "labels must be strings"),
        ({"seeds": 0}, "seeds is 0"),
        ({"seeds": [1, 1]}, "repeats a seed"),
        ({"seeds": [0.5]}, r"seeds is \[0.5\]"),
        ({"seeds": jax.random.key(0)}, "seeds has dtype key"),
        ({"tol": -1}, "tol is -1"),
        ({"max_epochs": 10**6}, "at most 100000"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"chunk_size": 2, "timed": True}, "timed runs go alone"),
        ({"solvers": {"Adam": optax.adam}}, "with the brackets"),
        ({"solvers": {"SAN": jaxsan.optax.san(2)}}, "Use the solver jaxsan.san"),
        ({"solvers": {"SAN": jaxsan.optax.adaptive_san(60)}}, "num_examples=2"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"params": lambda key: np.zeros(4)}, "pass it as init="),
        ({"params": np.zeros(4), "init": lambda key: np.zeros(4)}, "only one"),
        ({"init": np.zeros(4)}, "init is a ndarray"),
        ({"init": lambda key: None}, "init returned None"),
    ],
)
def test_bad_arguments(problem, arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        compare(problem, **{"solvers": SOLVERS} | arguments)


def test_a_solver_that_cannot_run_is_refused_before_any_runs(problem, batch_sizes):
    impossible = jaxsan.san(linear_solver="cg", backend="native")
    with pytest.raises(RuntimeError, match="unavailable"):
        compare(problem, SOLVERS | {"impossible": impossible})
    assert not batch_sizes


def test_plots_that_cannot_be_drawn(study):
    with pytest.raises(ValueError, match="timed=True"):
        study.plot("seconds")
    with pytest.raises(ValueError, match="optimum="):
        Study(study.columns).plot(y="suboptimality")


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(X, Y * 1.0, "data", zero_based=False)

    def run(line):
        try:
            code = main(["compare", "data", *line.split()])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_the_command_saves_the_study(command, problem):
    line = "--solvers san,sag --seeds 2 --time --output runs.csv --plot runs.png --json"
    code, output, errors = command(line)
    assert (code, errors) == (0, "")
    saved = Study(pd.read_csv("runs.csv"))
    assert_same(Study(pd.DataFrame(json.loads(output)["runs"])), Study(saved.runs))
    table = saved.to_dataframe()
    assert set(table.solver) == {"san", "sag"}
    expected = compare(problem, {"san": jaxsan.san()}, 2, timed=True).to_dataframe()
    np.testing.assert_allclose(table[table.solver == "san"].value, expected.value, rtol=1e-12)
    assert matplotlib.image.imread("runs.png").std() > 0


def test_the_command_fails_if_no_run_converges(command):
    code, output, errors = command("--solvers san --seeds 1 --max-epochs 2")
    assert code == 3
    assert "0 of 1" in output
    assert "no run converged (max_epochs)" in errors


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--solvers san,adam", "'adam' is not one of"),
        ("--loss poisson", "--loss poisson has none"),
        ("--seeds 0", "1 or more"),
        ("--output data", "is an input"),
        ("--measure suboptimality", "add --plot"),
    ],
)
def test_the_command_refuses_bad_options(command, line, cause):
    code, output, errors = command(line)
    assert (code, output) == (2, "")
    assert cause in errors


@pytest.mark.parametrize("name", options._SOLVERS)
def test_the_command_can_make_each_solver_that_it_offers(name):
    arguments = options.make_parser().parse_args(["fit", "data", "--solver", name])
    assert make_solver(name, arguments).name == name
