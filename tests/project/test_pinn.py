"""examples/pinn.py."""

import jax
import numpy as np
import pytest

from examples import pinn

pytestmark = pytest.mark.slow


def test_the_network_has_the_exact_solution_between_its_points(tmp_path):
    solution, x = pinn.fit(max_passes=1500), np.linspace(-1, 1, 101)
    np.testing.assert_allclose(pinn.exact(0, x), -np.sin(np.pi * x), atol=1e-12)
    for t in 0.05, 0.5, 0.95:
        found = jax.vmap(pinn.u, (None, None, 0))(solution.params, t, x)
        np.testing.assert_allclose(found, pinn.exact(t, x), atol=1e-3)
    pinn.plot(solution, tmp_path / "pinn.png")
    assert (tmp_path / "pinn.png").read_bytes().startswith(b"\x89PNG")
