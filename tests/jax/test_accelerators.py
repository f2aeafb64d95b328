"""What is done differently where JAX's default device is not a CPU. It is only said not to be."""

import contextlib
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, make_data, needs_kernel

import jaxsan
from jaxsan._cli.main import main
from jaxsan._data.ingest import as_matrix
from jaxsan._jax import memory
from jaxsan._native import library
from jaxsan.sklearn import SANClassifier, SANClassifierCV

X, Y = make_data()


@pytest.fixture(autouse=True)
def small_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "_capacity_of", {"gpu": 1e4, "cpu": 1e10}.get)
    library.say_it_is_unused.cache_clear()


@needs_kernel
def test_numpy_data_is_told_once_how_to_keep_the_kernel():
    with pytest.warns(UserWarning, match=r'default device is a GPU.*default_device\("cpu"\)'):
        assert jaxsan.solve(jaxsan.glm(X, Y)).backend == "xla"
    assert jaxsan.solve(jaxsan.glm(X, Y)).backend == "xla"
    with jax.default_device("cpu"):
        assert jaxsan.solve(jaxsan.glm(X, Y)).backend == "native"


def test_a_choice_of_xla_and_traced_data_get_no_warning():
    with warnings.catch_warnings(action="error"):
        assert jaxsan.solve(jaxsan.glm(X, Y), jaxsan.adaptive_san(backend="xla")).converged
        assert jax.eval_shape(jaxsan.solve, jaxsan.glm(X, Y)).backend == "xla"


@needs_kernel
def test_the_estimators_and_the_command_keep_the_kernel(compilations, tmp_path, capsys):
    for model in (SANClassifier(), SANClassifierCV(alphas=2, cv=2)):
        assert model.fit(X, Y).score(X, Y) > 0.5
    assert not compilations
    (path := tmp_path / "data").write_text("0 1:1\n1 1:1\n0 1:2\n1 1:3\n")
    assert main(["fit", str(path)]) == 0
    printed = capsys.readouterr()
    assert "native" in printed.out and "XLA" not in printed.err


@pytest.mark.parametrize("is_on_cpu", [False, True])
def test_a_fit_is_held_to_the_memory_of_its_own_device(is_on_cpu):
    wide, solver = make_data(d=30)[0], jaxsan.adaptive_san("full", backend="xla")
    problem = jaxsan.glm(jax.device_put(wide, jax.devices("cpu")[0]) if is_on_cpu else wide, Y)
    with contextlib.nullcontext() if is_on_cpu else pytest.raises(MemoryError, match="Hessian"):
        assert jaxsan.solve(problem, solver).converged


@pytest.mark.parametrize("classes", [(), (3,)])
def test_sparse_rows_in_blocks_are_those_of_numpy(classes):
    rng = np.random.default_rng(0)
    lengths = np.array([0, 1, 255, 256, 257, 600, 0, 3])
    dense = rng.normal(size=(8, 600)) * rng.permuted(np.arange(600) < lengths[:, None], axis=1)
    matrix = as_matrix(scipy.sparse.csr_array(dense), False)
    v, scales = jax.device_put((rng.normal(size=(600, *classes)), rng.random(600)))
    amount = rng.normal(size=classes)

    def on_row(j):
        added = matrix.add_row(j, lambda k: scales[k], amount, v)
        return matrix.row(j), matrix.row_dot(j, lambda k: v[k], power=2), added

    expected = dense, dense**2 @ v, v + np.multiply.outer(dense * scales, amount)
    assert_close(jax.lax.map(on_row, np.arange(8)), expected)
    assert_close(matrix.take(np.array([5, 0, 2])), dense[[5, 0, 2]])
