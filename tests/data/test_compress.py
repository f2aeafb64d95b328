"""A large array that is mostly zero is stored by its entries, and behaves as the array does."""

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxsan
from jaxsan._data.matrices import Dense, Sparse

N, D = 2**14, 2**8
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.02), rng.random(N) < 0.5


@pytest.mark.parametrize("order", "CF")
def test_it_has_the_objective_and_the_state_of_the_array(order):
    problem, whole = (
        jaxsan.glm(x, Y, intercept=True) for x in (np.asarray(X, order=order), jax.numpy.asarray(X))
    )
    assert isinstance(problem.matrix, Sparse) and isinstance(whole.matrix, Dense)
    w, init = np.linspace(-1, 1, D + 1), jaxsan.adaptive_san().init
    assert_close(problem.grad(w), whole.grad(w))
    assert jax.eval_shape(init, problem) == jax.eval_shape(init, whole)


def test_a_sample_of_rows_that_misleads_keeps_the_array():
    misleading = np.where(np.arange(N)[:, None] % 64, 1.0, X)
    assert isinstance(jaxsan.glm(misleading, Y).matrix, Dense)


def test_a_nan_is_named():
    spoilt = X.copy()
    spoilt[9001, 7] = np.nan
    with pytest.raises(ValueError, match=r"X\[9001, 7\] is nan"):
        jaxsan.glm(spoilt, Y)
