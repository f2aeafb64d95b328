"""What the traced programs contain. Nothing here is compiled or run."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import D, equations, key, make_data, shaped, shapes, trace_update

import jaxsan


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_the_program_neither_grows_with_n_nor_holds_the_data(backend):
    def size(n):
        solve = jax.jit(lambda problem: jaxsan.solve(problem, jaxsan.san(backend=backend)))
        return len(solve.lower(jaxsan.glm(*make_data(n=n))).as_text())

    assert size(30_000) < 1.05 * size(300)


def one_epoch(problem):
    solver = jaxsan.adaptive_san()
    return solver.epoch(problem, solver.init(problem))


@pytest.mark.parametrize("fit", [jaxsan.solve, one_epoch])
def test_the_default_solvers_program_neither_grows_with_n_nor_holds_the_data(fit):
    def size(n):
        text = jax.jit(fit).lower(jaxsan.glm(*make_data(n=n))).as_text()
        assert "stablehlo.while" in text and "callback" not in text
        return len(text)

    assert size(1_000_000) < 1.05 * size(10_000)  # Both are large enough to sample rows.


@pytest.mark.parametrize("n, d, entries", [(2000, 50, 50), (200, 3000, 3000), (10**5, 10**5, 2)])
def test_a_states_shape_follows_from_the_parameters_alone(n, d, entries):
    def first_state(metric, problem):
        return jax.eval_shape(jaxsan.adaptive_san(metric).init, problem)

    state = first_state("auto", shaped(n, d, entries))
    assert state == first_state("diagonal", shaped(7, d, 1))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= 48 * d + 500


def test_averaging_is_a_cond_that_never_sees_the_table():
    steps = trace_update(jaxsan.san(), jaxsan.glm(*make_data(n=100)))
    (branch,) = (e for e in steps if e.primitive.name == "cond")
    assert (100, D) not in shapes(branch)


@pytest.mark.parametrize("solver", [jaxsan.san(), jaxsan.sana()], ids=["san", "sana"])
def test_a_step_touches_single_rows_and_forms_no_matrix(solver):
    steps = trace_update(solver, jaxsan.glm(*make_data(n=100)))
    on_all_rows = {e.primitive.name for e in steps if shapes(e) & {(100, D), (100,)}}
    assert on_all_rows <= {"jit", "dynamic_slice", "dynamic_update_slice"}
    assert not any((D, D) in shapes(e) for e in steps)


@pytest.mark.parametrize(
    "linear_solver, d, forms_matrix",
    [("auto", 10, True), ("auto", 500, False), ("cg", 10, False), ("hessian", 500, True)],
)
def test_the_linear_solver_goes_by_size_unless_chosen(linear_solver, d, forms_matrix):
    problem = jaxsan.finite_sum(lambda w, x: jnp.cosh(w @ x), np.ones((3, d)))
    steps = trace_update(jaxsan.san(linear_solver=linear_solver), problem, np.zeros(d))
    assert any((d, d) in shapes(e) for e in steps) == forms_matrix


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_vmap_over_seeds_does_not_repeat_the_data(backend):
    problem = jaxsan.glm(*make_data(n=100))
    solver = jaxsan.san(backend=backend)
    state = jax.eval_shape(jax.vmap(solver.init, (None, 0)), problem, jax.random.split(key(0), 7))
    program = jax.make_jaxpr(jax.vmap(solver.epoch, (None, 0)))(problem, state)
    repeats = [e for e in equations(program) if e.primitive.name == "broadcast_in_dim"]
    assert not any((7, 100, D) in shapes(e) for e in repeats)


def test_importing_is_light_and_changes_no_configuration():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
from jaxsan import solve
assert before == (dict(jax.config.values), dict(os.environ))
assert not {"sklearn", "matplotlib", "tqdm", "pandas", "scipy.sparse"} & set(sys.modules)
"""
    root = jaxsan.__path__[0] + "/.."
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)


def test_no_two_methods_look_alike_to_jit():
    factories = ["san", "sana", "san_id", "adaptive_san", "sag", "svrg", "snm", "iqn"]
    methods = [getattr(jaxsan, name)() for name in factories] + [jaxsan.san(batch_size=2)]
    methods += [getattr(jaxsan.sketches, name)() for name in ("san", "sana", "san_id")]
    methods += [jaxsan.sketches.row_blocks(1), jaxsan.sketches.gaussian(1)]
    structures = [jax.tree.structure(method) for method in methods]
    assert [structures.count(structure) for structure in structures] == [1] * len(methods)
