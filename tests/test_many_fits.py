"""Under `vmap`, each member gives what it gives alone."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsan
from jaxsan._native import library

pytestmark = pytest.mark.skipif(library.obstacle() is not None, reason="there is no kernel")

MEMBERS = 5
TARGETS = {
    "logistic": lambda rng, t: 1.0 * (t + rng.logistic(size=t.shape) > 0),
    "squared": lambda rng, t: rng.normal(t),
    "pseudo_huber": lambda rng, t: t + rng.standard_t(2, t.shape),
    "poisson": lambda rng, t: 1.0 * rng.poisson(np.exp(t / 2)),
    "gamma": lambda rng, t: rng.gamma(2, np.exp(t / 2)),
    "multinomial": lambda rng, t: 1.0 * np.digitize(rng.normal(t), [-0.5, 0.5]),
}
PENALTIES = {
    "l2": lambda s, d: {"penalty": jaxsan.l2(s)},
    "none": lambda s, d: {"penalty": jaxsan.l2(0 * s)},
    "l1": lambda s, d: {"penalty": jaxsan.l1(s)},
    "huber": lambda s, d: {"penalty": jaxsan.pseudo_huber(s)},
    "groups": lambda s, d: {"penalty": jaxsan.group_lasso(s, np.arange(d) // 2)},
    "matrix": lambda s, d: {"penalty": jaxsan.quadratic(s, np.eye(d) + 1)},
    "sparse matrix": lambda s, d: {"penalty": jaxsan.quadratic(s, scipy.sparse.eye(d).tocsr())},
    "bounds": lambda s, d: {"bounds": (-10 * s, None)},
}
SHAPES = {"small": (150, 6), "tall": (9000, 37), "wide": (90, 1100), "sparse": (700, 1200)}
VARIED = "y", "sample_weight", "offset", "strength", "key", "tol", "params", "X"


def draw(seed):
    """`fit(own)` solves one member, and `own` has a row for each."""
    rng = np.random.default_rng(seed)
    loss, penalty = rng.choice(list(TARGETS)), rng.choice(list(PENALTIES))
    shape = rng.choice(list(SHAPES), p=[0.55, 0.15, 0.15, 0.15])
    (n, d), dtype = SHAPES[shape], rng.choice([np.float64, np.float32], p=[0.8, 0.2])
    penalty = "l2" if d > n and penalty in ("none", "bounds", "matrix") else penalty
    varied = set(rng.choice(VARIED[: len(VARIED) - (shape != "small")], rng.integers(1, 4)))
    X = rng.normal(size=(MEMBERS, n, d)) if "X" in varied else rng.normal(size=(1, n, d))
    X = (X * (rng.random(X.shape) < (0.02 if shape == "sparse" else 1))).astype(dtype)
    t = (X @ rng.normal(size=(MEMBERS, d, 1)))[..., 0] / np.sqrt((X[0] ** 2).sum(1).mean())
    classes = (3,) * (loss == "multinomial")
    each = {
        "X": X,
        "y": TARGETS[loss](rng, t),
        "sample_weight": 1.0 * rng.poisson(size=(MEMBERS, n)),
        "offset": rng.normal(size=(MEMBERS, n)) / 5,
        "strength": np.geomspace(3e-3, 0.1, MEMBERS),
        "key": jax.random.split(jax.random.key(seed), MEMBERS),
        "tol": np.geomspace(1e-2, 1e-4, MEMBERS),
        "params": rng.normal(size=(MEMBERS, d + 1, *classes)) / d,
    }
    shared = {"X": X[0], "y": each["y"][0], "strength": 0.02}
    if shape == "sparse":
        shared["X"] = scipy.sparse.csr_array(X[0])

    def fit(own):
        given = shared | own
        options = {x: given.pop(x) for x in ("key", "tol", "params") if x in given}
        given |= PENALTIES[penalty](given.pop("strength"), d)
        problem = jaxsan.glm(**given, loss=loss, intercept=True, num_classes=3 if classes else None)
        return jaxsan.solve(problem, **options)

    return fit, {x: each[x] for x in varied}


def alone(fit, own):
    count = len(jax.tree.leaves(own)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
        return [fit(jax.tree.map(lambda x, k=k: x[k], own)) for k in range(count)]


def assert_as_alone(batch, singles):
    for k, single in enumerate(singles):
        assert batch.status[k] == single.status
        if single.converged:
            assert batch.grad_norm[k] <= batch.tol[k]
            close = max(1e3 * float(single.tol) ** 2, 50 * np.finfo(single.value.dtype).eps)
            np.testing.assert_allclose(batch.value[k], single.value, rtol=close, atol=close)
            history = np.asarray(batch.history.value[k])
            assert history[batch.epochs[k]] == batch.value[k]
            assert np.isnan(history[int(batch.epochs[k]) + 1 :]).all()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 40))]
)
def test_a_drawn_batch_gives_what_its_members_give_alone(seed):
    fit, own = draw(seed)
    assert_as_alone(jax.jit(jax.vmap(fit))(own), alone(fit, own))
