"""The problems and solvers behind `fixtures/version-2/`. Add to them, and change none."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import version_1 as v1

import jaxsan

FOLDER = Path(__file__).parent / "fixtures" / "version-2"
COPIES = 150  # Of each row, which makes a table tall enough for Newton epochs.


def tall_glm():
    X, y = np.tile(v1.X, (COPIES, 1)), np.tile(v1.SIGNS, COPIES)
    return jaxsan.glm(X, y, penalty=jaxsan.l2(v1.STRENGTH))


def lasso():
    return jaxsan.glm(v1.X, v1.SIGNS, penalty=jaxsan.elastic_net(v1.STRENGTH, 0.2))


def on_one_device(make):
    return lambda: jaxsan.shard(make(), jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",)))


class Scorer(eqx.Module):
    w: jax.Array
    gain: float = 1.0


def scorer_term(model, example, shift):
    return jnp.logaddexp(0, -example[1] * (model.gain * example[0] @ model.w + shift))


def sum_with_options():
    options = {"args": (0.25,), "penalty": jaxsan.l2(v1.STRENGTH), "sample_weight": v1.WEIGHTS}
    return jaxsan.finite_sum(scorer_term, (v1.X, v1.SIGNS), **options)


def scorer():
    return Scorer(jnp.zeros(v1.D))


class Run(NamedTuple):
    """A run that is saved after one epoch and then a step on each of `rows`. None draws a row."""

    solver: Callable = jaxsan.adaptive_san
    problem: Callable = v1.glm
    start: Callable = lambda: None
    rows: tuple[Any, ...] = ()
    x64: bool = True

    def init(self, seed=0):
        return self.solver().init(self.problem(), jax.random.key(seed), self.start())


_sum = functools.partial(Run, problem=v1.finite_sum, start=lambda: v1.TREE_START)
_DRAWN, _GIVEN = (None,) * 5, (4, 0, 9, 2, 11)

ADAPTIVE_RUNS = {
    "full": Run(functools.partial(jaxsan.adaptive_san, metric="full")),
    "diagonal-mid-epoch": Run(
        functools.partial(jaxsan.adaptive_san, metric="diagonal"),
        functools.partial(v1.glm, layout="sparse"),
        rows=_DRAWN,
    ),
    "multinomial": Run(problem=functools.partial(v1.glm, "multinomial")),
    "tall": Run(problem=tall_glm),
    "tall-mid-epoch": Run(problem=tall_glm, rows=_DRAWN),
    "lasso": Run(problem=lasso),
    "sharded": Run(problem=on_one_device(v1.glm)),
    "sum": _sum(),
    "sum-drawn-mid-epoch": _sum(rows=_DRAWN),
    "sum-mid-epoch": _sum(rows=_GIVEN),
    "sum-float32": _sum(x64=False),
    "sum-module": Run(problem=sum_with_options, start=scorer, rows=_GIVEN),
    "sum-sharded": _sum(problem=on_one_device(v1.finite_sum)),
}
EXACT_RUNS = {
    "san": Run(jaxsan.san, rows=_DRAWN),
    "san-sum": _sum(jaxsan.san, rows=_GIVEN),
    "sag": Run(jaxsan.sag),
    "svrg": Run(lambda: jaxsan.svrg(0.5), rows=_DRAWN),
    "snm": Run(jaxsan.snm),
    "iqn": Run(lambda: jaxsan.iqn(initial_curvature=1.0)),
}
RUNS = ADAPTIVE_RUNS | EXACT_RUNS


def batch_of_sums():
    """Two states in one pytree, as `vmap` returns them."""
    solver, problem = jaxsan.adaptive_san(), v1.finite_sum()
    keys = jax.random.split(jax.random.key(7))
    return jax.vmap(lambda key: solver.init(problem, key, v1.TREE_START))(keys)


def wide_term(params, example):
    return v1.term({"head": params[:2], "tail": params[2]}, example) + jnp.sum(params[3:] ** 2)


# Each is an optimiser, a term and a start. The wide one has too many parameters for a full metric.
OPTAX_RUNS = {
    "optax-san": (v1.optimizer, v1.term, v1.TREE_START),
    "optax-adaptive": (lambda: jaxsan.optax.adaptive_san(v1.N), v1.term, v1.TREE_START),
    "optax-adaptive-wide": (lambda: jaxsan.optax.adaptive_san(v1.N), wide_term, np.ones(140) / 9),
}


def optax_steps(name, params, state, indices):
    optimizer, term, _ = OPTAX_RUNS[name]

    def step(carry, index):
        (params, state), example = carry, (jnp.asarray(v1.X)[index], jnp.asarray(v1.SIGNS)[index])
        updates, state = optimizer().update(
            jax.grad(term)(params, example),
            state,
            params,
            index=index,
            value_fn=term,
            example=example,
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), np.asarray(indices) % v1.N)[0]


ESTIMATORS = {
    "classifier-l1": ("SANClassifier", {"alpha": 0.02, "l1_ratio": 0.5}, v1.SIGNS),
    "classifier-cv": ("SANClassifierCV", {"alphas": 3, "cv": 2}, v1.LABELS),
    "regressor-gamma": ("SANRegressor", {"alpha": 0.1, "loss": "gamma"}, v1.COUNTS + 1),
    "regressor-cv": ("SANRegressorCV", {"alphas": 3, "cv": 2, "l1_ratio": 1.0}, v1.REALS),
}


def estimator(name):
    kind, options, _ = ESTIMATORS[name]
    return getattr(jaxsan.sklearn, kind)(random_state=0, **options)
