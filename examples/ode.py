"""Fits the rates of an epidemic to daily counts, with standard errors.

    pip install ".[plot]"
    python -m examples.ode    # at the root of a checkout; it saves ode.png

The counts are generated, from the rates in `TRUTH`, for towns that start with unlike outbreaks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxsan

DAYS, PEOPLE = np.arange(41.0), 2000
TRUTH = {"infection": 0.45, "recovery": 0.15}  # Per day.


def infected(log_rates: dict[str, jax.Array], first: jax.Array) -> jax.Array:
    """How many are ill on each day, in the SIR model, if `first` are at the start."""
    infection, recovery = jnp.exp(log_rates["infection"]), jnp.exp(log_rates["recovery"])

    def change(shares: jax.Array, _: jax.Array) -> jax.Array:
        new = infection * shares[0] * shares[1]
        return jnp.array([-new, new - recovery * shares[1]])

    return PEOPLE * odeint(change, jnp.array([PEOPLE - first, first]) / PEOPLE, DAYS)[:, 1]


def loss(log_rates: dict[str, jax.Array], town: dict[str, jax.Array]) -> jax.Array:
    """The negative Poisson log-likelihood of one town's counts."""
    means = infected(log_rates, town["first"])
    return jnp.sum(means - town["counts"] * jnp.log(means))


def towns(count: int = 20) -> dict[str, np.ndarray]:
    first = np.geomspace(2, 100, count)
    means = jax.vmap(infected, (None, 0))(jax.tree.map(np.log, TRUTH), first)
    return {"first": first, "counts": np.random.default_rng(0).poisson(means)}


def fit(data: dict[str, np.ndarray]) -> tuple[dict[str, jax.Array], jaxsan.Summary]:
    problem = jaxsan.finite_sum(loss, data)
    log_rates = jaxsan.solve(problem, params={"infection": 0.0, "recovery": -1.0}).params
    return log_rates, jaxsan.summary(problem, log_rates, kind="model")


def main(path: str = "ode.png") -> None:
    from matplotlib.figure import Figure

    data = towns()
    log_rates, table = fit(data)
    print(table)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for color, k in enumerate((0, 10, 19)):
        label = f"{data['first'][k]:.0f} ill at the start"
        axes.plot(DAYS, data["counts"][k], f"C{color}.")
        axes.plot(DAYS, infected(log_rates, data["first"][k]), f"C{color}", label=label)
    rates = zip(table.names, np.exp(table.estimates), table.errors, strict=True)
    title = ", ".join(f"{name} {x:.4f} ± {x * error:.4f}" for name, x, error in rates)
    axes.set(xlabel="day", ylabel="people who are ill", title=f"Rates per day: {title}")
    axes.set_ylim(top=750)
    axes.legend(loc="upper center", ncols=3)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
