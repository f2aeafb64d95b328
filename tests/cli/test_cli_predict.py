"""`jaxsan predict`, on models that scikit-learn fitted: nothing here compiles."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import mean_poisson_deviance, root_mean_squared_error

from jaxsan._cli.main import main
from jaxsan._io.model import Model, write_model

rng = np.random.default_rng(0)
X = rng.normal(size=(30, 4))
COUNTS = rng.poisson(np.exp(X[:, 0] / 2))
# Predicts 7.5 where the first feature is above the second, and otherwise -1.
SIMPLE = Model(
    "logistic", np.array([-1, 7.5]), 1, np.array([1, -1.0]), np.zeros(()), "converged", {}
)


@pytest.fixture
def predict(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, model=SIMPLE, data="7.5 1:2\n-1 2:1\n-1 1:1\n"):
        write_model(Path("model"), model)
        Path("data").write_text(data)
        return main(["predict", "model", "data", *options]), *capsys.readouterr()

    return run


def case(loss, peer, y):
    peer.fit(X, y)
    coefficients, intercept = np.squeeze(peer.coef_.T), np.squeeze(peer.intercept_)
    labels = getattr(peer, "classes_", None)
    dump_svmlight_file(X, y, text := io.BytesIO(), zero_based=True)
    model = Model(loss, labels, 0, coefficients, intercept, "converged", {})
    return {"model": model, "data": text.getvalue().decode()}


def test_labels_go_to_standard_output_and_the_score_to_standard_error(predict):
    assert predict() == (0, "7.5\n-1\n7.5\n", "accuracy 66.67% on 3 rows\n")
    assert predict("--output", "-") == predict()


@pytest.mark.parametrize(("loss", "labels"), [("logistic", [3, 8]), ("multinomial", [-2, 0, 10])])
def test_classes_and_probabilities_are_scikit_learns(predict, loss, labels):
    y = np.take(labels, COUNTS, mode="clip")
    files = case(loss, peer := LogisticRegression(), y)
    header, *rows = predict("--probabilities", **files)[1].splitlines()
    assert header.split() == ["labels", *map(str, labels)]
    table = np.loadtxt(rows)
    np.testing.assert_array_equal(table[:, 0], peer.predict(X))
    np.testing.assert_allclose(table[:, 1:], peer.predict_proba(X), rtol=1e-12)

    _, output, errors = predict("--probabilities", "--json", **files)
    result = json.loads(output)
    assert (errors, result["labels"], result["accuracy"]) == ("", labels, peer.score(X, y))
    np.testing.assert_array_equal(np.c_[result["predictions"], result["probabilities"]], table)


@pytest.mark.parametrize(
    ("loss", "peer", "name", "metric"),
    [
        ("squared", Ridge(), "rmse", root_mean_squared_error),
        ("poisson", PoissonRegressor(), "deviance", mean_poisson_deviance),
    ],
)
def test_regressions_are_scikit_learns(predict, loss, peer, name, metric):
    files = case(loss, peer, COUNTS)
    result = json.loads(predict("--json", **files)[1])
    np.testing.assert_allclose(result["predictions"], peer.predict(X), rtol=1e-12)
    assert result[name] == pytest.approx(metric(COUNTS, peer.predict(X)), rel=1e-12)
    code, output, errors = predict("--probabilities", **files)
    assert (code, output, "needs a classifier" in errors) == (2, "", True)


def test_output_takes_the_predictions(predict):
    assert predict("--output", "out")[:2] == (0, "")
    assert Path("out").read_text() == "7.5\n-1\n7.5\n"
    result = json.loads(predict("--output", "out", "--json")[1])
    assert (result["output"], "predictions" in result) == ("out", False)
    assert predict("--output", "out", data="1 1:x")[0] == 2
    assert Path("out").read_text() == "7.5\n-1\n7.5\n"


@pytest.mark.parametrize("name", ["model", "data", "./data"])
def test_an_input_is_never_the_output(predict, name):
    code, _, errors = predict("--output", name)
    assert (code, "is an input" in errors) == (2, True)


def test_the_model_decides_the_index_base_and_width(predict):
    assert predict(data="2:1\n")[1] == "-1\n"
    assert predict(data="1:1\n", model=SIMPLE._replace(index_base=0))[1] == "-1\n"
    code, output, errors = predict(data="1:1 9:-5\n")
    assert (code, output, "past index 2" in errors) == (0, "7.5\n", True)


def test_a_file_without_labels_has_no_score(predict):
    assert predict(data="1:2\n2:1\n") == (0, "7.5\n-1\n", "")


def test_labels_that_the_model_never_saw(predict):
    code, output, errors = predict(data="0 1:2\n0 2:1\n")
    assert (code, output, "no score" in errors, "%" in errors) == (0, "7.5\n-1\n", True, False)
    errors = predict(data="0 1:2\n-1 2:1\n")[2]
    assert "1 of 2 rows have a label (0)" in errors
    assert "accuracy 50.00%" in errors


def test_an_unconverged_model_says_so(predict):
    code, output, errors = predict("--json", model=SIMPLE._replace(status="max_epochs"))
    assert (code, json.loads(output)["converged"]) == (0, False)
    assert "did not converge" in errors


def test_extreme_margins(predict):
    assert predict("--probabilities", data="1:1000\n")[1] == "labels -1 7.5\n7.5 0 1\n"
    code, output, errors = predict(data="1:1\n1:1e308 2:-1e308\n")
    assert (code, output, "row 2 overflows" in errors) == (2, "", True)
    counts = SIMPLE._replace(loss="poisson", labels=None)
    result = json.loads(predict("--json", model=counts, data="1 1:1000\n")[1])
    assert (result["predictions"], result["deviance"]) == ([None], None)


def test_it_loads_neither_jax_nor_an_extra_and_spares_a_redirected_input(predict):
    predict()
    script = """if True:
        import sys
        from jaxsan._cli.main import main
        assert main(["predict", "model", "-", "--output", "data"]) == 2
        assert main(["predict", "model", "-"]) == 0
        assert not {"jax", "jaxlib", "matplotlib", "tqdm", "sklearn"} & set(sys.modules)
    """
    with open("data") as data:
        root = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})\n"
        process = subprocess.run(
            [sys.executable, "-c", root + script], stdin=data, capture_output=True, text=True
        )
    assert (process.returncode, process.stdout) == (0, "7.5\n-1\n7.5\n"), process.stderr
