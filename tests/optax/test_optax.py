"""The optax adapter, against a NumPy transcription and SciPy's optimum."""

import functools
import itertools
import pickle

import chex
import datasets as real_data
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from scipy.special import expit

import jaxsan
from jaxsan import Status
from jaxsan._io.libsvm import read_libsvm
from jaxsan.optax import san

pytestmark = pytest.mark.usefixtures("quick_compilation")

N, D, STRENGTH, EPOCHS = 12, 3, 0.1, 150
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(N, D)) / np.sqrt(D) + 0.3  # Each is an example times its label.
START = np.zeros(D)
ORDERS = {
    "iid": RNG.integers(N, size=N * EPOCHS),
    "shuffled": np.concatenate([RNG.permutation(N) for _ in range(EPOCHS)]),
    "cyclic": np.tile(np.arange(N), EPOCHS),
}
IID = ORDERS["iid"]


def loss(w, index):
    return jnp.logaddexp(0, -jnp.asarray(ROWS)[index] @ w) + STRENGTH / 2 * w @ w


def bowl(w, curvature=1.0):
    return curvature / 2 * jnp.sum(w**2)


def gradient(w, strength=STRENGTH):
    return strength * w - expit(-ROWS @ w) @ ROWS / N


def optimum(strength=STRENGTH):
    result = scipy.optimize.root(gradient, START, (strength,), tol=1e-12)
    assert np.linalg.norm(gradient(result.x, strength)) < 1e-13
    return result.x


def transcription(indices, step_size):
    w, alphas = START, np.zeros((N, D))
    for count, j in enumerate(indices, 1):
        a, p = ROWS[j], expit(-ROWS[j] @ w)
        hessian = p * (1 - p) * np.outer(a, a) + STRENGTH * np.eye(D)
        d = -np.linalg.solve(np.eye(D) + hessian, STRENGTH * w - p * a - alphas[j])
        w = w + step_size * d
        alphas[j] -= step_size * d
        if count % N == 0:
            alphas -= step_size * alphas.mean(axis=0)
    return w, alphas


def alphas(state):
    return state.table.flushed() - state.shift


def stepper(optimizer, fun=loss):
    def step(carry, j):
        w, state = carry
        updates, state = optimizer.update(jax.grad(fun)(w, j), state, w, index=j, value_fn=fun)
        return optax.apply_updates(w, updates), state

    return step


def runner(optimizer, fun=loss, start=START, state=None):
    """A compiled function from indices to the final parameters and state."""
    step = stepper(optimizer, fun)

    @jax.jit
    def run(indices):
        carry = start, optimizer.init(start) if state is None else state
        return jax.lax.scan(lambda c, j: (step(c, j), None), carry, indices)[0]

    return run


def assert_close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)


@pytest.mark.parametrize("linear_solver, step_size", [("hessian", 1.0), ("cg", 0.7)])
def test_iterates_are_the_transcription(linear_solver, step_size):
    optimizer = san(N, step_size, linear_solver)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    w, state = runner(optimizer)(IID[:40])
    expected_w, expected_alphas = transcription(IID[:40], step_size)
    assert_close(w, expected_w, 1e-12)
    assert_close(alphas(state), expected_alphas, 1e-12)
    assert (state.status, state.skipped) == (Status.RUNNING, 0)


AFTER = {
    "scaled up": optax.scale(1.5),
    "scheduled": optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, 10 * N, alpha=0.2)),
    "clipped": optax.chain(optax.clip(0.02), optax.clip_by_global_norm(0.025)),
}


@pytest.mark.parametrize("after", AFTER)
def test_chains_reach_the_optimum_in_any_order(after):
    run = runner(optax.chain(san(N), AFTER[after]))
    for indices in ORDERS.values():
        w, state = run(indices)
        assert_close(w, optimum())
        assert optax.tree.get(state, "status") == Status.RUNNING


@pytest.mark.float32
def test_float32_stays_at_the_optimum():
    w, _ = runner(san(N), start=START.astype(np.float32))(np.tile(IID, 10))
    assert w.dtype == np.float32
    assert_close(w, optimum(), 1e-5)


@pytest.mark.parametrize("n", [1, 4])
def test_an_index_may_stand_for_a_batch(n):
    def batch_loss(w, index):
        rows = jnp.asarray(ROWS).reshape(n, -1, D)[index]
        return jnp.logaddexp(0, -rows @ w).mean() + STRENGTH / 2 * w @ w

    assert_close(runner(san(n), batch_loss)(IID % n)[0], optimum())


def test_vmap_over_step_sizes_and_indices():
    sizes, indices = np.array([0.5, 1.2, 2.5]), IID[:90].reshape(3, 30)
    w, state = jax.jit(jax.vmap(lambda size, js: runner(san(N, size))(js)))(sizes, indices)
    for k in range(2):
        assert_close(w[k], transcription(indices[k], sizes[k])[0], 1e-12)
    assert_close(w[2], START, 0)
    assert state.status.tolist() == [Status.RUNNING, Status.RUNNING, Status.INVALID_INPUT]


def test_injected_schedule_may_start_at_zero():
    schedule = optax.linear_schedule(0.0, 1.0, 2 * N)
    optimizer = optax.inject_hyperparams(san)(N, schedule, linear_solver="cg")
    w, state = runner(optimizer, state=optimizer.init(START))(IID)
    assert_close(w, optimum())
    assert state.inner_state.skipped == 0


@pytest.mark.slow
def test_injected_step_size_can_be_changed_without_jit():
    optimizer = optax.inject_hyperparams(san)(N, linear_solver="hessian")
    state = optimizer.init(START)
    state.hyperparams["step_size"] = jnp.asarray(0.25)
    step, _ = optimizer.update(START + 1, state, START, index=3, value_fn=bowl)
    assert_close(step, START - 0.25 / 2, 1e-14)


def test_injected_init_under_jit_needs_a_static_size():
    with pytest.raises(TypeError, match='static_args="num_examples"'):
        jax.jit(optax.inject_hyperparams(san)(N).init)(START)
    optimizer = optax.inject_hyperparams(san, static_args="num_examples")(N)
    assert jax.jit(optimizer.init)(START).inner_state.table.rows.shape == (N, D)


def update(grads=START + 1, state=None, params=START, **keywords):
    state = san(N).init(START) if state is None else state
    return san(N).update(grads, state, params, **{"index": 2, "value_fn": bowl, **keywords})


@pytest.mark.parametrize(
    "value_fn, curvature",
    [
        (bowl, 3),
        (lambda w: bowl(w), 1),
        (lambda index: bowl(index), 1),
        (lambda w, *, index: bowl(w, index), 2),
        (lambda w, **named: bowl(w, named["index"] + named["unknown"] + len(named)), 12),
        (jax.jit(bowl), 3),
        (functools.partial(lambda a, w, b, curvature: bowl(w, a * b * curvature), 2, b=4), 24),
        (jax.jit(functools.partial(lambda w, index, b: bowl(w, index * b), b=4)), 8),
    ],
)
def test_value_fn_gets_the_keywords_that_it_names(value_fn, curvature):
    # Its own gradient is zero here, so the step also shows that `grads` is what is used.
    step, _ = update(value_fn=value_fn, curvature=3.0, unknown=7.0)
    assert_close(step, np.full(D, -1 / (1 + curvature)), 1e-14)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"params": None}, TypeError, r"missing params\."),
        ({"index": N}, IndexError, "index is 12, out of range: use 0 to 11"),
        ({"index": -1}, IndexError, "index is -1"),
        ({"index": 1.0}, TypeError, "one integer"),
        ({"index": True}, TypeError, "one integer"),
        ({"index": np.arange(2)}, TypeError, "number of the batch"),
        ({"value_fn": 0.5}, TypeError, "value_fn is a float"),
        ({"value_fn": lambda w: w}, ValueError, r"value_fn returned shape \(3,\)"),
        ({"value_fn": lambda w: (bowl(w), w)}, ValueError, "value_fn returned tuple"),
        ({"value_fn": lambda w, batch: bowl(w)}, TypeError, "'batch'"),
        ({"grads": np.ones(1)}, ValueError, "grads has shapes"),
        ({"params": np.ones(2), "grads": np.ones(2)}, ValueError, "state was made for"),
        ({"params": START.astype(np.float32)}, ValueError, "state was made for"),
        ({"params": {"k": np.arange(D)}}, TypeError, r"params\['k'\] has dtype int"),
        ({"state": optax.EmptyState()}, TypeError, "state is a EmptyState"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        update(**arguments)


@pytest.mark.parametrize("given, missing", [("index", "value_fn"), ("value_fn", "index")])
def test_a_missing_keyword_is_named(given, missing):
    optimizer = optax.chain(san(N), optax.scale(0.5))
    keywords = {given: {"index": 0, "value_fn": loss}[given]}
    with pytest.raises(TypeError, match=rf"missing {missing}\."):
        optimizer.update(START, optimizer.init(START), START, **keywords)


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: san(0), ValueError, "num_examples is 0"),
        (lambda: san(2.5), TypeError, "num_examples is 2.5"),
        (lambda: san(N, 2.0), ValueError, "step_size is 2.0"),
        (lambda: san(N, linear_solver="lu"), ValueError, "linear_solver is 'lu'"),
        (lambda: san(N).init({}), ValueError, "params holds no array"),
        (lambda: san(10**13).init(START), MemoryError, "table of"),
        (lambda: update(state=san(5).init(START)), ValueError, "num_examples is 12, and state"),
    ],
)
def test_bad_options_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_bad_traced_index_changes_nothing():
    w, state = runner(san(N))(np.insert(IID[:30], [0, 11, 12], [N, -1, 2**32 + 1]))
    expected_w, expected_alphas = transcription(IID[:30], 1.0)
    assert_close(w, expected_w, 1e-12)
    assert_close(alphas(state), expected_alphas, 1e-12)
    assert (state.status, state.skipped) == (Status.INVALID_INPUT, 3)


@pytest.mark.parametrize("linear_solver", ["hessian", "cg"])
def test_a_failed_step_is_skipped_and_reported(linear_solver):
    optimizer = san(N, linear_solver=linear_solver)
    compiled = jax.jit(functools.partial(optimizer.update, index=0, value_fn=bowl))
    for grad, curvature, status in [
        (1.0, -3.0, Status.NEGATIVE_CURVATURE),
        (np.nan, 1.0, Status.DIVERGED),
        (np.inf, 1.0, Status.DIVERGED),
        (1.0, np.nan, Status.DIVERGED),
    ]:
        step, state = compiled(START + grad, optimizer.init(START), START, curvature=curvature)
        assert not step.any() and not alphas(state).any()
        step, state = compiled(START + 1, state, START, curvature=1.0)
        assert_close(step, START - 0.5)
        assert (state.status, state.skipped) == (status, 1)


def test_unconverged_conjugate_gradients_are_reported():
    scales, w = np.logspace(0, 14, 100), np.zeros(100)
    compiled = jax.jit(functools.partial(san(1).update, value_fn=lambda w: scales @ w**2))
    step, state = compiled(w + 1, san(1).init(w), w, index=0)
    assert state.status == Status.CG_FAILED and not step.any()


def test_an_eager_failure_warns():
    with pytest.warns(jaxsan.ConvergenceWarning, match="negative curvature"):
        update(curvature=-3.0)


@pytest.mark.parametrize(
    "dtypes, linear_solver",
    [(("float64", "float32", "bfloat16"), "cg"), (("bfloat16",) * 3, "hessian")],
)
def test_pytrees_keep_their_dtypes(dtypes, linear_solver):
    start = {"frozen": None, "w": [jnp.zeros((), dtype) for dtype in dtypes]}

    def tree_loss(params, index):
        assert tuple(x.dtype.name for x in params["w"]) == dtypes
        return loss(jnp.stack([x.astype(float) for x in params["w"]]), index)

    optimizer = san(N, linear_solver=linear_solver)
    params, state = runner(optimizer, tree_loss, start)(IID)
    assert params["frozen"] is None and state.status == Status.RUNNING
    assert_close(np.array(params["w"], float), optimum(), 0.03)
    call = functools.partial(optimizer.update, index=0, value_fn=tree_loss)
    step, _ = jax.eval_shape(call, params, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(step, start)


def test_a_donated_state_resumes_exactly_from_a_pickle():
    step = jax.jit(stepper(san(N)), donate_argnums=0)
    carry = functools.reduce(step, IID[:17], (jnp.zeros(D), san(N).init(START)))
    saved = pickle.dumps(carry)
    unbroken = functools.reduce(step, IID[17:40], carry)
    resumed = functools.reduce(step, IID[17:40], pickle.loads(saved))
    chex.assert_trees_all_equal(resumed, unbroken, strict=True)
    assert_close(resumed[0], transcription(IID[:40], 1.0)[0], 1e-12)


def test_weight_decay_before_it_is_a_penalty():
    w, _ = runner(optax.chain(optax.add_decayed_weights(0.2), san(N)))(IID)
    assert_close(w, optimum(STRENGTH + 0.2))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip_by_global_norm(0.1), san(N)),
        optax.chain(san(N), optax.add_decayed_weights(-0.05)),
    ],
    ids=["clipping before", "decay after"],
)
def test_what_the_docs_warn_of_misses_the_optimum(optimizer):
    w, _ = runner(optimizer)(IID)
    assert min(np.linalg.norm(gradient(w, s)) for s in (STRENGTH, STRENGTH + 0.05)) > 1e-3


def test_multi_steps_works_only_within_one_index():
    run = runner(optax.MultiSteps(san(N), 2, accumulator_dtype=jnp.float64))
    assert_close(run(np.repeat(IID[: IID.size // 2], 2))[0], optimum())
    assert np.linalg.norm(gradient(run(IID)[0])) > 1e-3


def test_apply_if_finite():
    assert_close(runner(optax.apply_if_finite(san(N), 3))(IID)[0], optimum())


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.masked(san(N), {"head": True, "body": False}),
        optax.partition({"a": san(N), "b": optax.sgd(0.1)}, {"head": "a", "body": "b"}),
    ],
    ids=["masked", "partition"],
)
def test_masks_hide_the_other_parameters_from_value_fn(optimizer):
    def whole(params, index):
        return bowl(params["head"], index * params["body"])

    def part(params, index, body):
        return whole({**params, "body": body}, index)

    params = {"head": START, "body": np.array(2.0)}
    arguments = {"head": START + 1, "body": np.array(0.0)}, optimizer.init(params), params
    with pytest.raises(TypeError) as caught:
        optimizer.update(*arguments, index=3, value_fn=whole)
    assert "another keyword" in caught.value.__notes__[0]
    step, _ = optimizer.update(*arguments, index=3, value_fn=part, body=params["body"])
    assert_close(step["head"], np.full(D, -1 / (1 + 3 * 2)), 1e-14)


TREE = {"a": np.zeros(D - 1), "b": np.zeros(())}


def loss_of_tree(params, index):
    return loss(jnp.append(params["a"].astype(float), params["b"].astype(float)), index)


@pytest.mark.parametrize(
    "optimizer",
    [san(N), optax.chain(optax.inject_hyperparams(san, "num_examples")(N), optax.scale(0.5))],
    ids=["alone", "nested"],
)
def test_tree_map_params_reaches_every_copy_of_the_parameters(optimizer):
    _, state = runner(optimizer, loss_of_tree, TREE)(IID[:17])
    mapped = optax.tree_map_params(optimizer, jnp.multiply, state, {"a": 2.0, "b": 0.0})
    for name in ("rows", "pending", "table_mean", "shift"):
        old, new = optax.tree.get(state, name), optax.tree.get(mapped, name)
        assert old["b"].any() and not new["b"].any()
        assert_close(new["a"], 2 * old["a"], 0)
    assert optax.tree.get(mapped, "since_averaging") == 17 - N
    assert optax.tree.get(mapped, "pending_index") == IID[16]


def test_flatten_gives_value_fn_one_vector():
    optimizer, unravel = optax.flatten(san(N)), ravel_pytree(TREE)[1]

    @functools.partial(jax.jit, static_argnums=0)
    def step(value_fn, params, state, j):
        grads = jax.grad(loss_of_tree)(params, j)
        updates, state = optimizer.update(grads, state, params, index=j, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    def flat_loss(flat, index):
        return loss_of_tree(unravel(flat), index)

    carry = TREE, optimizer.init(TREE)
    with pytest.raises((TypeError, IndexError), match=r"optax\.flatten.*ravel_pytree"):
        step(loss_of_tree, *carry, 0)
    for j in IID[:20]:
        carry = step(flat_loss, *carry, j)
    assert_close(ravel_pytree(carry[0])[0], transcription(IID[:20], 1.0)[0], 1e-12)


@pytest.mark.parametrize("linear_solver", ["hessian", "cg"])
@pytest.mark.parametrize(
    "mode", ["jit", *(pytest.param(x, marks=pytest.mark.slow) for x in ("eager", "vmap"))]
)
@pytest.mark.parametrize(
    "dtypes",
    [("float64", "bfloat16"), pytest.param(("float32", "float32"), marks=pytest.mark.slow)],
)
def test_it_runs_under_the_strict_modes_of_jax(linear_solver, mode, dtypes):
    start = {"a": jnp.zeros(D - 1, dtypes[0]), "b": jnp.zeros((), dtypes[1])}

    def run(size):
        optimizer = san(N, size, linear_solver)
        return stepper(optimizer, loss_of_tree)((start, optimizer.init(start)), IID[0])

    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        wrapped = {"jit": jax.jit(run), "eager": run, "vmap": jax.vmap(run)}[mode]
        params, state = wrapped(np.full((1,) * (mode == "vmap"), 0.5))
    assert state.status == Status.RUNNING
    assert_close(ravel_pytree(params)[0], transcription(IID[:1], 0.5)[0], 1e-3)


def logistic(margins, y):
    return jnp.logaddexp(0, -y * margins)


def robust(margins, y):
    return jnp.sqrt(1 + (margins - y) ** 2) - 1


def squared(margins, y):
    return (margins - y) ** 2 / 2


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(row_loss, batch, X, y, start, factor, step_size, seed):
    """The state after 20 epochs, and the final objective over the first."""
    n = len(y) // batch
    X, y = X[: n * batch].reshape(n, batch, -1), y[: n * batch].reshape(n, batch)

    def fun(w, index):
        return factor * (row_loss(X[index] @ w, y[index]).mean() + w @ w / (2 * y.size))

    keys = jax.random.split(jax.random.key(seed), 20)
    indices = jax.vmap(lambda key: jax.random.permutation(key, n))(keys).ravel()
    w, state = runner(san(n, step_size), fun, start)(indices)
    return state, fun(w, slice(None)) / fun(start, slice(None))


FEATURES = RNG.normal(size=(256, 5)) / np.sqrt(5)
NOISY = FEATURES.sum(axis=1) + RNG.normal(size=256)
UNSCALED = FEATURES * [1, 10, 3000, 100, 1] + [0, 30, 1000, 0, 0]


@pytest.mark.parametrize(("row_loss", "y"), [(logistic, np.sign(NOISY)), (robust, NOISY)])
def test_a_run_that_blows_up_is_reported_and_keeps_stepping(row_loss, y):
    for seed in range(3):
        state, growth = train(row_loss, 4, UNSCALED, y, np.zeros(5), 1.0, 1.0, seed)
        assert growth > 100 and (state.status, state.skipped) == (Status.DIVERGED, 0)
    assert "scaling" in Status.DIVERGED.message


@pytest.mark.parametrize(
    ("row_loss", "y", "factors"),
    [
        (logistic, np.sign(NOISY), [1e-9, 1.0, 5.0]),
        (robust, NOISY * (np.arange(256) // 4 % 2), [1e-9, 1.0, 3.0]),
        pytest.param(squared, 1e6 * NOISY, [1e-9, 1.0, 1e9], marks=pytest.mark.slow),
    ],
)
def test_healthy_runs_raise_no_alarm(row_loss, y, factors):
    for seed, far in enumerate([0, 1, 100, 1e6]):
        for factor, step_size in itertools.product(factors, [0.01, 1.0]):
            start = far * FEATURES[seed]
            state, growth = train(row_loss, 4, FEATURES, y, start, factor, step_size, seed)
            assert growth < 3 and state.status == Status.RUNNING


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("batch", [8, 32])
@pytest.mark.parametrize("name", ["australian", "german.numer"])
def test_raw_data_is_reported_and_scaled_data_is_not(name, batch):
    X, y, _ = read_libsvm(real_data.path(name))
    X, y = X.toarray(), np.where(y > y.min(), 1.0, -1.0)
    start = np.zeros(X.shape[1])
    for seed in range(5):
        state, growth = train(logistic, batch, X, y, start, 1.0, 1.0, seed)
        assert (state.status == Status.DIVERGED) == (growth > 10)
        state, growth = train(logistic, batch, (X - X.mean(0)) / X.std(0), y, start, 1.0, 1.0, seed)
        assert growth < 1 and state.status == Status.RUNNING


@pytest.mark.slow
def test_an_eager_blow_up_warns_and_the_step_is_the_papers():
    def kink(w):
        return jnp.logaddexp(1000 * w, -1000 * w).sum()

    state = san(1).init(np.ones(1))._replace(table_mean=-jnp.ones(1))
    with pytest.warns(jaxsan.ConvergenceWarning, match="scaling"):
        step, state = san(1).update(np.full(1, 1e3), state, np.ones(1), index=0, value_fn=kink)
    assert_close(step, [-1000])


@pytest.mark.slow
def test_outlying_rows_with_a_target_of_zero_raise_no_alarm():
    X, y, _ = read_libsvm(real_data.path("cpusmall"))
    X, y = X.toarray()[:1000], y[:1000]
    for features, status in [(X, Status.DIVERGED), ((X - X.mean(0)) / X.std(0), Status.RUNNING)]:
        features = np.c_[features, np.ones(len(y))]
        for seed in range(3):
            state, growth = train(robust, 1, features, y, np.zeros(13), 1.0, 1.0, seed)
            assert state.status == status and (growth > 1) == (status == Status.DIVERGED)


def test_a_function_with_only_a_reverse_rule():
    square = jax.custom_vjp(lambda t: t * t)
    square.defvjp(lambda t: (t * t, t), lambda t, g: (2 * t * g,))
    w = jnp.ones(())
    step, _ = jax.jit(lambda s: san(1).update(2 * w, s, w, index=0, value_fn=lambda w: square(w)))(
        san(1).init(w)
    )
    np.testing.assert_allclose(step, -2 / 3)
