"""A problem whose rows are spread over the devices of a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxsan import _placement
from jaxsan._node import static
from jaxsan._problems import modules
from jaxsan._problems.base import Problem
from jaxsan._problems.glm import GLM
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._trees import PyTree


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

    def get_penalty(self) -> Any:
        return self.parts.penalty

    def with_penalty(self, penalty: Any) -> Self:
        return dataclasses.replace(self, parts=self.parts.with_penalty(penalty))

    def weight_sum(self) -> Any:
        has_none = isinstance(self.parts, FiniteSum) and self.parts.total_weight is None
        return self.size if has_none else self.parts.weight_sum()

    @property
    def padded_size(self) -> int:
        """The length of an array that has an entry for each row of each device."""
        return self.mesh.size * self.part_shapes().num_examples

    def part_shapes(self) -> Problem:
        def shape(x: jax.Array, is_split: bool) -> jax.ShapeDtypeStruct:
            own = (x.shape[0] // self.mesh.size, *x.shape[1:]) if is_split else x.shape
            return jax.ShapeDtypeStruct(own, x.dtype)

        return jax.tree.map(shape, self.parts, self.parts.per_row_leaves())

    def on_devices(self, fun: Callable[..., Any], arguments: Any, is_split: Any, gives: Any) -> Any:
        axes = self.mesh.axis_names
        setting = {"axes": axes, "backend": self.backend}

        def specs(splits: Any) -> Any:
            return jax.tree.map(lambda split: PartitionSpec(*[axes] * split), splits)

        return jax.shard_map(
            lambda part, arguments: fun(dataclasses.replace(part, **setting), *arguments),
            mesh=self.mesh,
            in_specs=specs((self.parts.per_row_leaves(), is_split)),
            out_specs=specs(gives),
            check_vma=False,  # The kernel's calls cannot say which of their results vary.
        )(self.parts, arguments)

    def _of_each_part(self, method: str, params: PyTree) -> PyTree:
        """What each part says on its own, along a new first axis."""

        def alone(part: Problem, params: PyTree) -> PyTree:
            result = getattr(dataclasses.replace(part, axes=()), method)(params)
            return jax.tree.map(lambda x: x[None], result)

        return self.on_devices(alone, (params,), False, True)

    def as_now(self, params: PyTree | None) -> Problem:
        return dataclasses.replace(self, parts=self.parts.as_now(params))  # type: ignore[arg-type]

    def as_params(self, params: PyTree | None) -> PyTree:
        return self.parts.as_params(params)

    def split(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        return self.parts.split(params)

    def predict(self, params: PyTree, X: Any = None, offset: Any = None) -> jax.Array:
        if X is None and self.parts.has_margins:
            raise ValueError("X is missing; a sharded problem has shuffled its own rows.")
        return self.parts.predict(params, X, offset)

    @_placement.beside_problem
    def value(self, params: PyTree) -> jax.Array:
        params = self.as_params(params)
        return _mean_of_parts(self.as_now(params), "value", modules.without_tracers(params))

    @_placement.beside_problem
    def grad(self, params: PyTree) -> PyTree:
        return modules.as_gradient(super().grad(params), params)

    def evaluate(self, params: PyTree) -> tuple[jax.Array, PyTree]:
        problem, params = self.as_now(params), modules.without_tracers(params)
        return problem.value(params), _mean_of_parts(problem, "grad", params)

    def gradient_scale(self, params: PyTree) -> PyTree:
        return _mean_of_parts(self, "gradient_scale", params)

    def preconditioner(self, params: PyTree, grad: PyTree) -> Any:
        return self.on_devices(type(self.parts).preconditioner, (params, grad), False, False)

    def row_value(self, params: PyTree, index: jax.Array) -> jax.Array:
        raise NotImplementedError("The rows of a sharded problem cannot be addressed one by one.")

    def native_obstacle(self, one_margin_method: str | None = None) -> str | None:
        if (platform := self.mesh.devices.flat[0].platform) != "cpu":
            return f"the kernel runs on the CPU, and the mesh is of {platform.upper()}s"
        return self.parts.native_obstacle(one_margin_method)


@functools.partial(jax.jit, static_argnums=1)
def _mean_of_parts(problem: Sharded, method: str, params: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.mean(x, axis=0), problem._of_each_part(method, params))
