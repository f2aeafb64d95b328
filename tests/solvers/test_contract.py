"""What every solver promises. To hold a new one to it, add it to SOLVERS."""

import functools
import pickle

import chex
import jax
import numpy as np
import oracle
import pytest
from helpers import (
    D,
    N,
    as_tree,
    as_vector,
    assert_close,
    assert_same_solution,
    failed_solve,
    key,
    keys,
    make_data,
    member,
    pair,
    tree_problem,
)

import jaxsan
from jaxsan import Status

pytestmark = pytest.mark.usefixtures("optimiser", "strict_promotion")

SOLVERS = {
    "san": jaxsan.san(),
    "san-batch": jaxsan.san(batch_size=3),
    "sana": jaxsan.sana(),
    "san_id": jaxsan.san_id(),
    "adaptive_san": jaxsan.adaptive_san(),
    "sag": jaxsan.sag(),
    "svrg": jaxsan.svrg(),
    "snm": jaxsan.snm(),
    "iqn": jaxsan.iqn(),
}

X, Y = make_data()


# Each solver compiles for many seconds. These are the less used ones.
SLOW = ("san-batch", "san_id", "svrg", "snm", "iqn")


@pytest.fixture(params=[pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in SOLVERS])
def solver(request):
    return SOLVERS[request.param]


@pytest.fixture(scope="module", params=["plain", pytest.param("optimised", marks=pytest.mark.slow)])
def optimiser(request):
    """Users run with XLA's optimiser on. Without it, the same tests compile in half the time."""
    jax.clear_caches()  # They do not know of this option.
    jax.config.update("jax_disable_most_optimizations", request.param == "plain")
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def problem():
    return jaxsan.glm(X, Y)


def batch_size(solver):
    return getattr(solver, "batch_size", 1)


def rows(solver, first):
    """An `index` for `update` that starts with `first`."""
    return first if batch_size(solver) == 1 else first + np.arange(batch_size(solver))


def snapshot(tree):
    return jax.tree.map(np.array, tree)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_minimum_of_random_problems(solver, seed):
    rng = np.random.default_rng(seed)
    problem, f = pair(*make_data(seed), strength=rng.uniform(0.03, 0.3))
    solution = jaxsan.solve(problem, solver, key(seed), tol=1e-9)
    assert solution.status is Status.CONVERGED
    assert f.grad_norm(solution.params) <= 1e-9
    assert_close(solution.params, f.minimiser(), 1e-7)
    assert_close(solution.value, f.value(solution.params), 1e-13)
    assert_close(solution.grad_norm, f.grad_norm(solution.params), 1e-13)


def test_it_finds_the_minimum_over_a_pytree(solver):
    if solver.name in ("sag", "svrg"):  # A finite_sum has no L_max.
        solver = getattr(jaxsan, solver.name)(step_size=1.0)
    start = as_tree(np.zeros(D))
    solution = jaxsan.solve(tree_problem(X, Y), solver, params=start)
    assert solution.converged and solution.backend == "xla"
    chex.assert_trees_all_equal_shapes_and_dtypes(solution.params, start)
    assert oracle.GLM(X, Y).grad_norm(as_vector(solution.params)) <= 1e-6


@pytest.mark.float32
def test_it_converges_in_float32(solver, problem):
    solution = jaxsan.solve(problem, solver)
    assert solution.converged and solution.params.dtype == np.float32
    assert oracle.GLM(X, Y).grad_norm(solution.params) <= 1.01e-5


def test_steps_are_pure_and_keep_the_type_of_the_state(solver, problem):
    state = solver.init(problem, key(1))
    assert_close(state.params, np.zeros(D), 0)
    before = snapshot(state)
    for step in (
        solver.update,
        solver.epoch,
        functools.partial(solver.update, index=rows(solver, 3)),
    ):
        after = step(problem, state)
        chex.assert_trees_all_equal(step(problem, state), after, strict=True)
        chex.assert_trees_all_equal(state, before, strict=True)
        types = [jax.tree.flatten(jax.tree.map(jax.typeof, x)) for x in (after, state)]
        assert types[0] == types[1]
    with pytest.raises(AttributeError):
        state.params = None


def test_the_key_decides_the_run(solver, problem):
    def run(key):
        state = solver.epoch(problem, solver.init(problem, key))
        return np.asarray(solver.epoch(problem, state).params)  # SVRG first draws in this one.

    assert_close(run(None), run(key(0)), 0)
    assert_close(run(jax.random.PRNGKey(7)), run(key(7)), 0)
    # One is cyclic, and the other's own epochs are Newton's steps on so few columns.
    draws_nothing = solver.name in ("iqn", "adaptive_san")
    assert np.allclose(run(key(7)), run(key(8))) == draws_nothing


@pytest.mark.parametrize("lead", [0, 7])
def test_an_epoch_is_n_updates(solver, problem, lead):
    if solver.name == "adaptive_san":
        pytest.skip("its epoch takes row steps only where they pay; test_any_model has its updates")
    state = solver.init(problem, key(2))
    for _ in range(lead):
        state = solver.update(problem, state)
    stepped = state
    for _ in range(3):
        state = solver.epoch(problem, state)
        for _ in range(N // batch_size(solver)):
            stepped = solver.update(problem, stepped)
        assert_close(state.params, stepped.params)


def test_update_runs_in_the_users_own_scan_under_vmap(solver, problem):
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def run(problem, key):
        state = solver.init(problem, key)
        return jax.lax.scan(lambda s, _: (solver.update(problem, s), None), state, length=2 * N)[0]

    states = run(problem, keys(3))
    for i, seed in enumerate(keys(3)):
        alone = solver.init(problem, seed)
        for _ in range(2 * N):
            alone = solver.update(problem, alone)
        assert_close(member(states, i), alone)


def test_a_member_of_a_batch_gets_what_it_gets_alone(solver):
    """Seeds, penalties and data sets vary, so members stop at different epochs."""

    def fit(X, y, strength, key):
        return jaxsan.solve(jaxsan.glm(X, y, penalty=jaxsan.l2(strength)), solver, key, tol=1e-6)

    Xs, ys = map(np.stack, zip(*map(make_data, range(4)), strict=True))
    arguments = (Xs, ys, np.array([0.3, 0.1, 0.02, -1.0]), keys(4))
    batch = jax.jit(jax.vmap(fit))(*arguments)
    assert list(batch.status) == [Status.CONVERGED] * 3 + [Status.INVALID_INPUT]
    assert len(set(np.asarray(batch.epochs)[:3])) > 1
    for i in range(3):
        assert_same_solution(member(batch, i), fit(*(argument[i] for argument in arguments)))


def test_five_epochs_and_five_more_are_ten(solver, problem):
    # The default solver has the last digit after four epochs, and says so in the tenth.
    run = functools.partial(failed_solve, "max_epochs|rounding error", problem, solver, tol=0.0)
    ten, five = run(key(3), max_epochs=10), run(key(3), max_epochs=5)
    before = snapshot(five.state)
    for state in (five.state, pickle.loads(pickle.dumps(five.state))):
        resumed = run(state=state, max_epochs=5)
        assert resumed.epochs == 5
        assert_close((resumed.params, resumed.state), (ten.params, ten.state))
        assert_close(resumed.history.value, ten.history.value[5:])
    chex.assert_trees_all_equal(five.state, before, strict=True)


@pytest.mark.parametrize("n, d", [(N - 1, D), (N, D - 1)])
def test_a_state_from_another_problem_is_refused(solver, problem, n, d):
    state, other = solver.init(problem, key(0)), jaxsan.glm(X[:n, :d], Y[:n])
    for use in (solver.update, solver.epoch, lambda p, s: jaxsan.solve(p, solver, state=s)):
        with pytest.raises(ValueError, match="state comes from another problem"):
            use(other, state)


@pytest.mark.parametrize("index", [-1, N + 1, 2**32])
def test_an_index_out_of_range_is_refused(solver, problem, index):
    with pytest.raises(IndexError, match=f"index is {index}"):
        solver.update(problem, solver.init(problem, key(0)), index=index)


def test_new_values_compile_nothing(solver, compilations):
    def use(seed):
        problem = jaxsan.glm(*make_data(seed), penalty=jaxsan.l2(0.1 + seed / 100))
        state = solver.epoch(problem, solver.init(problem, key(seed)))
        solver.update(problem, solver.update(problem, state), index=rows(solver, seed))
        jaxsan.solve(problem, solver, key(seed), tol=10.0 ** -(3 + seed), max_epochs=150 + seed)

    use(0)
    compilations.clear()
    for seed in range(1, 4):
        use(seed)
    assert compilations == []
