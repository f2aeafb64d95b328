"""SAG, SVRG, SNM and IQN against their published formulas, written out in NumPy."""

import itertools

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import (
    D,
    N,
    as_tree,
    assert_close,
    failed_solve,
    key,
    make_data,
    make_options,
    member,
    needs_kernel,
    pair,
    tree_problem,
)

import jaxsan
from jaxsan import Status
from jaxsan._jax import memory, trees

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

X, Y = make_data()
ROWS = np.random.default_rng(0).integers(N, size=3 * N)
first_order = pytest.mark.parametrize("make", [jaxsan.sag, jaxsan.svrg])


def sag_iterates(f, w, rows, step_size):
    grads = np.zeros((f.n, f.d))
    for j in rows:
        grads[j] = f.row_grad(w, j)
        w = w - step_size * grads.mean(axis=0)
        yield w


def svrg_iterates(f, w, rows, step_size):
    for k, j in enumerate(rows):
        if k % f.n == 0:
            snapshot = w
        w = w - step_size * (f.row_grad(w, j) - f.row_grad(snapshot, j) + f.grad(snapshot))
        yield w


def minimum_of_models(f, points, matrices):
    terms = [matrices[i] @ z - f.row_grad(z, i) for i, z in enumerate(points)]
    return np.linalg.solve(sum(matrices), sum(terms))


def snm_iterates(f, w, rows):
    points = [w] * f.n
    for j in rows:
        matrices = [f.row_hessian(z, i) for i, z in enumerate(points)]
        points[j] = minimum_of_models(f, points, matrices)
        yield points[j]


def iqn_iterates(f, w, rows, curvature=None):
    points = [w] * f.n
    matrices = [curvature * np.eye(f.d) if curvature else f.row_hessian(w, i) for i in range(f.n)]
    for j in rows:
        w, B = minimum_of_models(f, points, matrices), matrices[j]
        s, y = w - points[j], f.row_grad(w, j) - f.row_grad(points[j], j)
        points[j] = w
        matrices[j] = B + np.outer(y, y) / (y @ s) - np.outer(B @ s, B @ s) / (s @ B @ s)
        yield w


def case(name):
    """The library's problem and the oracle's."""
    if name == "plain":
        return pair(X, Y)
    if name == "multinomial":
        return pair(*make_data(0, name), loss=name)
    delta = {"l2": None, "huber": 0.5}[name]
    strength = np.linspace(0.05, 0.2, D)
    return pair(scipy.sparse.csr_array(X), Y, strength, delta, **make_options())


def assert_steps(solver, problem, rows, expected):
    state = solver.init(problem, key(0))
    for j, w in zip(rows, expected, strict=True):
        state = solver.update(problem, state, index=int(j))
        assert_close(np.ravel(state.params), w, 1e-9)


@pytest.mark.parametrize(
    "make, iterates", [(jaxsan.sag, sag_iterates), (jaxsan.svrg, svrg_iterates)]
)
@pytest.mark.parametrize(
    "name, bound", [("plain", 1 / 4), ("huber", 1 / 4), ("multinomial", 1 / 2)]
)
def test_first_order_steps_at_one_over_l_max(make, iterates, name, bound):
    problem, f = case(name)
    l_max = bound * np.max(f.weights * np.sum(f.X**2, axis=1)) + f.strengths.max()
    assert_steps(make(), problem, ROWS, iterates(f, np.zeros(f.d), ROWS, 1 / l_max))


@pytest.mark.parametrize("name", ["l2", "huber"])
def test_snm_steps(name):
    problem, f = case(name)
    assert_steps(jaxsan.snm(), problem, ROWS, snm_iterates(f, np.zeros(f.d), ROWS))


@pytest.mark.parametrize("curvature", [None, 0.5])
def test_iqn_steps(curvature):
    (problem, f), rows = case("plain"), np.tile(np.arange(N), 3)
    solver, expected = jaxsan.iqn(curvature), list(iqn_iterates(f, np.zeros(D), rows, curvature))
    assert_steps(solver, problem, rows, expected)
    if curvature is None:
        assert_close(solver.epoch(problem, solver.init(problem, key(1))).params, expected[N - 1])


def test_jit_cannot_take_one_method_for_another():
    makers = [jaxsan.sag, jaxsan.svrg, jaxsan.snm, jaxsan.iqn]
    for a, b in itertools.combinations(makers, 2):
        assert jax.tree.structure(a()) != jax.tree.structure(b())


def test_a_snapshot_is_a_pass_that_leaves_the_iterate_alone():
    problem = jaxsan.glm(X, Y)
    solution = jaxsan.solve(problem, jaxsan.svrg(), key(0))
    values = solution.history.value[: solution.epochs + 1]
    assert solution.epochs % 2 == 0
    assert np.all(values[0:-1:2] == values[1::2]) and np.all(values[1:8:2] != values[2:9:2])


def test_the_states_have_the_sizes_of_the_papers_table():
    n, d = 2000, 100
    problem = jaxsan.glm(np.ones((n, d)), np.arange(n) % 2)
    sizes = {"sag": n * d, "svrg": 3 * d, "snm": 3 * n + d * d, "iqn": n * (d * d + 2 * d)}
    for name, size in sizes.items():
        state = jax.eval_shape(getattr(jaxsan, name)().init, problem)
        assert trees.size(state) == pytest.approx(size, rel=0.03)


@needs_kernel
@first_order
@pytest.mark.parametrize("name", ["plain", "huber"])
def test_the_kernel_equals_xla(make, name):
    problem, native, xla = case(name)[0], make(), make(backend="xla")
    assert native.backend_for(problem) == "native"
    a = b = native.update(problem, native.init(problem, key(0)), index=N - 1)
    for _ in range(4):
        a, b = native.epoch(problem, a), xla.epoch(problem, b)
        assert_close(a, b, 1e-13)


@needs_kernel
@first_order
def test_the_kernel_skips_wild_indices_and_refuses_short_operands(make):
    problem, solver = jaxsan.glm(X, Y), make()
    state = solver.update(problem, solver.init(problem, key(0)), index=N - 1)

    def kernel(indices, state):
        if solver.name == "svrg":
            return [solver._inner_steps(problem.on_backend("native"), state, indices)]
        return solver._run(problem.on_backend("native"), state, indices)

    wild = [-(2**31), -1, N, N + 1, 2**31 - 1] * 4
    orders = np.int32([[0, N - 1, *[-1] * 20], [0, *wild, N - 1], [*[-1] * 20, 0, N - 1]])
    batch = jax.jit(jax.vmap(kernel, (0, None)))(orders, state)
    for j in (0, N - 1):
        state = solver.update(problem, state, index=j)
    assert_close(batch[0][0], state.params)
    for i in (1, 2):
        assert_close(member(batch, i), member(batch, 0), 0)
    for field in {"params", "snapshot_grad", "excess"} & set(state._fields):
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="jaxsan kernel"):
            short = state._replace(**{field: np.zeros(D - 1)})
            jax.block_until_ready(jax.jit(kernel)(orders[0], short))


@first_order
def test_without_a_curvature_bound_a_step_size_is_asked_for(make):
    problems = {
        "a finite_sum": (tree_problem(X, Y), as_tree(np.zeros(D))),
        "the Poisson loss": (jaxsan.glm(X, abs(Y), loss="poisson"), None),
        "a custom loss": (jaxsan.glm(X, Y, loss=lambda t, y: (t - y) ** 4), None),
        "a custom penalty": (jaxsan.glm(X, Y, penalty=jaxsan.custom_penalty(jnp.cosh)), None),
    }
    for part, (problem, start) in problems.items():
        with pytest.raises(ValueError, match=f"but {part} has no .*step_size=..."):
            jaxsan.solve(problem, make(), params=start)


@pytest.mark.parametrize(
    "make, name",
    [(jaxsan.sag, "step_size"), (jaxsan.svrg, "step_size"), (jaxsan.iqn, "initial_curvature")],
)
def test_hyperparameters_are_checked(make, name):
    for value in (0, -1, np.inf, np.nan):
        with pytest.raises(ValueError, match=f"{name} is {value}"):
            make(value)
    with pytest.raises(ValueError, match="backend is 'gpu'"):
        make(backend="gpu")


def test_a_traced_step_size_is_used_or_flagged():
    problem = jaxsan.glm(X, Y)

    def step(step_size):
        solver = jaxsan.sag(step_size)
        return solver.epoch(problem, solver.init(problem, key(0)))

    default = jaxsan.sag().init(problem, key(0))
    batch = jax.jit(jax.vmap(step))(np.array([default.default_step, -1.0]))
    assert list(batch.status) == [Status.RUNNING, Status.INVALID_INPUT]
    assert_close(batch.params, np.stack([jaxsan.sag().epoch(problem, default).params, np.zeros(D)]))


def test_states_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    problem = jaxsan.glm(np.ones((1000, 200)), np.arange(1000) % 2)
    monkeypatch.setattr(memory, "capacity", lambda: 1e6)
    for make, size in [
        (jaxsan.sag, "1,000 × 200"),
        (jaxsan.iqn, "1,000 × 40,400"),
        (jaxsan.snm, "200 × 200"),
    ]:
        with pytest.raises(MemoryError, match=f"{size} numbers"):
            jaxsan.solve(problem, make())


@pytest.mark.parametrize("make", [jaxsan.sag, jaxsan.svrg, jaxsan.snm, jaxsan.iqn])
def test_a_state_resumes_under_another_penalty(make):
    """The old step size would diverge, and the old matrices belong to another minimum."""
    first = failed_solve("max_epochs", jaxsan.glm(X, Y), make(), key(0), tol=0.0, max_epochs=3)
    problem, f = pair(X, Y, strength=10.0)
    assert_close(jaxsan.solve(problem, make(), state=first.state, tol=1e-10).params, f.minimiser())


@pytest.mark.parametrize("make", [jaxsan.snm, jaxsan.iqn])
def test_steps_of_no_length_do_no_harm(make):
    solver, (problem, f) = make(), pair(X, Y)
    state = solver.init(problem, key(0))
    for _ in range(100):
        state = solver.epoch(problem, state)
    assert f.grad_norm(state.params) < 1e-15 and trees.all_finite(state.matrix)
    at_rest = jaxsan.glm(0 * X, Y)
    assert_close(solver.epoch(at_rest, solver.init(at_rest, key(0))).params, np.zeros(D), 0)


@pytest.mark.parametrize("make", [jaxsan.snm, jaxsan.iqn])
def test_an_error_in_the_inverse_is_gone_within_n_updates(make):
    solver, problem = make(), jaxsan.glm(X, Y)
    state = solver.update(problem, solver.init(problem, key(0)))
    state = state._replace(matrix=1.1 * state.matrix)
    for _ in range(N):
        state = solver.update(problem, state)
    rows = state.table.flushed()
    if solver.name == "iqn":
        hessian = np.mean(rows.hessian, axis=0)
    else:
        hessian = (X.T * np.asarray(rows.curvature) @ X + np.eye(D)) / N
    assert_close(state.matrix @ hessian, np.eye(D))


@pytest.mark.parametrize("make", [jaxsan.snm, jaxsan.iqn])
def test_repeated_columns_need_no_penalty(make):
    problem, f = pair(X[:, [0, 1, 2, 2, 0]], Y, strength=0.0)
    assert f.grad_norm(jaxsan.solve(problem, make(), key(0), tol=1e-9).params) <= 1e-9


def test_snm_reports_a_concave_objective():
    problem = jaxsan.glm(X, Y, loss=lambda t, y: -((t - y) ** 2))
    with pytest.warns(jaxsan.ConvergenceWarning, match="negative curvature"):
        state = jaxsan.snm().update(problem, jaxsan.snm().init(problem), index=0)
    assert_close(state.params, np.zeros(D), 0)


@needs_kernel
@pytest.mark.parametrize("make, passes", [(jaxsan.sag, 30), (jaxsan.svrg, 18)])
def test_mean_passes_on_phishing_match_the_papers_tables(make, passes):
    data = datasets.paper_setup("phishing")
    problem, f = jaxsan.glm(*data), oracle.GLM(*data)
    solutions = [jaxsan.solve(problem, make(), key(seed), tol=1e-4) for seed in range(10)]
    assert max(f.grad_norm(s.params) for s in solutions) <= 1e-4
    assert np.mean([s.epochs for s in solutions]) == pytest.approx(passes, rel=0.2)
