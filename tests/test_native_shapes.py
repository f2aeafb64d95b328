"""The kernel's matrix products at every tail of a tile, and of a vector of classes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from helpers import assert_close, needs_kernel

import jaxsan
from jaxsan._solvers.adaptive import glm_epoch, glm_plane, metrics, row_steps

pytestmark = [needs_kernel, pytest.mark.usefixtures("quick_compilation")]
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
N = 71


def matrix(rng, d, density):
    return rng.normal(size=(N, d)) * (rng.random((N, d)) < density)


@pytest.mark.slow
@each_layout
@pytest.mark.parametrize("density", [0.15, 1])
def test_the_gram_matrix_its_root_and_the_transformed_rows(layout, density):
    @jax.jit
    def run(problem, weights):
        d = problem.matrix.shape[1]
        gram = problem.gram(weights)
        root = problem.inverse_root(gram + jnp.eye(d))
        rows = jnp.zeros((N, -(-d // 8) * 8), np.float32)
        return gram, root, metrics.transform(problem, root, rows, jnp.array(True))[0]

    for d in (*range(1, 22), 25, 33, 41, 57):
        rng = np.random.default_rng(d)
        X, weights = matrix(rng, d, density), rng.random(N) * (np.arange(N) % 5 != 2)
        problem = jaxsan.glm(layout(X), weights, loss="squared").on_backend("native")
        gram, root, rows = map(np.asarray, run(problem, weights))
        assert_close(gram, X.T * weights @ X)
        assert_close(root, np.linalg.inv(np.linalg.cholesky(gram + np.eye(d))).T)
        assert_close(rows, np.pad(X @ root, ((0, 0), (0, -d % 8))).astype(np.float32), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 7, 8, 31, 63])
@pytest.mark.parametrize(
    "layout, metric", [(np.asarray, "full"), (scipy.sparse.csr_array, "diagonal")]
)
def test_any_number_of_classes(layout, metric, k):
    rng = np.random.default_rng(k)
    X, y, w = matrix(rng, 7, 0.7), np.arange(N) % k, rng.normal(size=(7, k))
    options = {"sample_weight": rng.random(N), "offset": rng.normal(size=(N, k))}
    problem = jaxsan.glm(layout(X), y, loss="multinomial", **options)
    state = jaxsan.adaptive_san(metric).init(problem, params=w)
    work = jax.jit(glm_epoch.open_epoch)(problem.on_backend("native"), state, True)

    @jax.jit
    def run(problem):
        sweep = problem.sweep(state.params)
        moves = sweep.slopes, sweep.margins
        plane = glm_plane.loss_in_plane(problem, sweep.margins, moves, jnp.array([0.3, -0.2]))
        places = work.order, jnp.int32(0), jnp.int32(N)
        return sweep, plane[np.r_[0, 2:7]], row_steps.steps(problem, work.plan, work.walk, *places)

    native = run(problem.on_backend("native"))
    assert_close(native, run(problem), 1e-9)
    slopes = scipy.special.softmax(X @ w + options["offset"], axis=1) - np.eye(k)[y]
    assert_close(native[0].slopes, np.asarray(problem.weights)[:, None] * slopes)
