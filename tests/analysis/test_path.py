"""`path`, against cold fits and scikit-learn's paths."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, make_data
from sklearn.linear_model import enet_path

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

X, Y = make_data(loss="squared")


def least_squares(penalty, y=Y, **options):
    return jaxsan.glm(X, y, loss="squared", penalty=penalty, **options)


def ridge(strength):
    return np.linalg.solve(X.T @ X / 24 + strength * np.eye(5), X.T @ Y / 24)


@pytest.mark.parametrize("ratio", [1.0, 0.3])
def test_the_default_grid_and_its_fits_are_scikit_learns(ratio, compilations):
    problem = least_squares(jaxsan.elastic_net(7.0, ratio))
    jaxsan.path(problem, num=3)
    compilations.clear()
    path = jaxsan.path(problem)
    assert not compilations
    strengths, coefficients, _ = enet_path(X, Y, l1_ratio=ratio, tol=1e-14, max_iter=10**5)
    assert_close(path.strengths, strengths)
    assert_close(path.params, coefficients.T, 1e-5)
    assert not path.params[0].any() and path.params[1].any() and path.converged.all()


@slow
def test_free_parameters_are_fitted_before_the_grid_is_set():
    pattern = np.array([0, 1, 2, 4, 1.0])
    path = jaxsan.path(least_squares(jaxsan.l1(pattern), intercept=True), num=5)
    free = np.c_[X[:, 0], np.ones(24)]
    slopes = X.T @ (Y - free @ np.linalg.lstsq(free, Y)[0]) / 24
    assert_close(path.strengths[0], np.max(abs(slopes[1:]) / pattern[1:]) * 4, 1e-6)
    np.testing.assert_array_equal(path.params[0] != 0, [1, 0, 0, 0, 0, 1])
    cold = least_squares(jaxsan.l1(pattern / 4 * path.strengths[2]), intercept=True)
    assert_close(path.params[2], jaxsan.solve(cold).params, 1e-5)


@slow
@pytest.mark.parametrize("grid", [[0.1, 0, 3, 0.1], None])
def test_a_smooth_penalty_on_a_glm_and_on_a_finite_sum(grid):
    def term(w, row):
        return (row[0] @ w["w"] - row[1]) ** 2 / 2

    own = jaxsan.finite_sum(term, (X, Y), penalty=jaxsan.l2(1.0))
    path = jaxsan.path(least_squares(jaxsan.l2(0)), grid, num=6)
    other = jaxsan.path(own, grid, num=6, params={"w": np.zeros(5)})
    assert np.all(np.diff(path.strengths) <= 0) and path.strengths[-1] < 1 / 24 < path.strengths[0]
    assert_close(path.params, np.stack(list(map(ridge, path.strengths))), 1e-4)
    assert_close(other.params["w"], np.stack(list(map(ridge, other.strengths))), 1e-4)


@slow
@pytest.mark.usefixtures("strict_promotion")
def test_it_runs_under_jit_and_vmap():
    def path_of(y):
        return jaxsan.path(least_squares(jaxsan.l1(1.0), y), num=6)

    batch = jax.jit(jax.vmap(path_of))(jnp.stack([Y, -2 * Y]))
    assert batch.converged.all()
    assert_close(batch.params[1], -2 * path_of(Y).params, 1e-5)


@slow
def test_it_has_derivatives_in_the_grid():
    problem, grid = least_squares(jaxsan.l2(1.0)), jnp.array([1.0, 0.1])
    found = jax.grad(lambda s: jaxsan.path(problem, s, tol=1e-10).params.sum())(grid)
    assert_close(
        found, np.array([(ridge(s + 1e-6) - ridge(s - 1e-6)).sum() / 2e-6 for s in grid]), 1e-6
    )


@slow
def test_a_module_keeps_its_fixed_leaves():
    eqx = pytest.importorskip("equinox")
    start = eqx.nn.MLP(5, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))
    own = jaxsan.finite_sum(lambda m, r: (m(r[0]) - r[1]) ** 2 / 2, (X, Y), penalty=jaxsan.l2(1.0))
    path = jaxsan.path(own, [1, 0.1], params=start)
    assert_close(path.params.layers[0].weight[:, 0], np.stack([ridge(1), ridge(0.1)]), 1e-4)
    assert path.params.activation is start.activation and len(path.plot().lines) == 5


def test_fits_that_fall_short_warn_once_and_are_marked():
    with pytest.warns(jaxsan.ConvergenceWarning, match="2 of the path's 3 fits") as caught:
        path = jaxsan.path(least_squares(jaxsan.l1(1.0)), [9, 0.01, 0.001], max_epochs=0)
    assert len(caught) == 1 and path.converged.tolist() == [True, False, False]


def test_the_plot_has_a_line_for_each_feature_and_none_for_the_intercept():
    params = np.array([[0, 0, 9.0], [1, 0, 9], [2, -1, 9]])
    path = jaxsan.Path(np.array([1, 0.1, 0]), params, np.ones(3), np.zeros(3), has_intercept=True)
    axes = pickle.loads(pickle.dumps(path)).plot(names=["a", "b"])
    lines = {line.get_label(): line.get_ydata().tolist() for line in axes.lines}
    assert lines == {"a": [0, 1, 2], "b": [0, 0, -1]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strengths": []}, "strengths is empty"),
        ({"strengths": [1, -1]}, r"strengths\[1\] is -1"),
        ({"strengths": 0.1}, r"strengths has shape \(\)"),
        ({"num": 0}, "num is 0"),
    ],
)
def test_a_bad_grid_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxsan.path(least_squares(jaxsan.l1(1.0)), **options)


def test_a_finite_sum_needs_a_penalty():
    with pytest.raises(ValueError, match="no penalty to vary"):
        jaxsan.path(jaxsan.finite_sum(lambda w, x: w @ x, X), params=np.zeros(5))
