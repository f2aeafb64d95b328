"""`shard`: deals a problem's rows to the devices of a mesh."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsan._core import checks
from jaxsan._data.ingest import capacity_for
from jaxsan._data.matrices import Dense, Matrix, Sparse
from jaxsan._jax import placement, trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.sharded import Sharded
from jaxsan._problems.sums import rows
from jaxsan._problems.sums.problem import FiniteSum

_MESSAGE_BYTES = 1024


@placement.takes_data
def shard(problem: Problem, mesh: Mesh) -> Problem:
    """The same problem, with its rows spread over all the devices of `mesh`.

    Rows are dealt at random, so their order does not matter, and they never move again. Solve the
    result with `adaptive_san`, the default; an epoch is then one round in which every device steps
    through its own rows.

    If the mesh spans several processes, every process calls this with a problem of its own rows,
    and the result is the problem of all their rows together. A default penalty becomes that of
    the whole; one that is given must be the same everywhere, and so must `args`.

    Args:
        problem: From `glm` or `finite_sum`, outside `jit` and `vmap`. It is copied, and can be
            deleted afterwards.
        mesh: A `jax.sharding.Mesh` of any shape.

    Examples:
        >>> import jax, numpy as np, jaxsan
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> print(jaxsan.solve(jaxsan.shard(problem, mesh)).status)
        converged
    """
    check_problem(problem)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh is a {type(mesh).__name__}; make one with jax.make_mesh.")
    if problem.is_streamed:
        raise ValueError(
            "problem is a stream, which has no rows to deal. Solve it as it is: under "
            "jax.distributed, it already joins the parts that the processes stream."
        )
    if not isinstance(problem, GLM | FiniteSum):
        raise ValueError("problem is already sharded; shard the problem that it was made from.")
    if checks.is_traced(problem):
        raise ValueError("problem is traced; call shard outside jit, vmap and grad.")
    if isinstance(problem, GLM):
        problem = dataclasses.replace(problem, matrix=_as_given(problem.matrix))
    # With automatic axes, the results mix freely with the user's own arrays.
    dealer = _Dealer(problem, Mesh(mesh.devices, mesh.axis_names))
    labels = problem.row_labels if len(dealer.facts) == 1 else None
    problem = dataclasses.replace(problem, row_labels=labels)
    parts = _glm_parts(problem, dealer) if isinstance(problem, GLM) else _sum_parts(problem, dealer)
    return Sharded(parts, dealer.mesh, dealer.total("rows"))


def dealt(problem: Any, values: PyTree, name: str) -> PyTree:
    """A value for each row of a sharded problem, in the order of its parts, with their padding."""
    if len(problem.mesh.local_devices) < problem.mesh.size:
        raise ValueError(
            f"{name} cannot be matched with rows that are spread over several processes."
        )
    shares = _shares(problem.num_examples, problem.mesh.size)
    return values[np.concatenate([_extended(share, len(shares[0])) for share in shares])]


def _shares(rows: int, devices: int) -> list[np.ndarray]:
    """Each device's rows. At random: one that saw only one kind would propose poor steps."""
    order = np.random.default_rng(0).permutation(rows)
    return [np.sort(order[i::devices]) for i in range(devices)]


def _as_given(matrix: Matrix) -> Matrix:
    """Processes that all gave arrays must agree, though only some of theirs were mostly zero."""
    if not (isinstance(matrix, Sparse) and matrix.from_dense):
        return matrix
    return Dense(matrix.on_host().toarray())


class _Dealer:
    """Which of this process's rows go to which of its devices, and what the others hold."""

    def __init__(self, problem: GLM | FiniteSum, mesh: Mesh) -> None:
        self.mesh, self.devices = mesh, mesh.local_devices
        owners = {device.process_index for device in mesh.devices.flat}
        if not self.devices or len(owners) not in (1, jax.process_count()):
            raise ValueError("mesh must have devices of this process alone, or of every process.")
        self.shares = _shares(problem.num_examples, len(self.devices))
        facts = {"rows": problem.num_examples, "longest": len(self.shares[0])}
        facts["bounds"] = _digest(problem.bounds)  # type: ignore[assignment]
        self.facts = _exchange(facts | _facts(problem, self.shares), len(owners) > 1)
        for fact in ("kind", "penalty", "bounds", "args"):
            if len(set(found := [f.get(fact) for f in self.facts])) > 1:
                raise ValueError(f"The processes' problems differ in their {fact}: {found}.")
        self.length = self.largest("longest")

    def total(self, fact: str) -> Any:
        return sum(facts[fact] for facts in self.facts)

    def largest(self, fact: str) -> Any:
        return max(facts[fact] for facts in self.facts)

    def split(self, piece: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """One array from `piece(rows)` for each device, made one piece at a time."""
        pieces = [
            jax.device_put(piece(s), d) for s, d in zip(self.shares, self.devices, strict=True)
        ]
        shape = (self.mesh.size * len(pieces[0]), *pieces[0].shape[1:])
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return jax.make_array_from_single_device_arrays(shape, sharding, pieces)

    def whole(self, array: np.ndarray) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda _: array)

    def rows(self, array: Any) -> jax.Array:
        """Padded with copies of a real row, on which any function of the data is defined."""
        array = np.asarray(array)
        return self.split(lambda share: array[_extended(share, self.length)])

    def weights(self, weights: np.ndarray, total: float) -> jax.Array:
        """Zero on the padding, and with a mean of 1 over all devices."""
        scale = self.mesh.size * self.length / total
        return self.split(
            lambda share: _extended(weights[share], self.length) * weights.dtype.type(scale)
        )


def _extended(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, (0, length - len(array)))


def _facts(problem: GLM | FiniteSum, shares: list[np.ndarray]) -> dict[str, object]:
    if isinstance(problem, FiniteSum):
        example = problem.example_shapes()
        matrices = [x for x in rows.columns(problem.data) if isinstance(x, Sparse)]
        weight = problem.total_weight
        return {
            "kind": _shortened(f"finite_sum of {trees.describe(example)}"),
            "penalty": f"{type(problem.penalty).__name__} {_digest(problem.penalty)}",
            "args": _digest(problem.args),
            "weight": problem.num_examples if weight is None else float(weight),
            "is_weighted": weight is not None,
            "entries": max((_most_entries(x, shares) for x in matrices), default=0),
        }
    total, is_default = np.asarray(problem.join_facts).tolist()
    penalty = [np.asarray(x).tolist() for x in jax.tree.leaves(problem.penalty)]
    facts = {
        "kind": (
            f"{type(problem.loss).__name__} glm, {type(problem.matrix).__name__} {problem.dtype}, "
            f"params {problem.params_shape}, intercept {problem.intercept}, "
            f"offset {problem.offsets is not None}, columns {_shortened(repr(problem.schema))}"
        ),
        "penalty": None if is_default else _shortened(f"{type(problem.penalty).__name__}{penalty}"),
        "weight": total,
    }
    if isinstance(problem.matrix, Sparse):
        facts["entries"] = _most_entries(problem.matrix, shares)
    return facts


def _most_entries(matrix: Sparse, shares: list[np.ndarray]) -> int:
    lengths = np.diff(matrix.starts)
    return max(int(lengths[share].sum()) for share in shares)


def _digest(tree: PyTree) -> str:
    keys = [closures.value_key(x) for x in jax.tree.leaves(tree)]
    return hashlib.sha256(repr(keys).encode()).hexdigest()[:16]


def _shortened(text: str) -> str:
    if len(text) <= 100 and text.isascii():
        return text
    return f"{text[:60]}... ({hashlib.sha256(text.encode()).hexdigest()[:16]})"


def _exchange(facts: dict[str, object], with_others: bool) -> list[dict[str, Any]]:
    """Every process's facts. As text, since JAX may have no 64-bit numbers to send."""
    if not with_others:
        return [facts]
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(json.dumps(facts).encode().ljust(_MESSAGE_BYTES), np.uint8)
    return [json.loads(row.tobytes()) for row in process_allgather(message)]


def _glm_parts(problem: GLM, dealer: _Dealer) -> GLM:
    n, dtype = problem.num_examples, problem.dtype
    (own, is_default), total = (
        np.asarray(problem.join_facts).tolist(),
        dealer.total("weight"),
    )
    weights = np.ones(n, dtype) if problem.weights is None else np.asarray(problem.weights)
    penalty = problem.penalty
    if is_default:
        strength = (np.asarray(penalty.strength) > 0) / total  # An intercept's stays zero.
        penalty = dataclasses.replace(penalty, strength=np.asarray(strength, dtype))
    return dataclasses.replace(
        problem,
        matrix=_matrix_parts(problem.matrix, dealer),
        targets=dealer.rows(problem.targets),
        weights=dealer.weights(weights * (own / n), total),
        offsets=None if problem.offsets is None else dealer.rows(problem.offsets),
        penalty=jax.tree.map(dealer.whole, penalty),
        bounds=jax.tree.map(dealer.whole, problem.bounds),
        join_facts=dealer.whole(np.array([total, is_default], dtype)),
    )


def _matrix_parts(matrix: Matrix, dealer: _Dealer) -> Matrix:
    if isinstance(matrix, Dense):
        return Dense(dealer.rows(matrix.values))
    starts, capacity = np.asarray(matrix.starts), capacity_for(dealer.largest("entries"))
    lengths = np.diff(starts)

    def entries(array: Any) -> jax.Array:
        def piece(share: np.ndarray) -> np.ndarray:
            is_dealt = np.zeros(len(lengths), bool)
            is_dealt[share] = True
            return _extended(
                np.asarray(array)[: starts[-1]][np.repeat(is_dealt, lengths)], capacity
            )

        return dealer.split(piece)

    def own_starts(share: np.ndarray) -> np.ndarray:
        return np.cumsum(np.r_[0, _extended(lengths[share], dealer.length)], dtype=np.int32)

    columns = entries(matrix.columns)
    return Sparse(entries(matrix.values), columns, dealer.split(own_starts), matrix.num_columns)


def _sum_parts(problem: FiniteSum, dealer: _Dealer) -> FiniteSum:
    n, dtype, total = problem.num_examples, jnp.result_type(float), dealer.total("weight")
    own = n if problem.total_weight is None else float(problem.total_weight)
    weights = np.ones(n, dtype) if problem.weights is None else np.asarray(problem.weights)
    # Tied to no device, like the constants of `fun`. Python numbers keep their weak types.
    args, penalty = jax.tree.map(closures.as_argument, (problem.args, problem.penalty))
    return dataclasses.replace(
        problem,
        data=rows.map_rows(dealer.rows, lambda x: _matrix_parts(x, dealer), problem.data),
        weights=dealer.weights(weights * (own / n), total),
        args=args,
        penalty=penalty,
        total_weight=dealer.whole(np.array(total, dtype)) if dealer.total("is_weighted") else None,
    )
