"""The default solver on raw classes, and on many correlated columns."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_never_rises, keys, member, pair

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
@pytest.mark.slow
def test_raw_classes_converge_in_twenty_epochs(name):
    X, y = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")(return_X_y=True)
    X = scipy.sparse.csr_array(X) if name == "digits" else X
    problem, f = pair(X, y, loss="multinomial", intercept=True)
    solution = jaxsan.solve(problem)
    assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 20
    assert_never_rises(solution)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_no_cliff_beyond_a_thousand_columns_alone_or_in_a_batch(loss):
    rng = np.random.default_rng(0)
    X, y = np.maximum(rng.normal(size=(200, 8)) @ rng.normal(size=(8, 1100)), 0), np.arange(200) % 3
    problem, f = pair(X, y, loss=loss, intercept=True)
    batch = jax.vmap(lambda key: jaxsan.solve(problem, key=key))(keys(2))
    for solution in (jaxsan.solve(problem), member(batch, 1)):
        assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 25
