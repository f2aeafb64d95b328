"""Systems F(x) = 0 as arguments of compiled code, and the system that SAN solves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._core.node import Node
from jaxsan._jax import memory, trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._problems.base import Problem, check_problem, check_smooth

System = Callable[[PyTree], PyTree]


def as_pytree(name: str, fun: object) -> Any:
    """A callable that `jit` accepts. One that is a pytree already keeps its arrays as leaves."""
    if not callable(fun):
        raise TypeError(f"{name} is a {type(fun).__name__}; pass a function.")
    is_plain = jax.tree_util.treedef_is_leaf(jax.tree.structure(fun)) and jax.tree.leaves(fun)
    return jax.tree_util.Partial(fun) if is_plain else fun


def as_system(F: object) -> System:
    if isinstance(F, Problem):
        raise TypeError("F is a problem; pass its system, jaxsan.sketches.splitting(problem).")
    return as_pytree("F", F)


def as_point(name: str, x: PyTree) -> PyTree:
    """A pytree of finite floats, with no weak types."""

    def convert(leaf: object) -> jax.Array:
        array = checks.real_array(name, leaf)
        if not jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.itemsize < 4:
            raise TypeError(f"{name} has a leaf of dtype {array.dtype}; use float32 or float64.")
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jnp.asarray(checks.finite(name, array), dtype)

    x = jax.tree.map(convert, x)
    if not trees.size(x):
        raise ValueError(f"{name} is empty; pass an array, or a pytree of arrays.")
    return x


def num_equations(F: System, x: PyTree) -> int:
    """m. `F` is traced, and not run."""
    residual = jax.eval_shape(F, x)
    leaves = jax.tree.leaves(residual)
    if not trees.size(residual) or not all(jnp.issubdtype(r.dtype, np.floating) for r in leaves):
        raise ValueError(f"F(x) returned {trees.describe(residual)}; it must return real floats.")
    return trees.size(residual)


class Splitting(Node):
    """F(w, α) = (mean(α), ∇f_i(w) − α_i for all i). Made by `splitting`."""

    problem: Problem

    def __call__(self, x: PyTree) -> PyTree:
        if not isinstance(x, tuple | list) or len(x) != 2:
            raise TypeError("x must be a pair (w, alphas), such as F.start().")
        params, alphas = self.problem.as_params(x[0]), x[1]
        rows = jnp.arange(self.problem.num_examples, dtype=jnp.int32)
        grads = jax.vmap(self.problem.row_grad, (None, 0))(params, rows)
        if jax.tree.map(np.shape, alphas) != jax.tree.map(np.shape, grads):
            raise ValueError(
                f"alphas is {trees.describe(alphas)}; this problem needs {trees.describe(grads)}."
            )
        return jax.tree.map(lambda a: jnp.mean(a, axis=0), alphas), trees.subtract(grads, alphas)

    def start(self, params: PyTree | None = None) -> PyTree:
        """x = (w, α) with all α_i zero. A GLM's w is zero by default."""
        params, n = self.problem.as_params(params), self.problem.num_examples
        memory.check_fits(n * trees.nbytes(params), "The table of α", "Use a smaller problem.")
        return params, jax.tree.map(lambda w: jnp.zeros((n, *w.shape), w.dtype), params)


def system_with_snapshots(F: System, x: PyTree) -> System:
    """F as it behaves at this moment, on such an x."""
    if not isinstance(F, Splitting):
        return closures.snapshot_of_pytree(F, x)
    # The paper's distributions need the problem. An x that is no pair is refused when F is called.
    is_pair = isinstance(x, tuple | list) and len(x) == 2
    return Splitting(F.problem.with_snapshots(x[0])) if is_pair else F


def splitting(problem: Problem) -> Splitting:
    """The function-splitting system of a problem, whose zero holds the minimiser.

    The result F maps x = (w, α) to (mean(α), ∇f_i(w) − α_i for all i). α and the second part are
    shaped like w, with a leading axis n. `F.start(params=None)` is the paper's x⁰, and
    `F.problem` is the problem.

    Examples:
        >>> import numpy as np, jaxsan
        >>> F = jaxsan.sketches.splitting(jaxsan.glm(np.eye(2), [0, 1]))
        >>> print(F(F.start())[1][0])
        [0.5 0. ]
    """
    check_problem(problem)
    check_smooth(problem, "The system that SAN solves")
    return Splitting(problem)
