"""A problem owns one copy of its data, and `predict` works without it."""

import dataclasses
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_close, make_data, needs_kernel

import jaxsan
from jaxsan._jax import memory
from jaxsan._jax.memory import aligned

pytestmark = pytest.mark.usefixtures("quick_compilation")
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])


def adoptable(x, dtype=None):
    """A copy that JAX would share with its owner, if it were let."""
    copy = aligned(np.shape(x), dtype or np.asarray(x).dtype)
    copy[...] = x
    return copy


def spoil(x):
    if scipy.sparse.issparse(x):
        x.data[::2] = 0
        x.eliminate_zeros()
    elif isinstance(x, pd.DataFrame):
        x.iloc[:, :] = 7
    else:
        x[...] = 7


@pytest.mark.parametrize("seed", range(12))
def test_a_fit_is_unchanged_by_writes_to_its_inputs(seed):
    rng = np.random.default_rng(seed)
    n, dtype, intercept = rng.choice([30, 100_000]), rng.choice(["f4", "f8"]), bool(seed % 2)
    X = adoptable(rng.normal(size=(n, 3)), dtype)
    given = [X @ [1, 2, 3], rng.uniform(size=n), rng.normal(size=n), np.ones(3) / 99, np.eye(3)]
    y, weights, offset, strengths, P, low = (adoptable(x, dtype) for x in [*given, [1.5, 0, 0]])
    X = [X, scipy.sparse.csr_array(X), pd.DataFrame(X, copy=False)][seed % 3]
    penalty = jaxsan.l2(strengths) + jaxsan.quadratic(0.01, P)
    options = {"sample_weight": weights, "offset": offset, "bounds": (low, None)}
    problem = jaxsan.glm(X, y, loss="squared", penalty=penalty, intercept=intercept, **options)
    before = jaxsan.solve(problem).params
    for x in (X, y, weights, offset, strengths, P, low):
        spoil(x)
    np.testing.assert_array_equal(jaxsan.solve(problem).params, before)
    assert_close(before[:3], np.array([1.5, 2, 3], dtype), 0.5)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_a_finite_sum_is_unchanged_by_writes_to_its_inputs(layout):
    X, y = make_data(n=20_000, d=10)
    given = layout(adoptable(X)), adoptable(y), adoptable(np.ones(10)), adoptable(abs(y))
    problem = jaxsan.finite_sum(
        lambda w, row, scale: (row[0] @ (w * scale) - row[1]) ** 2,
        given[:2],
        args=given[2:3],
        sample_weight=given[3],
    )
    for x in given:
        spoil(x)
    assert_close(problem.value(np.ones(10)), np.mean((X.sum(axis=1) - y) ** 2))


def test_args_are_copied_at_once():
    for _ in range(40):
        scale = adoptable(np.ones(300_000))
        problem = jaxsan.finite_sum(jnp.dot, np.ones(1), args=(scale,))
        scale[::-1] *= 10
        assert np.all(np.asarray(problem.args[0]) == 1)


def test_a_mapped_file_may_be_replaced_and_closed(tmp_path):
    X = np.random.default_rng(0).normal(size=(100_000, 3))
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    problem = jaxsan.glm(mapped, X @ [1, 2, 3], loss="squared", penalty=jaxsan.l2(0))
    mapped._mmap.close()
    np.save(tmp_path / "X.npy", X[:1])
    assert_close(jaxsan.solve(problem).params, np.array([1.0, 2, 3]), 1e-6)


@needs_kernel
@each_layout
def test_one_copy_serves_the_kernel_and_jax(layout):
    X, y = make_data(n=20_000, d=100)
    given = layout(X)
    tracemalloc.start()
    problem = jaxsan.glm(given, y, intercept=True)
    size = sum(x.nbytes for x in problem.matrix.arrays)
    kept = tracemalloc.get_traced_memory()[0]  # So JAX holds the very memory that NumPy filled.
    params = jaxsan.solve(problem).params
    jaxsan.covariance(problem, params), problem.predict(params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size <= kept <= peak < 1.35 * size


@each_layout
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_an_eager_prediction_compiles_nothing_and_needs_no_training_rows(
    layout, loss, compilations
):
    X, y = make_data(loss=loss, n=50, d=4)
    problem = jaxsan.glm(layout(X), y, loss=loss, intercept=True)
    params = np.random.default_rng(0).normal(size=problem.params_shape)
    own, offset = np.asarray(problem.predict(params)), np.zeros(50)
    for x in problem.matrix.arrays:
        x.delete()
    for rows in range(1, 6):
        found = problem.predict(params, layout(X[:rows]), offset[:rows])
        assert isinstance(found, jax.Array)
        np.testing.assert_allclose(found, own[:rows], rtol=1e-12)
    assert compilations == []
    assert_close(jax.jit(lambda w: problem.predict(w, layout(X)))(params), own)


def test_predictions_leave_a_later_fit_alone():
    X = np.random.default_rng(0).normal(size=(100_000, 3))
    problem = jaxsan.glm(X, X @ [1, 2, 3], loss="squared", penalty=jaxsan.l2(0))
    params, column = jaxsan.solve(problem).params, X[:, 2].copy()
    X[:, 2] = column[::-1]
    problem.predict(params, X)
    X[:, 2] = column
    assert_close(jaxsan.solve(problem).params, np.array([1.0, 2, 3]), 1e-6)


@pytest.mark.float32
@pytest.mark.parametrize("kind", ["glm", "sparse", "stream", "sum"])
def test_a_problem_keeps_the_precision_in_which_it_was_made(kind):
    X, y = make_data(loss="squared", n=40, d=3)
    options = {"loss": "squared", "penalty": jaxsan.l2(0)}
    with jax.enable_x64(True):
        problem = {
            "glm": lambda: jaxsan.glm(X, y, **options),
            "sparse": lambda: jaxsan.glm(scipy.sparse.csr_array(X), y, **options),
            "stream": lambda: jaxsan.glm(jaxsan.stream(lambda: [(X, y)]), **options),
            "sum": lambda: jaxsan.finite_sum(lambda w, r: (r[0] @ w - r[1]) ** 2 / 2, (X, y)),
        }[kind]()
    params = jaxsan.solve(problem, params=np.zeros(3), tol=1e-12).params
    best = np.linalg.lstsq(X, y)[0]
    np.testing.assert_allclose(params, best, rtol=1e-9)
    np.testing.assert_allclose(problem.value(best), np.mean((X @ best - y) ** 2) / 2, rtol=1e-12)
    assert abs(np.asarray(problem.grad(best))).max() < 1e-12
    assert np.all(jaxsan.summary(problem, params).errors > 0)
    assert jaxsan.covariance(problem, params).dtype == np.float64
    if kind != "sum":
        np.testing.assert_allclose(problem.predict(best, X), X @ best, rtol=1e-12)
        assert np.all(jaxsan.path(problem, [1.0, 0.1]).converged)
    assert not jax.config.jax_enable_x64


@each_layout
def test_a_problem_is_the_same_pytree_after_a_pickle_or_a_replacement(layout):
    X, y = make_data(n=300, d=9)
    problem, w = jaxsan.glm(layout(X), y, intercept=True), np.linspace(-1, 1, 10)
    expected = np.logaddexp(0, -y * (X @ w[:-1] + w[-1])).mean() + w[:-1] @ w[:-1] / 600
    for other in (pickle.loads(pickle.dumps(problem)), dataclasses.replace(problem)):
        assert jax.tree.structure(other) == jax.tree.structure(problem)
        assert_close(other.value(w), expected)


def test_what_cannot_fit_in_memory_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)
    wide = scipy.sparse.csr_array(([1.0], ([0], [200_000_000])), shape=(4, 200_000_001))
    huge = np.broadcast_to(1.0, (10**6, 10**4))  # As a mapped file is, it is not in memory.
    small = jaxsan.glm(wide[:, : 10**6], [0, 1, 0, 1], penalty=jaxsan.l1(0.1))
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"200,000,001 features.*renumber"):
        jaxsan.glm(wide, [0, 1, 0, 1])
    with pytest.raises(MemoryError, match=r"1,000,000,000 classes.*renumber"):
        jaxsan.glm(np.eye(2), [0, 1], loss="multinomial", num_classes=10**9)
    with pytest.raises(MemoryError, match=r"A copy of X needs 80.0 GB.*stream"):
        jaxsan.glm(huge, np.zeros(10**6))
    with pytest.raises(MemoryError, match=r"A copy of data needs 80.0 GB.*stream"):
        jaxsan.finite_sum(np.dot, huge)
    with pytest.raises(MemoryError, match=r"A path of 5,000 fits"):
        jaxsan.path(small, num=5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
