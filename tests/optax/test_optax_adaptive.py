"""`jaxsan.optax.adaptive_san` finds the minimum that Newton's method in NumPy does."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

import jaxsan
from jaxsan import Status
from jaxsan.optax import adaptive_san

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

N, D, M, STRENGTH = 240, 5, 12, 1 / 240


def make_rows(n=N, d=D, seed=0, orders=3):
    """Each is an example times its label. The columns are uncentred, and of unlike scales."""
    rng = np.random.default_rng(seed)
    X = rng.normal(1, 1, (n, d))
    y = np.sign((X - 1) @ rng.normal(size=d) / d**0.5 + rng.logistic(size=n))
    return y[:, None] * X * np.logspace(-orders / 3, orders, d)


ROWS = make_rows()


def loss(w, batch):
    return jnp.mean(jnp.logaddexp(0, -batch @ w)) + STRENGTH / 2 * w @ w


def gradient(w, rows=ROWS, strength=STRENGTH):
    w = np.asarray(w, float)
    return strength * w - expit(-rows @ w) @ rows / len(rows)


def optimum(rows=ROWS, strength=STRENGTH):
    w = np.zeros(rows.shape[1])
    for _ in range(30):
        p = expit(rows @ w)
        hessian = (rows.T * (p * (1 - p))) @ rows / len(rows) + strength * np.eye(len(w))
        w -= np.linalg.solve(hessian, gradient(w, rows, strength))
    assert np.linalg.norm(gradient(w, rows, strength)) < 1e-10
    return w


def plan(order, epochs, m=M, rows=ROWS, seed=0):
    """The index and the batch of every step."""
    rng, indices, batches = np.random.default_rng(seed), [], []
    for _ in range(epochs):
        dealt = rng.permutation(rows) if order == "redealt" else rows
        js = {"shuffled": rng.permutation(m), "independent": rng.integers(m, size=m)}
        indices.append(js.get(order, np.arange(m)))
        batches.append(dealt.reshape(m, -1, rows.shape[1])[indices[-1]])
    return np.concatenate(indices), np.concatenate(batches)


@functools.cache
def trainer(optimizer, fun=loss):
    """Steps run one by one, so that runs of any length share a compilation."""

    @jax.jit
    def step(w, state, j, batch):
        grads = jax.grad(fun)(w, batch)
        updates, state = optimizer.update(grads, state, w, index=j, value_fn=fun, batch=batch)
        return optax.apply_updates(w, updates), state

    def train(steps, w=None, state=None):
        w = jnp.zeros(steps[1].shape[-1]) if w is None else w
        state = optimizer.init(w) if state is None else state
        for j, batch in zip(*steps, strict=True):
            w, state = step(w, state, j, batch)
        return w, state

    return train


OPTIMIZER = adaptive_san(M)
train = trainer(OPTIMIZER)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", ["shuffled", "fixed", "redealt", "independent"])
def test_it_reaches_the_optimum_of_raw_rows_in_any_order(order, seed):
    rows = make_rows(seed=seed)
    w, state = train(plan(order, 40 if order == "independent" else 9, rows=rows, seed=seed))
    np.testing.assert_allclose(w, optimum(rows), 1e-7)
    assert (state.status, state.skipped) == (Status.RUNNING, 0) and state.noise < 1e-14


def test_with_no_index_it_counts_the_batches():
    indices, batches = plan("redealt", 3)
    chex.assert_trees_all_close(
        train(([None] * 36, batches)), train((indices, batches)), rtol=1e-6, atol=1e-12
    )


def test_the_first_epoch_already_does_most_of_the_work():
    def gap(w):
        return loss(w, ROWS) - loss(optimum(), ROWS)

    assert gap(train(plan("shuffled", 1))[0]) < gap(np.zeros(D)) / 10


@pytest.mark.parametrize("order", ["shuffled", "redealt"])
def test_the_gradient_norm_is_that_of_the_anchor_whose_value_never_rises(order):
    indices, batches = plan(order, 4)
    w, state = train((indices[:5], batches[:5]))
    assert state.grad_norm == np.inf
    values = []
    for epochs in range(1, 5):
        w, state = train((indices[: epochs * M], batches[: epochs * M]))
        at = state.anchor.params
        np.testing.assert_allclose(state.grad_norm, np.linalg.norm(gradient(at)), 1e-6)
        np.testing.assert_allclose(state.anchor.value, loss(at, ROWS), 1e-12)
        # Near the minimum, their values differ by less than rounding. Their gradients still tell.
        assert np.linalg.norm(gradient(w)) < state.grad_norm / 2
        values.append(float(state.anchor.value))
    assert values == sorted(values, reverse=True)
    np.testing.assert_allclose(loss(w, ROWS), loss(optimum(), ROWS), 1e-14)


def test_hessians_stop_when_the_run_has_settled_and_start_again_if_the_rows_change():
    w, settled = train(plan("shuffled", 9))
    _, state = train([x[:5] for x in plan("shuffled", 1)], w, settled)
    assert state.curvature.number == 0
    rows = make_rows(seed=1)
    w, _ = train(plan("shuffled", 16, rows=rows), w, settled)
    np.testing.assert_allclose(w, optimum(rows), 1e-6)


@slow
def test_no_large_matrix_is_transposed_in_every_step():
    """That would cost more than all the rest."""
    optimizer, w, batch = adaptive_san(M), jnp.zeros(70), make_rows(20, 70)

    def step(w, state):
        return optimizer.update(w, state, w, index=0, value_fn=loss, batch=batch)

    program = jax.jit(step).lower(w, optimizer.init(w)).compile().as_text()
    every_step = program[program.index("\nENTRY") :]
    assert "[4900]{0}" in every_step and "[70,70]" not in every_step


def test_the_loss_is_compiled_in_few_places():
    def fun(w):
        return jnp.sum(jnp.tanh(w))

    w = jnp.zeros(D)
    update = functools.partial(OPTIMIZER.update, index=0, value_fn=fun)
    program = jax.jit(update).lower(w, OPTIMIZER.init(w), w).as_text()
    assert program.count("stablehlo.tanh") == 4  # Gradients, Hessian, search and closing.


@pytest.mark.parametrize("seed", range(3))
def test_a_far_start_on_the_flat_of_the_loss(seed):
    w, state = train(plan("shuffled", 12, seed=seed), jnp.ones(D))
    np.testing.assert_allclose(w, optimum(), 1e-6)
    assert state.status == Status.RUNNING


@slow
@pytest.mark.parametrize("seed", range(4))
def test_rare_categories_that_are_standardised(seed):
    """The few rows of such a column are huge, and most batches have none of them."""
    rng, n = np.random.default_rng(seed), 8192
    X = 1.0 * (rng.random((n, 30)) < np.geomspace(0.3, 4e-4, 30))
    X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-3)
    rows = X * np.sign(X @ rng.normal(size=30) / 4 + rng.logistic(size=n))[:, None]

    def weakly_penalised(w, batch):
        return jnp.mean(jnp.logaddexp(0, -batch @ w)) + w @ w / (2 * n)

    steps = plan("redealt", 24, 128, rows, seed)
    w, _ = trainer(adaptive_san(128), weakly_penalised)(steps, jnp.zeros(30))
    assert np.linalg.norm(gradient(w, rows, 1 / n)) < 1e-6


@slow
@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_that_overflow_an_exponential_loss_are_no_fault(seed):
    """The rows are sorted by their counts, so each batch misjudges the others."""
    rng, n, d = np.random.default_rng(seed), 4096, 150
    X = rng.standard_t(1.5, (n, d))
    X = np.c_[np.ones(n), ((X - X.mean(axis=0)) / X.std(axis=0))[:, 1:]]
    y = rng.poisson(np.exp(np.clip(X @ rng.normal(size=d) / d**0.5, -9, 4) + 3))
    steps = plan("fixed", 60, 16, np.c_[y, X][np.argsort(y, kind="stable")])
    w, state = trainer(adaptive_san(16), counts_loss)(steps, jnp.zeros(d))
    assert np.linalg.norm((np.exp(X @ w) - y) @ X + w) / n < 1e-6
    assert state.status == Status.RUNNING


def counts_loss(w, batch):
    t = batch[:, 1:] @ w
    return jnp.mean(jnp.exp(t) - batch[:, 0] * t) + w @ w / 8192


def test_a_stored_state_resumes_exactly():
    indices, batches = plan("shuffled", 3)
    stored = pickle.dumps(train((indices[:17], batches[:17])))
    assert b"streaming" not in stored  # No private path, which could move.
    resumed = train((indices[17:], batches[17:]), *pickle.loads(stored))
    chex.assert_trees_all_equal(resumed, train((indices, batches)))


@slow
def test_an_orbax_checkpoint_resumes_exactly(tmp_path):
    checkpoint = pytest.importorskip("orbax.checkpoint")
    indices, batches = plan("shuffled", 3)
    w, state = train((indices[:17], batches[:17]))
    with checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "run", state)
        saver.wait_until_finished()
        state = saver.restore(tmp_path / "run", OPTIMIZER.init(w))
    resumed = train((indices[17:], batches[17:]), w, state)
    chex.assert_trees_all_equal(resumed, train((indices, batches)))


@pytest.mark.parametrize("fault", ["nan", "index"])
def test_a_failed_step_changes_no_parameter_and_the_run_recovers(fault):
    indices, batches = plan("shuffled", 14)
    w, state = train((indices[:15], batches[:15]))
    bad = ([indices[15]], np.nan * batches[:1]) if fault == "nan" else ([np.int64(M)], batches[:1])
    after, state = train(bad, w, state)
    np.testing.assert_array_equal(after, w)
    assert state.skipped == 1
    assert state.status == (Status.DIVERGED if fault == "nan" else Status.INVALID_INPUT)
    rest = 16 if fault == "nan" else 15
    w, _ = train((indices[rest:], batches[rest:]), w, state)
    np.testing.assert_allclose(w, optimum(), 1e-6)


def test_a_batch_that_is_always_nan_never_lets_the_gradient_norm_look_small():
    indices, batches = plan("fixed", 10)
    batches[indices == 3] = np.nan
    w, state = train((indices, batches))
    assert np.isfinite(w).all() and state.grad_norm == np.inf and state.skipped == 10


def test_epochs_that_drop_rows_are_noisy_and_stay_near_the_optimum():
    rng, rows = np.random.default_rng(0), make_rows(N + 7)
    batches = np.concatenate([rng.permutation(rows)[:N].reshape(M, -1, D) for _ in range(10)])
    w, state = train((np.tile(np.arange(M), 10), batches))
    assert state.status == Status.RUNNING and state.noise > 1e-4
    assert loss(w, rows) - loss(optimum(rows), rows) < 2e-3


def test_indices_that_never_come_are_reported():
    indices, batches = plan("fixed", 10)
    assert train((indices % 2, batches))[1].status == Status.UNEVEN_EPOCHS


@slow
@pytest.mark.parametrize("m", [1, 2, N])
def test_any_number_of_batches(m):
    w, state = trainer(adaptive_san(m))(plan("shuffled", 12, m))
    np.testing.assert_allclose(w, optimum(), 1e-6)
    assert state.status == Status.RUNNING


@slow
@pytest.mark.parametrize("order", ["fixed", "redealt"])
def test_a_short_last_batch(order):
    rng, size = np.random.default_rng(0), 100
    optimizer = adaptive_san(3)

    def weighted(w, batch):
        return jnp.sum(jnp.logaddexp(0, -batch @ w)) / (N / 3) + STRENGTH / 2 * w @ w

    w, state = jnp.zeros(D), None
    for _ in range(10):
        rows = rng.permutation(ROWS) if order == "redealt" else ROWS
        for j in range(3):
            batch = rows[None, j * size : (j + 1) * size]
            w, state = trainer(optimizer, weighted)(([j], batch), w, state)
    np.testing.assert_allclose(w, optimum(), 1e-7)
    assert state.status == Status.RUNNING


@slow
@pytest.mark.float32
def test_float32_under_the_strict_modes_of_jax(strict_promotion):
    with jax.debug_nans(True):
        w, state = trainer(adaptive_san(M))(plan("redealt", 30, rows=np.float32(ROWS)))
    assert w.dtype == np.float32 and (state.status, state.skipped) == (Status.RUNNING, 0)
    np.testing.assert_allclose(w, optimum(), 1e-3)


@slow
@pytest.mark.parametrize("order", ["shuffled", "redealt"])
def test_many_raw_parameters(order):
    rows = make_rows(6000, 1100, orders=2)
    w, state = trainer(OPTIMIZER)(plan(order, 40, rows=rows))
    assert loss(w, rows) - loss(optimum(rows), rows) < 1e-6 and state.status == Status.RUNNING


@slow
def test_the_whole_hessian_is_bought_only_when_the_sketch_is_slow():
    rng = np.random.default_rng(0)
    easy = rng.normal(0.02, 1, (6000, 96))
    hard = easy * np.logspace(2, -1, 96) @ np.linalg.qr(rng.normal(size=(96, 96)))[0]
    for rows, buys in (easy, False), (hard, True):
        w, state = train(plan("redealt", 20, rows=rows))
        assert np.linalg.norm(gradient(w, rows)) < 1e-9
        assert state.curvature.has_bought == buys


def test_the_state_has_no_jump_in_size_and_that_of_a_large_head_is_a_few_dozen_vectors():
    def size(p):
        state = jax.eval_shape(adaptive_san(5000).init, jnp.zeros(p))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert 0.95 < size(1025) / size(1024) < 1.05
    assert size(100_000) < 75 * 100_000


def test_a_state_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"10,000,000,000,000 flags.*needs 10,000.0 GB"):
        adaptive_san(10**13).init(jnp.zeros(3))


@slow
def test_an_exponential_loss_from_a_start_that_overshoots():
    def poisson(w, batch):
        t = batch[:, 1:] @ w
        return jnp.mean(jnp.exp(t) - batch[:, 0] * t)

    rng = np.random.default_rng(0)
    X = np.c_[np.ones(N), rng.lognormal(size=N), 1000 * rng.normal(size=N)]
    y = rng.poisson(np.exp(X @ [9, 0.1, 1e-3]))
    w, state = trainer(OPTIMIZER, poisson)(plan("shuffled", 25, rows=np.c_[y, X]), jnp.zeros(3))
    assert np.all(np.abs((np.exp(X @ w) - y) @ X) < 1e-9 * (y @ np.abs(X)))
    assert state.status == Status.RUNNING


@slow
def test_a_small_network_descends_to_a_stationary_point():
    def network(w, batch):
        hidden = jnp.tanh(batch[:, 1:] @ w[:8].reshape(2, 4) + w[8:12])
        return jnp.mean((hidden @ w[12:] - batch[:, 0]) ** 2) + 1e-3 * w @ w

    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 2))
    rows = np.c_[np.sin(2 * X[:, 0]) + 0.1 * rng.normal(size=N), X]
    steps, start = plan("shuffled", 100, rows=rows), jnp.asarray(rng.normal(size=16))
    w, state = trainer(OPTIMIZER, network)(steps, start)
    assert np.linalg.norm(jax.grad(network)(w, rows)) < 1e-6 and network(w, rows) < 0.1
    assert state.status == Status.RUNNING


@slow
def test_an_objective_with_no_lower_bound_is_reported():
    def cap(w, batch):
        return -loss(w, batch)

    assert trainer(OPTIMIZER, cap)(plan("shuffled", 60))[1].status == Status.DIVERGED


@slow
@pytest.mark.parametrize(
    "after", [optax.clip_by_global_norm(0.1), optax.scale(0.5)], ids=["clip", "scale"]
)
def test_updates_may_be_resized_afterwards(after):
    w, (state, _) = trainer(optax.chain(OPTIMIZER, after))(plan("shuffled", 40))
    np.testing.assert_allclose(w, optimum(), 1e-5)
    assert state.status == Status.RUNNING


@slow
def test_a_flipped_sign_afterwards_is_reported():
    optimizer = optax.chain(OPTIMIZER, optax.scale_by_learning_rate(1.0))
    assert trainer(optimizer)(plan("shuffled", 8))[1][0].status == Status.DIVERGED


@slow
def test_weight_decay_before_it_is_a_penalty_of_any_strength():
    optimizer = optax.chain(optax.add_decayed_weights(3.0), OPTIMIZER)
    w, (_, state) = trainer(optimizer)(plan("shuffled", 10))
    np.testing.assert_allclose(w, optimum(strength=3 + STRENGTH), 1e-7)
    assert state.status == Status.RUNNING and state.grad_norm < 1e-8


@slow
def test_clipping_before_it_is_reported_and_ignored():
    optimizer = optax.chain(optax.clip_by_global_norm(0.1), OPTIMIZER)
    w, (_, state) = trainer(optimizer)(plan("shuffled", 10))
    np.testing.assert_allclose(w, optimum(), 1e-7)
    assert state.status == Status.WRONG_GRADIENT


@slow
def test_under_vmap_and_scan_each_member_gets_what_it_gets_alone():
    def run(steps):
        def step(carry, place):
            (w, state), (j, batch) = carry, place
            grads = jax.grad(loss)(w, batch)
            updates, state = OPTIMIZER.update(grads, state, w, index=j, value_fn=loss, batch=batch)
            return (w + updates, state), None

        return jax.lax.scan(step, (jnp.zeros(D), OPTIMIZER.init(jnp.zeros(D))), steps)[0]

    plans = [plan("shuffled", 4), plan("independent", 4)]  # Their epochs end at different steps.
    together = jax.jit(jax.vmap(run))(jax.tree.map(lambda *x: np.stack(x), *plans))
    for k, steps in enumerate(plans):
        w, state = train(steps)
        np.testing.assert_allclose(together[0][k], w, 1e-7)
        np.testing.assert_allclose(together[1].grad_norm[k], state.grad_norm, 1e-5)


@slow
@pytest.mark.parametrize("way", ["array", "list", "slice", "mask"])
def test_an_eager_loop_compiles_once_and_warns_of_a_fault(way, compilations):
    rows, size = jnp.asarray(ROWS), N // M
    pick = {
        "array": lambda j: rows.reshape(M, -1, D)[j],
        "list": list(ROWS.reshape(M, -1, D)).__getitem__,
        "slice": lambda j: rows[j * size : (j + 1) * size],
        "mask": lambda j: rows[jnp.arange(N) // size == j],
    }[way]

    def fun(w, index):
        return loss(w, pick(index))

    w, state = jnp.zeros(D), OPTIMIZER.init(jnp.zeros(D))
    for j, batch in enumerate(ROWS.reshape(M, -1, D)):
        grads = jax.grad(loss)(w, batch)
        updates, state = OPTIMIZER.update(grads, state, w, index=j, value_fn=fun)
        w = w + updates
        if j == 1:
            compilations.clear()
    assert not compilations
    np.testing.assert_allclose(w, train(plan("fixed", 1))[0], 1e-7)
    with pytest.warns(jaxsan.ConvergenceWarning, match="diverged"):
        updates, _ = OPTIMIZER.update(np.nan * w, state, w, index=0, value_fn=fun)
    assert not updates.any()


@slow
def test_a_pytree_of_mixed_precisions_with_a_donated_state():
    def fun(params, batch):
        return loss(jnp.r_[params["a"], params["b"].astype(float)], batch)

    optimizer = optax.inject_hyperparams(adaptive_san)(M)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, j, batch):
        grads = jax.grad(fun)(params, batch)
        updates, state = optimizer.update(grads, state, params, index=j, value_fn=fun, batch=batch)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    params = {"a": jnp.zeros(3), "b": jnp.zeros(2, jnp.float32), "frozen": None}
    state = optimizer.init(params)
    for j, batch in zip(*plan("shuffled", 10), strict=True):
        params, state = step(params, state, j, batch)
    np.testing.assert_allclose(np.r_[params["a"], params["b"]], optimum(), 1e-4)
    assert optax.tree.get(state, "status") == Status.RUNNING


def test_tree_map_params_finds_what_is_shaped_like_the_parameters():
    state = OPTIMIZER.init({"w": jnp.zeros(D)})
    mapped = optax.tree_map_params(OPTIMIZER, lambda x: x + 1, state)
    assert mapped.anchor.params["w"].all() and mapped.anchor.grad["w"].all()
    chex.assert_trees_all_equal(mapped._replace(anchor=state.anchor), state)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"value_fn": None, "f": 0}, TypeError, "adaptive_san is missing value_fn.*batch, f"),
        ({"params": None}, TypeError, "missing params"),
        ({"batch": None, "rows": ROWS}, TypeError, "value_fn needs 'batch'.*index, rows"),
        ({"index": M}, IndexError, "index is 12, out of range"),
        ({"index": np.arange(3)}, TypeError, "number of the batch"),
        ({"value_fn": lambda w: w}, ValueError, "one JAX scalar"),
        ({"updates": np.zeros(2)}, ValueError, "grads has shapes"),
        ({"state": ()}, TypeError, "this adaptive_san's init"),
        ({"updates": np.zeros(2), "params": np.zeros(2)}, ValueError, "state was made for"),
    ],
)
def test_a_wrong_call_is_named(change, error, message):
    w = jnp.zeros(D)
    call = {"updates": w, "state": OPTIMIZER.init(w), "params": w, "index": 0}
    call |= {"value_fn": loss, "batch": ROWS} | change
    with pytest.raises(error, match=message):
        OPTIMIZER.update(**{name: value for name, value in call.items() if value is not None})


@slow
@pytest.mark.float32
def test_the_streaming_example_recovers_its_coefficients():
    from examples import streaming

    error = (streaming.main(30_000) - streaming.TRUTH) * streaming.UNITS
    assert np.abs(error).max() < 0.06  # Four standard errors.
