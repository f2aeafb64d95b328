"""The `jaxsan` command, run in process but for one test."""

import gzip
import inspect
import json
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import matplotlib.image
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import needs_kernel
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_tweedie_deviance
from sklearn.preprocessing import normalize

import jaxsan
from jaxsan._analysis import plot
from jaxsan._cli.labels import find_classes
from jaxsan._cli.main import main
from jaxsan._cli.options import make_parser
from jaxsan._io.model import read_model
from jaxsan._jax import memory
from jaxsan._native import library
from jaxsan._problems.linear.losses import LOSSES

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS = 60
rng = np.random.default_rng(0)
X = normalize(rng.normal(size=(ROWS, 4)))
TARGETS = X @ [2.0, -1.0, 0.5, 0.0] + 0.5 + rng.normal(size=ROWS)
POSITIVE = TARGETS > 0


class Result(NamedTuple):
    code: int
    fields: dict[str, str]
    errors: str

    def json(self):
        (line,) = self.fields
        return json.loads(line, parse_constant=pytest.fail)

    def numbers(self, name):
        return np.array(self.fields[name].split(), float)


@pytest.fixture
def run(capsys):
    def run_command(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        output, errors = capsys.readouterr()
        lines = (line.partition("  ") for line in output.splitlines())
        return Result(code, {name: value.strip() for name, _, value in lines}, errors)

    return run_command


@pytest.fixture
def fit(run, tmp_path):
    def write_and_fit(*options, y=POSITIVE, features=X):
        dump_svmlight_file(features, y * 1.0, str(tmp_path / "data"), zero_based=False)
        return run("fit", tmp_path / "data", *options)

    return write_and_fit


def assert_refused(result, code, cause):
    assert result.code == code
    assert not result.fields
    assert result.errors.startswith("jaxsan: error: ")
    assert result.errors.count("\n") == 1
    assert cause in result.errors


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 1), (1, 2), (-7.5, 0)])
def test_any_two_labels_give_scikit_learns_fit(fit, low, high):
    result = fit(y=np.where(POSITIVE, high, low))
    peer = LogisticRegression(fit_intercept=False, tol=1e-10).fit(X, POSITIVE)
    assert (result.code, result.errors, result.fields["status"]) == (0, "", "converged")
    assert result.fields["labels"] == f"{low} is negative, {high} is positive"
    assert result.fields["training accuracy"] == f"{peer.score(X, POSITIVE):.2%}"
    np.testing.assert_allclose(result.numbers("coefficients"), peer.coef_[0], atol=1e-4)


def test_the_default_is_the_default_of_solve(fit):
    with jax.enable_x64(True):
        expected = jaxsan.solve(jaxsan.glm(scipy.sparse.csr_array(X), POSITIVE))
    budget = inspect.signature(jaxsan.solve).parameters["max_epochs"].default
    assert make_parser().parse_args(["fit", "-"]).max_epochs == budget
    default = fit()
    assert default.fields["solver"] == "adaptive_san"
    named = fit("--solver", default.fields["solver"])
    for result in (default, named, fit("--backend", expected.backend)):
        assert result.fields["backend"] == expected.backend
        assert result.numbers("epochs") == expected.epochs
        assert result.numbers("gradient norm") == pytest.approx(expected.grad_norm, rel=0.01)


def test_the_model_and_solver_options_reach_the_fit(fit):
    def objective(w):
        penalty = np.sum(np.sqrt(1 + w[:-1] ** 2) - 1)
        return 0.5 * np.mean((X @ w[:-1] + w[-1] - TARGETS) ** 2) + 0.05 * penalty

    peer = scipy.optimize.minimize(objective, np.zeros(5), tol=1e-9)
    options = "--loss squared --penalty pseudo_huber --strength 0.05 --intercept --solver sana"
    result = fit(*options.split(), "--backend", "xla", y=TARGETS)
    assert (result.code, result.fields["solver"], result.fields["backend"]) == (0, "sana", "xla")
    np.testing.assert_allclose(result.numbers("coefficients"), peer.x[:-1], atol=1e-4)
    assert result.numbers("intercept") == pytest.approx(peer.x[-1], abs=1e-4)
    assert result.numbers("objective") == pytest.approx(peer.fun, abs=1e-8)
    error = np.sqrt(np.mean((X @ peer.x[:-1] + peer.x[-1] - TARGETS) ** 2))
    assert result.numbers("training RMSE") == pytest.approx(error, abs=1e-4)


@pytest.mark.parametrize("labels", [(1, 2, 3), (-7.5, 0, 123456789)])
def test_any_labels_give_scikit_learns_multinomial_fit(fit, labels):
    places = np.digitize(TARGETS, [0, 1])
    result = fit("--loss", "multinomial", "--intercept", y=np.array(labels)[places])
    peer = LogisticRegression(tol=1e-10).fit(X, places)
    assert (result.code, result.errors) == (0, "")
    assert result.fields["labels"] == "3 classes: {} {} {}".format(*labels)
    assert result.fields["training accuracy"] == f"{peer.score(X, places):.2%}"
    coefficients = [result.numbers(f"coefficients of {label}") for label in labels]
    np.testing.assert_allclose(coefficients, peer.coef_, atol=1e-4)
    intercepts = result.numbers("intercept")
    np.testing.assert_allclose(intercepts - intercepts.mean(), peer.intercept_, atol=1e-4)


@pytest.mark.slow
def test_real_targets_taken_as_classes_get_a_warning_and_a_short_report(fit):
    result = fit("--loss", "multinomial", "--solver", "san", "--max-epochs", 0, y=TARGETS)
    assert "60 rows have 60 different labels" in result.errors
    assert sum(name.startswith("coefficients") for name in result.fields) == 6
    assert result.fields["not shown"] == "54 of the classes"


@pytest.mark.parametrize(("spread", "decimals"), [(1, 12), (5, 2), (1e5, 0)])
def test_many_real_targets_are_refused_as_classes(fit, spread, decimals):
    y = np.random.default_rng(0).normal(0, spread, 30_000).round(decimals)
    result = fit("--loss", "multinomial", y=y, features=np.ones((len(y), 1)))
    assert_refused(result, 2, "the labels do not look like classes")
    assert "--loss squared" in result.errors and "--metric" not in result.errors


@pytest.mark.parametrize(("count", "step", "warns"), [(5000, 1, 0), (10, 0.5, 0), (100, 0.1, 1)])
def test_labels_that_repeat_are_classes(capsys, count, step, warns):
    classes = find_classes([np.arange(30_000) % count * step], LOSSES["multinomial"])
    assert len(classes) == count
    assert capsys.readouterr().err.count("do not look like classes") == warns


def test_counts_give_scikit_learns_poisson_fit(fit):
    counts = np.random.default_rng(1).poisson(np.exp(TARGETS / 2))
    result = fit("--loss", "poisson", "--intercept", y=counts)
    peer = PoissonRegressor(alpha=1 / ROWS, tol=1e-10).fit(X, counts)
    assert (result.code, result.errors) == (0, "")
    np.testing.assert_allclose(result.numbers("coefficients"), peer.coef_, atol=1e-4)
    assert result.numbers("intercept") == pytest.approx(peer.intercept_, abs=1e-4)
    deviance = mean_poisson_deviance(counts, peer.predict(X))
    assert result.numbers("training deviance") == pytest.approx(deviance, abs=1e-4)


@pytest.mark.slow
def test_an_elastic_net_on_amounts_is_saved_and_predicts(fit, run, tmp_path):
    y, options = np.exp(TARGETS) * POSITIVE, ["--penalty", "elastic_net", "--l1-ratio", 0.9]
    options += ["--loss", "tweedie", "--power", 1.2, "--strength", 0.6, "--intercept"]
    result = fit(*options, "--output", tmp_path / "model", y=y)
    penalty, loss = jaxsan.elastic_net(0.6, 0.9), jaxsan.tweedie(1.2)
    problem = jaxsan.glm(X, y, loss=loss, penalty=penalty, intercept=True)
    params = jaxsan.solve(problem).params
    assert 0 < np.count_nonzero(params[:4]) < 4
    assert result.fields["not zero"] == f"{np.count_nonzero(params[:4])} of 4 coefficients"
    found = run("predict", tmp_path / "model", tmp_path / "data", "--json").json()
    np.testing.assert_allclose(found["predictions"], problem.predict(params), rtol=1e-5)
    deviance = mean_tweedie_deviance(y, found["predictions"], power=1.2)
    assert found["deviance"] == pytest.approx(deviance)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--power", 1.5], "--loss logistic has no --power"),
        (["--l1-ratio", 0.5], "--penalty l2 has no --l1-ratio"),
        (["--penalty", "l1", "--solver", "san"], "san needs a smooth objective"),
        (["--loss", "gamma"], "the Gamma loss needs targets > 0"),
    ],
)
def test_options_that_do_not_go_together_are_refused(fit, options, cause):
    assert_refused(fit(*options), 2, cause)


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_does_not_import_jax(command):
    command = [sys.executable, "-X", "importtime", "-m", "jaxsan", *command, "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "argparse" in imported and not {"jax", "jaxlib"} & imported


def test_plain_san_on_unscaled_features_points_to_the_default_which_converges(fit):
    raw = X * [1e5, 1, 1, 1]
    plain = fit("--solver", "san", features=raw)
    assert plain.code == 3
    assert "scaling" in plain.errors
    assert "--solver adaptive_san" in plain.errors
    assert fit(features=raw).code == 0


def test_it_computes_in_float64_and_leaves_the_configuration_alone(fit):
    with jax.enable_x64(False):
        result = fit("--tol", "1e-12")
        assert not jax.config.jax_enable_x64
    assert result.code == 0
    assert result.numbers("gradient norm") <= 1e-12


@needs_kernel
def test_the_seed_decides_the_run(fit):
    options = "--solver", "san", "--seed"
    first, again, other = (fit(*options, seed).fields["gradient norm"] for seed in (1, 1, 2))
    assert first == again != other


def test_the_progress_bar_goes_to_standard_error(fit):
    result = fit("--progress")
    assert result.code == 0
    assert "epoch" in result.errors


def test_the_bar_is_the_default_on_a_terminal_where_tqdm_is_installed(fit, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "epoch" in fit().errors
    assert fit("--no-progress").errors == ""
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    result = fit()
    assert (result.code, result.errors) == (0, "")


@pytest.mark.parametrize(
    ("option", "module", "extra"),
    [("--progress", "tqdm.auto", "progress"), ("--plot=a.png", "matplotlib.backend_bases", "plot")],
)
def test_a_missing_extra_is_named_before_the_file_is_read(run, monkeypatch, option, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert_refused(run("fit", "absent", option), 4, f'".[{extra}]"')


def test_the_test_score_the_model_and_predict_agree_with_scikit_learn(fit, run, tmp_path):
    test, model = tmp_path / "test", tmp_path / "model"
    inner, y = X * [0, 1, 1, 0], np.where(POSITIVE, 4, 2)
    dump_svmlight_file(inner, y, str(test), zero_based=False)
    peer = LogisticRegression(fit_intercept=False, tol=1e-10).fit(X, y)

    result = fit("--test", test, "--output", model, "--json", y=y).json()
    assert (result["converged"], result["labels"], result["output"]) == (True, [2, 4], str(model))
    assert result["train"]["accuracy"] == peer.score(X, y)
    assert result["test"]["accuracy"] == peer.score(inner, y)
    assert fit("--test", test, y=y).fields["test accuracy"] == f"{peer.score(inner, y):.2%}"
    predicted = run("predict", model, test, "--probabilities", "--json").json()
    assert predicted["predictions"] == peer.predict(inner).tolist()
    np.testing.assert_allclose(predicted["probabilities"], peer.predict_proba(inner), atol=1e-5)


def test_an_unconverged_model_is_marked_and_never_replaces_a_converged_one(fit, tmp_path):
    model = tmp_path / "model"
    for epochs in (1, 2):
        result = fit("--output", model, "--max-epochs", epochs, "--json")
        assert (result.code, result.json()["converged"]) == (3, False)
        saved = read_model(model)
        assert (saved.status, saved.training["epochs"]) == ("max_epochs", epochs)
    assert fit("--output", model).code == 0
    good = model.read_bytes()
    result = fit("--output", model, "--max-epochs", 1)
    assert (result.code, result.fields["saved model"]) == (3, f"{model}.unconverged")
    assert model.read_bytes() == good
    assert not read_model(tmp_path / "model.unconverged").converged


def test_an_overflow_gives_valid_json_and_no_model(fit, tmp_path):
    options = "--loss squared --penalty pseudo_huber --intercept --solver sana --backend xla --json"
    result = fit(*options.split(), "--output", tmp_path / "model", y=TARGETS * 1e200)
    assert (result.code, result.json()["objective"], result.json()["output"]) == (2, None, None)
    assert not (tmp_path / "model").exists()


def test_a_disk_that_fills_up_keeps_the_old_model_and_the_report(fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    (model := tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    result = fit("--output", model)
    assert (result.code, result.fields["status"], model.read_text()) == (2, "converged", "old")
    assert result.errors == f"jaxsan: error: {model}: No space left on device.\n"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--output absent/model", "there is no folder 'absent'"),
        ("--output .", "cannot be written"),
        ("--output data/model", "cannot be written"),
        ("--output -", "give the name of a file"),
        ("--output data", "is an input"),
        ("--output link", "is an input"),
        ("--test old --output old", "is an input"),
        ("--test old.unconverged --output old", "is an input"),
        ("--output a.png --plot a.png", "give two names"),
        ("--plot a.txt", "ends in .png"),
        ("--test absent", "absent: No such file"),
        ("--test old", "old, line 1"),
        ("--solver san --metric full", "has no metric"),
    ],
)
def test_slips_are_found_before_the_fit(fit, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxsan, "glm", None)
    for name in ("data", "old", "old.unconverged"):
        (tmp_path / name).write_text("text")
    os.link("data", "link")
    assert_refused(fit(*options.split()), 2, cause)
    assert sorted(os.listdir()) == ["data", "link", "old", "old.unconverged"]


def test_standard_input_cannot_be_read_twice(run):
    assert_refused(run("fit", "-", "--test", "-"), 2, "both standard input")


def test_the_plot_takes_any_file_name(fit, run, tmp_path):
    fit()
    data = (tmp_path / "data").rename(tmp_path / "$a_$")
    assert run("fit", data, "--plot", tmp_path / "plot.SVG").code == 0
    assert "$a_$: logistic loss, converged" in (tmp_path / "plot.SVG").read_text()


def test_a_spent_budget_prints_the_result_and_has_its_own_code(fit):
    result = fit("--max-epochs", 2)
    assert (result.code, result.fields["status"], result.fields["epochs"]) == (3, "max_epochs", "2")
    assert result.errors.count("\n") == 1
    assert "--max-epochs" in result.errors
    assert "scal" not in result.errors


def test_separable_classes_without_a_penalty_are_not_a_success(fit):
    result = fit("--strength", 0, y=X[:, 0] > 0)
    assert result.code == 3
    assert "separable" in result.errors


def test_labels_that_are_not_two_classes_are_refused(fit):
    assert_refused(fit(y=TARGETS), 2, "--loss squared")
    assert_refused(fit(y=np.ones(ROWS)), 2, "every row has the label 1")
    assert_refused(fit(y=np.arange(ROWS) % 3), 2, "--loss multinomial")


def test_labels_that_do_not_suit_the_other_losses_are_refused(fit):
    assert_refused(fit("--loss", "multinomial", y=np.ones(ROWS)), 2, "every row has the label 1")
    counts = np.where(np.arange(ROWS) == 4, -2, 1)
    assert_refused(fit("--loss", "poisson", y=counts), 2, "row 5 has the label -2")


def test_a_bad_file_is_one_line(run, tmp_path):
    assert_refused(run("fit", tmp_path / "absent"), 2, "absent: No such file")
    assert_refused(run("fit", tmp_path), 2, str(tmp_path))
    (tmp_path / "broken").write_text("1 1:1\n-1 1:x\n")
    assert_refused(run("fit", tmp_path / "broken"), 2, "broken, line 2")


@pytest.mark.parametrize(
    "option",
    ["--tol=nan", "--strength=-1", "--strength=inf", "--max-epochs=1.5", f"--seed={2**64}"],
)
def test_a_bad_option_is_named_before_the_file_is_read(run, option):
    result = run("fit", "absent", option)
    assert result.code == 2
    assert f"argument {option.partition('=')[0]}:" in result.errors


@pytest.mark.parametrize("command", [[], ["fit"], ["predict"], ["demo"]])
def test_help(run, command):
    result = run(*command, "--help")
    assert result.code == 0
    assert next(iter(result.fields)).startswith(" ".join(["usage: jaxsan", *command]))


def test_a_missing_kernel_is_an_error(fit, monkeypatch):
    monkeypatch.setattr(library, "obstacle", lambda: "there is no kernel")
    assert_refused(fit("--backend", "native"), 4, "there is no kernel")


def test_a_table_that_cannot_fit_is_an_error(fit, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 3 * 10**8)
    wide = scipy.sparse.csr_array(X)
    wide.resize(ROWS, 10**6)
    wide.indices[-1] = 10**6 - 1
    result = fit("--solver", "san", features=wide)
    assert_refused(result, 4, "GB")
    assert "adaptive_san" in result.errors
    assert_refused(fit("--metric", "full", features=wide), 4, "Pass --metric diagonal")


@pytest.mark.parametrize("options", [(), ("--stream",)])
def test_a_feature_number_that_cannot_fit_is_refused(fit, monkeypatch, options):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)
    wide = scipy.sparse.csr_array(X)
    wide.resize(ROWS, 200_000_000)
    wide.indices[-1] = 200_000_000 - 1
    assert_refused(fit(*options, features=wide), 4, "renumber")


def test_ctrl_c_is_quiet(fit, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxsan, "glm", interrupt)
    assert fit() == (130, {}, "")


@pytest.mark.slow
def test_python_dash_m_reads_a_pipe_and_passes_the_exit_code_on():
    process = subprocess.run(
        [sys.executable, "-m", "jaxsan", "fit", "-"],
        input=gzip.compress(b"1 1:1\n-1 2:1 2:1\n"),
        capture_output=True,
    )
    assert process.returncode == 2
    assert b"jaxsan: error: standard input, line 2: the index 2 is repeated" in process.stderr
    assert b"Traceback" not in process.stderr


@pytest.mark.slow
def test_the_demo_reaches_the_optimum_and_saves_a_plot(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run("demo")
    assert result.code == 0
    assert result.fields["converged"].startswith("10 of 10")

    features, y = load_breast_cancer(return_X_y=True)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, y)
    optimum = log_loss(y, peer.predict_proba(features)) + np.sum(peer.coef_**2) / (2 * len(y))
    assert result.numbers("objective") == pytest.approx(optimum, abs=1e-8)
    assert result.fields["as your own model"].startswith(f"converged at {optimum:.7f}"[:-1])
    assert matplotlib.image.imread("jaxsan-demo.png").std() > 0


@pytest.mark.parametrize("output", ["plot.txt", "plot", "absent/plot.png"])
def test_the_demo_refuses_a_bad_output_first(run, tmp_path, output):
    assert_refused(run("demo", "--output", tmp_path / output), 2, "--output")


@pytest.mark.parametrize(
    ("module", "extra"), [("sklearn.datasets", "sklearn"), ("matplotlib.backend_bases", "plot")]
)
def test_the_demo_names_a_missing_extra(run, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert_refused(run("demo"), 4, f'".[{extra}]"')


def test_the_plot_keeps_runs_that_have_stopped_in_its_median_and_band():
    nan = np.nan
    histories = [[9, 1, nan, nan, nan], [9, 4, 2, nan, nan], [9, 8, 7, 3, nan]]
    axes = plot.new_figure().subplots()
    plot.draw_band(axes, [(np.arange(5), np.array(run)) for run in histories], "SAN")
    plot.finish(axes, "passes", "norm", None, None, whole_x=True)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [9, 4, 2, 2])
    band = {tuple(point) for point in axes.collections[0].get_paths()[0].vertices}
    assert band == {(0, 9), (1, 1), (1, 8), (2, 1), (2, 7), (3, 1), (3, 3)}
    assert axes.get_yscale() == "log"


@needs_kernel
@pytest.mark.parametrize(
    ("loss", "y"),
    [("logistic", 1 + POSITIVE), ("multinomial", np.floor(TARGETS)), ("squared", TARGETS)],
)
def test_a_streamed_file_gives_the_same_result(fit, tmp_path, monkeypatch, loss, y):
    monkeypatch.setattr("jaxsan._io.text._BLOCK_CHARACTERS", 100)
    # The widest row comes last, and the test file is wider still.
    features = np.column_stack([X, np.arange(ROWS) == ROWS - 1])
    dump_svmlight_file(np.column_stack([features, X]), y, str(tmp_path / "test"), zero_based=False)
    options = "--loss", loss, "--intercept", "--json", "--test", tmp_path / "test"
    expected, found = (fit(*options, *x, y=y, features=features) for x in ([], ["--stream"]))
    assert (found.code, found.errors) == (0, expected.errors)
    assert "left out the features past index 5" in found.errors
    assert found.json()["labels"] == expected.json()["labels"]
    for name in ("width", "strength", "objective", "train", "test"):
        assert found.json()[name] == pytest.approx(expected.json()[name], rel=1e-5)


def test_what_a_streamed_file_cannot_be(fit, monkeypatch):
    monkeypatch.setattr("jaxsan._io.text._BLOCK_CHARACTERS", 100)
    assert_refused(fit("--stream", "--solver", "sag"), 2, "--stream cannot give")
    y = np.r_[np.ones(ROWS - 1), -1]
    assert_refused(fit("--stream", "--loss", "poisson", y=y), 2, "row 60 has the label -1")
    monkeypatch.setattr("jaxsan._cli.labels.MOST_COUNTED", 5)
    assert_refused(fit("--stream", y=TARGETS), 2, "rows already have")
