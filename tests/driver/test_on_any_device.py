"""Traced fits on JAX's default device, against NumPy. `make accelerator` runs these."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import assert_close, make_data, pair

import jaxsan

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

XLA = jaxsan.adaptive_san(backend="xla")
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    if request.param == np.float64 and jax.default_backend() == "tpu":
        pytest.skip("a TPU has no float64")
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def assert_solved(solution, f):
    assert solution.converged and solution.params.devices() == {jax.devices()[0]}
    assert f.grad_norm(np.asarray(solution.params, float)) <= 2 * solution.tol


@each_layout
@pytest.mark.parametrize(("loss", "d"), [("poisson", 8), ("multinomial", 8), ("logistic", 1100)])
def test_a_linear_model(layout, loss, d, dtype):
    X, y = make_data(loss=loss, n=300, d=d)
    problem, f = pair(layout(X.astype(dtype)), y, loss=loss, intercept=True)
    assert_solved(jax.jit(jaxsan.solve)(problem, XLA), f)


@pytest.mark.parametrize("d", [8, 150])
@pytest.mark.parametrize("wrap", [lambda fit: fit, jax.jit], ids=["eager", "jit"])
def test_a_finite_sum(d, wrap, dtype):
    X, y = make_data(n=300, d=d)
    problem = jaxsan.finite_sum(
        lambda w, row: jax.nn.softplus(-row[1] * (row[0] @ w)), (X, y), penalty=jaxsan.l2(1 / 300)
    )
    assert_solved(wrap(jaxsan.solve)(problem, params=np.zeros(d, dtype)), oracle.GLM(X, y))


def test_a_lasso_on_orthogonal_columns_is_soft_thresholding(dtype):
    y = np.linspace(-2, 2, 9)
    problem = jaxsan.glm(3 * np.eye(9, dtype=dtype), 3 * y, loss="squared", penalty=jaxsan.l1(0.7))
    params = jax.jit(jaxsan.solve)(problem, XLA).params
    assert_close(params, np.sign(y) * np.maximum(np.abs(y) - 0.7, 0), 1e-4)


def test_a_batch_of_fits_and_their_derivatives(dtype):
    X, y = make_data(loss="squared", n=300)

    def total(strength):
        problem = jaxsan.glm(X.astype(dtype), y, loss="squared", penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem, XLA).params.sum()

    strengths = np.array([0.01, 0.1, 1], dtype)
    inverses = np.linalg.inv(X.T @ X / 300 + strengths[:, None, None] * np.eye(X.shape[1]))
    expected = (inverses @ X.T @ y / 300).sum(1), -(inverses @ inverses @ X.T @ y / 300).sum(1)
    assert_close(jax.jit(jax.vmap(jax.value_and_grad(total)))(strengths), expected, 1e-3)


@each_layout
def test_the_papers_method(layout, dtype):
    X, y = make_data()
    problem, f = pair(layout(X.astype(dtype)), y)
    assert_solved(jaxsan.solve(problem, jaxsan.san(backend="xla")), f)
