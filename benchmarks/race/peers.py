"""The other libraries, each as a function from (task, X, tolerance) to coefficients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import glum
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
import scipy.sparse
import skglm
from cyanure import estimators as cyanure
from jax.experimental import sparse
from scipy.special import expit
from sklearn import linear_model

from benchmarks.common import logistic_regression
from benchmarks.race.tasks import Task

_NEVER = 100_000  # Iterations: the tolerance or the clock ends a fit.
_WIDEST_HESSIAN = 5000


class Peer(NamedTuple):
    """One that works `by_columns` gets X stored that way, off the clock."""

    fit: Callable[[Task, Any, float], np.ndarray]
    first_tol: float = 1e-5
    by_columns: bool = False

    def prepared(self, task: Task, form: str) -> Callable[[float], np.ndarray]:
        """A function of the tolerance, with any compiling done."""
        X = task.formats[form]
        if self.by_columns:
            X = np.asfortranarray(X) if form == "dense" else X.tocsc()
        if self.fit is _optax:
            _optax(task, X, np.inf)
        if getattr(self.fit, "func", self.fit) in (_skglm, _skglm_groups):
            strengths = None if task.strengths is None else task.strengths[-1:]
            few = task._replace(y=task.y[:20].copy(), strengths=strengths)
            rows = np.asfortranarray(np.random.default_rng(0).normal(size=(20, X.shape[1])))
            self.fit(few, rows if form == "dense" else scipy.sparse.csc_matrix(rows), 1e-2)
        return functools.partial(self.fit, task, X)


def _scikit_learn(task: Task, X: Any, tol: float, **options: Any) -> np.ndarray:
    options |= {"fit_intercept": False, "tol": tol, "max_iter": _NEVER}
    if task.loss == "squared":
        return linear_model.Ridge(**options).fit(X, task.y).coef_
    if task.loss == "poisson":
        return linear_model.PoissonRegressor(alpha=1 / len(task.y), **options).fit(X, task.y).coef_
    n, options["random_state"] = len(task.y), 0
    if task.strengths is None:
        return logistic_regression(1 / n, n, **options).fit(X, task.y).coef_.T.squeeze()
    each = (logistic_regression(x, n, l1_ratio=1, **options) for x in task.strengths)
    return np.array([x.fit(X, task.y).coef_[0] for x in each])


def _cyanure(task: Task, X: Any, tol: float) -> np.ndarray:
    options = {"fit_intercept": False, "tol": tol, "max_iter": _NEVER, "verbose": False}
    model = cyanure.Classifier(loss="logistic", lambda_1=1 / len(task.y), **options)
    return np.ravel(model.fit(X, task.y).coef_)


def _glum(task: Task, X: Any, tol: float) -> np.ndarray:
    family = {"logistic": "binomial", "squared": "normal", "poisson": "poisson"}[task.loss]
    y = (task.y + 1) / 2 if task.loss == "logistic" else task.y
    model = glum.GeneralizedLinearRegressor(
        family=family, fit_intercept=False, gradient_tol=tol, max_iter=1000
    )
    if task.is_bounded:
        model.set_params(lower_bounds=task.low)
    if task.strengths is None:
        return model.set_params(alpha=1 / len(y), l1_ratio=0).fit(X, y).coef_
    model.set_params(alpha=list(task.strengths), l1_ratio=1, alpha_search=True)
    return model.fit(X, y).coef_path_


def _skglm(task: Task, X: Any, tol: float) -> np.ndarray:
    options = {"fit_intercept": False, "tol": tol, "max_iter": 1000, "warm_start": True}
    if task.strengths is not None:
        model = skglm.SparseLogisticRegression(**options)
        return np.array(
            [model.set_params(alpha=x).fit(X, task.y).coef_[0].copy() for x in task.strengths]
        )
    datafits = {"logistic": "Logistic", "squared": "Quadratic", "poisson": "Poisson"}
    solver = skglm.solvers.AndersonCD if task.loss == "squared" else skglm.solvers.ProxNewton
    model = skglm.GeneralizedLinearEstimator(
        getattr(skglm.datafits, datafits[task.loss])(),
        skglm.penalties.L1_plus_L2(1 / len(task.y), 0.0),
        solver(p0=X.shape[1], **options),
    )
    return np.ravel(model.fit(X, task.y).coef_)


def _skglm_groups(task: Task, X: Any, tol: float, solver: Any) -> np.ndarray:
    ends = np.r_[task.groups, X.shape[1]].astype(np.int32)
    places = ends, np.arange(X.shape[1], dtype=np.int32)
    datafit = {"squared": skglm.datafits.QuadraticGroup, "logistic": skglm.datafits.LogisticGroup}
    penalty = skglm.penalties.WeightedGroupL2(task.strengths[0], np.sqrt(task.sizes), *places)
    solver = solver(tol=tol, fit_intercept=False, max_iter=1000)
    return solver.solve(X, task.y, datafit[task.loss](*places), penalty)[0]


def _scipy_lbfgsb(task: Task, X: Any, tol: float) -> np.ndarray:
    y, n = task.y, len(task.y)

    def value_and_grad(w: np.ndarray) -> tuple[float, np.ndarray]:
        t = X @ w
        if task.loss == "logistic":
            losses, slopes = np.logaddexp(0, -y * t), -y * expit(-y * t)
        elif task.loss == "poisson":
            losses, slopes = (means := np.exp(t)) - y * t, means - y
        else:
            losses, slopes = (t - y) ** 2 / 2, t - y
        return (losses.sum() + w @ w / 2) / n, (X.T @ slopes + w) / n

    options = {"gtol": tol, "ftol": 0, "maxiter": _NEVER, "maxfun": _NEVER}
    given = {"jac": True, "bounds": scipy.optimize.Bounds(task.low), "options": options}
    return scipy.optimize.minimize(
        value_and_grad, np.zeros(X.shape[1]), method="L-BFGS-B", **given
    ).x


def _scipy_bvls(task: Task, X: Any, tol: float) -> np.ndarray:
    """On the Cholesky factor of XᵀX + I, which is far quicker than on X."""
    gram = X.T @ X + np.eye(X.shape[1])
    root = scipy.linalg.cholesky(gram)
    targets = scipy.linalg.solve_triangular(root, X.T @ task.y, trans="T")
    found = scipy.optimize.lsq_linear(root, targets, (task.low, np.inf), "bvls", tol).x
    return np.maximum(found, task.low)


@jax.jit
def _lbfgs(X: Any, y: jax.Array, tol: float) -> jax.Array:
    solver, start = optax.lbfgs(), jnp.zeros(X.shape[1])

    def fun(w: jax.Array) -> jax.Array:
        return (jnp.sum(jax.nn.softplus(-y * (X @ w))) + w @ w / 2) / len(y)

    def step(carry: Any) -> Any:
        w, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(w, state=state)
        updates, state = solver.update(grad, state, w, value=value, grad=grad, value_fn=fun)
        return w + updates, state

    def unfinished(carry: Any) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _NEVER) & (jnp.linalg.norm(grad) > tol))

    return jax.lax.while_loop(unfinished, step, (start, solver.init(start)))[0]


def _optax(task: Task, X: Any, tol: float) -> np.ndarray:
    convert = jnp.asarray if isinstance(X, np.ndarray) else sparse.BCOO.from_scipy_sparse
    return np.asarray(_lbfgs(convert(X), task.y, tol))


def entrants(task: Task) -> dict[str, Peer]:
    """The likely winners first: they set the time limit of the rest."""

    def solvers(*names: str, tol: float = 1e-5) -> dict[str, Peer]:
        return {x: Peer(functools.partial(_scikit_learn, solver=x), tol) for x in names}

    is_narrow = task.X.shape[1] <= _WIDEST_HESSIAN
    newton = solvers("newton-cholesky") if is_narrow else {}
    others = {"glum": Peer(_glum, 1e-5, True)} if is_narrow else {}
    if task.is_bounded:
        exact = {"lsq_linear": Peer(_scipy_bvls, 1e-10)} if task.loss == "squared" else {}
        return exact | others | {"L-BFGS-B": Peer(_scipy_lbfgsb, 1e-6)}
    if task.groups is not None:
        kinds = {"skglm BCD": skglm.solvers.GroupBCD, "skglm Newton": skglm.solvers.GroupProxNewton}
        return {
            x: Peer(functools.partial(_skglm_groups, solver=y), 1e-6, True)
            for x, y in kinds.items()
        }
    others |= {"skglm": Peer(_skglm, 1e-6, True)}
    if task.strengths is not None:
        return others | solvers("liblinear", tol=1e-5)
    if task.loss == "squared":
        return solvers("cholesky", "lsqr", "sparse_cg") | others
    if task.loss == "poisson":
        return newton | solvers("lbfgs") | others
    general = solvers("newton-cg", "lbfgs") | solvers("sag", "saga", tol=1e-2)
    if task.loss == "multinomial":
        return newton | general
    binary = {
        "cyanure": Peer(_cyanure, 1e-4),
        "liblinear dual": Peer(
            functools.partial(_scikit_learn, solver="liblinear", dual=True), 0.1
        ),
        **solvers("liblinear", tol=1e-3),
        "optax.lbfgs": Peer(_optax, 1e-6),
    }
    first = newton if task.X.shape[1] <= 500 else {}
    return first | binary | general | newton | others
