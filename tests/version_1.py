"""The data, problems and solvers behind `fixtures/version-1/`. Add to them, and change none."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxsan

FOLDER = Path(__file__).parent / "fixtures" / "version-1"
N, D, CLASSES, STRENGTH = 14, 3, 3, 0.1

_rng = np.random.RandomState(1)  # NumPy keeps this stream fixed, unlike that of `default_rng`.
X = _rng.normal(size=(N, D)) * (_rng.uniform(size=(N, D)) < 0.75) / 2
SIGNS = np.where(X @ [2, -2, 1] + _rng.logistic(size=N) > 0, 1.0, -1.0)
REALS = X @ [1, -1, 2] + _rng.normal(size=N) / 4
COUNTS = _rng.poisson(2, size=N).astype(float)
LABELS = _rng.permutation(N) % CLASSES
WEIGHTS, OFFSETS = _rng.uniform(0.5, 2, size=N), _rng.normal(size=N) / 4

TARGETS = {
    "logistic": SIGNS,
    "squared": REALS,
    "pseudo_huber": REALS,
    "poisson": COUNTS,
    "multinomial": LABELS,
}
LAYOUTS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def glm(loss="logistic", layout="dense"):
    return jaxsan.glm(LAYOUTS[layout](X), TARGETS[loss], loss=loss, penalty=jaxsan.l2(STRENGTH))


def huber_glm(loss="logistic", layout="dense"):
    """The other penalty, and every option that `glm` above leaves out."""
    return jaxsan.glm(
        LAYOUTS[layout](X),
        TARGETS[loss],
        loss=loss,
        penalty=jaxsan.pseudo_huber(STRENGTH * np.arange(1, D + 1), delta=0.5),
        intercept=True,
        sample_weight=WEIGHTS,
        offset=np.outer(OFFSETS, np.arange(CLASSES)) if loss == "multinomial" else OFFSETS,
    )


PROBLEMS = {
    f"{layout}-{loss}-{penalty}": functools.partial(make, loss, layout)
    for layout in LAYOUTS
    for loss in TARGETS
    for penalty, make in {"l2": glm, "pseudo_huber": huber_glm}.items()
}


def probe(name):
    """A point at which to evaluate `PROBLEMS[name]`."""
    rows = D if name.endswith("-l2") else D + 1
    shape = (rows, CLASSES) if "multinomial" in name else (rows,)
    return np.linspace(-1, 0.5, np.prod(shape)).reshape(shape)


def term(params, example):
    """A term of `glm()`, with its parameters split over a pytree."""
    (x, y), w = example, jnp.append(params["head"], params["tail"])
    return jnp.logaddexp(0, -y * (x @ w)) + STRENGTH / 2 * (w @ w)


def finite_sum():
    return jaxsan.finite_sum(term, (X, SIGNS))


TREE_START = {"head": np.zeros(D - 1), "tail": np.zeros(())}


class Run(NamedTuple):
    """A run that is saved after one epoch and then `updates` single steps."""

    solver: Callable
    problem: Callable = glm
    start: Any = None
    updates: int = 0
    x64: bool = True

    def init(self, seed=0):
        return self.solver().init(self.problem(), jax.random.key(seed), self.start)


# Published methods, whose iterates are fixed.
EXACT_RUNS = {
    "san": Run(jaxsan.san, updates=3),
    "san-float32": Run(jaxsan.san, x64=False),
    "san-minibatch": Run(lambda: jaxsan.san(0.9, 0.2, batch_size=4)),
    "sana": Run(lambda: jaxsan.sana(0.8, sampling="shuffle"), updates=3),
    "san_id": Run(lambda: jaxsan.san_id(linear_solver="hessian", backend="xla")),
    "sag": Run(jaxsan.sag),
    "svrg": Run(lambda: jaxsan.svrg(0.5), updates=3),
    "snm": Run(jaxsan.snm),
    "snm-pseudo_huber": Run(jaxsan.snm, huber_glm),
    "iqn": Run(lambda: jaxsan.iqn(initial_curvature=1.0)),
}
# The default solver, whose steps may improve from one version to the next.
_full = functools.partial(jaxsan.adaptive_san, metric="full")
_diagonal = functools.partial(jaxsan.adaptive_san, metric="diagonal")
_sparse = functools.partial(glm, layout="sparse")
ADAPTIVE_RUNS = {
    "adaptive-full": Run(_full),
    "adaptive-full-mid-epoch": Run(_full, updates=9),
    "adaptive-diagonal": Run(_diagonal, _sparse),
    "adaptive-diagonal-mid-epoch": Run(_diagonal, _sparse, updates=9),
    "adaptive-multinomial": Run(jaxsan.adaptive_san, lambda: glm("multinomial")),
    "adaptive-finite_sum": Run(jaxsan.adaptive_san, finite_sum, TREE_START),
    "adaptive-float32": Run(jaxsan.adaptive_san, x64=False),
}
RUNS = EXACT_RUNS | ADAPTIVE_RUNS
CHECKPOINTS = ("adaptive-full", "adaptive-diagonal", "adaptive-finite_sum", "optax")


def circle(x):
    return jnp.array([x @ x - 25, x[1] - x[0] - 1])


def splitting():
    return jaxsan.sketches.splitting(glm())


# Each is a solver and its system.
SNRVM_RUNS = {
    "snrvm-rows": lambda: (jaxsan.snrvm(jaxsan.sketches.row_blocks(), 0.9), circle),
    "snrvm-gaussian": lambda: (jaxsan.snrvm(jaxsan.sketches.gaussian(metric=[1.0, 2.0])), circle),
    "snrvm-san": lambda: (jaxsan.snrvm(jaxsan.sketches.san()), splitting()),
    "snrvm-sana": lambda: (jaxsan.snrvm(jaxsan.sketches.sana()), splitting()),
}


def optimizer():
    return jaxsan.optax.san(N, step_size=0.9)


@jax.jit
def optax_step(params, state, index):
    example = jnp.asarray(X)[index], jnp.asarray(SIGNS)[index]
    grads = jax.grad(term)(params, example)
    updates, state = optimizer().update(
        grads, state, params, index=index, value_fn=term, example=example
    )
    return optax.apply_updates(params, updates), state


def optax_steps(params, state, count=N):
    for index in range(count):
        params, state = optax_step(params, state, index % N)
    return params, state


# Each is a class in `jaxsan.sklearn`, its options and its targets.
ESTIMATORS = {
    "classifier-binary": ("SANClassifier", {}, np.where(SIGNS > 0, "yes", "no")),
    "classifier-multiclass": ("SANClassifier", {"class_weight": "balanced"}, LABELS),
    "regressor-poisson": ("SANRegressor", {"loss": "poisson"}, COUNTS),
}


def estimator(name):
    kind, options, _ = ESTIMATORS[name]
    return getattr(jaxsan.sklearn, kind)(alpha=STRENGTH, random_state=0, **options)


def as_released(opened):
    """Without the fields that the state of `jaxsan.optax.san` has gained since."""
    return opened[:6] if isinstance(opened, jaxsan.optax.SANOptState) else opened


def leaves(saved):
    """The arrays of a pytree, or the fitted attributes of an estimator."""
    if hasattr(saved, "coef_"):
        names = ("coef_", "intercept_", "n_iter_", "n_features_in_", "classes_")
        saved = [getattr(saved, name, None) for name in names]
    return [np.asarray(leaf) for leaf in jax.tree.leaves(saved)]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_keeps_the_run_of_a_glm(state, old):
    """`old` are the leaves of a state of `adaptive_san`, whose metric is not kept."""
    (params, value, grad, _, damping, _, position), (seed, *_, status) = old[:7], old[-5:]
    found = (*state.anchor[:3], state.row_steps.damping, state.position, state.seed, state.status)
    expected = params, value, grad.ravel(), damping, position, seed, status
    for leaf, array in zip(found, expected, strict=True):
        np.testing.assert_array_equal(leaf, array, strict=True)
