"""The kernel's passes for a batch that shares X, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import needs_kernel

from jaxsan._native.data import Data

pytestmark = needs_kernel


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("n", "d", "members"), [(1, 1, 8), (33, 8, 9), (130, 9, 14), (3001, 33, 27)]
)
def test_the_passes_of_a_batch_are_those_of_numpy(n, d, members, is_sparse, dtype):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.uniform(-1, 1, shape).astype(dtype)

    X = draw(n, d) * (rng.random((n, d)) < 0.7)
    csr = scipy.sparse.csr_array(X)
    y, weights, offsets, terms = draw(4, members + 1, n)
    w, tolerance = draw(members + 1, X.shape[1]) / d, 100 * n * np.finfo(dtype).eps
    w[0] = terms[0] = np.nan  # It must not reach its neighbours.

    def passes(y, weights, offsets, w, terms):
        matrix = (csr.data, csr.indices, csr.indptr) if is_sparse else (X,)
        data = Data(jnp, matrix, [y, weights, offsets], d, loss=3, parameter=0)
        found = [*data.sweep(w), data.multiply(w), data.combine(terms), *data.moments(terms)]
        return [*found, data.gram(terms[:, None])[0]]

    found = jax.jit(jax.vmap(passes))(y, weights, offsets, w, terms)
    t = w @ X.T + offsets
    losses = weights * (np.exp(t) - y * t)
    expected = [np.c_[losses.mean(1), abs(losses).mean(1)], weights * (np.exp(t) - y) @ X / n, t]
    expected += [w @ X.T, terms @ X, terms @ X, terms @ X**2, (terms[:, None] * X.T) @ X]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[1:], theirs[1:], atol=tolerance)
