"""Models whose rows are trajectories, sequences or draws of noise, on generated data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from benchmarks.sums.models import Model

TIMES = np.linspace(0, 8, 25)


def _predation(y: Any, t: Any, rates: Any) -> Any:
    eaten = y[0] * y[1]
    return jnp.array([rates[0] * y[0] - rates[1] * eaten, rates[2] * eaten - rates[3] * y[1]])


def _epidemic(y: Any, t: Any, rates: Any) -> Any:
    infected, fell_ill = rates[0] * y[0] * y[2], rates[1] * y[1]
    return jnp.array([-infected, infected - fell_ill, fell_ill - rates[2] * y[2]])


def by_runge_kutta(field: Callable[..., Any], first: Any, rates: Any) -> jax.Array:
    def step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        h, a = TIMES[1] / 4, field(y, 0, rates)
        b = field(y + h / 2 * a, 0, rates)
        c = field(y + h / 2 * b, 0, rates)
        return y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c, 0, rates)), y

    return jax.lax.scan(step, first, length=4 * len(TIMES))[1][::4]


def by_odeint(field: Callable[..., Any], first: Any, rates: Any) -> jax.Array:
    from jax.experimental.ode import odeint

    return odeint(field, first, TIMES.astype(first.dtype), rates)


def by_diffrax(field: Callable[..., Any], first: Any, rates: Any) -> jax.Array:
    import diffrax

    term = diffrax.ODETerm(lambda t, y, rates: field(y, t, rates))
    options = {
        "saveat": diffrax.SaveAt(ts=TIMES),
        "stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-6),
    }
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, TIMES[-1], 0.1, first, rates, **options).ys


def _ode(
    integrate: Callable[..., Any], field: Callable[..., Any], rates: list[float], seed: int
) -> Model:
    """Twelve noisy trajectories, each from its own known start."""
    rng, size = np.random.default_rng(seed), 2 if field is _predation else 3
    firsts, compiled = rng.uniform(0.5, 1.5, (12, size)), jax.jit(field)
    clean = [scipy.integrate.odeint(compiled, y, TIMES, (np.array(rates),)) for y in firsts]

    def loss(log_rates: jax.Array, row: Any) -> jax.Array:
        return jnp.mean((integrate(field, row[0], jnp.exp(log_rates)) - row[1]) ** 2)

    seen = clean + 0.05 * rng.normal(size=np.shape(clean))
    return Model(loss, (firsts, seen), np.log(rates) + rng.uniform(-0.25, 0.25, len(rates)), 0)


def hidden_markov(seed: int) -> Model:
    rng, states = np.random.default_rng(seed), 3
    jumps = rng.integers(1, states, (60, 50)) * (rng.random((60, 50)) < 0.15)
    seen = 2.0 * (jumps.cumsum(axis=1) % states) + 0.7 * rng.normal(size=jumps.shape)

    def loss(w: Any, row: Any) -> jax.Array:
        moves = jax.nn.log_softmax(w["transitions"])
        emitted = norm.logpdf(row[0][:, None], w["means"], jnp.exp(w["log_scales"]))

        def forward(known: jax.Array, new: jax.Array) -> tuple[jax.Array, None]:
            return logsumexp(known[:, None] + moves, axis=0) + new, None

        return -logsumexp(jax.lax.scan(forward, emitted[0], emitted[1:])[0]) / len(emitted)

    start = {"transitions": np.eye(3), "means": np.array([1.0, 2, 3]), "log_scales": np.zeros(3)}
    return Model(loss, (seen,), start, 0)


def local_level(seed: int) -> Model:
    """The likelihood of a Kalman filter."""
    rng = np.random.default_rng(seed)
    seen = rng.normal(0.1, 0.3, (30, 100)).cumsum(axis=1) + rng.normal(size=(30, 100))

    def loss(w: jax.Array, row: Any) -> jax.Array:
        def update(belief: Any, y: jax.Array) -> tuple[Any, jax.Array]:
            mean, variance = belief[0] + w[0], belief[1] + jnp.exp(w[1])
            total = variance + jnp.exp(w[2])
            new = mean + variance / total * (y - mean), variance * (1 - variance / total)
            return new, -norm.logpdf(y, mean, jnp.sqrt(total))

        return jax.lax.scan(update, (0 * w[0], 0 * w[0] + 1), row[0])[1].mean()

    return Model(loss, (seen,), np.zeros(3), 0)


def garch(seed: int) -> Model:
    rng, variance, returns = np.random.default_rng(seed), np.ones(20), []
    for _ in range(250):
        returns.append(np.sqrt(variance) * rng.normal(size=20))
        variance = 0.1 + 0.15 * returns[-1] ** 2 + 0.75 * variance

    def loss(w: jax.Array, row: Any) -> jax.Array:
        def update(variance: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            new = jnp.exp(w[0]) + jnp.exp(w[1]) * x**2 + jax.nn.sigmoid(w[2]) * variance
            return new, (jnp.log(variance) + x**2 / variance) / 2

        return jax.lax.scan(update, jnp.var(row[0]), row[0])[1].mean()

    return Model(loss, (np.transpose(returns).copy(),), np.array([-1.0, -1, 0]), 0)


def variational(seed: int) -> Model:
    """Mean-field logistic regression. Each row has its own fixed draws of noise."""
    rng, n, d = np.random.default_rng(seed), 1000, 15
    X = rng.normal(size=(n, d))
    y = np.sign(X @ rng.normal(size=d) / 2 + rng.logistic(size=n))

    def loss(q: Any, row: Any) -> jax.Array:
        scales = jnp.exp(q["log_scales"])
        draws = q["means"] + scales * jax.random.normal(jax.random.key(row[2]), (4, d))
        divergence = jnp.sum((q["means"] ** 2 + scales**2) / 2 - q["log_scales"])
        return jax.nn.softplus(-row[1] * (draws @ row[0])).mean() + divergence / n

    start = {"means": np.zeros(d), "log_scales": np.full(d, -2.0)}
    return Model(loss, (X, y, np.arange(n, dtype=np.int32)), start, 0)


def cox(seed: int) -> Model:
    """The partial likelihood couples all the subjects, so they are one row, longest-lived first."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 10)) * np.geomspace(0.1, 10, 10)
    times = rng.exponential(np.exp(-X @ (rng.normal(size=10) / X.std(axis=0) / 3)))

    def loss(w: jax.Array, row: Any) -> jax.Array:
        risks = row[0] @ w
        return jnp.mean(row[1] * (jax.lax.cumlogsumexp(risks) - risks))

    has_died = rng.random((1, 2000)) < 0.7
    return Model(loss, (X[None, np.argsort(-times)], 1.0 * has_died), np.zeros(10), 0)


def mixture(seed: int) -> Model:
    rng = np.random.default_rng(seed)
    centres = 3 * np.array([[0.0, 0], [1, 0], [0, 1]])
    points = centres[rng.integers(3, size=3000)] + rng.normal(size=(3000, 2)) * [1, 0.6]

    def loss(w: Any, row: Any) -> jax.Array:
        each = norm.logpdf(row[0], w["means"], jnp.exp(w["log_scales"])).sum(axis=1)
        return -logsumexp(each + jax.nn.log_softmax(w["logits"]))

    means = centres + rng.normal(size=(3, 2)) / 2
    start = {"logits": np.zeros(3), "means": means, "log_scales": np.zeros((3, 2))}
    return Model(loss, (points,), start, 0)


ALL: dict[str, Callable[[int], Model]] = {
    "Lotka–Volterra, RK4 in a scan": lambda s: _ode(
        by_runge_kutta, _predation, [1, 0.8, 0.6, 1], s
    ),
    "Lotka–Volterra, odeint": lambda s: _ode(by_odeint, _predation, [1, 0.8, 0.6, 1], s),
    "an epidemic, diffrax": lambda s: _ode(by_diffrax, _epidemic, [1.2, 0.5, 0.3], s),
    "a hidden Markov model": hidden_markov,
    "a Kalman filter": local_level,
    "GARCH": garch,
    "variational logistic regression": variational,
    "Cox's partial likelihood": cox,
    "a Gaussian mixture": mixture,
}
