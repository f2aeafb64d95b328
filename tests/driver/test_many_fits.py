"""Under `vmap`, each member gives what it gives alone."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import equations, needs_kernel

import jaxsan
from benchmarks.trust import sum_draws
from jaxsan import Status

MEMBERS = 9  # Enough for the kernel to run them together.
TARGETS = {
    "logistic": lambda rng, t: 1.0 * (t + rng.logistic(size=t.shape) > 0),
    "squared": lambda rng, t: rng.normal(t),
    "pseudo_huber": lambda rng, t: t + rng.standard_t(2, t.shape),
    "poisson": lambda rng, t: 1.0 * rng.poisson(np.exp(t / 2)),
    "gamma": lambda rng, t: rng.gamma(2, np.exp(t / 2)),
    "multinomial": lambda rng, t: 1.0 * np.digitize(rng.normal(t), [-0.5, 0.5]),
}
PENALTIES = {
    "l2": lambda s, d: {"penalty": jaxsan.l2(s)},
    "none": lambda s, d: {"penalty": jaxsan.l2(0 * s)},
    "l1": lambda s, d: {"penalty": jaxsan.l1(s)},
    "huber": lambda s, d: {"penalty": jaxsan.pseudo_huber(s)},
    "groups": lambda s, d: {"penalty": jaxsan.group_lasso(s, np.arange(d) // 2)},
    "matrix": lambda s, d: {"penalty": jaxsan.quadratic(s, np.eye(d) + 1)},
    "sparse matrix": lambda s, d: {"penalty": jaxsan.quadratic(s, scipy.sparse.eye(d).tocsr())},
    "bounds": lambda s, d: {"bounds": (-10 * s, None)},
}
SHAPES = {"small": (150, 6), "tall": (9000, 37), "wide": (90, 1100), "sparse": (700, 1200)}
VARIED = "y", "sample_weight", "offset", "strength", "key", "tol", "params", "X"


def draw(seed, backend="auto"):
    """`fit(own)` solves one member, and `own` has a row for each."""
    rng = np.random.default_rng(seed)
    loss, penalty = rng.choice(list(TARGETS)), rng.choice(list(PENALTIES))
    shape = rng.choice(list(SHAPES), p=[0.55, 0.15, 0.15, 0.15])
    shape = "small" if backend == "xla" else shape  # Wide problems with kinks are slow there.
    (n, d), dtype = SHAPES[shape], rng.choice([np.float64, np.float32], p=[0.8, 0.2])
    penalty = "l2" if d > n and penalty in ("none", "bounds", "matrix") else penalty
    varied = set(rng.choice(VARIED[: len(VARIED) - (shape != "small")], rng.integers(1, 4)))
    X = rng.normal(size=(MEMBERS, n, d)) if "X" in varied else rng.normal(size=(1, n, d))
    X = (X * (rng.random(X.shape) < (0.02 if shape == "sparse" else 1))).astype(dtype)
    t = (X @ rng.normal(size=(MEMBERS, d, 1)))[..., 0] / np.sqrt((X[0] ** 2).sum(1).mean())
    classes = (3,) * (loss == "multinomial")
    each = {
        "X": X,
        "y": TARGETS[loss](rng, t),
        "sample_weight": 1.0 * rng.poisson(size=(MEMBERS, n)),
        "offset": rng.normal(size=(MEMBERS, n)) / 5,
        "strength": np.geomspace(3e-3, 0.1, MEMBERS),
        "key": jax.random.split(jax.random.key(seed), MEMBERS),
        "tol": np.geomspace(1e-2, 1e-4, MEMBERS),
        "params": rng.normal(size=(MEMBERS, d + 1, *classes)) / d,
    }
    shared = {"X": X[0], "y": each["y"][0], "strength": 0.02}
    if shape == "sparse":
        shared["X"] = scipy.sparse.csr_array(X[0])

    def fit(own):
        given = shared | own
        options = {x: given.pop(x) for x in ("key", "tol", "params") if x in given}
        given |= PENALTIES[penalty](given.pop("strength"), d)
        problem = jaxsan.glm(**given, loss=loss, intercept=True, num_classes=3 if classes else None)
        return jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend), **options)

    return fit, {x: each[x] for x in varied}


def alone(fit, own):
    count = len(jax.tree.leaves(own)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
        return [fit(jax.tree.map(lambda x, k=k: x[k], own)) for k in range(count)]


def assert_as_alone(batch, singles):
    for k, single in enumerate(singles):
        assert batch.status[k] == single.status
        if single.converged:
            assert batch.grad_norm[k] <= batch.tol[k]
            close = max(1e3 * float(single.tol) ** 2, 50 * np.finfo(single.value.dtype).eps)
            np.testing.assert_allclose(batch.value[k], single.value, rtol=close, atol=close)
            history = np.asarray(batch.history.value[k])
            assert history[batch.epochs[k]] == batch.value[k]
            assert np.isnan(history[int(batch.epochs[k]) + 1 :]).all()


def draw_sum(seed):
    """A curve, a likelihood or a table, from several starts, and perhaps with more that differs."""
    rng, drawn = np.random.default_rng(seed), sum_draws.draw(seed)
    drawn = sum_draws.with_structure(seed, drawn) if rng.random() < 0.3 else drawn
    start, n = drawn.start, len(drawn.data[0])
    own = {"params": start * rng.uniform(0.97, 1.03, (4, len(start))).astype(start.dtype)}
    if rng.random() < 0.4:
        own["sample_weight"] = 1.0 * rng.poisson(3, (4, n))
    if rng.random() < 0.4:
        own["factor"] = rng.uniform(0.5, 1, 4).astype(start.dtype)

    def fit(own):
        factor, bounds = own.get("factor", 1), drawn.bounds
        problem = jaxsan.finite_sum(
            lambda w, row, factor: factor * drawn.family.term(w, row),
            drawn.data,
            args=(factor,),
            penalty=None if drawn.strengths is None else jaxsan.l1(factor * drawn.strengths),
            sample_weight=own.get("sample_weight"),
            bounds=bounds and (bounds[0] + 0 * factor, bounds[1]),
        )
        return jaxsan.solve(problem, params=own["params"])

    return fit, own


def draw_model(seed):
    """Models with enough rows to sample, or enough parameters to sketch, with a key each."""
    rng = np.random.default_rng(seed)
    n, d = [(9000, 12), (600, 150), (5000, 1200), (140_000, 3), (4000, 300)][seed % 5]
    X = rng.normal(size=(n, d)) if d < 1000 else scipy.sparse.random(n, d, rng=rng)
    if seed % 5 == 4:
        X = rng.integers(d, size=n)
    own = {"key": jax.random.split(jax.random.key(seed), 3), "y": rng.poisson(1.5, (3, n))}
    own["strength"] = np.geomspace(1e-3, 1e-2, 3)

    def term(w, row):
        t = (w["slopes"][row[0]] if seed % 5 == 4 else row[0] @ w["slopes"]) + w["level"]
        return jnp.exp(t) - row[1] * t

    def fit(own):
        penalty = [jaxsan.l2, jaxsan.l1][seed // 5 % 2](own["strength"])
        problem = jaxsan.finite_sum(term, (X, own["y"]), penalty=penalty)
        return jaxsan.solve(problem, key=own["key"], params={"slopes": np.zeros(d), "level": 0.0})

    return fit, own


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize("seed", range(40))
def test_a_drawn_batch_gives_what_its_members_give_alone(seed):
    fit, own = draw(seed)
    assert_as_alone(jax.jit(jax.vmap(fit))(own), alone(fit, own))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_so_does_an_eager_batch_without_the_kernel(seed):
    fit, own = draw(seed, "xla")
    assert_as_alone(jax.vmap(fit)(own), alone(fit, own))


@pytest.mark.slow
def test_and_one_with_a_loss_and_a_penalty_of_the_users_own():
    X, Y = responses(3)

    def fit(own):
        loss = jaxsan.custom_loss(lambda t, y: jnp.log(jnp.cosh(own["unit"] * (t - y))))
        penalty = jaxsan.custom_penalty(lambda w: w**4 + w**2, own["unit"] / 10)
        return jaxsan.solve(jaxsan.glm(X, own["y"], loss=loss, penalty=penalty))

    own = {"y": Y, "unit": np.array([0.5, 1, 2])}
    assert_as_alone(jax.vmap(fit)(own), alone(fit, own))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_so_does_an_eager_batch_of_curves(seed):
    fit, own = draw_sum(seed)
    assert_as_alone(jax.vmap(fit)(own), alone(fit, own))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_and_one_of_larger_models(seed):
    fit, own = draw_model(seed)
    assert_as_alone(jax.vmap(fit)(own), alone(fit, own))


def responses(count, n=300, d=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    return X, rng.normal(rng.normal(size=(count, d)) @ X.T)


def ridge(X, y, strength=0.1, **options):
    problem = jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l2(strength))
    return jaxsan.solve(problem, **options)


def exact_ridge(X, Y, strength=0.1):
    hessian = X.T @ X / len(X) + strength * np.eye(X.shape[1])
    return np.linalg.solve(hessian, X.T @ Y.T / len(X)).T


def kernel_calls(traced):
    """The name of each call in a program, and how many members it computes."""
    calls = [x for x in equations(traced.jaxpr) if x.primitive.name == "ffi_call"]
    return {
        (
            x.params["target_name"],
            x.outvars[0].aval.shape[0] if dict(x.params["attributes"])["batch_rank"] else 1,
        )
        for x in calls
    }


@pytest.mark.slow
def test_a_batch_never_copies_x():
    X, Y = responses(16, n=4000, d=200)
    fits = jax.jit(jax.vmap(lambda X, y: ridge(X, y).params, (None, 0))).lower(X, Y).compile()
    np.testing.assert_allclose(fits(X, Y), exact_ridge(X, Y), atol=1e-6)
    assert fits.memory_analysis().temp_size_in_bytes < 4 * X.nbytes


@needs_kernel
def test_a_batch_adds_the_column_of_ones_to_x_only_once():
    X, Y = responses(8, n=4000, d=200)

    def fit(X, y):
        return jaxsan.solve(jaxsan.glm(X, y, loss="squared", intercept=True), tol=1e-6).params

    fits = jax.jit(jax.vmap(fit, (None, 0))).lower(X, Y).compile()
    assert fits.memory_analysis().temp_size_in_bytes < 2 * X.nbytes


@needs_kernel
def test_ridge_responses_share_one_hessian_even_around_a_jitted_solve():
    X, Y = responses(16)
    calls = kernel_calls(jax.jit(jax.vmap(jax.jit(lambda y: ridge(X, y).params))).trace(Y))
    assert {count for name, count in calls if name == "jaxsan_gram"} == {1}
    assert ("jaxsan_sweep", 16) in calls


@pytest.mark.slow
def test_many_tiny_fits_take_memory_like_their_data_and_none_for_a_history():
    X, y = (jax.ShapeDtypeStruct((100_000, 20, *rest), float) for rest in [(2,), ()])
    fits = jax.jit(jax.vmap(lambda X, y: jaxsan.solve(jaxsan.glm(X, y)).params))
    needed = fits.lower(X, y).compile().memory_analysis().temp_size_in_bytes
    assert needed < 8 * 8 * (X.size + y.size)


def test_a_single_fit_under_jit_is_the_eager_one():
    X, (y,) = responses(1)
    fit = jax.jit(lambda y, strength: ridge(X, y, strength).params)
    np.testing.assert_allclose(fit(y, 0.1), ridge(X, y, 0.1).params, rtol=1e-12)
    strengths = np.array([0.01, 1.0])
    in_a_loop = jax.lax.map(lambda strength: fit(y, strength), strengths)
    expected = [exact_ridge(X, y[None], strength)[0] for strength in strengths]
    np.testing.assert_allclose(in_a_loop, expected, atol=1e-6)


@pytest.mark.slow
def test_a_failed_or_slow_member_changes_nothing_for_the_others():
    X, Y = responses(12)
    own = {"y": 1.0 * (Y > 0), "params": np.zeros((12, 5))}
    own["y"][3, 0], own["y"][5], own["params"][7] = np.nan, X[:, 0] > 0, 1e6

    def fit(own):
        problem = jaxsan.glm(X, own["y"], penalty=jaxsan.l2(0.0))
        return jaxsan.solve(problem, params=own["params"])

    batch = jax.vmap(fit)(own)
    expected = np.full(12, Status.CONVERGED)
    expected[3], expected[5] = Status.INVALID_INPUT, Status.SEPARABLE
    np.testing.assert_array_equal(batch.status, expected)
    others = np.setdiff1d(range(12), [3, 5, 7])
    singles = alone(fit, {name: x[others] for name, x in own.items()})
    np.testing.assert_allclose(batch.params[others], [x.params for x in singles], rtol=1e-8)
    np.testing.assert_array_equal(batch.passes[others], [x.passes for x in singles])
    assert batch.passes[7] > 2 * batch.passes[others].max()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_nested_batches(wrap):
    (X, Y), strengths = responses(11), np.array([0.01, 1.0])
    over_y = jax.vmap(lambda y, s: ridge(X, y, s).params, (0, None))
    found = wrap(jax.vmap(over_y, (None, 0)))(Y, strengths)
    np.testing.assert_allclose(found, [exact_ridge(X, Y, s) for s in strengths], atol=1e-6)


@pytest.mark.slow
def test_batches_of_no_member_and_of_one():
    X, Y = responses(1)
    fits = jax.vmap(lambda y: ridge(X, y).params)
    np.testing.assert_allclose(fits(Y), exact_ridge(X, Y), atol=1e-6)
    assert fits(Y[:0]).shape == (0, 5)


@pytest.mark.slow
def test_a_batch_resumes_from_its_states_and_leaves_them_as_they_were():
    X, Y = responses(4)

    def fit(y, **options):
        return jaxsan.solve(jaxsan.glm(X, y > 0), **options)

    paused = jax.vmap(lambda y: fit(y, max_epochs=1))(Y)
    before = jax.tree.map(np.array, paused.state)
    resumed = jax.vmap(lambda y, state: fit(y, state=state))(Y, paused.state)
    assert not paused.converged.any()
    assert resumed.converged.all()
    np.testing.assert_allclose(resumed.params, jax.vmap(fit)(Y).params, atol=1e-4)
    jax.tree.map(np.testing.assert_array_equal, paused.state, before)


@pytest.mark.slow
def test_crossed_bounds_are_the_fault_of_one_member():
    X, (y,) = responses(1)

    def fit(low):
        return jaxsan.solve(jaxsan.glm(X, y, loss="squared", bounds=(low, 0.5))).status

    statuses = jax.vmap(fit)(np.array([0.0, 1.0]))
    np.testing.assert_array_equal(statuses, [Status.CONVERGED, Status.INVALID_INPUT])


@pytest.mark.slow
@pytest.mark.parametrize("is_own_model", [False, True])
def test_a_batch_has_the_derivatives_of_its_members(is_own_model):
    X, Y = responses(3)

    def total(strength):
        def fit(y):
            if not is_own_model:
                return ridge(X, y, strength).params
            problem = jaxsan.finite_sum(
                lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, (X, y), penalty=jaxsan.l2(strength)
            )
            return jaxsan.solve(problem, params=np.zeros(5)).params

        return jax.vmap(fit)(Y).sum()

    slope = (exact_ridge(X, Y, 0.1 + 1e-6) - exact_ridge(X, Y, 0.1 - 1e-6)).sum() / 2e-6
    np.testing.assert_allclose(jax.grad(total)(0.1), slope, rtol=1e-5)


def test_members_with_their_own_weights_share_the_data_of_a_sum():
    x, weights = np.array([1.0, 4.0, -1.0, 9.0]), np.array([[1.0, 1, 0, 0], [0, 1, 0, 3]])

    def make(weights):
        return jaxsan.finite_sum(lambda w, x: w - jnp.sqrt(w * x), x, sample_weight=weights)

    def slopes(weights):
        problem = make(weights)
        assert not isinstance(problem.data, jax.core.Tracer)
        return problem.grad(jnp.ones(())), problem.row_grad(jnp.ones(()), 2)

    whole, of_absent_row = jax.vmap(slopes)(weights)
    np.testing.assert_allclose(whole, [1 - 1.5 / 2, 1 - 2.75 / 2])
    np.testing.assert_array_equal(of_absent_row, 0)
