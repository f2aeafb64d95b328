"""`finite_sum`: checks the user's arguments, and makes the problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._data import frames, labels
from jaxsan._jax import placement
from jaxsan._jax.trees import PyTree
from jaxsan._problems import bounds as boxes
from jaxsan._problems import closures, inputs, modules
from jaxsan._problems.penalties import Penalty, as_penalty
from jaxsan._problems.streams.problem import Streamed, check_eager
from jaxsan._problems.streams.source import Source, Stream
from jaxsan._problems.streams.sum_format import SumFormat
from jaxsan._problems.sums import rows
from jaxsan._problems.sums.problem import FiniteSum


@placement.takes_data
def finite_sum(
    fun: Callable[..., jax.Array],
    data: PyTree,
    *,
    args: tuple[Any, ...] = (),
    penalty: Penalty | Callable[[PyTree], jax.Array] | None = None,
    sample_weight: npt.ArrayLike | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> Any:
    """The problem of minimising Σ s_i fun(params, data[i], *args) / Σ s_i + R(params).

    `params` is a pytree of floats, and may be or contain an equinox or flax module. `problem.grad`
    has None at a module's fixed leaves, and a new value of one compiles again. A state cannot hold
    a fixed array that is traced, such as a key, so `init` and resuming need it in `args`.

    Functions that do the same operations share their compiled code. A new Python scalar inside a
    nested `jit`, `scan`, `cond` or `checkpoint` compiles again. So do a new array in a custom
    derivative rule or in a jitted function inside those, and a new callback. Products run at full
    precision unless they name their own, whatever `jax_default_matmul_precision` is.

    A row of weight 0 is replaced by a copy of another, so its loss need not be finite. Where it
    is not, the derivative in that weight is 0.

    Args:
        fun: Maps the parameters, one example and `args` to a scalar. It must be smooth, and
            have a gradient. If it is not convex, the answer is a local minimum. Each `solve`
            traces it, and so sees the present values of what it reads. New values compile nothing.
        data: A pytree of arrays with the same leading axis n. It may be or hold a sparse matrix
            (SciPy, BCOO or BCSR), whose row works in `row @ w`, or a DataFrame, whose row works as
            a vector or by names, as in `row["age"]`. Or it is a `stream` of such pytrees.
        args: A tuple of pytrees that all rows share. Their numbers are traced, so new values
            compile nothing, and `vmap` and `grad` work over them.
        penalty: R. It may be any smooth scalar function of `params`, any penalty that `glm` takes,
            or their sum, as in `prior + jaxsan.l1(0.1)`. None means no penalty. A strength is a
            scalar or a pytree prefix of the parameters. It also shrinks leaves under
            `stop_gradient`, so give those a strength of 0.
        sample_weight: The weights s_i ≥ 0, (n,). None means ones. A row of weight 0 is absent.
        bounds: (low, high), each a scalar or a pytree prefix of the parameters. None, or a leaf
            that is left out, is no bound. `solve` projects its start, and calls `fun` only inside.

    Examples:
        >>> import jax.numpy as jnp, jaxsan
        >>> def distance(params, point):
        ...     return 0.5 * jnp.sum((params["centre"] - point) ** 2)
        >>> problem = jaxsan.finite_sum(distance, jnp.array([[0.0], [1.0], [5.0]]))
        >>> solution = jaxsan.solve(problem, params={"centre": jnp.zeros(1)})
        >>> print(f"{solution.params['centre'][0]:.3f}")
        2.000
    """
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; pass a function fun(params, example).")
    if type(args) not in (tuple, list):
        raise TypeError(f"args is a {type(args).__name__}; pass a tuple, such as args=(value,).")
    if isinstance(data, Stream):
        if sample_weight is not None:
            raise ValueError(
                "sample_weight cannot go with a stream. Put the weights in its batches, and "
                "multiply by them in fun."
            )
        return _streamed(fun, data, args=args, penalty=penalty, bounds=bounds)
    leaves, structure = rows.named_leaves(data)
    index = labels.common_index(leaves | {"sample_weight": sample_weight})
    columns = [frames.column_names(x) for x in leaves.values() if frames.is_frame(x)]
    data = structure.unflatten(rows.owned(*leaf) for leaf in rows.read(leaves).items())
    args = modules.as_arguments(tuple(args))
    problem = FiniteSum(data, fun, args=args, row_labels=labels.fingerprint(index))
    if penalty is not None:
        penalty = _in_precision(labels.as_dicts(as_penalty(penalty), columns))
        problem = dataclasses.replace(problem, penalty=penalty)
    if not isinstance(bounds, tuple):  # Tuples may be a prefix, as the parameters will tell.
        boxes.refuse_pairs(bounds)
    if (box := boxes.checked(bounds)) is not None:
        box = boxes.in_precision(labels.as_dicts(box, columns), jnp.result_type(float))
        box = jax.tree.map(closures.as_argument, box)
        problem = dataclasses.replace(problem, bounds=box)
    if sample_weight is not None:
        problem = _with_weights(problem, sample_weight)
    return dataclasses.replace(problem, data=rows.placed(problem.data))


def _streamed(fun: Callable[..., jax.Array], data: Stream, **options: Any) -> Streamed:
    # What can be checked without the rows comes first, since the scan may take long.
    check_eager(options)
    problem = finite_sum(fun, np.zeros(1), **options)
    source = Source(data, batches := SumFormat())
    sample = source.scan()
    source.check_same("options", (problem.args, problem.penalty, problem.bounds))
    sample[-1] = sample[-1] / sample[-1].mean()
    problem = dataclasses.replace(problem, row_labels=batches.row_labels.closed())
    return Streamed(batches.part(problem, sample, is_whole=True), source)


def _in_precision(penalty: Penalty) -> Penalty:
    return jax.tree.map(
        closures.as_argument, inputs.in_precision("penalty", penalty, jnp.result_type(float))
    )


def _with_weights(problem: FiniteSum, sample_weight: npt.ArrayLike) -> FiniteSum:
    n, data = problem.num_examples, problem.data
    found = inputs.weights(sample_weight, n, "data")
    weights, total = inputs.in_precision("sample_weight", found, jnp.result_type(float))
    if not checks.is_traced(weights):
        data = data if weights.all() else rows.without_absent(data, weights)
    elif not rows.has_sparse(data):
        # The rows stay: a derivative needs them, and the members of a batch share them.
        heaviest = jnp.argmax(weights)
        stand_in = jax.tree.map(lambda x: x[heaviest], rows.placed(data))
        problem = dataclasses.replace(problem, stand_in=stand_in)
    weights, total = rows.placed((weights, total))
    return dataclasses.replace(problem, data=data, weights=weights, total_weight=total)
