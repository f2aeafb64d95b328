"""Raw columns, and the optimality conditions of bounds and penalties, in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

N, D = 300, 8
SCALES = np.array([1, 30, 0.05, 1, 200, 2, 1, 0.5])
GROUPS = np.array([0, 0, 1, 1, 2, 3, 3, 3])
STEPS = np.diff(np.eye(D), 2, axis=0)


def raw(loss, seed=0, n=N):
    """Correlated, uncentred columns of unlike scales."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, D)) + 0.7 * rng.normal(size=(n, 1))
    t = Z @ [0.5, -0.4, 0, 0, 0, 0.3, -0.3, 0.2]
    y = {
        "squared": t + rng.normal(size=n),
        "logistic": 1.0 * (t + rng.logistic(size=n) > 0),
        "poisson": 1.0 * rng.poisson(np.exp(t)),
        "multinomial": np.digitize(t + rng.normal(size=n), [-0.5, 0.5]),
    }[loss]
    return (Z + 2 * (np.arange(D) % 3 == 0)) * SCALES, y


def loss_grad(loss, X, y, params):
    """Of the mean loss, with an intercept last."""
    A = np.c_[X, np.ones(len(y))]
    t = A @ np.asarray(params, float)
    if loss == "multinomial":
        return A.T @ (scipy.special.softmax(t, axis=1) - np.eye(3)[y]) / len(y)
    means = {"squared": np.array, "logistic": scipy.special.expit, "poisson": np.exp}[loss](t)
    return A.T @ (means - y) / len(y)


def violation(w, grad, l1=0, group=0, groups=GROUPS, low=-np.inf, high=np.inf):
    """The largest entry of the smallest subgradient, from the gradient of the smooth part."""
    w, grad = np.asarray(w, float).reshape(len(w), -1), np.array(grad).reshape(len(w), -1)
    low, high = (np.reshape(x, (-1, 1)) for x in (low, high))
    assert np.all((low <= w) & (w <= high))
    members = [groups == g for g in np.unique(groups)] if group else []
    strengths = [group * w[m].size ** 0.5 for m in members]
    for m, strength in zip(members, strengths, strict=True):
        grad[m] += strength * w[m] / (np.linalg.norm(w[m]) or 1)
    left = np.where(w == low, -np.inf, grad + l1 * np.where(w > 0, 1, -1))
    right = np.where(w == high, np.inf, grad + l1 * np.where(w < 0, -1, 1))
    least = np.clip(0, left, right)
    for m, strength in zip(members, strengths, strict=True):
        if not w[m].any() and least[m].any():
            least[m] *= max(0, 1 - strength / np.linalg.norm(least[m]))
    return np.abs(least).max()


def row_loss(params, row):
    """A logistic regression as a function of one's own."""
    t = row[0] @ params["w"] + params["b"]
    return jnp.logaddexp(0, t) - row[1] * t


def start(d=D):
    return {"w": np.zeros(d), "b": 0.0}


def flat(params):
    """In the order of a `glm`."""
    return np.r_[jax.device_get(params["w"]), params["b"]]
