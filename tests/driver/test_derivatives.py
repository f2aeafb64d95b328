"""Derivatives through `solve`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import D, N, assert_close, make_data, needs_kernel

import jaxsan

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

X, Y = make_data(loss="squared")
RNG = np.random.default_rng(0)
WEIGHTS, OFFSET, STRENGTH = RNG.uniform(0.5, 2, N), RNG.normal(size=N), RNG.uniform(0.1, 1, D)
WEIGHTS[3] = 0
THETA = (X, Y, WEIGHTS, OFFSET, STRENGTH)


def ridge(X, y, weights, offset, strength, solver=None):
    penalty = jaxsan.l2(strength)
    options = {"intercept": True, "sample_weight": weights, "offset": offset}
    problem = jaxsan.glm(X, y, loss="squared", penalty=penalty, **options)
    solution = jaxsan.solve(problem, solver, tol=1e-13)
    return solution.params, solution.value


def closed_form(X, y, weights, offset, strength):
    A, s, strength = jnp.c_[X, jnp.ones(N)], weights / weights.sum(), jnp.append(strength, 0)
    w = jnp.linalg.solve(A.T @ (s[:, None] * A) + jnp.diag(strength), A.T @ (s * (y - offset)))
    return w, s @ (A @ w + offset - y) ** 2 / 2 + strength @ w**2 / 2


def score(fit):
    def scored(*theta):
        w, value = fit(*theta)
        return jnp.sum(jnp.sin(w)) + value

    return scored


def central_difference(fun, x, step=1e-5):
    return (fun(x + step) - fun(x - step)) / (2 * step)


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(jaxsan.adaptive_san(backend="native"), marks=needs_kernel),
        jaxsan.san(backend="xla"),
    ],
    ids=["native", "xla"],
)
def test_both_modes_match_the_closed_form_in_every_input(solver):
    tangents = tuple(RNG.normal(size=x.shape) for x in THETA)

    def derivatives(fit):
        grad = jax.grad(score(fit), argnums=range(5))
        return jax.jit(lambda *theta: (grad(*theta), jax.jvp(fit, theta, tangents)))(*THETA)

    assert_close(derivatives(lambda *theta: ridge(*theta, solver)), derivatives(closed_form), 1e-9)


def test_second_derivatives_under_vmap():
    def curve(fit):
        scored = score(lambda s: fit(*THETA[:4], s * STRENGTH))
        return jax.jit(jax.vmap(jax.grad(jax.grad(scored))))(np.array([0.1, 1.0]))

    assert_close(curve(lambda *theta: ridge(*theta, jaxsan.san())), curve(closed_form), 1e-8)


def test_raw_sparse_multinomial_data_with_a_free_intercept():
    raw = scipy.sparse.csr_array(X * np.logspace(-2, 3, D))

    @jax.jit
    def fit(log_strength):
        penalty = jaxsan.l2(jnp.exp(log_strength))
        problem = jaxsan.glm(
            raw, np.arange(N) % 3, loss="multinomial", penalty=penalty, intercept=True
        )
        return jnp.sum(jaxsan.solve(problem, tol=1e-11).params[:, 0])

    np.testing.assert_allclose(jax.grad(fit)(-3.0), central_difference(fit, -3.0), rtol=1e-5)


@pytest.mark.parametrize("size", [2, 200], ids=["dense", "cg"])
def test_eagerly_through_what_a_function_closes_over(size):
    points = RNG.normal(size=(4, size))

    def fit(strength):
        def term(params, point):
            return jnp.sum((params["w"] - point) ** 2 + strength * params["w"] ** 2) / 2

        start = {"w": np.zeros(size)}
        solution = jaxsan.solve(
            jaxsan.finite_sum(term, points), jaxsan.sana(), params=start, tol=1e-12
        )
        return solution.params["w"].sum()

    assert jax.grad(fit)(0.5) == pytest.approx(-points.mean(axis=0).sum() / 1.5**2)


def penalised(strength, **options):
    problem = jaxsan.glm(X, Y, loss="squared", penalty=jaxsan.l2(strength))
    return jaxsan.solve(problem, jaxsan.san(), **options)


@pytest.mark.parametrize(
    "pick", [lambda s: s.state.params[0], lambda s: s.grad_norm, lambda s: s.history.value[1]]
)
def test_results_without_a_derivative_never_pass_for_constants(pick):
    with pytest.raises(NotImplementedError, match=r"Only solution\.params"):
        jax.make_jaxpr(jax.grad(lambda strength: pick(penalised(strength))))(0.1)


def test_forward_mode_gives_nan_for_them_and_after_a_failure():
    _, tangent = jax.jvp(penalised, (0.1,), (1.0,))
    assert np.isfinite(tangent.params).all() and np.isnan(tangent.state.params).all()
    with pytest.warns(jaxsan.ConvergenceWarning, match="derivatives are NaN"):
        assert np.isnan(jax.grad(lambda s: penalised(s, max_epochs=1).params[0])(0.1))


def test_the_whole_solution_may_leave_jit_or_be_auxiliary():
    def loss(strength):
        solution = jax.jit(penalised)(strength)
        return solution.value, solution

    grad, solution = jax.jit(jax.grad(loss, has_aux=True))(0.1)
    assert solution.converged and grad == pytest.approx(solution.params @ solution.params / 2)


def test_the_memory_of_a_gradient_does_not_grow_with_the_epochs():
    def residuals(max_epochs):
        def pullback(strength):
            return jax.vjp(lambda s: penalised(s, max_epochs=max_epochs).params, strength)[1]

        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(pullback, 0.1)))

    assert residuals(10) == residuals(10_000) > 0


@needs_kernel
def test_a_native_epoch_refuses_and_names_the_way_out():
    def epoch(strength):
        problem, solver = jaxsan.glm(X, Y > 0, penalty=jaxsan.l2(strength)), jaxsan.san()
        return solver.epoch(problem, solver.init(problem)).params[0]

    with pytest.raises(NotImplementedError, match='backend="xla"'):
        jax.make_jaxpr(jax.grad(epoch))(0.1)


@pytest.mark.parametrize("form", ["glm", "sum", "sparse sum"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_derivative_in_a_weight_of_zero_is_that_rows_influence(form, wrap):
    rng = np.random.default_rng(0)
    rows, targets, weights = rng.normal(size=(20, 2)), rng.normal(size=20), np.arange(20.0) % 3
    data = scipy.sparse.csr_array(rows) if "sparse" in form else rows

    def fitted(weights):
        if form == "glm":
            options = {"loss": "squared", "penalty": jaxsan.l2(0), "sample_weight": weights}
            problem = jaxsan.glm(data, targets, **options)
        else:
            problem = jaxsan.finite_sum(
                lambda w, r: (r[0] @ w - r[1]) ** 2 / 2, (data, targets), sample_weight=weights
            )
        solution = jaxsan.solve(problem, params=jnp.zeros(2), tol=1e-10)
        return solution.params[0] + solution.value + problem.value(jnp.ones(2))

    def exact(weights):
        w = jnp.linalg.solve(rows.T * weights @ rows, rows.T @ (weights * targets))
        losses = (rows @ w - targets) ** 2 + (rows.sum(axis=1) - targets) ** 2
        return w[0] + jnp.average(losses, weights=weights) / 2

    np.testing.assert_allclose(wrap(jax.grad(fitted))(weights), jax.grad(exact)(weights), atol=1e-8)


def test_an_absent_row_whose_loss_is_not_finite_spoils_no_derivative():
    def fitted(weights):
        x = np.array([-1.0, 1, 4, 9])
        problem = jaxsan.finite_sum(lambda w, x: (w - jnp.sqrt(x)) ** 2, x, sample_weight=weights)
        return jaxsan.solve(problem, params=0.0, tol=1e-10).params

    np.testing.assert_allclose(jax.grad(fitted)(np.array([0.0, 1, 1, 0])), [0, -0.25, 0.25, 0.75])


@pytest.mark.parametrize("penalty", [jaxsan.l1, lambda x: jaxsan.group_lasso(x, [0, 0, 1, 1])])
def test_an_empty_lasso_has_a_derivative_of_zero(penalty):
    def total(strength):
        problem = jaxsan.glm(np.eye(4), np.ones(4), loss="squared", penalty=penalty(strength))
        return jnp.arange(1.0, 5) @ jaxsan.solve(problem).params

    np.testing.assert_allclose([jax.grad(total)(x) for x in (5.0, 0.1)], [0, -40], atol=1e-6)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_member_whose_bounds_cross_has_derivatives_of_nan(mode):
    def total(y, low):
        problem = jaxsan.glm(np.eye(4), y * np.ones(4), loss="squared", bounds=(low, 2.0))
        return jaxsan.solve(problem).params.sum()

    found = jax.vmap(mode(total))(jnp.ones(3), jnp.array([0.0, 1.5, 3.0]))
    np.testing.assert_allclose(found, [2, 0, np.nan], atol=1e-6)
