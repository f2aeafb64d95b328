"""What both transformations do with a call: check its arguments, and make f_j of `value_fn`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath

from jaxsan._core import checks
from jaxsan._core.status import ConvergenceWarning, Status
from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree


def checked(
    name: str, grads: PyTree, params: PyTree, extra: dict[str, Any], n: int, *, needs_index: bool
) -> tuple[Callable[[PyTree], jax.Array], PyTree, jax.Array | None]:
    """f_j as a function of the widened parameters, the parameters as arrays, and any index."""
    value_fn, index = extra.get("value_fn"), extra.get("index")
    given = {"params": params, "index": index, "value_fn": value_fn}
    if not needs_index:
        del given["index"]
    if missing := [key for key, value in given.items() if value is None]:
        others = [key for key in extra if key not in given]
        raise TypeError(
            f"jaxsan.optax.{name} is missing {' and '.join(missing)}. Call update(grads, state, "
            f"params, {'index=j, ' * needs_index}value_fn=f), where f(params, ...) is f_j."
            + (f" The other keywords were {', '.join(others)}." if others else "")
            + ("" if extra else " For flax's TrainState, use jaxsan.optax.apply_gradients.")
        )
    params = check_params(params)
    if _layout(grads) != _layout(params):
        raise ValueError(
            f"grads has shapes {jax.tree.map(np.shape, grads)}, and params has "
            f"{jax.tree.map(np.shape, params)}; pass the gradient with respect to params."
        )
    keywords = {key: value for key, value in extra.items() if key != "value_fn"}
    index = None if index is None else _check_index(index, n)
    return _objective(value_fn, params, keywords), params, index


def warn_of_change(old: jax.Array, new: jax.Array) -> None:
    """Outside `jit`, a new status is also a warning."""
    if not checks.is_traced(new) and new != old:
        warnings.warn(Status(int(new)).message, ConvergenceWarning, stacklevel=3)


def _objective(
    value_fn: object, params: PyTree, extra_args: dict[str, Any]
) -> Callable[[PyTree], jax.Array]:
    if not callable(value_fn):
        raise TypeError(f"value_fn is a {type(value_fn).__name__}; pass a function of params.")
    keywords, missing = _keywords_for(value_fn, extra_args)

    def fun(point: PyTree) -> jax.Array:
        point = _unmasked(cast_like(point, params), extra_args.get("all_params"))
        try:
            value = value_fn(point, **keywords)
        except Exception as error:
            if missing and isinstance(error, TypeError):
                raise TypeError(
                    f"value_fn needs {' and '.join(map(repr, missing))}, and update got the "
                    f"keywords {', '.join(extra_args)}. Pass it each argument of value_fn by name."
                ) from error
            if any(map(_is_masked, jax.tree.leaves(point, is_leaf=_is_masked))):
                error.add_note(
                    "Under optax.masked or optax.partition, value_fn gets a MaskedNode in place "
                    "of each parameter that is not trained. Give update all_params=params, or pass "
                    "those to value_fn in another keyword."
                )
            elif isinstance(params, jax.Array) and params.ndim == 1:
                error.add_note(
                    "value_fn got the parameters as one vector. If optax.flatten made it, have "
                    "value_fn rebuild the tree with jax.flatten_util.ravel_pytree(params)[1]."
                )
            raise
        if getattr(value, "shape", None) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"value_fn returned {found}; it must return one JAX scalar.")
        return value

    return fun


def _keywords_for(
    value_fn: Callable[..., object], extra_args: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The keywords that `value_fn` takes, and the names of those that it seems to lack."""
    readable, bound = _as_partial(value_fn)
    parameters = list(inspect.signature(readable).parameters.values())
    # The first one takes the parameters, whatever its name.
    names = {p.name for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    needed = [p.name for p in parameters[1:] if p.default is p.empty and p.name in names]
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
    passed = [name for name in extra_args if (takes_all or name in names) and name not in bound]
    keywords = {name: extra_args[name] for name in passed}
    return keywords, [name for name in needed if name not in extra_args]


def _as_partial(fun: Any) -> tuple[Callable[..., Any], set[str]]:
    """An `equinox.Partial` claims to take any keyword, so it is read as a `functools.partial`.

    Unlike that, it refuses a keyword that it has bound. The set holds those.
    """
    outer = inspect.unwrap(fun)
    if not all(hasattr(outer, name) for name in ("func", "args", "keywords")):
        return fun, set()
    inner, bound = _as_partial(outer.func)
    if not isinstance(outer, functools.partial):
        bound |= set(outer.keywords)
    return functools.partial(inner, *outer.args, **outer.keywords), bound


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def _unmasked(params: PyTree, all_params: PyTree | None) -> PyTree:
    """With the leaves of `all_params` in place of those that `optax.masked` has hidden."""
    if all_params is None:
        return params
    return jax.tree.map(
        lambda own, other: other if _is_masked(own) else own, params, all_params, is_leaf=_is_masked
    )


def is_placeholder(params: PyTree) -> bool:
    """What `optax.tree_map_params` passes to `init`, to see where it lands. It is not public."""
    return type(params).__name__ == "_ParamsPlaceholder"


def widened(params: PyTree) -> PyTree:
    """Half precision has no Cholesky factorisation, and would lose a running mean."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype.itemsize < 4 else x, params)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, like)


def check_num_examples(value: object) -> int | None:
    """`inject_hyperparams` makes it an array. None if traced: `update` then reads the state's."""
    if checks.is_traced(value):
        return None
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    return checks.count("num_examples", value, 1)


def known_count(n: int | None) -> int:
    if n is None:
        raise TypeError(
            "num_examples is traced, and init needs it for the shape of the state. Pass a "
            'Python integer, and give inject_hyperparams static_args="num_examples".'
        )
    return n


def check_params(params: PyTree) -> PyTree:
    if not jax.tree.leaves(params):
        raise ValueError("params holds no array; there must be at least one parameter to train.")

    def convert(path: KeyPath, leaf: object) -> jax.Array:
        array = jnp.asarray(leaf)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {array.dtype}; all must be real "
                "floats. Replace what is not trained with None."
            )
        return jnp.asarray(array, array.dtype)  # Drops the weak type of a Python float.

    return jax.tree.map_with_path(convert, params)


def _layout(tree: PyTree) -> tuple[Any, ...]:
    return jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))


def check_kind(name: str, state: object, kind: type) -> None:
    if not isinstance(state, kind):
        raise TypeError(f"state is a {type(state).__name__}; pass the one from this {name}'s init.")


def check_made_for(held: PyTree, params: PyTree, made_for: int, n: int | None) -> None:
    """`held` is a part of the state that is shaped like the parameters."""

    def dtypes(tree: PyTree) -> list[np.dtype]:
        return [leaf.dtype for leaf in jax.tree.leaves(tree)]

    if _layout(held) != _layout(params) or dtypes(held) != dtypes(widened(params)):
        raise ValueError(
            f"state was made for {trees.describe(held)}, and params is "
            f"{trees.describe(params)}; call init with these params."
        )
    if n is not None and n != made_for:
        raise ValueError(
            f"num_examples is {n}, and state was made for {made_for}; call init again."
        )


def _check_index(index: object, n: int) -> jax.Array:
    """The index as an int32. A traced one may be out of range."""
    advice = " For mini-batches, split the data once, and pass the number of the batch."
    index = checks.index(index, n, f"0 to {n - 1}", advice)
    if index.dtype.itemsize > 4:  # Narrowing could wrap it into range.
        index = jnp.where((index >= 0) & (index < n), index, n)
    return jnp.asarray(index, jnp.int32)
