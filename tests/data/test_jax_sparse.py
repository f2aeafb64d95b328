"""BCOO and BCSR input, against the dense matrix that JAX says they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import D, N, assert_close, make_data
from jax.experimental import sparse

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")


def untidy(kind, seed=0):
    """Unsorted and repeated entries, an empty row, and padding whose values are not zero."""
    rng = np.random.default_rng(seed)
    rows, columns = np.sort(rng.integers(1, N, 90)), rng.integers(0, D, 90)
    values = rng.normal(size=90)
    dense = scipy.sparse.coo_array((values, (rows, columns)), shape=(N, D)).toarray()
    values, columns = np.r_[values, 7, np.nan], np.r_[columns, D, 0]
    if kind == "BCSR":
        starts = np.searchsorted(np.r_[rows, N - 1], np.arange(N + 1))
        return sparse.BCSR((values, columns, starts), shape=(N, D)), dense
    order = rng.permutation(92)
    indices = np.c_[np.r_[rows, 0, N], columns]
    return sparse.BCOO((values[order], indices[order]), shape=(N, D)), dense


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["BCOO", "BCSR"])
def test_the_problem_is_that_of_scipy(kind, intercept):
    X, dense = untidy(kind)
    assert_close(X.todense(), dense)

    def make(X):
        return jaxsan.glm(X, make_data()[1], intercept=intercept)

    expected = make(scipy.sparse.csr_array(dense))
    assert_close(make(X), expected)
    traced, entries = jax.jit(make)(X).matrix, int(expected.matrix.starts[-1])
    assert_close(traced.starts, expected.matrix.starts)
    for field in ("values", "columns"):
        found, needed = (np.asarray(getattr(x, field)) for x in (traced, expected.matrix))
        assert_close(found[:entries], needed[:entries])
        assert not found[entries:].any()


@pytest.mark.slow
def test_a_fit_under_vmap_and_grad():
    y = make_data(loss="squared")[1]

    def fitted(values, indices):
        X = sparse.BCOO((values, indices), shape=(N, D))
        return jaxsan.solve(jaxsan.glm(X, y, loss="squared"), tol=1e-11).params.sum()

    def exact(values, indices):
        X = jnp.zeros((N, D)).at[indices[:, 0], indices[:, 1]].add(values, mode="drop")
        return jnp.linalg.solve(X.T @ X + jnp.eye(D), X.T @ y).sum()

    matrices = [untidy("BCOO", seed)[0] for seed in range(2)]
    batch = np.stack([X.data for X in matrices]), np.stack([X.indices for X in matrices])
    results = [jax.jit(jax.vmap(jax.value_and_grad(f)))(*batch) for f in (fitted, exact)]
    assert_close(*results, tol=1e-7)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.int8])
@pytest.mark.parametrize("entries", [0, 1])
def test_narrow_types_and_no_entries(dtype, entries):
    X = sparse.BCOO((np.ones(entries, dtype), -np.ones((entries, 2), np.int8)), shape=(2, 200))
    for make in (jaxsan.glm, jax.jit(jaxsan.glm)):
        matrix = make(X, np.arange(2)).matrix
        assert matrix.starts.tolist() == [0, 0, entries]
        assert np.asarray(matrix.columns)[0] == 199 * entries


def test_refusals():
    entry, where = np.ones((2, 2)), np.zeros((2, 2, 1), int)
    with pytest.raises(ValueError, match="n_batch=1"):
        jaxsan.glm(sparse.BCOO((entry, where), shape=(2, 2)), [0, 1])
    with pytest.raises(ValueError, match="n_dense=1"):
        jaxsan.glm(sparse.BCOO((entry, where[0]), shape=(2, 2)), [0, 1])
    with pytest.raises(ValueError, match=r"X\[0, 0\] is inf"):
        jaxsan.glm(sparse.BCOO((np.array([np.inf]), np.zeros((1, 2), int)), shape=(2, 2)), [0, 1])
    with pytest.raises(TypeError, match="pass a BCOO"):
        jaxsan.glm(sparse.COO((entry[0], *where[..., 0]), shape=(2, 2)), [0, 1])
