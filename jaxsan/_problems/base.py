"""What a solver may ask of a problem."""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from jaxsan._core.node import Node, static
from jaxsan._core.types import AnyArray, MatrixLike
from jaxsan._data import casts
from jaxsan._jax import hashing, placement
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import newton
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty

T = TypeVar("T")


class Problem(Node):
    """A finite sum f(w) = (1/n) Σ f_i(w), as an immutable pytree. See `glm` and `finite_sum`."""

    is_sharded: ClassVar[bool] = False
    is_streamed: ClassVar[bool] = False
    has_margins: ClassVar[bool] = False
    """Whether a term depends on w through its row's margin a·w, apart from the penalty."""

    axes: tuple[str, ...] = static(default=(), kw_only=True, repr=False)
    """The mesh axes over which this is one device's part of a sharded problem."""

    backend: str = static(default="xla", kw_only=True, repr=False)
    """Which implementation of the inner loops runs. A solver sets it on its own copy."""

    def on_backend(self, backend: str) -> Self:
        return self if backend == self.backend else dataclasses.replace(self, backend=backend)

    def with_snapshots(self, params: PyTree | None) -> "Problem":
        """The problem with the user's functions as they behave at this moment, on such params."""
        return self

    def specialised(self) -> Self:
        """With what its plain numbers show now, and a trace of it could no longer tell."""
        return self

    @property
    @abc.abstractmethod
    def num_examples(self) -> int:
        """The number n of terms."""

    @property
    def needs_x64(self) -> bool:
        """Whether it holds arrays of 64 bits, as it may if it was made with x64 on."""
        arrays = (x for x in jax.tree.leaves(self) if isinstance(x, jax.Array))
        return any(x.dtype in (jnp.float64, jnp.int64) for x in arrays)

    @property
    def is_smooth(self) -> bool:
        """False if there are bounds, or the penalty is not smooth, as an L1 term is not."""
        penalty = self.get_penalty()
        return (penalty is None or penalty.is_smooth) and self.get_bounds() is None

    def nonsmooth(self, xp: ModuleType, layout: Layout) -> Nonsmooth | None:
        """On the flat parameters, in NumPy or in JAX."""
        raise NotImplementedError

    @property
    def is_convex(self) -> bool:
        """Whether f is known to be convex and defined everywhere. A user's function is not."""
        return False

    def is_estimated(self, xp: ModuleType, params: PyTree) -> jax.Array:
        """A mask of the flat parameters. The others sit on a kink, or are a reference level."""
        layout = Layout.of(params)
        w, nonsmooth = layout.flat(xp, params), self.nonsmooth(xp, layout)
        is_free = (
            xp.ones(len(w), bool) if nonsmooth is None else xp.less(*nonsmooth.smooth_box(w, 0 * w))
        )
        return is_free & ~self.is_reference(params)

    def is_reference(self, params: PyTree) -> np.ndarray:
        """A mask of the flat parameters that stay at zero, as a factor's reference level does."""
        return np.zeros(Layout.of(params).size, bool)

    def get_penalty(self) -> Penalty | None:
        """R, or None."""
        return getattr(self, "penalty", None)

    def get_bounds(self) -> tuple[PyTree, PyTree] | None:
        return getattr(self, "bounds", None)

    def get_row_labels(self) -> AnyArray | None:
        """The `labels.fingerprint` of the index that its rows had in pandas, or None."""
        return getattr(self, "row_labels", None)

    def with_penalty(self, penalty: Penalty) -> Self:
        return dataclasses.replace(self, penalty=penalty)  # type: ignore[call-arg]

    def widened(self) -> Self:
        """The same numbers in float64. It needs x64, and its functions must not be traced yet."""
        return casts.widened(self)

    def weight_sum(self) -> Any:
        """Σ s_i, of the sample weights as they were given."""
        return self.num_examples

    @abc.abstractmethod
    def value(self, params: PyTree) -> jax.Array:
        """f(w)."""

    @placement.with_standard_arithmetic
    def grad(self, params: PyTree) -> PyTree:
        """∇f(w), or with bounds or a penalty that is not smooth, the smallest subgradient."""
        params = self.as_params(params)
        grad, layout = self.smooth_grad(params), Layout.of(params)
        if (nonsmooth := self.nonsmooth(jnp, layout)) is None:
            return grad
        return layout.tree(nonsmooth.subgradient(layout.flat(jnp, params), layout.flat(jnp, grad)))

    def smooth_grad(self, params: PyTree) -> PyTree:
        """That of f without its nonsmooth term, in a form that JAX can differentiate."""
        return self.evaluate(params)[1]

    def inside(self, params: PyTree) -> PyTree:
        """The nearest parameters within the bounds."""
        if self.get_bounds() is None:
            return params
        nonsmooth = self.nonsmooth(jnp, layout := Layout.of(params))
        return layout.tree(nonsmooth.inside(layout.flat(jnp, params)))  # type: ignore[union-attr]

    def predict(
        self, params: PyTree, X: MatrixLike = None, offset: npt.ArrayLike | None = None
    ) -> jax.Array:
        """A `glm`'s expected target for each row, or its probabilities.

        Args:
            params: As `solve` gives them.
            X: Rows in any format that `glm` takes. None means the problem's own, with its offset.
                If the problem was made from a DataFrame, another's columns are matched by name.
            offset: Added to the margins. With a new X, None means no offset.

        Returns:
            (rows,), or (rows, classes) for the multinomial loss. For the logistic loss it is the
            probability of the label 1.
        """
        raise TypeError("predict needs a glm; for a finite_sum, call your own model on params.")

    def split(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        """A `glm`'s coefficients and its intercept, which is zero if it has none."""
        raise TypeError("split needs a glm; the params of a finite_sum keep your own structure.")

    @abc.abstractmethod
    def as_params(self, params: PyTree | None) -> PyTree:
        """Checks and converts the user's parameters; None asks for the default start."""

    def default_params(self, xp: ModuleType) -> PyTree:
        """The default start, in NumPy or in JAX."""
        return self.as_params(None)

    @abc.abstractmethod
    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        """f_j(w)."""

    def row_values(self, params: PyTree) -> jax.Array:
        """Every f_j(w)."""
        rows = jnp.arange(self.num_examples, dtype=jnp.int32)
        return jax.vmap(self.row_value, (None, 0))(params, rows)

    def over_chunks(self, fun: Callable[["Problem"], T]) -> T:
        """`fun(self)`, for a `fun` that is linear in the terms, computed a few rows at a time."""
        return fun(self)

    def row_grad(self, params: PyTree, index: jax.Array) -> PyTree:
        """∇f_j(w)."""
        return jax.grad(self.row_value)(params, index)

    @abc.abstractmethod
    def evaluate(self, params: PyTree) -> tuple[jax.Array, PyTree]:
        """f(w) and ∇f(w) in one pass over the data, without the nonsmooth term."""

    def on_devices(self, fun: Callable[..., T], *arguments: PyTree) -> T:
        """Runs `fun(part, *arguments)` on each part, and all must give the same result.

        A problem that is not sharded is its own part.
        """
        return fun(self, *arguments)

    def part_shapes(self) -> "Problem":
        """One part, of which only the shapes may be read."""
        return self

    def device_mean(self, x: T) -> T:
        """The mean of `x` over the parts of a sharded problem. Otherwise `x`."""
        return jax.lax.pmean(x, self.axes) if self.axes else x

    def device_max(self, x: jax.Array) -> jax.Array:
        if not self.axes:
            return x
        return jax.lax.pmax(x.astype(jnp.int32) if x.dtype == bool else x, self.axes).astype(
            x.dtype
        )

    def device_seed(self, seed: jax.Array) -> jax.Array:
        """A different seed on each device."""
        if not self.axes:
            return seed
        return hashing.bits(seed, 12, seed + jax.lax.axis_index(self.axes).astype(seed.dtype))

    def newton_direction(
        self, params: PyTree, index: jax.Array, alpha: PyTree, ridge: ArrayLike, linear_solver: str
    ) -> tuple[PyTree, jax.Array]:
        """Solves (ridge·I + ∇²f_j(w)) d = α − ∇f_j(w). Returns d and a status code."""
        return newton.direction(
            lambda w: self.row_value(w, index), params, alpha, ridge, linear_solver
        )

    def batch_moves(
        self,
        params: PyTree,
        rows: jax.Array,
        present: jax.Array,
        alphas: PyTree,
        linear_solver: str,
    ) -> tuple[tuple[PyTree, PyTree], jax.Array]:
        """(Δw, Δα) with ∇f_j(w) + ∇²f_j(w) Δw = α_j + Δα_j and Δw = −Σ Δα_j, and a status code.

        j runs over the `rows` that are `present`. For the others Δα_j is zero.
        """
        return newton.batch_moves(self.row_value, params, rows, present, alphas, linear_solver)

    def euclidean_moves(
        self, params: PyTree, index: jax.Array, alpha: PyTree, linear_solver: str
    ) -> tuple[tuple[PyTree, PyTree], jax.Array]:
        """The shortest (Δw, Δα) with ∇f_j(w) + ∇²f_j(w) Δw = α + Δα, and a status code."""
        return newton.euclidean_moves(
            lambda w: self.row_value(w, index), params, alpha, linear_solver
        )

    @property
    def has_rank_one_hessians(self) -> bool:
        """Whether a term's Hessian changes only along a_i a_iᵀ."""
        return False

    def unbounded_part(self) -> str | None:
        """What has no known bound on its curvature, or None if there is a `max_curvature`."""
        return "a finite_sum"

    def max_curvature(self) -> jax.Array:
        """L_max, a bound on the curvature of every term."""
        raise NotImplementedError(f"{self.unbounded_part()} has no known bound on its curvature.")

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        """Why the kernel cannot run this, or None. Name a method that takes scalar margins only."""
        return "the kernel runs only problems made by jaxsan.glm"


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; make it with jaxsan.glm or jaxsan.finite_sum."
        )


def check_smooth(problem: Problem, method: str) -> None:
    if problem.is_smooth:
        return
    penalty = problem.get_penalty()
    titles = (x.title for x in (penalty.terms if penalty else ()) if not x.is_smooth)
    raise ValueError(
        f"{method} needs a smooth objective, and this problem has {next(titles, 'bounds')}. Use "
        "adaptive_san, the default."
    )
