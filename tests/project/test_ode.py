"""examples/ode.py."""

import numpy as np
import pytest
import scipy.integrate

from examples import ode

pytestmark = pytest.mark.slow


def means_by_scipy(log_rates, firsts):
    infection, recovery = np.exp(log_rates)

    def change(y, _):
        return [-infection * y[0] * y[1], infection * y[0] * y[1] - recovery * y[1]]

    starts = np.column_stack([ode.PEOPLE - firsts, firsts]) / ode.PEOPLE
    paths = [scipy.integrate.odeint(change, y, ode.DAYS, rtol=1e-11, atol=1e-13) for y in starts]
    return ode.PEOPLE * np.array(paths)[..., 1].ravel()


def test_the_rates_solve_the_score_equations_and_their_errors_are_fishers():
    data = ode.towns()
    _, table = ode.fit(data)
    w, firsts = table.estimates, data["first"]
    means, steps = means_by_scipy(w, firsts), 1e-4 * np.eye(2)
    changes = [means_by_scipy(w + h, firsts) - means_by_scipy(w - h, firsts) for h in steps]
    slopes = np.array(changes) / 2e-4
    covariance = np.linalg.inv(slopes / means @ slopes.T)
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(table.errors, errors, rtol=0.01)
    assert np.all(abs(covariance @ slopes @ (data["counts"].ravel() / means - 1)) < 0.01 * errors)
    assert np.all(abs(w - np.log(list(ode.TRUTH.values()))) < 4 * errors)


def test_it_draws_its_plot(tmp_path):
    ode.main(tmp_path / "ode.png")
    assert (tmp_path / "ode.png").read_bytes().startswith(b"\x89PNG")
