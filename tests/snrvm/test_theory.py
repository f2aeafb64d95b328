"""The theory against the paper's formulas, written out with dense NumPy matrices."""

import datasets
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import as_tree, assert_close, make_data, pair, tree_problem
from jax.tree_util import Partial

import jaxsan
from jaxsan import sketches, theory

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

n, d = 4, 3
RNG = np.random.default_rng(0)
W, ALPHAS, A = RNG.normal(size=d), RNG.normal(size=(n, d)), RNG.normal(size=(6, 4))
X, Y = 3 * RNG.normal(size=(n, d)), np.array([1.0, -1, 1, 1])


def dense_residual(f, w, alphas):
    rows = [f.row_grad(w, j) - alpha for j, alpha in enumerate(alphas)]
    return np.concatenate([alphas.mean(axis=0), *rows])


def dense_outcomes(f, w, method):
    """The Jacobian, and each equally likely (S, W)."""
    hessians, identity = [f.row_hessian(w, j) for j in range(n)], np.eye((n + 1) * d)
    top = [np.zeros((d, d)), np.tile(np.eye(d) / n, n)]
    J = np.block([top, [np.vstack(hessians), -np.eye(n * d)]])
    mean, *rows = np.split(identity, n + 1, axis=1)
    metrics = [scipy.linalg.block_diag(hessian, np.eye(n * d)) for hessian in hessians]
    if method == "sana":
        return J, [(np.hstack([mean, S]), M) for S, M in zip(rows, metrics, strict=True)]
    return J, [*zip(rows, metrics, strict=True), (mean, identity)]


def dense_surrogates(J, outcomes, value):
    return [value @ np.linalg.solve(J @ np.linalg.solve(M, J.T), value) / 2 for _, M in outcomes]


def test_the_residual_is_in_the_papers_order():
    data, w = make_data(), np.linspace(-1, 1, 5)
    alphas = np.random.default_rng(1).normal(size=data[0].shape)
    problem, f = pair(*data)
    assert_close(theory.residual(problem, w, alphas), dense_residual(f, w, alphas))
    tree = {"a": alphas[:, 0], "b": (alphas[:, 1:].reshape(-1, 2, 2),)}
    found = theory.residual(tree_problem(*data), as_tree(w), tree)
    assert_close(found, dense_residual(f, w, alphas))
    with pytest.raises(ValueError, match=r"alphas is float64\[5\]"):
        theory.residual(problem, w, w)


@pytest.mark.parametrize("method", ["san", "sana"])
def test_the_surrogate_the_rate_and_the_bound(method):
    problem, f = pair(X, Y, 0.5)
    F, distribution, x = sketches.splitting(problem), getattr(sketches, method)(), (W, ALPHAS)
    J, outcomes = dense_outcomes(f, W, method)
    expected = dense_surrogates(J, outcomes, dense_residual(f, W, ALPHAS))
    assert_close(theory.surrogate(F, distribution, x), np.mean(expected))
    expected = dense_surrogates(J, outcomes, dense_residual(f, -W, ALPHAS))
    assert_close(theory.surrogate(F, distribution, x, 2, at=(-W, ALPHAS)), expected[2])

    terms = [S @ np.linalg.inv(S.T @ J @ np.linalg.solve(M, J.T) @ S) @ S.T for S, M in outcomes]
    rho = min(scipy.linalg.eigvalsh(J.T @ np.mean(terms, axis=0) @ J, M)[0] for _, M in outcomes)
    assert_close(theory.rate(F, distribution, x), rho)

    bound, L = theory.san_bound(problem, method, W), np.sum(X**2, axis=1).max() / 4 + 0.5
    start = np.mean(dense_surrogates(J, outcomes, dense_residual(f, W, 0 * ALPHAS)))
    explicit = 0.5**3 / (14 * n**3 * (2 + L**2) ** 2 * L**3)
    constant = 18 * n**2 * L**2 * (2 + L**2) ** 2 / 0.5**3 * start
    np.testing.assert_allclose(bound, [explicit, constant, 0.5, L], rtol=1e-10)
    assert 0 < bound.rate < rho


def linear(A, x):
    return A @ (x - 1)


def test_linear_systems_have_the_classical_rates():
    x, spd = np.zeros(4), A.T @ A
    for matrix, rank in [(A, 4), (A[:, [0, 1, 1, 2]], 3), (A * [1, 1, 1, 1e-9], 4)]:
        kaczmarz = sketches.row_blocks(probabilities=np.sum(matrix**2, axis=1))
        expected = scipy.linalg.svdvals(matrix)[rank - 1] ** 2 / np.sum(matrix**2)
        found = theory.rate(Partial(linear, matrix), kaczmarz, x)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert theory.rate(Partial(linear, 0 * A), kaczmarz, x) == 0
    F, descent = Partial(linear, spd), sketches.row_blocks(probabilities=np.diag(spd), metric=spd)
    assert_close(theory.rate(F, descent, x), np.linalg.eigvalsh(spd)[0] / np.trace(spd))
    assert_close(theory.surrogate(F, descent, x), spd.sum() / 2)


def test_what_the_theory_cannot_do_is_refused():
    with pytest.raises(ValueError, match="501 unknowns"):
        theory.rate(jnp.sin, sketches.row_blocks(), np.ones(501))
    with pytest.raises(ValueError, match="not finite"):
        theory.rate(jnp.sin, sketches.gaussian(), np.ones(2))
    with pytest.raises(ValueError, match="strong_convexity does not follow"):
        theory.san_bound(jaxsan.glm(X, Y, intercept=True))
    with pytest.raises(ValueError, match="smoothness does not follow"):
        theory.san_bound(jaxsan.glm(X, Y + 1, loss="poisson"))
    with pytest.raises(ValueError, match="must not exceed"):
        theory.san_bound(jaxsan.glm(X, Y), strong_convexity=2, smoothness=1)
    F = sketches.splitting(jaxsan.glm(X * [1, 1, 0], Y, penalty=jaxsan.l2(0)))
    with pytest.raises(ValueError, match="outcome 0 is not positive definite"):
        theory.rate(F, sketches.san(), (W, ALPHAS))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_the_summary_of_dense_and_sparse_data(form):
    data = make_data()[0] * [1, 1, 1, 1, 1e-9]
    data = np.column_stack([data, data[:, 0] + data[:, 1]])
    for matrix in (data, data.T):
        values, size = scipy.linalg.svdvals(matrix), len(matrix)
        smoothness = (np.sum(matrix**2, axis=1).max() + 1) / 4 + 1 / size
        expected = [*matrix.shape, smoothness, np.mean(matrix == 0), values[0] / values[4], 5]
        np.testing.assert_allclose(theory.data_summary(form(matrix)), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="NaN"):
        theory.data_summary(form(data * np.nan))


def test_a_large_sparse_matrix_stays_sparse():
    identity = scipy.sparse.eye_array(10**5)
    with pytest.raises(ValueError, match="condition=False"):
        theory.data_summary(identity)
    summary = theory.data_summary(identity, 0.5, intercept=False, condition=False)
    assert summary == (10**5, 10**5, 0.75, 1 - 1e-5, None, None)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("phishing", (11055, 68, 0.5001, 0.5588)),
        ("mushrooms", (8124, 112, 5.5001, 0.8125)),
        ("ijcnn1", (49990, 22, 1.2342, 0.4091)),
    ],
)
def test_the_papers_table(name, row):
    data = datasets.load(name)[0]
    summary = theory.data_summary(data)
    np.testing.assert_allclose(summary[:4], row, rtol=0, atol=5e-5)
    assert summary.rank == np.linalg.matrix_rank(data.toarray())
    if name == "ijcnn1":  # The table has the ratio of eigenvalues, without the square root.
        assert round(summary.condition_number**2, 4) == 25.6587
    else:
        assert summary.rank < summary.num_features and summary.condition_number < 1000
