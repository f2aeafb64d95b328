"""No cast changes a value by more than its rounding, and no argument is read in another sense."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxsan

pytestmark = [pytest.mark.float32, pytest.mark.usefixtures("quick_compilation")]
LARGE = np.array([1, 1, 5_999_999_999, 5_999_999_999])
NOISE = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (lambda r: r, LARGE),
        (lambda r: r, LARGE.astype(np.uint64)),
        (lambda r: r, LARGE.astype(">f8")),
        (lambda r: r["revenue"], pd.DataFrame({"k": [0, 1, 2, 3], "revenue": LARGE})),
        (lambda r: r[1], pd.DataFrame({"k": [0, 1, 2, 3], "revenue": LARGE})),
    ],
)
@pytest.mark.parametrize("is_streamed", [False, True])
def test_integers_beyond_32_bits_keep_their_value(read, data, is_streamed):
    given = jaxsan.stream(lambda: [data[:2], data[2:]]) if is_streamed else data
    problem = jaxsan.finite_sum(lambda w, row: w * read(row), given)
    np.testing.assert_allclose(problem.value(1.0), 3e9, rtol=1e-6)


def test_large_integers_in_args_keep_their_value_and_small_ones_stay_indices():
    args = np.array([3_000_000_000]), 2**40, np.array([0])
    problem = jaxsan.finite_sum(
        lambda w, r, a, b, k: a[k[0]] + b, np.arange(2).astype(">i8"), args=args
    )
    np.testing.assert_allclose(problem.value(1.0), 3e9 + 2**40, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (1e10 + NOISE, "cannot tell its values apart"),
        (1e-50 * NOISE, "cannot tell its values apart"),
        (1e50 * NOISE, "too large for float32|inf in float32"),
    ],
)
def test_a_column_that_float32_would_spoil_is_refused(column, cause):
    X, y = np.c_[NOISE, column], NOISE > 0
    for call in [
        lambda: jaxsan.glm(X, y),
        lambda: jaxsan.glm(scipy.sparse.csr_array(X), y),
        lambda: jaxsan.glm(pd.DataFrame(X).assign(f=np.where(y, "a", "b")), y),
        lambda: jaxsan.glm(jaxsan.stream(lambda: [(X, y)])),
        lambda: jaxsan.glm(X[:, :1], column, loss="squared"),
        lambda: jaxsan.finite_sum(jnp.dot, X),
        lambda: jaxsan.finite_sum(jnp.dot, pd.DataFrame(X)).value(np.ones(2)),
        lambda: jaxsan.finite_sum(jnp.dot, jaxsan.stream(lambda: [X])),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_targets_that_would_keep_only_a_few_values_are_refused():
    with pytest.raises(ValueError, match="y runs from"):
        jaxsan.glm(NOISE[:, None], 1e8 + 3 * NOISE, loss="squared")
    jaxsan.glm(NOISE[:, None], 2**26 + 8 * NOISE.round(), loss="squared")  # These are exact.


def test_a_spoilt_column_matters_only_if_the_function_reads_it():
    table = pd.DataFrame({"id": 10**10 + np.arange(200), "y": NOISE})
    np.testing.assert_allclose(
        jaxsan.finite_sum(lambda w, r: r.y**2, table).value(0.0), np.mean(NOISE**2), rtol=1e-5
    )
    with pytest.raises(ValueError, match=r"data\['id'\] runs from"):
        jaxsan.finite_sum(lambda w, r: w * r.id, table).value(0.0)


def test_rounding_that_loses_nothing_is_no_error():
    shares = np.random.default_rng(0).dirichlet(np.ones(5), 200)
    X = np.c_[np.exp(-200 * NOISE**2), shares.sum(axis=1), 0 * NOISE]
    problem = jaxsan.glm(X, NOISE, loss="squared")
    assert jaxsan.solve(problem).converged
    assert problem.predict(np.ones(3), np.c_[X[:, :2], 1e10 + NOISE]).shape == (200,)


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (0, 5)], ((0, None), (0, None)), [[0, 1], [0, 5]], np.array([[0, 1], [0, 5]])],
)
def test_bounds_that_may_be_scipys_pairs_are_refused(bounds):
    with pytest.raises(ValueError, match=r"as in SciPy.*For the second, pass \(\[0.0, 0.0\], "):
        jaxsan.glm(np.eye(2), [0, 1], bounds=bounds)
    with pytest.raises(ValueError, match="as in SciPy"):
        jaxsan.solve(jaxsan.finite_sum(jnp.dot, np.eye(2), bounds=bounds), params=np.zeros(2))


def test_bounds_with_one_meaning_are_taken():
    for bounds in [([0, 1], [0.5, 5]), (np.array([0, 1]), np.array([0.5, 5])), [(0, -1), (0.5, 5)]]:
        problem = jaxsan.glm(np.eye(2), [99, 99], loss="squared", bounds=bounds)
        assert jaxsan.solve(problem).params.tolist() == [0.5, 5]
    problem = jaxsan.finite_sum(lambda w, x: -sum(w), np.ones(1), bounds=((0, 1), (0.5, 5)))
    assert jaxsan.solve(problem, params=(0.0, 0.0)).params == (0.5, 5)


@pytest.mark.parametrize(
    "fun",
    [
        lambda w: jnp.sum(w) ** 2,
        lambda w: (w - jnp.mean(w)) ** 2,
        lambda w: jnp.mean(w**2),
        lambda w: jnp.sum(jnp.minimum(w, 0)) ** 2,
        lambda w: jnp.maximum(jnp.sum(w) - 5, 0) ** 2,
    ],
)
def test_a_custom_penalty_of_the_whole_vector_is_refused(fun):
    with pytest.raises(ValueError, match="one entry at a time"):
        jaxsan.custom_penalty(fun)


def test_a_custom_penalty_may_add_up_its_entries():
    problem = jaxsan.glm(
        np.eye(2), [0, 0], loss="squared", penalty=jaxsan.custom_penalty(lambda w: jnp.sum(w**4))
    )
    np.testing.assert_allclose(problem.value(np.array([1.0, 2])), 17 + 1.25)
