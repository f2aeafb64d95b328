"""The clustered errors of five slopes beside thousands of effects, against the fit itself."""

import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsan
from benchmarks import common

_SLOPES, _ROWS_PER_EFFECT, _MOST_FITS, _MOST_GROWTH = 5, 20, 5, 8


def _poisson(params: Any, row: Any) -> Any:
    t = row[0] @ params[0] + params[1][row[1]]
    return jnp.exp(t) - row[2] * t


def _calls(effects: int, is_own: bool) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    """The fit, and the errors at some parameters. As in a panel, X goes with the effects."""
    rng, n = np.random.default_rng(0), effects * _ROWS_PER_EFFECT
    group = rng.permutation(
        np.r_[np.arange(effects).repeat(5), rng.integers(effects, size=n - 5 * effects)]
    )
    X = rng.normal(size=(n, _SLOPES)) + rng.normal(size=(effects, _SLOPES))[group]
    y = 1.0 + rng.poisson(np.exp(X @ rng.normal(0, 0.2, _SLOPES) + rng.normal(size=effects)[group]))
    if is_own:
        problem, start = (
            jaxsan.finite_sum(_poisson, (X, group, y)),
            (np.zeros(_SLOPES), np.zeros(effects)),
        )
    else:
        dummies = scipy.sparse.csr_array((np.ones(n), (np.arange(n), group)))
        columns = scipy.sparse.hstack([X, dummies], format="csr")
        problem, start = jaxsan.glm(columns, y, loss="poisson", penalty=jaxsan.l2(0)), None
    return (
        lambda: jaxsan.solve(problem, params=start).params,
        lambda params: jaxsan.covariance(problem, params, clusters=group, subset=range(_SLOPES)),
    )


def measure(effects: int, is_own: bool) -> tuple[float, ...]:
    fit, errors = _calls(effects, is_own)
    first_fit, params = common.seconds(fit), fit()
    first = common.seconds(lambda: errors(params))
    warm = common.best_in_turns([fit, lambda: errors(params)], 3)
    return first_fit, first, *warm, common.extra_peak_bytes(lambda: errors(params))


def main() -> bool:
    common.set_up(needs_data=False)
    rows, met = [], []
    for is_own, name in enumerate(("glm", "finite_sum")):
        small, large = (measure(effects, bool(is_own)) for effects in (5000, 20_000))
        for effects, (*times, peak) in ((5000, small), (20_000, large)):
            rows.append((name, f"{effects:,}", *(f"{x:.2f}" for x in times), f"{peak / 1e6:.0f}"))
        fits, growth = max(small[1] / small[0], small[3] / small[2]), large[4] / small[4]
        met.append(common.verdict(f"{name}: the errors take {fits:.1f} fits", fits <= _MOST_FITS))
        claim = f"{name}: four times the effects take {growth:.1f} times the memory"
        met.append(common.verdict(claim, growth <= _MOST_GROWTH))
    header = (
        "Problem",
        "effects",
        "first fit, s",
        "first errors, s",
        "fit, s",
        "errors, s",
        "peak, MB",
    )
    print(common.table(header, rows))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
