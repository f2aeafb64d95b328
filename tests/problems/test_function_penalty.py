"""A penalty that is the user's own function of all the parameters."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import D, N, assert_close, make_data

import jaxsan

X, Y = make_data(loss="squared")
DIFFERENCES = np.diff(np.eye(D), axis=0)
ROUGHNESS = DIFFERENCES.T @ DIFFERENCES


def error(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def roughness(w):
    return jnp.sum(jnp.diff(w) ** 2) / 2


def exact(matrix, weights=np.ones(N)):  # noqa: B008
    shares = weights / weights.sum()
    return np.linalg.solve((X.T * shares) @ X + matrix, (X.T * shares) @ Y)


def fit(penalty, solver=None, data=(X, Y), **options):
    problem = jaxsan.finite_sum(error, data, penalty=penalty, **options)
    return jaxsan.solve(problem, solver, params=np.zeros(D), tol=1e-10)


@pytest.mark.parametrize(
    ("penalty", "matrix"),
    [
        (roughness, ROUGHNESS),
        (roughness + jaxsan.l2(0.5), ROUGHNESS + np.eye(D) / 2),
        (jaxsan.l2(0.5) + roughness, ROUGHNESS + np.eye(D) / 2),
    ],
)
def test_it_is_added_once_to_the_mean_loss(penalty, matrix):
    solution, w = fit(penalty), exact(matrix)
    assert_close(solution.params, w, 1e-8)
    assert_close(solution.value, np.mean((X @ w - Y) ** 2) / 2 + w @ matrix @ w / 2)
    problem = jaxsan.finite_sum(error, (X, Y), penalty=penalty)
    assert_close((problem.value(w), problem.grad(w)), (solution.value, np.zeros(D)))


@pytest.mark.slow
def test_neither_weights_nor_chunks_nor_batches_change_its_strength():
    weights = np.arange(N) % 3.0
    assert_close(fit(roughness, sample_weight=weights).params, exact(ROUGHNESS, weights), 1e-8)
    for data in (np.tile(X, (3, 1)), np.tile(Y, 3)), jaxsan.stream(lambda: [(X, Y), (X, Y)]):
        assert_close(fit(roughness, data=data).params, exact(ROUGHNESS), 1e-8)


@pytest.mark.slow
def test_with_an_l1_term_and_a_prior_that_is_not_convex():
    def prior(w, xp=jnp):
        return 0.02 * xp.log1p((w[0] - w[1:]) ** 2).sum()

    def split(u):
        w = u[:D] - u[D:]
        return np.mean((X @ w - Y) ** 2) / 2 + prior(w, np) + 0.05 * u.sum()

    options = {"bounds": [(0, None)] * 2 * D, "tol": 1e-15}
    u = scipy.optimize.minimize(split, np.zeros(2 * D), **options).x
    found = fit(prior + jaxsan.l1(0.05)).params
    assert_close(found, u[:D] - u[D:], 1e-5)
    assert (found == 0).any()


@pytest.mark.slow
def test_it_sees_the_present_values_of_what_it_reads(compilations):
    centre = np.zeros(D)

    def prior(w):
        return 1e9 * jnp.sum((w - centre) ** 2)

    problem = jaxsan.finite_sum(error, (X, Y), penalty=prior)
    jaxsan.solve(problem, params=np.ones(D))
    centre[:], before = 2, len(compilations)
    assert_close(jaxsan.solve(problem, params=np.ones(D)).params, centre, 1e-6)
    assert len(compilations) == before


@pytest.mark.slow
def test_a_derivative_in_what_it_closes_over():
    slope = jax.jit(jax.jacfwd(lambda c: fit(lambda w: c * roughness(w)).params))(1.0)
    expected = -np.linalg.solve(X.T @ X / N + ROUGHNESS, ROUGHNESS @ exact(ROUGHNESS))
    assert_close(slope, expected, 1e-7)


@pytest.mark.slow
def test_the_papers_method_a_path_and_a_pickle():
    assert_close(fit(roughness, jaxsan.san()).params, exact(ROUGHNESS), 1e-7)
    problem = pickle.loads(pickle.dumps(jaxsan.finite_sum(error, (X, Y), penalty=roughness)))
    path = jaxsan.path(problem, [3.0, 0.1], params=np.zeros(D))
    assert_close(path.params, np.stack([exact(3 * ROUGHNESS), exact(0.1 * ROUGHNESS)]), 1e-4)


@pytest.mark.slow
def test_it_gets_a_module_as_the_user_wrote_it():
    import equinox as eqx

    model = eqx.nn.MLP(D, "scalar", 2, 0, final_activation=jnp.tanh, key=jax.random.key(0))
    problem = jaxsan.finite_sum(
        lambda m, row: (m(row[0]) - row[1]) ** 2,
        (X, np.tanh(Y)),
        penalty=lambda m: 1e6 * (m(jnp.zeros(D)) - 0.5) ** 2,
    )
    assert abs(jaxsan.solve(problem, params=model).params(jnp.zeros(D)) - 0.5) < 1e-5


def test_slips_are_named():
    with pytest.raises(ValueError, match=r"penalty\(params\) returned shape \(5,\)"):
        fit(jnp.square)
    with pytest.raises(TypeError, match=r"such as jaxsan.l2\(strength\)"):
        fit(jaxsan.l2)
    for penalty in roughness, roughness + jaxsan.l2(1.0):
        with pytest.raises(TypeError, match="only a finite_sum takes"):
            jaxsan.glm(X, Y, loss="squared", penalty=penalty)
