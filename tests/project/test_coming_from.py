"""Each conversion of docs/coming-from.md gives the peer's fit."""

import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from sklearn import linear_model
from sklearn.utils.class_weight import compute_sample_weight

import jaxsan
from jaxsan.sklearn import SANClassifier, SANRegressor

pytestmark = pytest.mark.usefixtures("quick_compilation")

FIXTURES = Path(__file__).parents[1] / "fixtures"
GLMNET = [line.split() for line in (FIXTURES / "glmnet.txt").read_text().splitlines()]

# As in fixtures/glmnet.R.
ROWS = np.arange(1, 61)
X = np.c_[3 * np.sin(ROWS) + 1, 20 * np.cos(2 * ROWS), np.sin(ROWS**2) / 2]
SIGNAL, WEIGHTS = X @ [0.3, -0.02, 1.5] + np.cos(3 * ROWS), 1 + ROWS % 3
REAL, LABELS, COUNTS = 7 * SIGNAL, 1 * (SIGNAL > 0), np.floor(np.exp(SIGNAL))
EXACT = {"solver": "newton-cholesky", "tol": 1e-12}


def assert_same(ours, peer, y):
    for name in ("coef_", "intercept_"):
        pair = (getattr(model.fit(X, y, sample_weight=WEIGHTS), name) for model in (ours, peer))
        np.testing.assert_allclose(*pair, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("class_weight", [None, {0: 5, 1: 1}])
def test_logistic_regression(class_weight):
    weights = WEIGHTS * compute_sample_weight(class_weight, LABELS)
    strength = 1 / (0.1 * weights.sum())
    peer = linear_model.LogisticRegression(C=0.1, class_weight=class_weight, **EXACT)
    assert_same(SANClassifier(strength, class_weight=class_weight), peer, LABELS)
    options = {"penalty": jaxsan.l2(strength), "intercept": True, "sample_weight": weights}
    found = jaxsan.solve(jaxsan.glm(X, LABELS, **options)).params
    np.testing.assert_allclose(found, np.r_[peer.coef_[0], peer.intercept_], atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "peer", "y"),
    [
        (SANRegressor(9 / WEIGHTS.sum()), linear_model.Ridge(9), REAL),
        (SANRegressor(2, l1_ratio=0.7), linear_model.ElasticNet(2, l1_ratio=0.7, tol=1e-14), REAL),
        (SANRegressor(0.3), linear_model.TweedieRegressor(alpha=0.3, **EXACT), REAL),
        *[
            (
                SANRegressor(0.3, loss=jaxsan.tweedie(p)),
                linear_model.TweedieRegressor(power=p, alpha=0.3, **EXACT),
                COUNTS + 1,
            )
            for p in (1, 1.5, 2)
        ],
    ],
)
def test_regressors(ours, peer, y):
    assert_same(ours, peer, y)


@pytest.mark.parametrize("line", GLMNET, ids=lambda line: "-".join(line[:2]))
def test_glmnet(line):
    page, names = (FIXTURES.parents[1] / "docs" / "coming-from.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    y, loss = {
        "gaussian": (REAL, "squared"),
        "binomial": (LABELS, "logistic"),
        "poisson": (COUNTS, "poisson"),
    }[line[0]]
    found = names["like_glmnet"](X, y, WEIGHTS, loss, 0.1, 0.4, [1, 4, 0.5], line[1] == "TRUE")
    np.testing.assert_allclose(np.append(*found), np.array(line[2:], float), rtol=1e-4, atol=1e-6)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_recorded_fits_are_glmnets():
    run = subprocess.run(["Rscript", FIXTURES / "glmnet.R"], capture_output=True, text=True)
    if "no package called" in run.stderr:
        pytest.skip("R's glmnet is not installed")
    now = [line.split()[2:] for line in run.stdout.splitlines()]
    np.testing.assert_allclose(np.double(now), np.double([x[2:] for x in GLMNET]), rtol=1e-6)


@pytest.mark.slow
def test_optax():
    def loss(w, row):
        return optax.sigmoid_binary_cross_entropy(row[0] @ w, row[1]).mean() + w @ w / 20

    def run(optimizer, steps, batches=1):
        def step(carry, j):
            (w, state), rows = carry, [x.reshape(batches, -1, *x.shape[1:]) for x in (X, LABELS)]
            own = lambda w, **_: loss(w, [jax.numpy.asarray(x)[j] for x in rows])  # noqa: E731
            value, grad = jax.value_and_grad(own)(w)
            extra = {"index": j} if batches > 1 else {"value": value, "grad": grad}
            updates, state = optimizer.update(grad, state, w, value_fn=own, **extra)
            return (w + updates, state), None

        start = np.zeros(3)
        return jax.lax.scan(step, (start, optimizer.init(start)), np.arange(steps) % batches)[0][0]

    found = jaxsan.solve(jaxsan.finite_sum(loss, (X, LABELS)), params=np.zeros(3)).params
    np.testing.assert_allclose(found, run(optax.lbfgs(), 40), atol=1e-5)
    adam = run(optax.adam(optax.cosine_decay_schedule(0.05, 2000)), 2000)
    np.testing.assert_allclose(run(jaxsan.optax.adaptive_san(4), 80, 4), adam, atol=1e-5)
