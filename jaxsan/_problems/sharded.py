"""A problem whose rows are spread over the devices of a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jax.sharding import Mesh, PartitionSpec

from jaxsan._core.node import static
from jaxsan._core.types import AnyArray, MatrixLike
from jaxsan._jax import placement, programs
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty
from jaxsan._problems.sums.problem import FiniteSum

T = TypeVar("T")


class Sharded(Problem):
    """The mean of equally long problems, one on each device. Made by `shard`.

    Attributes:
        parts: Those problems, with their per-row arrays joined end to end. Only inside
            `on_devices` is it a problem to compute with.
        size: The number of rows, padding aside.
    """

    parts: GLM | FiniteSum
    mesh: Mesh = static()
    size: int = static()

    is_sharded = True

    @property
    def num_examples(self) -> int:
        return self.size

    @property
    def is_convex(self) -> bool:
        return self.parts.is_convex

    def get_penalty(self) -> Any:
        return self.parts.penalty

    def get_bounds(self) -> tuple[PyTree, PyTree] | None:
        return self.parts.bounds

    def get_row_labels(self) -> AnyArray | None:
        return self.parts.row_labels

    def nonsmooth(self, xp: ModuleType, layout: Layout) -> Nonsmooth | None:
        return self.parts.nonsmooth(xp, layout)

    def is_estimated(self, xp: ModuleType, params: PyTree) -> jax.Array:
        return self.parts.is_estimated(xp, params)

    def with_penalty(self, penalty: Penalty) -> Self:
        return dataclasses.replace(self, parts=self.parts.with_penalty(penalty))

    def weight_sum(self) -> Any:
        has_none = isinstance(self.parts, FiniteSum) and self.parts.total_weight is None
        return self.size if has_none else self.parts.weight_sum()

    def part_shapes(self) -> Problem:
        def shape(x: jax.Array, is_split: bool) -> jax.ShapeDtypeStruct:
            own = (x.shape[0] // self.mesh.size, *x.shape[1:]) if is_split else x.shape
            return jax.ShapeDtypeStruct(own, x.dtype)

        return jax.tree.map(shape, self.parts, self.parts.per_row_leaves())

    def on_devices(self, fun: Callable[..., T], *arguments: PyTree) -> T:
        return self._map(fun, arguments, PartitionSpec())

    def _map(self, fun: Callable[..., T], arguments: PyTree, results: PartitionSpec) -> T:
        axes = self.mesh.axis_names
        setting = {"axes": axes, "backend": self.backend}
        rows = jax.tree.map(lambda x: PartitionSpec(*[axes] * x), self.parts.per_row_leaves())
        return jax.shard_map(
            lambda part, arguments: fun(dataclasses.replace(part, **setting), *arguments),
            mesh=self.mesh,
            in_specs=(rows, PartitionSpec()),
            out_specs=results,
            check_vma=False,  # The kernel's calls cannot say which of their results vary.
        )(self.parts, arguments)

    def _of_each_part(self, method: str, params: PyTree) -> PyTree:
        """What each part says on its own, along a new first axis."""

        def alone(part: Problem, params: PyTree) -> PyTree:
            result = getattr(dataclasses.replace(part, axes=()), method)(params)
            return jax.tree.map(lambda x: x[None], result)

        return self._map(alone, (params,), PartitionSpec(self.mesh.axis_names))

    def with_snapshots(self, params: PyTree | None) -> Problem:
        return dataclasses.replace(self, parts=self.parts.with_snapshots(params))  # type: ignore[arg-type]

    def specialised(self) -> Self:
        return dataclasses.replace(self, parts=self.parts.specialised())

    def as_params(self, params: PyTree | None) -> PyTree:
        return self.parts.as_params(params)

    def split(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        return self.parts.split(params)

    def predict(
        self, params: PyTree, X: MatrixLike = None, offset: npt.ArrayLike | None = None
    ) -> jax.Array:
        if X is None and self.parts.has_margins:
            raise ValueError("X is missing; a sharded problem has shuffled its own rows.")
        return self.parts.predict(params, X, offset)

    @placement.beside_problem
    def value(self, params: PyTree) -> jax.Array:
        params = self.as_params(params)
        return _mean_of_parts(self.with_snapshots(params), "value", modules.without_tracers(params))

    @placement.beside_problem
    def grad(self, params: PyTree) -> PyTree:
        return modules.as_gradient(super().grad(params), params)

    def evaluate(self, params: PyTree) -> tuple[jax.Array, PyTree]:
        problem, params = self.with_snapshots(params), modules.without_tracers(params)
        return problem.value(params), _mean_of_parts(problem, "smooth_grad", params)

    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        raise NotImplementedError("The rows of a sharded problem cannot be addressed one by one.")

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        if (platform := self.mesh.devices.flat[0].platform) != "cpu":
            return f"the kernel runs on the CPU, and the mesh is of {platform.upper()}s"
        return self.parts.native_obstacle(one_margin_method)


@functools.partial(programs.jit, static_argnums=1)
def _mean_of_parts(problem: Sharded, method: str, params: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.mean(x, axis=0), problem._of_each_part(method, params))
