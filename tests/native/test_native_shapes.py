"""The kernel's passes against NumPy and JAX, at every tail of a tile and of a vector of classes."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from helpers import assert_close, needs_kernel

import jaxsan
from jaxsan._engine.plan import plan
from jaxsan._jax import programs
from jaxsan._jax.control import HOST
from jaxsan._native.data import Data
from jaxsan._problems.linear.model import LinearModel

pytestmark = [needs_kernel, pytest.mark.usefixtures("quick_compilation")]
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
N = 71


def matrix(rng, d, density):
    return rng.normal(size=(N, d)) * (rng.random((N, d)) < density)


@each_layout
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("density", [0.15, 1])
def test_the_products_at_every_width(layout, density, intercept):
    for d in (*range(1, 22), 25, 33, 41, 57):
        rng = np.random.default_rng(d)
        X, u = matrix(rng, d, density), rng.normal(size=(N, 3)) * (np.arange(N) % 5 != 2)[:, None]
        kernel = jaxsan.glm(layout(X), u[:, 0], loss="squared", intercept=intercept).kernel(np)
        A = np.c_[X, np.ones((N, int(intercept)))]
        v, rows = rng.normal(size=(d + intercept, 3)), np.int32([0, 5, 5, N - 1])
        assert_close(kernel.gram(u), np.einsum("ic,ij,ik->cjk", u, A, A))
        assert_close(kernel.gram(u[:4], rows), np.einsum("ic,ij,ik->cjk", u[:4], A[rows], A[rows]))
        assert_close((kernel.multiply(v), kernel.combine(u)), (A @ v, A.T @ u))
        v, u = v[:, 0], u[:, 0]
        assert_close((kernel.multiply(v), kernel.multiply_squares(v)), (A @ v, A**2 @ v))
        assert_close((kernel.combine(u), *kernel.moments(u)), (u @ A, u @ A, u @ A**2))
        means, grad, t = kernel.sweep(v)
        assert_close((means[0], grad, t), (np.mean((t - u) ** 2) / 2, (t - u) @ A / N, A @ v))


@each_layout
@pytest.mark.parametrize("k", [2, 7, 8, 31, 63])
def test_any_number_of_classes(layout, k):
    rng = np.random.default_rng(k)
    X, y, w = matrix(rng, 7, 0.7), np.arange(N) % k, rng.normal(size=(8, k))
    options = {"sample_weight": rng.random(N), "offset": rng.normal(size=(N, k)), "intercept": True}
    problem = jaxsan.glm(layout(X), y, loss="multinomial", **options)

    def run(passes, w):
        *sums, margins = passes.sweep(w)
        return sums, margins, passes.terms(margins, 1.0)

    found, chances = (
        run(problem.kernel(np), w),
        scipy.special.softmax(X @ w[:7] + w[7] + options["offset"], 1),
    )
    assert_close(found[2][::2], (chances - np.eye(k)[y], chances))
    assert_close(found, jax.jit(lambda x, w: run(x.passes(), w))(problem, w), 1e-9)
    solution = jaxsan.solve(problem, jaxsan.adaptive_san("diagonal"), params=w, tol=1e-8)
    assert solution.converged and solution.epochs <= 40


@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.parametrize("d, k", [(1, 2), (9, 3), (67, 13), (130, 26)])
def test_row_steps_on_classes_are_the_same_by_blocks_as_one_by_one(d, k, dtype, tol, monkeypatch):
    """Dense rows go by blocks, and sparse ones do not."""
    rng = np.random.default_rng(d)
    X, y, w = matrix(rng, d, 0.7).astype(dtype), np.arange(N) % k, rng.normal(size=(d + 1) * k) / d
    options = {"sample_weight": rng.random(N), "offset": rng.normal(size=(N, k)), "intercept": True}

    dense, sparse = (
        jaxsan.glm(x, y, loss="multinomial", **options).on_backend("native")
        for x in (X, scipy.sparse.csr_array(X))
    )
    given, walk, model = [], Data.walk, LinearModel(HOST, dense)
    monkeypatch.setattr(Data, "walk", lambda *x: given.extend(x[1:]) or walk(*x))
    with programs.on_host():
        point = model.evaluate(w.astype(dtype), None)
        assert_close(point, LinearModel(HOST, sparse).evaluate(point.params, None), tol)
        model.row_steps(plan(model, "diagonal"), point, dtype(1), np.uint32([1, 2]))
    assert_close(*(walk(x.kernel(np), *given) for x in (dense, sparse)), tol)


@pytest.mark.parametrize("d", [239, 241, 490])
def test_a_gram_matrix_of_several_strips(d):
    rng = np.random.default_rng(d)
    X, u = matrix(rng, d, 1), rng.normal(size=(N, 1))
    kernel = jaxsan.glm(X, u[:, 0], loss="squared").kernel(np)
    assert_close(kernel.gram(u)[0], X.T @ (u * X))


@pytest.mark.parametrize("change", [lambda x: x[:-1], np.float16, lambda x: x[None, None]])
def test_a_call_from_python_refuses_a_wrong_operand(change):
    kernel = jaxsan.glm(np.ones((N, 3)), np.ones(N)).kernel(np)
    with pytest.raises(ValueError, match="jaxsan kernel: an operand has the wrong"):
        kernel.moments(change(np.ones(N)))
