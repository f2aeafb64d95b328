"""Small problems and comparisons. Compiling is what tests cost, so nearly all share one shape."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse

import jaxsan
from jaxsan._native import library

N, D = 24, 5

needs_kernel = pytest.mark.skipif(library.obstacle() is not None, reason=str(library.obstacle()))


def make_data(seed=0, loss="logistic", n=N, d=D):
    """Rows of norm near 1, a third of whose entries are zero, and noisy targets."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 2 / 3) / np.sqrt(d)
    y = X @ rng.normal(size=d) + rng.normal(size=n)
    return X, as_targets(y, loss)


def as_targets(scores, loss):
    """What `loss` takes as y. Counts and the three classes rise with the scores."""
    if loss == "poisson":
        return np.floor(np.exp(scores))
    if loss == "multinomial":
        return np.digitize(scores, np.quantile(scores, [0.4, 0.7])).astype(float)
    return np.sign(scores) if loss == "logistic" else scores


def make_options(seed=0, n=N):
    """An intercept, offsets, and weights of which some are zero."""
    rng = np.random.default_rng(seed + 1000)
    weights = rng.uniform(0.5, 2, n) * (np.arange(n) % 7 != 3)
    return {"intercept": True, "sample_weight": weights, "offset": rng.normal(size=n) / 3}


def pair(X, y, strength=None, delta=None, **options):
    """The same GLM from the library and from the oracle."""
    penalty = None
    if strength is not None:
        penalty = jaxsan.l2(strength) if delta is None else jaxsan.pseudo_huber(strength, delta)
    problem = jaxsan.glm(X, y, penalty=penalty, **options)
    return problem, oracle.glm(X, y, strength=strength, delta=delta, **options)


def key(seed):
    return jax.random.key(seed)


def keys(count):
    return jax.random.split(key(0), count)


def as_tree(w):
    """D numbers as a nested pytree, whose leaves flatten in the same order."""
    return {"a": w[0], "b": (w[1:].reshape(2, 2),)}


def as_vector(tree, leading=()):
    return np.concatenate([np.reshape(x, (*leading, -1)) for x in jax.tree.leaves(tree)], axis=-1)


def tree_logistic(params, example):
    """The terms of `glm(X, y)`, on parameters from `as_tree` and data from `tree_problem`."""
    w = jnp.append(params["a"], params["b"][0])
    return jnp.logaddexp(0, -example["y"] * (example["x"] @ w)) + w @ w / (2 * N)


def tree_problem(X, y):
    return jaxsan.finite_sum(tree_logistic, {"x": X, "y": y})


def member(tree, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def assert_close(actual, expected, tol=1e-10):
    """Alone, chex would broadcast a scalar and take a NaN to equal a NaN."""
    trees = jax.tree.map(np.asarray, (actual, expected))
    chex.assert_trees_all_equal_shapes(*trees)
    chex.assert_trees_all_close(*trees, rtol=tol, atol=tol)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(trees))


def assert_same_solution(actual, expected):
    assert_close(
        *[(s.params, s.value, s.epochs, s.status_code, s.state) for s in (actual, expected)]
    )
    np.testing.assert_allclose(actual.history, expected.history, rtol=0, atol=1e-10)


def assert_never_rises(solution):
    """Beyond rounding, from the start to the result."""
    values = np.asarray(solution.history.value)[: solution.epochs + 1]
    rounding = 1000 * np.finfo(values.dtype).eps * (1 + np.abs(values))
    assert np.all(np.diff(values) <= rounding[:-1])
    assert solution.value <= values[0] + rounding[0]


def failed_solve(cause, *arguments, **options):
    """An eager solve that must warn, with a message that matches `cause`."""
    with pytest.warns(jaxsan.ConvergenceWarning, match=cause):
        solution = jaxsan.solve(*arguments, **options)
    assert not solution.converged
    return solution


def shaped(n, d, entries, **options):
    """A GLM whose rows have so many entries, for choices that go by shape alone."""
    columns = np.tile(np.arange(entries), n)
    X = scipy.sparse.csr_array((np.ones(n * entries), columns, np.arange(n + 1) * entries), (n, d))
    return jaxsan.glm(X.toarray() if entries == d else X, np.arange(n) % 2, **options)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def shapes(equation):
    return {getattr(v.aval, "shape", None) for v in (*equation.invars, *equation.outvars)}


def trace_update(solver, problem, params=None):
    state = jax.eval_shape(solver.init, problem, key(0), params)
    return list(equations(jax.make_jaxpr(solver.update)(problem, state)))


def run_as_script(path, timeout):
    """A test file runs itself in a child on the CPU, so that it can choose its devices."""
    tests = Path(__file__).parent
    env = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    options = {"env": env, "capture_output": True, "text": True, "timeout": timeout}
    child = subprocess.run([sys.executable, path], **options)
    assert child.returncode == 0, child.stdout + child.stderr


def import_nnx():
    """It reads private parts of JAX, so for a while after a release of JAX it may not import."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
