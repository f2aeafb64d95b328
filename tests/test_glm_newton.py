"""The Newton step on all rows: for few columns, for classes, and for many correlated columns."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_never_rises, keys, member, needs_kernel, pair

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")
rng = np.random.default_rng(0)
TALL = rng.normal(2, 1, (2500, 6)) * np.logspace(-1, 3, 6)
SIGNAL = (TALL / TALL.std(axis=0) - 2) @ rng.normal(size=6) / 3
TARGETS = {
    "squared": SIGNAL + rng.normal(size=2500),
    "poisson": rng.poisson(np.exp(SIGNAL)),
    "logistic": np.sign(SIGNAL + rng.logistic(size=2500)),
}


@pytest.mark.parametrize(("loss", "limit"), [("squared", 2), ("poisson", 7), ("logistic", 6)])
def test_few_columns_take_the_epochs_of_newtons_method(loss, limit):
    weights = np.arange(2500) % 3
    problem, f = pair(TALL, TARGETS[loss], loss=loss, intercept=True, sample_weight=weights)
    solution = jaxsan.solve(problem)
    assert f.grad_norm(solution.params) <= 1e-6 and solution.epochs <= limit


@pytest.mark.slow
def test_copied_columns_with_no_penalty_do_not_drift():
    X, y = np.c_[TALL[:, :3], TALL[:, :3]], TARGETS["squared"]
    problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l2(0), intercept=True)
    w, A = np.asarray(jaxsan.solve(problem).params), np.c_[X, np.ones(2500)]
    assert_close(A @ w, A @ np.linalg.lstsq(A, y)[0], 1e-6)
    assert np.abs(w).max() < 100


@pytest.mark.slow
def test_single_steps_still_work_where_rows_are_not_needed():
    problem, f = pair(TALL, TARGETS["logistic"], intercept=True)
    solver = jaxsan.adaptive_san()
    first = solver.init(problem)

    def run(index_of, count):
        def step(j, state):
            return solver.update(problem, state, index=index_of(j))

        return jax.jit(lambda state: jax.lax.fori_loop(0, count, step, state))(first).params

    assert_close(run(lambda j: None, 2500), solver.epoch(problem, first).params, 1e-9)
    assert f.value(run(lambda j: j, 2000)) < f.value(first.params) - 0.01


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


@needs_kernel
@pytest.mark.parametrize("shape", [(), (3,), (19,)])
def test_the_kernels_transposed_product(shape):
    X = scipy.sparse.random_array((300, 40), density=0.2, rng=0, format="csr")
    terms = np.random.default_rng(0).normal(size=(300, *shape))
    problem = jaxsan.glm(X, np.zeros(300), loss="squared").on_backend("native")
    assert_close(problem.combine(jax.numpy.asarray(terms)), X.T @ terms, 1e-12)
