"""The raw linear problems as a user would write them with `finite_sum`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxsan
from benchmarks.trust.raw_problems import CLASSES, Raw

_LOSSES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "squared": lambda t, y: (t - y) ** 2 / 2,
    "pseudo_huber": lambda t, y: jnp.sqrt(1 + (t - y) ** 2) - 1,
    "logistic": lambda t, y: jnp.logaddexp(0, t) - y * t,
    "poisson": lambda t, y: jnp.exp(t) - y * t,
    "tweedie": lambda t, y: 2 * (jnp.exp(t / 2) + y * jnp.exp(-t / 2)),
    "gamma": lambda t, y: t + y * jnp.exp(-t),
    "multinomial": lambda t, y: -jax.nn.log_softmax(t)[y.astype(int)],
}
_LOSSES["proportions"] = _LOSSES["logistic"]


@functools.cache
def _term(loss: str) -> Callable[..., jax.Array]:
    def term(params: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
        w = params.reshape(-1, CLASSES) if loss == "multinomial" else params
        return _LOSSES[loss](row[0] @ w[:-1] + w[-1], row[1])

    return term


def as_sum(raw: Raw, rows: np.ndarray) -> tuple[jaxsan.Problem, np.ndarray]:
    """The problem on these rows, and a start of zeros. The intercept comes last."""
    X, y, weights = (x[rows].astype(raw.dtype) for x in (raw.X, raw.y, raw.weights))
    classes = CLASSES if raw.loss == "multinomial" else 1
    strengths = np.repeat([raw.strength] * X.shape[1] + [0], classes).astype(raw.dtype)
    penalty = jaxsan.elastic_net(strengths, raw.l1_ratio) if raw.l1_ratio else jaxsan.l2(strengths)
    problem = jaxsan.finite_sum(_term(raw.loss), (X, y), penalty=penalty, sample_weight=weights)
    return problem, np.zeros_like(strengths)
