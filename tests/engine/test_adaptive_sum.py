"""`adaptive_san` on a `finite_sum`. One function serves all cases, so that it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import D, N, assert_close, assert_never_rises, failed_solve, key, make_data, member

import jaxsan
from jaxsan import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, Y = make_data(loss="poisson")
F = oracle.GLM(X, Y, "poisson")
ZERO = np.zeros(D)


def poisson(w, row):
    """`factor` times the terms of F. It is `outside` wherever a margin exceeds `limit`."""
    t = row["x"] @ w
    outside = jnp.where(t > row["limit"], row["outside"] / 0.0, 0)
    return row["factor"] * (jnp.exp(t) - row["y"] * t + w @ w / (2 * N)) + outside


def problem(factor=1.0, limit=1e9, outside=np.inf):
    # Data must be finite, so the function divides by zero for its NaN or inf.
    numbers = {"factor": factor, "limit": limit, "outside": float(np.isinf(outside))}
    return jaxsan.finite_sum(
        poisson, {"x": X, "y": Y} | {k: v * np.ones(N) for k, v in numbers.items()}
    )


@pytest.mark.parametrize("factor", [1e4, 1e-4, 1e12, 1e-12])
@pytest.mark.slow
def test_a_multiple_of_the_function_takes_the_same_epochs(factor):
    for seed in range(5):
        plain = jaxsan.solve(problem(), key=key(seed), params=ZERO, tol=1e-6)
        scaled = jaxsan.solve(problem(factor), key=key(seed), params=ZERO, tol=1e-6 * factor)
        assert scaled.epochs == plain.epochs <= 20
        assert F.grad_norm(scaled.params) <= 1e-6
        assert_close(scaled.params, plain.params, 1e-8)


@pytest.mark.parametrize("distance", [10, 100, -100])
def test_the_scale_follows_the_curvature_from_a_far_start(distance):
    solution = jaxsan.solve(problem(), params=np.full(D, float(distance)), tol=1e-6)
    assert F.grad_norm(solution.params) <= 1e-6 and solution.epochs <= 60
    assert_never_rises(solution)


def test_a_concave_function_is_reported():
    solution = failed_solve("negative curvature", problem(-1.0), params=ZERO, tol=1e-6)
    assert solution.status is Status.NEGATIVE_CURVATURE and solution.epochs < 20
    assert np.isfinite(solution.params).all()


def test_a_function_that_turns_nan_stops_within_an_epoch_and_resumes_once_mended():
    solution = failed_solve("NaN", problem(limit=0.1, outside=np.nan), params=ZERO, tol=1e-6)
    assert solution.status is Status.DIVERGED and solution.epochs == 1
    assert F.value(solution.params) <= F.value(ZERO)
    assert F.grad_norm(jaxsan.solve(problem(), state=solution.state, tol=1e-6).params) <= 1e-6


def test_a_step_to_an_infinite_value_is_undone():
    limit = np.max(X @ F.minimiser())
    solution = jaxsan.solve(problem(limit=limit + 1e-3), params=ZERO, tol=1e-6)
    assert F.grad_norm(solution.params) <= 1e-6
    assert_never_rises(solution)
    fenced = failed_solve("budget", problem(limit=limit / 2), params=ZERO, tol=1e-6, max_epochs=9)
    assert np.max(X @ np.asarray(fenced.params)) <= limit / 2 + 1e-12
    assert F.value(fenced.params) < F.value(ZERO)


def test_a_state_resumes_on_a_function_of_another_size():
    state = jaxsan.solve(problem(1e8), params=ZERO, tol=1e6).state
    solution = jaxsan.solve(problem(), state=state, tol=1e-9)
    assert F.grad_norm(solution.params) <= 1e-9 and solution.epochs <= 20


@pytest.mark.slow
def test_conjugate_gradients_under_vmap_make_the_steps_of_the_dense_hessian():
    def fit(problem, solver=None):
        return jaxsan.solve(problem, solver, params=ZERO, tol=1e-6)

    problems = [problem(), problem(100.0), problem(limit=0.1, outside=np.nan)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    batch = jax.vmap(lambda p: fit(p, jaxsan.adaptive_san(linear_solver="cg")))(stacked)
    assert list(batch.status) == [Status.CONVERGED] * 2 + [Status.DIVERGED]
    for i in range(2):
        found, alone = member(batch, i), fit(problems[i])
        assert found.epochs == alone.epochs
        assert_close((found.params, found.value), (alone.params, alone.value), 1e-9)


@pytest.mark.slow
def test_row_steps_are_sans_with_a_scale_in_place_of_the_identity():
    solver, start = jaxsan.adaptive_san(), np.linspace(-1, 1, D)
    alphas = [F.row_grad(start, j) - F.grad(start) for j in range(N)]
    state, w, scale = solver.init(problem(), key(0), start), start, None
    for j in [4, 0, 17, 9, 23]:
        state = solver.update(problem(), state, index=j)
        residual, step = alphas[j] - F.row_grad(w, j), np.asarray(state.params) - w
        if scale is None:  # It is a random estimate, which the first step reveals.
            scale = (residual - F.row_hessian(w, j) @ step) @ step / (step @ step)
        w = w + np.linalg.solve(scale * np.eye(D) + F.row_hessian(w, j), residual)
        assert_close(state.params, w)
    assert scale == pytest.approx(2 * np.trace(F.hessian(start)), rel=0.5)
