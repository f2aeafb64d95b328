"""A function is solved as it is at the call, and what it closes over compiles nothing."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_as_script
from jax import lax

import jaxsan
from jaxsan import sketches
from jaxsan._problems.closures import snapshot

pytestmark = pytest.mark.usefixtures("quick_compilation")

POINTS = np.array([[1.0, 2.0], [3.0, 6.0]])
MEAN, START = POINTS.mean(axis=0), np.zeros(2)
now = types.SimpleNamespace(decay=0.0)


def shrunk(w, point):
    return jnp.sum((w - point) ** 2 + now.decay * w**2)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def scaled_jvp(c):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, t: (f(x[0]), c * t[0]))
    return f


def scaled_vjp(c):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, g: (c * g,))
    return f


def scaled_second_derivative(c):
    f = jax.custom_jvp(lambda x: x**2 / 2)
    f.defjvp(lambda x, t: (f(x[0]), scaled_jvp(c)(x[0]) * t[0]))
    return f


def closing_over(make):
    return lambda c: make(np.full(2, c))


SHARED = {
    "float": lambda c: lambda x: c * x**2,
    "numpy scalar": lambda c: lambda x: np.float32(c) * x**2,
    "integer": lambda c: lambda x: x * (jnp.arange(2) + int(c)),
    "numpy": closing_over(lambda a: lambda x: a * x**2),
    "jax": lambda c: (lambda a: lambda x: a * x**2)(jnp.full(2, c)),
    "key": lambda c: (lambda k: lambda x: x * jax.random.normal(k))(jax.random.key(int(c))),
    "activations": lambda c: lambda x: jax.nn.softplus(c * x) + jax.nn.relu(x) ** 2,
    "custom_vjp": lambda c: lambda x: scaled_vjp(5.0)(c * x) ** 2,
    "jit": closing_over(lambda a: jax.jit(lambda x: jax.jit(lambda y: a * y)(x) ** 2)),
    "scan": closing_over(lambda a: lambda x: lax.scan(lambda s, v: (s + a * v**2, 0), x, x)[0]),
    "cond": closing_over(lambda a: lambda x: lax.cond(x[0] > 0, lambda: a * x**2, lambda: x)),
    "checkpoint": closing_over(lambda a: jax.checkpoint(lambda x: a * x**2)),
    "solve": lambda c: lambda x: jnp.linalg.solve(c * jnp.eye(2), x**2),
}
DISTINCT = {
    "branch": lambda c: lambda x: jnp.sin(x) if c > 2 else jnp.cos(x),
    "order": lambda c: lambda x: x - x**2 if c > 2 else x**2 - x,
    "exponent": lambda c: lambda x: x**c,
    "in cond": lambda c: lambda x: lax.cond(x[0] > 0, lambda: c * x**2, lambda: x),
    "in jit": lambda c: jax.jit(lambda x: c * x**2),
    "jit in scan": closing_over(lambda a: lambda x: lax.map(jax.jit(lambda v: a * v**2), x)),
    "jvp rule": scaled_jvp,
    "vjp rule": scaled_vjp,
    "rule in a rule": scaled_second_derivative,
}


@pytest.mark.parametrize("name", [*SHARED, *DISTINCT])
def test_programs_are_shared_only_by_functions_that_act_alike(name):
    make, x = (SHARED | DISTINCT)[name], jnp.array([0.5, 1.5])
    (first, _), (again, _), (second, constants) = (snapshot(make(c), x) for c in (2.0, 2.0, 3.0))
    assert first == again and hash(first) == hash(again)
    if name in DISTINCT:
        assert first != second
        return
    assert first == second

    def measure(fun):
        return jax.value_and_grad(lambda x: jnp.sum(fun(x)))(x)

    found, expected = jax.jit(lambda c: (measure(lambda x: first(*c, x)), measure(make(3.0))))(
        constants
    )
    jax.tree.map(close, found, expected)


def test_callbacks_are_known_by_identity():
    def calling(callback):
        return snapshot(lambda x: jax.pure_callback(callback, x, x), START)[0]

    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


@pytest.mark.float32
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_snapshot_copies_an_array_that_is_later_written_to(dtype):
    array, x = np.ones(64, dtype), jnp.ones(64)

    def fun(x):
        return x * array

    program, before = snapshot(fun, x)
    array *= 2
    close(program(*before, x), 1)
    close(program(*snapshot(fun, x)[1], x), 2)


def test_a_python_float_stays_weak():
    x = jnp.ones(2, jnp.float32)
    program, constants = snapshot(lambda x: jnp.where(x > 0, 2.0, 3.0) * x, x)
    assert program(*constants, x).dtype == jnp.float32
    with pytest.raises(TypeError, match="was traced for"):
        program(*constants, jnp.ones(3))


def test_a_sweep_gives_each_fit_and_compiles_once(compilations):
    problem = jaxsan.finite_sum(shrunk, POINTS)
    for i, now.decay in enumerate((1e-3, 0.1, 10.0)):
        compilations.clear()
        close(jaxsan.solve(problem, params=START).params, MEAN / (1 + now.decay))
        fresh = jaxsan.finite_sum(lambda w, point: shrunk(w, point), POINTS)
        close(jaxsan.solve(fresh, params=START).params, MEAN / (1 + now.decay))
        assert i == 0 or not compilations
    close(pickle.loads(pickle.dumps(problem)).grad(MEAN), 2 * now.decay * MEAN)


@pytest.mark.float32
def test_a_custom_loss_and_penalty(compilations):
    shift, centre = np.zeros(1), np.zeros(())
    penalty = jaxsan.custom_penalty(lambda w: (w - centre) ** 2)
    problem = jaxsan.glm(
        np.ones((2, 1)), [1.0, 3.0], loss=lambda t, y: jnp.sum(t - y - shift) ** 2, penalty=penalty
    )
    for i, (shift[...], centre[...]) in enumerate([(0, 0), (2, 0), (2, 6)]):
        compilations.clear()
        close(jaxsan.solve(problem).params, (2 + shift + centre) / 2)
        assert i == 0 or not compilations


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxsan.adaptive_san(), jaxsan.san()])
def test_a_resumed_state_and_epochs(solver):
    problem, now.decay = jaxsan.finite_sum(shrunk, POINTS), 1.0
    state = jaxsan.solve(problem, solver, params=START).state
    now.decay = 3.0
    close(jaxsan.solve(problem, solver, state=state).params, MEAN / 4)
    for now.decay in (0.5, 1.0):
        state = solver.init(problem, params=START)
        for _ in range(100):
            state = solver.epoch(problem, state)
        close(state.params, MEAN / (1 + now.decay))


@pytest.mark.slow
@pytest.mark.float32
def test_no_earlier_call_hides_a_write_to_a_float64_array():
    shift, solver = np.zeros(2), jaxsan.san()
    problem = jaxsan.finite_sum(lambda w, p: jnp.sum((w - p - shift) ** 2), POINTS)
    state = solver.epoch(problem, solver.update(problem, solver.init(problem, params=START)))
    problem.grad(START)
    for shift[:] in (1.0, 2.0):
        close(jaxsan.solve(problem, solver, state=state).params, MEAN + shift)


@pytest.mark.slow
def test_transformations_of_what_is_closed_over():
    def fit(decay):
        problem = jaxsan.finite_sum(lambda w, p: jnp.sum((w - p) ** 2 + decay * w**2), POINTS)
        return jaxsan.solve(problem, params=START).params

    close(jax.jacrev(fit)(1.0), -MEAN / 4)
    close(jax.jit(jax.vmap(fit))(jnp.array([1.0, 3.0])), [MEAN / 2, MEAN / 4])


@pytest.mark.slow
def test_a_study_keeps_the_function_of_its_runs():
    problem, studies = jaxsan.finite_sum(shrunk, POINTS), []
    for now.decay in (3.0, 1.0):
        studies.append(jaxsan.studies.compare(problem, {"": jaxsan.san()}, 1, params=START))
    for decay, study in zip((3.0, 1.0), studies, strict=True):
        least = np.sum(POINTS**2) / 2 - MEAN @ MEAN / (1 + decay)
        close([study.runs["value"][0], study.optimum()], least)
    close(pickle.loads(pickle.dumps(study)).optimum(), least)


def test_snrvm(compilations):
    def F(x):
        return jnp.where(x < 1e9, x - now.decay, jnp.nan)

    for i, now.decay in enumerate((1.0, 2.0)):
        compilations.clear()
        close(jaxsan.snrvm(sketches.row_blocks(2)).solve(F, START).x, now.decay)
        assert i == 0 or not compilations


@pytest.mark.slow
def test_snrvm_with_a_splitting_a_metric_and_a_custom_distribution(compilations):
    def inverse(x, v):
        return jnp.where(v < 1e9, v * np.array([1.0, now.decay]), jnp.nan)

    def pair(F, x, draw):
        return lambda r: r, lambda v: inverse(x, v)

    F = sketches.splitting(jaxsan.finite_sum(shrunk, POINTS))
    metrics = sketches.gaussian(inverse_metric=inverse), sketches.custom(pair)
    for i, now.decay in enumerate((1.0, 3.0)):
        compilations.clear()
        close(jaxsan.snrvm(sketches.sana()).solve(F, F.start(START)).x[0], MEAN / (1 + now.decay))
        for distribution in metrics:
            root = jaxsan.snrvm(distribution).solve(lambda x: x.sum()[None] - 1, START)
            close(root.x, np.array([1, now.decay]) / (1 + now.decay))
        assert i == 0 or not compilations


@pytest.mark.slow
def test_sharded_problems():
    run_as_script(__file__, 200)


def sharded_problems():
    mesh = jax.make_mesh((2,), ("rows",))
    ones = jax.device_put(np.ones(2), jax.devices()[1])

    def zero(x):
        total = lax.scan(lambda s, v: (s + v, None), 0.0, x * ones)[0]
        total = lax.cond(total > 0, lambda: total, lambda: -total)
        return 0 * scaled_vjp(1.0)(jax.nn.softplus(total) + jax.nn.relu(total))

    def loss(t, y):
        return (t - y - now.decay) ** 2 + zero(t)

    terms = jaxsan.shard(jaxsan.finite_sum(lambda w, p: shrunk(w, p) + zero(w), POINTS), mesh)
    penalty = jaxsan.custom_penalty(lambda w: now.decay * w**2)
    glm = jaxsan.shard(jaxsan.glm(np.ones((2, 1)), [1.0, 5.0], loss=loss, penalty=penalty), mesh)
    for now.decay in (1.0, 3.0):
        close(jaxsan.solve(terms, params=START).params, MEAN / (1 + now.decay))
        close(terms.grad(MEAN), 2 * now.decay * MEAN)
        close(jaxsan.solve(glm).params, (3 + now.decay) / (1 + now.decay))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    sharded_problems()
