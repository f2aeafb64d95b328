"""Fits on JAX's default device, against NumPy. `make accelerator` runs these."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
import scipy.sparse
from helpers import assert_close, make_data, pair

import jaxsan
from benchmarks.sums import network_models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

XLA = jaxsan.adaptive_san(backend="xla")
each_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    if request.param == np.float64 and jax.default_backend() == "tpu":
        pytest.skip("a TPU has no float64")
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def assert_solved(solution, f):
    assert solution.converged and solution.params.devices() == {jax.devices()[0]}
    assert f.grad_norm(np.asarray(solution.params, float)) <= 2 * solution.tol


@each_layout
@pytest.mark.parametrize(("loss", "d"), [("poisson", 8), ("multinomial", 8), ("logistic", 1100)])
def test_a_linear_model(layout, loss, d, dtype):
    X, y = make_data(loss=loss, n=300, d=d)
    problem, f = pair(layout(X.astype(dtype)), y, loss=loss, intercept=True)
    assert_solved(jax.jit(jaxsan.solve)(problem, XLA), f)


@pytest.mark.parametrize("d", [8, 150])
@pytest.mark.parametrize("wrap", [lambda fit: fit, jax.jit], ids=["eager", "jit"])
def test_a_finite_sum(d, wrap, dtype):
    X, y = make_data(n=300, d=d)
    problem = jaxsan.finite_sum(
        lambda w, row: jax.nn.softplus(-row[1] * (row[0] @ w)), (X, y), penalty=jaxsan.l2(1 / 300)
    )
    assert_solved(wrap(jaxsan.solve)(problem, params=np.zeros(d, dtype)), oracle.GLM(X, y))


def test_a_network_with_no_noise(dtype):
    model = network_models.surface(0, 12)
    data, start = jax.tree.map(lambda x: x.astype(dtype), (model.data, model.start))
    solution = jax.jit(jaxsan.solve)(jaxsan.finite_sum(model.loss, data), params=start)
    assert solution.status in (jaxsan.Status.NOISELESS, jaxsan.Status.PRECISION_LIMIT)
    with jax.default_matmul_precision("highest"):
        assert model.objective(solution.params, data) < 1e-7


def test_a_lasso_on_orthogonal_columns_is_soft_thresholding(dtype):
    y = np.linspace(-2, 2, 9)
    problem = jaxsan.glm(3 * np.eye(9, dtype=dtype), 3 * y, loss="squared", penalty=jaxsan.l1(0.7))
    params = jax.jit(jaxsan.solve)(problem, XLA).params
    assert_close(params, np.sign(y) * np.maximum(np.abs(y) - 0.7, 0), 1e-4)


def test_a_batch_of_fits_and_their_derivatives(dtype):
    X, y = make_data(loss="squared", n=300)

    def total(strength):
        problem = jaxsan.glm(X.astype(dtype), y, loss="squared", penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem, XLA).params.sum()

    strengths = np.array([0.01, 0.1, 1], dtype)
    inverses = np.linalg.inv(X.T @ X / 300 + strengths[:, None, None] * np.eye(X.shape[1]))
    expected = (inverses @ X.T @ y / 300).sum(1), -(inverses @ inverses @ X.T @ y / 300).sum(1)
    assert_close(jax.jit(jax.vmap(jax.value_and_grad(total)))(strengths), expected, 1e-3)


@each_layout
def test_the_papers_method(layout, dtype):
    X, y = make_data()
    problem, f = pair(layout(X.astype(dtype)), y)
    assert_solved(jaxsan.solve(problem, jaxsan.san(backend="xla")), f)


# On a GPU, an eager run is several calls of one program. These lost all but the first epoch when
# that program took over its input.


def test_an_eager_run_of_one_parameter_keeps_what_each_call_has_gained(dtype):
    problem = jaxsan.finite_sum(lambda w, y: jnp.exp(w) - y * w, np.array([1e-12, 3e-12], dtype))
    assert jaxsan.solve(problem, params=dtype(0)).params == pytest.approx(np.log(2e-12), 1e-4)


def test_an_eager_run_on_wide_sparse_rows_keeps_what_each_call_has_gained(dtype):
    X = scipy.sparse.random_array((300, 2000), density=0.01, dtype=dtype, format="csr", rng=0)
    problem, f = pair(10 * X, np.where(np.arange(300) % 3, 1.0, -1.0))
    assert_solved(jaxsan.solve(problem, XLA), f)


def test_a_study_takes_all_its_seeds_to_the_minimum():
    problem, f = pair(*make_data())
    solvers = {"default": XLA, "san": jaxsan.san(backend="xla")}
    runs = jaxsan.studies.compare(problem, solvers, seeds=3, tol=1e-7, max_epochs=200).runs
    assert_close(runs["value"], np.full(6, f.value(f.minimiser())), 1e-10)


@pytest.mark.parametrize("solver", [XLA, jaxsan.san(backend="xla")], ids=lambda x: x.name)
def test_a_loop_of_epochs_may_donate_its_state(solver):
    problem, f = pair(*make_data())
    epoch, state = jax.jit(solver.epoch, donate_argnums=1), solver.init(problem, jax.random.key(0))
    for _ in range(60):
        state = epoch(problem, state)
    assert f.grad_norm(np.asarray(state.params)) <= 1e-6


@pytest.mark.parametrize("name", ["san", "adaptive_san"])
def test_a_training_loop_may_donate_its_state(name):
    X, y = make_data(n=60)
    optimizer, batches = getattr(jaxsan.optax, name)(6), (X.reshape(6, 10, -1), y.reshape(6, 10))

    def loss(w, x, y):
        return jnp.mean(jax.nn.softplus(-y * (x @ w))) + w @ w / 120

    def step(w, state, j, x, y):
        grads = jax.grad(loss)(w, x, y)
        updates, state = optimizer.update(grads, state, w, index=j, value_fn=loss, x=x, y=y)
        return optax.apply_updates(w, updates), state

    def trained(step):
        w, rng = jnp.zeros(X.shape[1]), np.random.default_rng(0)
        state = optimizer.init(w)
        for j in np.concatenate([rng.permutation(6) for _ in range(100)]):
            w, state = step(w, state, j, *(x[j] for x in batches))
        return np.asarray(w)

    w = trained(jax.jit(step, donate_argnums=1))
    assert_close(w, trained(jax.jit(step)), 1e-6)
    assert oracle.GLM(X, y).grad_norm(w) <= 1e-4
