"""The methods in plain NumPy, with dense Hessians. It shares no code with the library."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.special import expit, logsumexp, softmax

# Each gives a value and its first two derivatives.
LOSSES = {
    "logistic": lambda t, y: (np.logaddexp(0, -y * t), -y * expit(-y * t), expit(t) * expit(-t)),
    "squared": lambda t, y: ((t - y) ** 2 / 2, t - y, np.ones_like(t)),
    "pseudo_huber": lambda t, y: pseudo_huber(t - y, 1.0),
    "poisson": lambda t, y: (np.exp(t) - y * t, np.exp(t) - y, np.exp(t)),
    "multinomial": lambda t, y: multinomial(t, y),
}


def pseudo_huber(x, delta):
    root = np.hypot(1, x / delta)
    return delta**2 * (root - 1), x / root, root**-3


def multinomial(t, y):
    """The classes are on the last axis."""
    identity, p = np.eye(t.shape[-1]), softmax(t, axis=-1)
    own = identity[np.asarray(y, int)]
    hessian = p[..., None] * (identity - p[..., None, :])
    return logsumexp(t, axis=-1) - np.sum(own * t, axis=-1), p - own, hessian


class GLM:
    """f_i(w) = n s_i φ(a_i·w + offset_i, y_i) / Σ s + R(w). `delta=None` is the L2 penalty."""

    def __init__(
        self,
        X,
        y,
        loss="logistic",
        strength=None,
        delta=None,
        intercept=False,
        sample_weight=None,
        offset=None,
    ):
        X = np.asarray(X.toarray() if scipy.sparse.issparse(X) else X, float)
        self.n, features = X.shape
        weights = np.ones(self.n) if sample_weight is None else np.asarray(sample_weight, float)
        strength = 1 / weights.sum() if strength is None else strength
        self.X = np.column_stack([X, np.ones(self.n)]) if intercept else X
        self.d = self.X.shape[1]
        self.y = np.where(np.asarray(y) > 0, 1.0, -1.0) if loss == "logistic" else np.asarray(y)
        self.weights = weights / weights.mean()
        self.offsets = np.zeros(self.n) if offset is None else offset
        self.strengths = np.zeros(self.d)
        self.strengths[:features] = strength
        self.loss, self.delta = LOSSES[loss], delta

    def _losses(self, w, rows=slice(None)):
        terms = self.loss(self.X[rows] @ w + self.offsets[rows], self.y[rows])
        return [self.weights[rows] * term for term in terms]

    def _penalties(self, w):
        terms = (w**2 / 2, w, 1.0) if self.delta is None else pseudo_huber(w, self.delta)
        return [self.strengths * term for term in terms]

    def value(self, w):
        w = np.asarray(w, float)
        return self._losses(w)[0].mean() + self._penalties(w)[0].sum()

    def grad(self, w):
        w = np.asarray(w, float)
        return self.X.T @ self._losses(w)[1] / self.n + self._penalties(w)[1]

    def grad_norm(self, w):
        return np.linalg.norm(self.grad(w))

    def hessian(self, w):
        return self.X.T * self._losses(w)[2] @ self.X / self.n + np.diag(self._penalties(w)[2])

    def row_grad(self, w, j):
        return self._losses(w, j)[1] * self.X[j] + self._penalties(w)[1]

    def row_hessian(self, w, j):
        outer = np.outer(self.X[j], self.X[j])
        return self._losses(w, j)[2] * outer + np.diag(self._penalties(w)[2])

    def minimiser(self):
        w = scipy.optimize.minimize(
            self.value, np.zeros(self.d), jac=self.grad, hess=self.hessian, method="trust-exact"
        ).x
        for _ in range(3):
            w = w - np.linalg.lstsq(self.hessian(w), self.grad(w), rcond=1e-14)[0]
        return w


class Multinomial(GLM):
    """w is (d, k), or the same flattened. Gradients are shaped as w is, and Hessians are flat."""

    def __init__(self, X, y, loss="multinomial", **options):
        super().__init__(X, y, loss, **options)
        self.shape = (self.d, int(max(y)) + 1)
        self.d, self.strengths = np.prod(self.shape), np.repeat(self.strengths, self.shape[1])
        self.offsets = self.offsets.reshape(self.n, -1)

    def _losses(self, w, rows=slice(None)):
        terms = self.loss(self.X[rows] @ w.reshape(self.shape) + self.offsets[rows], self.y[rows])
        return [(self.weights[rows] * term.T).T for term in terms]

    def _penalties(self, w):
        return super()._penalties(w.ravel())

    def grad(self, w):
        w = np.asarray(w, float)
        loss = self.X.T @ self._losses(w)[1] / self.n
        return (loss.ravel() + self._penalties(w)[1]).reshape(w.shape)

    def hessian(self, w):
        loss = np.einsum("ia,ikl,ib->akbl", self.X, self._losses(w)[2], self.X) / self.n
        return loss.reshape(self.d, self.d) + np.diag(self._penalties(w)[2])

    def minimiser(self):
        """An unpenalised row is free to shift. This is the one with a mean of zero."""
        w = super().minimiser().reshape(self.shape)
        return (w - (self.strengths.reshape(self.shape) == 0) * w.mean(axis=1)[:, None]).ravel()

    def row_grad(self, w, j):
        return np.kron(self.X[j], self._losses(w, j)[1]) + self._penalties(w)[1]

    def row_hessian(self, w, j):
        loss = np.kron(np.outer(self.X[j], self.X[j]), self._losses(w, j)[2])
        return loss + np.diag(self._penalties(w)[2])


def glm(X, y, loss="logistic", **options):
    return (Multinomial if loss == "multinomial" else GLM)(X, y, loss, **options)


def san_step(f, w, alphas, j, step_size):
    """Algorithm 1. j = n stands for the averaging step."""
    if j == f.n:
        return w, alphas - step_size / f.n * alphas.sum(axis=0)
    d = -np.linalg.solve(np.eye(f.d) + f.row_hessian(w, j), f.row_grad(w, j) - alphas[j])
    alphas = alphas.copy()
    alphas[j] -= step_size * d
    return w + step_size * d, alphas


def sana_step(f, w, alphas, j, step_size):
    """Algorithm 2."""
    matrix = (1 - 1 / f.n) * np.eye(f.d) + f.row_hessian(w, j)
    d = -np.linalg.solve(matrix, f.row_grad(w, j) - alphas[j])
    new = alphas + step_size / f.n * d
    new[j] = alphas[j] - step_size * (1 - 1 / f.n) * d
    return w + step_size * d, new


def row_step_metric(f, w, stiffness):
    """D for the row steps of `adaptive_san` from w, as the local model's `row_steps` has it."""
    _, slopes, curvatures = f._losses(w)
    h = np.maximum(curvatures, np.abs(slopes) / (1 + np.abs(f.X @ w + f.offsets - f.y))) / f.n
    centre = np.average(f.X, axis=0, weights=h)
    hessian = np.diag(h @ (f.X - centre) ** 2) + h.sum() * np.outer(centre, centre)
    D = np.linalg.inv(f.n * (stiffness * hessian + np.diag(f.strengths)))
    return D / max(1, h @ np.sum(f.X @ D * f.X, axis=1) / 2)


def row_step_iterates(f, w, D, indices):
    """w after each of those steps. Nothing is lazy, and D is a dense matrix."""
    grad, slopes, iterates = f.grad(w), f._losses(w)[1], []
    for position, j in enumerate(indices):
        w, direction = w - (position < f.n) * D @ grad, D @ f.X[j]
        q, moved, radius, last, turned = f.X[j] @ direction, np.inf, 2, 0, False
        while moved > 0.3:
            _, slope, curvature = f._losses(w, j)
            delta = (slope - slopes[j]) / (1 + curvature * q)
            moved = abs(delta * q)
            if delta * last < 0:
                radius, turned = abs(last * q) / 2, True
            last = delta * min(1, radius / moved) if moved > 0.3 else delta
            w, slopes[j] = w - last * direction, slopes[j] + last
            radius *= 1 if turned else 2
        iterates.append(w)
    return np.array(iterates)


def _project(f, w, alphas, step_size, row, zero_mean):
    """Moves x = [w; α_1; …; α_n] toward its projection, found from the dense KKT system.

    The constraints are the linearisation of ∇f_row(w) = α_row, unless `row` is None, and
    mean(α) = 0 if `zero_mean`. The metric on w is the row's Hessian.
    """
    n, d, identity = f.n, f.d, np.eye(f.d)
    hessian = identity if row is None else f.row_hessian(w, row)
    blocks, residuals = [], []
    if row is not None:
        blocks.append(np.hstack([hessian, -np.kron(np.eye(n)[row], identity)]))
        residuals.append(alphas[row] - f.row_grad(w, row))
    if zero_mean:
        blocks.append(np.hstack([0 * identity, np.kron(np.ones(n) / n, identity)]))
        residuals.append(-alphas.mean(axis=0))
    constraints, metric = np.vstack(blocks), scipy.linalg.block_diag(hessian, np.eye(n * d))
    kkt = np.block([[metric, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    move = step_size * np.linalg.solve(kkt, np.concatenate([np.zeros(len(metric)), *residuals]))
    return w + move[:d], alphas + move[d : len(metric)].reshape(n, d)


def san_projection(f, w, alphas, j, step_size):
    return _project(f, w, alphas, step_size, None if j == f.n else j, zero_mean=j == f.n)


def sana_projection(f, w, alphas, j, step_size):
    return _project(f, w, alphas, step_size, j, zero_mean=True)


STEPS = {"san": san_step, "sana": sana_step}
PROJECTIONS = {"san": san_projection, "sana": sana_projection}


def run(method, f, indices, step_size=1.0, start=None):
    """(w, α) after the steps `indices` of `"san"` or `"sana"`, from α = 0."""
    w, alphas = np.zeros(f.d) if start is None else np.asarray(start, float), np.zeros((f.n, f.d))
    for j in indices:
        w, alphas = STEPS[method](f, w, alphas, j, step_size)
    return w, alphas
