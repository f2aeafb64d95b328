"""The fitting part of examples/linear_probe.py, on synthetic features."""

import numpy as np
import pytest

from examples import linear_probe


@pytest.mark.slow
def test_the_three_solvers_fit_the_same_probe():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=400)
    X = 2 * np.eye(3, 5)[y] + rng.normal(size=(400, 5))
    results = linear_probe.compare((X[:300], y[:300]), (X[300:], y[300:]), repeats=1)

    ours, lbfgs, adam = results
    assert max(ours.grad_norm, lbfgs.grad_norm) <= linear_probe.TOL
    assert ours.value == pytest.approx(lbfgs.value, abs=1e-9)
    assert adam.value == pytest.approx(ours.value, abs=1e-3)
    assert min(r.accuracy for r in results) > 0.75
    assert all(r.solver in linear_probe.report(results) for r in results)
