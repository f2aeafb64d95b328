"""What the engine promises of a `finite_sum`: few compilations, one algorithm, right answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.special
from helpers import assert_close, assert_never_rises, equations, failed_solve, key

import jaxsan
from benchmarks.sums import tables
from jaxsan import Status
from jaxsan._jax import memory, programs

pytestmark = pytest.mark.usefixtures("quick_compilation")


def marked(w, row):
    """The logistic loss. Its `atan` is in no derivative, and so counts the function's copies."""
    t = row[0] @ w if row[0].ndim else w[row[0]]
    return jax.nn.softplus(-row[1] * t) + 0 * jnp.arctan(t)


def table(n, p, looks_up=False):
    rng = np.random.default_rng(0)
    x = rng.integers(p, size=n) if looks_up else rng.normal(size=(n, p)) * np.geomspace(0.3, 3, p)
    return x, np.sign((x % 2 if looks_up else x[:, 0]) + rng.logistic(size=n))


def problem_of(n, p, looks_up=False):
    return jaxsan.finite_sum(marked, table(n, p, looks_up), penalty=jaxsan.l2(1 / n))


KINDS = {
    "few rows": (300, 4),
    "a sample": (5000, 4),
    "blocks": (2**17, 5),
    "a sketch": (400, 150),
    "a table": (5000, 200, True),
}


def test_a_trace_holds_only_what_the_plan_has_picked():
    def primitives(kind, **options):
        start = np.zeros(KINDS[kind][1])
        fit = jax.make_jaxpr(lambda problem: jaxsan.solve(problem, params=start, **options))
        return [x.primitive.name for x in equations(fit(problem_of(*KINDS[kind])))]

    plain, with_blocks = primitives("few rows"), primitives("blocks")
    assert plain.count("eigh") == 1 and with_blocks.count("eigh") == 2
    assert primitives("few rows", tol=1e-6).count("atan") < plain.count("atan")
    assert not any("callback" in name for name in plain + with_blocks)


def test_an_eager_solve_compiles_three_programs_and_no_more_for_other_rows_or_the_stop(
    compilations,
):
    programs._programs.clear()
    jaxsan.solve(problem_of(1000, 7), params=np.zeros(7), tol=1e-6)
    assert len(compilations) == 3
    for n in (513, 999, 1024, 2500, 4096):
        X, y = table(n, 7)
        solution = jaxsan.solve(problem_of(n, 7), params=np.zeros(7))
        assert oracle.GLM(X, y).grad_norm(solution.params) <= 1e-6
    assert len(compilations) == 3


def test_an_easy_problem_of_many_parameters_never_compiles_a_costly_metric(compilations):
    programs._programs.clear()
    problem = jaxsan.finite_sum(lambda w, x: jnp.sum(jnp.cosh(w - x)), table(30, 300)[0] / 9)
    assert jaxsan.solve(problem, params=np.zeros(300)).converged and len(compilations) == 2


def test_the_programs_that_are_kept_are_bounded(monkeypatch):
    programs._programs.clear()
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 4)
    for p in (2, 3):
        assert jaxsan.solve(problem_of(30, p), params=np.zeros(p)).converged
    assert len(programs._programs) == 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_eager_and_traced_solves_take_the_same_steps(kind):
    def fit(problem):
        return jaxsan.solve(problem, key=key(1), params=np.zeros(KINDS[kind][1]))

    eager, traced = fit(problem_of(*KINDS[kind])), jax.jit(fit)(problem_of(*KINDS[kind]))
    assert eager.converged and traced.converged and eager.epochs == traced.epochs
    assert eager.passes == pytest.approx(float(traced.passes), rel=0.05)
    assert_close(eager.params, traced.params, 1e-6)
    np.testing.assert_allclose(eager.history.value, traced.history.value, rtol=1e-8)


def test_passes_counts_the_rows_that_the_function_saw():
    seen = []

    def fun(w, row):
        jax.debug.callback(seen.append, row[1])
        return marked(w, row)

    solution = jaxsan.solve(jaxsan.finite_sum(fun, table(16, 2)), params=np.zeros(2))
    jax.effects_barrier()
    assert solution.passes == len(seen) / 16 > solution.epochs


def test_passes_counts_each_row_that_a_stepping_solver_steps_on_or_measures():
    seen = []

    def fun(w, row):
        jax.debug.callback(seen.append, row[1])
        return marked(w, row)

    # SAG reads a row once in a step. A Newton step calls the function again, on the same row.
    problem, solver = jaxsan.finite_sum(fun, table(16, 2)), jaxsan.sag(step_size=0.1)
    solution = failed_solve("budget", problem, solver, params=np.zeros(2), tol=0, max_epochs=3)
    jax.effects_barrier()
    assert solution.passes == len(seen) / 16 > solution.epochs


def test_sans_block_steps_save_passes_on_many_rows(monkeypatch):
    X, y = table(2**18, 3)
    X = X[np.argsort(y)] * [4, 1, 1]  # A block must not be a run of rows.
    problem, f = jaxsan.finite_sum(marked, (X, np.sort(y))), oracle.GLM(X, np.sort(y), strength=0)
    with_blocks = jaxsan.solve(problem, params=np.ones(3), tol=1e-4)
    monkeypatch.setattr("jaxsan._engine.plan._BLOCKS", 0)
    without = jaxsan.solve(problem, params=np.ones(3), tol=1e-4)
    assert f.grad_norm(with_blocks.params) <= 1e-4 and with_blocks.passes < 0.8 * without.passes
    assert_never_rises(with_blocks)


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [False, True])
def test_an_update_with_no_index_takes_the_step_of_some_row(is_linear):
    problem = jaxsan.glm(*table(6, 3)) if is_linear else problem_of(6, 3)
    solver = jaxsan.adaptive_san()
    first = solver.init(problem, key(3), np.zeros(3))
    drawn = solver.update(problem, solver.update(problem, first), 0).row_steps.total
    given = [solver.update(problem, solver.update(problem, first, j), 0) for j in range(6)]
    assert sum(np.allclose(drawn, x.row_steps.total, rtol=1e-12, atol=0) for x in given) == 1
    assert np.abs(solver.update(problem, first).params).max() > 0


def test_an_option_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="metric='full' does not apply to a finite_sum"):
        jaxsan.solve(problem_of(6, 3), jaxsan.adaptive_san("full"), params=np.zeros(3))
    with pytest.raises(ValueError, match="linear_solver='cg' does not apply to a glm"):
        jaxsan.solve(jaxsan.glm(*table(6, 3)), jaxsan.adaptive_san(linear_solver="cg"))


@pytest.mark.slow
def test_the_row_steps_of_update_are_the_proposal_of_their_epoch():
    problem, solver = problem_of(30, 3), jaxsan.adaptive_san()
    first = solver.init(problem, params=np.zeros(3))
    stepped = jax.lax.fori_loop(0, 20, lambda j, state: solver.update(problem, state, j), first)
    assert problem.value(stepped.params) < problem.value(first.params)
    closed = solver.update(problem, stepped, 30)
    assert closed.position == 0 and closed.anchor.value < problem.value(stepped.params)
    assert_close(closed.params, solver.epoch(problem, stepped).params)
    assert np.abs(closed.params - solver.epoch(problem, first).params).max() > 1e-9


def test_the_shape_of_a_state_follows_from_the_parameters_alone(monkeypatch):
    def shapes(problem):
        return jax.eval_shape(jaxsan.adaptive_san().init, problem, None, np.zeros(150))

    expected, tall = shapes(problem_of(30, 150)), problem_of(9000, 150)
    monkeypatch.setattr(memory, "capacity", lambda: 10**5)
    assert shapes(tall) == expected


@pytest.mark.float32
@pytest.mark.parametrize("solver", [jaxsan.adaptive_san(), jaxsan.san()], ids=lambda x: x.name)
def test_every_product_runs_at_full_precision_whatever_the_default(solver):
    def total(shift):
        problem = jaxsan.finite_sum(lambda w, row: jax.jit(marked)(w + shift, row), table(30, 3))
        return jaxsan.solve(problem, solver, params=np.zeros(3)).params.sum()

    with jax.default_matmul_precision("bfloat16"):
        traced = jax.make_jaxpr(jax.grad(total))(0.0)
    products = [e for e in equations(traced) if e.primitive.name == "dot_general"]
    assert {e.params["precision"] for e in products} == {(jax.lax.Precision.HIGHEST,) * 2}


def poisson_slope(x, group, counts):
    """With the effects solved out, the slope is the root of one equation."""

    def score(slope):
        rates = np.exp(slope * x)
        return x @ (
            counts - rates * (np.bincount(group, counts) / np.bincount(group, rates))[group]
        )

    return scipy.optimize.brentq(score, 0, 1, xtol=1e-12)


@pytest.mark.parametrize("has_x64", [True, False])
def test_thousands_of_fixed_effects(has_x64):
    model = tables.groups(seed=1)
    with jax.enable_x64(has_x64):
        solution = jaxsan.solve(model.problem(), params=model.start)
    x, group, counts = model.data
    assert solution.params["slopes"][0] == pytest.approx(
        poisson_slope(x[:, 0], group, counts), 1e-4
    )
    assert solution.passes < 120


@pytest.mark.parametrize("as_dummies", [False, True])
def test_rare_groups_that_a_sample_misses(as_dummies):
    model = tables.skewed_groups(seed=1)
    (group, counts), problem = model.data, model.problem()
    if as_dummies:
        data = np.eye(100)[group], counts
        problem = jaxsan.finite_sum(
            lambda w, row: jnp.exp(row[0] @ w) - row[1] * (row[0] @ w), data
        )
    solution = jaxsan.solve(problem, params=model.start)
    means = np.bincount(group, counts) / np.bincount(group)
    np.testing.assert_allclose(np.exp(solution.params), means, rtol=3e-3)
    assert solution.passes < 80


def test_a_group_with_no_events_among_many_is_told():
    model = tables.groups(levels=300)
    model.data[2][:20] = 0
    solution = failed_solve("no minimum", model.problem(), params=model.start)
    assert solution.status is Status.RUNAWAY and solution.epochs < 10


def softmax(w, row):
    logits = row[0] @ w
    return jax.nn.logsumexp(logits) - logits[row[1]]


@pytest.mark.float32
@pytest.mark.parametrize("seed", range(5))
def test_rounding_along_a_shift_of_all_classes_does_not_hold_up_the_stop(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 12))
    y = np.argmax(X[:, :3] / 3 + rng.gumbel(size=(400, 3)), axis=1)
    solution = jaxsan.solve(jaxsan.finite_sum(softmax, (X, y)), params=np.zeros((12, 3)))
    w = np.asarray(solution.params, float)
    grad = X.T @ (scipy.special.softmax(X @ w, axis=1) - np.eye(3)[y]) / 400
    assert np.linalg.norm(grad) < 1e-5 and np.abs(w).max() < 2 and solution.epochs <= 3


@pytest.mark.float32
@pytest.mark.parametrize("level", [1e-12, 1e-7])
def test_tiny_counts_are_not_taken_for_a_group_with_none(level):
    problem = jaxsan.finite_sum(lambda w, y: jnp.exp(w) - y * w, level * np.array([1.0, 3.0]))
    assert jaxsan.solve(problem, params=0.0).params == pytest.approx(np.log(2 * level), 1e-4)


@pytest.mark.float32
def test_parameters_that_cancel_beyond_the_precision_are_not_called_converged():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = 3e5 + x, x + 0.1 * rng.normal(size=200)
    problem = jaxsan.finite_sum(lambda w, row: (w[0] * row[0] + w[1] - row[1]) ** 2, data)
    solution = failed_solve("precision", problem, params=np.array([1, -3e5]))
    assert solution.status is Status.PRECISION_LIMIT


def test_leaves_of_two_precisions_resume_exactly():
    X, y = table(300, 4)
    problem = jaxsan.finite_sum(lambda w, row: marked(jnp.append(*w), row), (X, y))
    start, solver = (np.zeros(2, np.float32), np.zeros(2)), jaxsan.adaptive_san()
    solution = jaxsan.solve(problem, params=start)
    assert [x.dtype for x in solution.params] == [np.float32, np.float64]
    assert oracle.GLM(X, y, strength=0).grad_norm(np.concatenate(solution.params)) < 1e-5
    once = solver.epoch(problem, solver.init(problem, params=start))
    assert_close(
        once.params, failed_solve("budget", problem, params=start, tol=0, max_epochs=1).params, 0
    )


def test_the_progress_bar_follows_the_epochs(capsys):
    solution = jaxsan.solve(problem_of(300, 4), params=np.zeros(4), progress=True)
    assert f"{solution.epochs}/{solution.epochs}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("timed", [False, True])
def test_a_study_makes_the_runs_of_solve(timed):
    problem, options = problem_of(5000, 4), {"params": np.zeros(4), "tol": 1e-9}
    study = jaxsan.studies.compare(problem, {"": jaxsan.adaptive_san()}, 2, timed=timed, **options)
    for seed, rows in study.to_dataframe().groupby("seed"):
        alone = jaxsan.solve(problem, key=key(seed), **options)
        assert_close(rows.value.to_numpy(), alone.history.value[: alone.epochs + 1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a sample", "a sketch", "a table"])
def test_the_derivative_of_a_fit_in_its_strength(kind):
    def total(strength):
        problem = jaxsan.finite_sum(marked, table(*KINDS[kind]), penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem, params=np.zeros(KINDS[kind][1]), tol=1e-11).params.sum()

    expected = (total(0.01 + 1e-6) - total(0.01 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(0.01), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blocks", "a sketch"])
def test_a_batch_of_strengths_shares_its_rows_and_each_member_gets_its_own_fit(kind):
    (n, p), strengths = KINDS[kind], np.array([1.0, 1e-2, 1e-4])

    def fit(data, strength):
        problem = jaxsan.finite_sum(marked, data, penalty=jaxsan.l2(strength))
        return jaxsan.solve(problem, params=np.zeros(p))

    traced = jax.jit(jax.vmap(fit, (None, 0))).trace(table(n, p), strengths)
    shapes = {x.aval.shape for e in equations(traced.jaxpr) for x in e.outvars}
    assert not any(len(x) == 3 and x[0] == 3 and x[1] >= 400 and x[2] == p for x in shapes)
    batch = traced.lower().compile()(table(n, p), strengths)
    for i, strength in enumerate(strengths):
        assert_close(batch.params[i], fit(table(n, p), strength).params, 1e-5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_ends_near_the_minimum(dtype):
    X, y = table(300, 4)
    with warnings.catch_warnings(action="ignore", category=jaxsan.ConvergenceWarning):
        solution = jaxsan.solve(problem_of(300, 4), params=jnp.zeros(4, dtype))
    assert solution.params.dtype == dtype and solution.epochs < 20
    assert_close(np.asarray(solution.params, float), oracle.GLM(X, y).minimiser(), 0.05)


@pytest.mark.slow
def test_each_row_may_have_a_key():
    keys = jax.random.split(key(0), 20)
    problem = jaxsan.finite_sum(lambda w, k: (w - jax.random.normal(k)) ** 2, keys)
    assert_close(jaxsan.solve(problem, params=0.0).params, jax.vmap(jax.random.normal)(keys).mean())


def test_an_empty_leaf_and_a_parameter_that_nothing_reads_stay_as_they_are():
    problem = jaxsan.finite_sum(lambda w, row: marked(w[0], row), table(300, 4))
    with jax.disable_jit():
        solution = jaxsan.solve(problem, params=(np.zeros(4), np.zeros((0, 3)), np.ones(200)))
    assert_close(solution.params[1:], (np.zeros((0, 3)), np.ones(200)), 0)
    assert oracle.GLM(*table(300, 4), strength=0).grad_norm(solution.params[0]) <= 1e-6


def test_a_hessian_that_is_not_finite_is_no_proof_of_a_minimum():
    data = np.array([0, 0.3, 1, 3, 10, 30, 100]), np.array([1, 2, 12, 42, 84, 97, 99]) / 100

    def hill(w, row):
        u = (row[0] / w[1]) ** w[2]
        return 0.5 * (w[0] * u / (1 + u) - row[1]) ** 2

    with warnings.catch_warnings(action="ignore", category=jaxsan.ConvergenceWarning):
        solution = jaxsan.solve(jaxsan.finite_sum(hill, data), params=np.array([1, 3, 1.2]))
    np.testing.assert_allclose(solution.params, [1.00, 3.62, 1.60], atol=0.01)
    assert solution.epochs < 30
