"""The jobs. Each makes its data, and returns the calls that do it, with jaxsan's first."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import statsmodels.api as sm
from numpy.random import Generator
from sklearn import datasets, linear_model

import jaxsan
from benchmarks.common import logistic_regression
from benchmarks.interfaces import tables
from jaxsan.sklearn import SANClassifier, SANClassifierCV, SANRegressor, SANRegressorCV

Calls = dict[str, Callable[[], Any]]
Maker = Callable[[Generator, int, int], Calls]
Shape = tuple[int, int]

_NEVER = 100_000  # Iterations: the tolerance ends a fit.


class Job(NamedTuple):
    make: Maker
    shapes: tuple[Shape, ...]


JOBS: dict[str, Job] = {}


def _job(name: str, *shapes: Shape, **options: Any) -> Callable[[Any], Any]:
    def add(make: Any) -> Any:
        JOBS[name] = Job(functools.partial(make, **options), shapes)
        return make

    return add


def _solved(X: Any, y: np.ndarray, **options: Any) -> np.ndarray:
    return np.asarray(jaxsan.solve(jaxsan.glm(X, y, **options)).params)


def _coefficients(X: Any, y: np.ndarray, models: dict[str, Any]) -> Calls:
    return {name: lambda model=model: model.fit(X, y).coef_.T for name, model in models.items()}


def _logistic_peers(n: int, *solvers: str, tol: float = 1e-7, **options: Any) -> dict[str, Any]:
    options |= {"tol": tol, "max_iter": _NEVER}
    return {x: logistic_regression(1 / n, n, solver=x, **options) for x in solvers}


@_job("ridge, wide", (100, 2_000), (300, 30_000))
@_job("ridge, float32", (3_000, 30), (300_000, 80), dtype=np.float32)
@_job("ridge", (3_000, 30), (200_000, 120))
def _ridge(rng: Generator, n: int, d: int, dtype: type = float) -> Calls:
    X, y = (x.astype(dtype) for x in tables.regression(rng, n, d))
    peers = _coefficients(X, y, {"Ridge": linear_model.Ridge(fit_intercept=False)})
    return {"jaxsan": lambda: _solved(X, y, loss="squared"), **peers}


@_job("lasso", (2_000, 50), (20_000, 600), (400, 10_000))
def _lasso(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.regression(rng, n, d)
    alpha = tables.zeroing_strength(X, y) / 30
    lasso = functools.partial(linear_model.Lasso, alpha, fit_intercept=False, tol=1e-6)
    peers = {"Lasso": lasso(max_iter=_NEVER)} | ({"Lasso": lasso(precompute=True)} if n > d else {})
    ours = functools.partial(_solved, X, y, loss="squared", penalty=jaxsan.l1(alpha))
    return {"jaxsan": ours, **_coefficients(X, y, peers)}


@_job("lasso path", (1_000, 40), (12_000, 400))
def _lasso_path(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.regression(rng, n, d)
    grid = tables.zeroing_strength(X, y) * np.geomspace(1, 1e-3, 100)

    def ours() -> np.ndarray:
        return jaxsan.path(jaxsan.glm(X, y, loss="squared", penalty=jaxsan.l1(1.0)), grid).params

    def theirs() -> np.ndarray:
        return linear_model.lasso_path(X, y, alphas=grid, tol=1e-6, max_iter=_NEVER)[1].T

    return {"jaxsan": ours, "lasso_path": theirs}


@_job("group lasso, groups of 200", (3_000, 1_200), size=200)
@_job("group lasso, groups of 5", (3_000, 1_200), size=5)
def _group_lasso(rng: Generator, n: int, d: int, size: int) -> Calls:
    import skglm

    X, y = tables.regression(rng, n, d)
    alpha = tables.group_strength(X, y, size)
    penalty = jaxsan.group_lasso(alpha, np.arange(d) // size)
    peer = skglm.GroupLasso(size, alpha * size**0.5, tol=1e-6, fit_intercept=False)
    ours = functools.partial(_solved, X, y, loss="squared", penalty=penalty)
    return {"jaxsan": ours, **_coefficients(np.asfortranarray(X), y, {"skglm": peer})}


@_job("logistic, float32", (3_000, 30), (300_000, 80), dtype=np.float32, tol=1e-5)
@_job("logistic", (3_000, 30), (200_000, 120))
def _logistic(rng: Generator, n: int, d: int, dtype: type = float, tol: float = 1e-7) -> Calls:
    X, y = tables.classes(rng, n, d)
    X = X.astype(dtype)
    peers = _logistic_peers(n, "newton-cholesky", "lbfgs", tol=tol, fit_intercept=False)
    return {"jaxsan": lambda: _solved(X, y), **_coefficients(X, y, peers)}


@_job("logistic, sparse text", (4_000, 30_000), (100_000, 300_000))
def _sparse_logistic(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.text(rng, n, d)
    peers = _logistic_peers(n, "liblinear", tol=1e-3, dual=True, fit_intercept=False)
    return {"jaxsan": lambda: _solved(X, y), **_coefficients(X, y, peers)}


@_job("softmax of 20 classes", (2_000, 30), (3_000, 1_200))
def _softmax(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.features(rng, n, d, 20)
    peers = _logistic_peers(n, "newton-cg", "lbfgs", fit_intercept=False)
    return {"jaxsan": lambda: _solved(X, y, loss="multinomial"), **_coefficients(X, y, peers)}


@_job("SANRegressor", (3_000, 30), (200_000, 120))
def _regressor(rng: Generator, n: int, d: int) -> Calls:
    models = {"jaxsan": SANRegressor(), "Ridge": linear_model.Ridge()}
    return _coefficients(*tables.regression(rng, n, d), models)


@_job("SANClassifier", (3_000, 30), (200_000, 120))
def _classifier(rng: Generator, n: int, d: int) -> Calls:
    models = {"jaxsan": SANClassifier(), **_logistic_peers(n, "newton-cholesky", "lbfgs")}
    return _coefficients(*tables.classes(rng, n, d), models)


@_job("SANRegressorCV, lasso", (1_000, 30), (20_000, 200))
def _lasso_cv(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.regression(rng, n, d)
    grid = tables.zeroing_strength(X, y) * np.geomspace(1, 1e-3, 20)
    peer = linear_model.LassoCV(alphas=grid, tol=1e-6, max_iter=_NEVER)
    return _coefficients(X, y, {"jaxsan": SANRegressorCV(grid, l1_ratio=1), "LassoCV": peer})


@_job("SANRegressorCV, ridge", (1_000, 30), (20_000, 200))
def _ridge_cv(rng: Generator, n: int, d: int) -> Calls:
    """The same five folds. `RidgeCV`'s default leaves out single rows, which is another job."""
    grid = np.geomspace(10, 1e-4, 20)
    models = {
        "jaxsan": SANRegressorCV(grid),
        "ElasticNetCV": linear_model.ElasticNetCV(l1_ratio=1e-9, alphas=grid, tol=1e-6),
        "RidgeCV": linear_model.RidgeCV(n * grid, cv=5),
    }
    return _coefficients(*tables.regression(rng, n, d), models)


@_job("SANClassifierCV", (1_000, 30), (20_000, 100))
def _classifier_cv(rng: Generator, n: int, d: int) -> Calls:
    grid = np.geomspace(1, 1e-5, 20)
    peer = functools.partial(
        linear_model.LogisticRegressionCV, Cs=1 / (n * grid), tol=1e-6, scoring="neg_log_loss"
    )
    peers = {x: peer(solver=x) for x in ("newton-cholesky", "lbfgs")}
    return _coefficients(*tables.classes(rng, n, d), {"jaxsan": SANClassifierCV(grid), **peers})


@_job("predict", (10, 30), (200_000, 120))
def _predict(rng: Generator, n: int, d: int) -> Calls:
    X, y = tables.classes(rng, 2_000, d)
    problem, new = jaxsan.glm(X, y, intercept=True), tables.table(rng, n, d)[0]
    params, peer = jaxsan.solve(problem).params, _logistic_peers(len(y), "lbfgs")["lbfgs"].fit(X, y)
    return {
        "jaxsan": lambda: problem.predict(params, new),
        "predict_proba": lambda: peer.predict_proba(new)[:, 1],
    }


@_job("summary", (2_000, 20), (100_000, 60), errors=lambda *fit: jaxsan.summary(*fit).errors)
@_job("covariance", (2_000, 20), (100_000, 60), errors=lambda *fit: _roots(jaxsan.covariance(*fit)))
def _inference(rng: Generator, n: int, d: int, errors: Callable[..., Any]) -> Calls:
    """The fit counts too, since statsmodels computes its robust errors within that."""
    X, y = tables.classes(rng, n, d)

    def ours() -> np.ndarray:
        problem = jaxsan.glm(X, y, penalty=jaxsan.l2(0))
        return errors(problem, jaxsan.solve(problem).params)

    def theirs() -> np.ndarray:
        return sm.Logit(y, X, check_rank=False).fit(disp=False, cov_type="HC0").bse

    return {"jaxsan": ours, "statsmodels": theirs}


def _roots(covariance: jax.Array) -> np.ndarray:
    return np.asarray(covariance).diagonal() ** 0.5


@_job("a batch of 50 ridge responses", (2_000, 20), (30_000, 80))
def _batch(rng: Generator, n: int, d: int) -> Calls:
    X = tables.table(rng, n, d)[0]
    Y = X @ rng.normal(size=(d, 50)) + rng.normal(size=(n, 50))

    @jax.jit
    def ours(X: jax.Array, Y: jax.Array) -> jax.Array:
        return jax.vmap(lambda y: jaxsan.solve(jaxsan.glm(X, y, loss="squared")).params, 1, 1)(Y)

    peers = _coefficients(X, Y, {"Ridge": linear_model.Ridge(fit_intercept=False)})
    return {"jaxsan": lambda: ours(X, Y), **peers}


@_job("a stream, ridge", (20_000, 20), (400_000, 60))
def _stream(rng: Generator, n: int, d: int) -> Calls:
    """The peer adds up the normal equations by hand. Both read their batches from memory."""
    X, y = tables.regression(rng, n, d)
    batches = [(X[k : k + 5_000], y[k : k + 5_000]) for k in range(0, n, 5_000)]

    def by_hand() -> np.ndarray:
        gram, pulls = sum(X.T @ X for X, _ in batches), sum(X.T @ y for X, y in batches)
        return scipy.linalg.solve(gram + np.eye(d), pulls, assume_a="pos")

    ours = functools.partial(_solved, jaxsan.stream(lambda: batches), None, loss="squared")
    return {"jaxsan": ours, "NumPy": by_hand}


_SCRIPT = """
import sys, numpy, sklearn.datasets, sklearn.linear_model
model = sklearn.linear_model.LogisticRegression(solver="liblinear", dual=True, fit_intercept=False)
X, y = sklearn.datasets.load_svmlight_file(sys.argv[1])
X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
numpy.save(sys.argv[2], model.fit(X, y).coef_)
"""


@_job("the command", (2_000, 10_000), (100_000, 100_000))
def _command(rng: Generator, n: int, d: int) -> Calls:
    """From a LibSVM file to a saved model, each in a new process."""
    folder = tempfile.TemporaryDirectory()

    def path(name: str) -> str:
        return str(Path(folder.name, name))

    def run(*words: str) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    def ours() -> np.ndarray:
        run("-m", "jaxsan", "fit", path("rows"), "--output", path("ours"))
        model, coefficients = np.load(path("ours")), np.zeros(X.indices.max())
        coefficients[model["columns"]] = model["coefficients"]
        return coefficients

    def theirs() -> np.ndarray:
        run("-c", _SCRIPT, path("rows"), path("theirs.npy"))
        return np.load(path("theirs.npy"))

    X, y = tables.text(rng, n, d)
    datasets.dump_svmlight_file(X[:, 1:], y, path("rows"), zero_based=False)
    return {"jaxsan": ours, "scikit-learn": theirs}
