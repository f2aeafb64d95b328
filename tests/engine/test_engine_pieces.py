"""The engine's metric, secants, Newton step and search, against dense NumPy, in both controls."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxsan import Status
from jaxsan._engine import metric
from jaxsan._engine.inverse import Inverse
from jaxsan._engine.line_search import line_search
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import newton_step
from jaxsan._engine.rounding import Rounding
from jaxsan._engine.state import empty_memory
from jaxsan._jax.control import HOST, TRACED

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(params=[HOST, TRACED], ids=["host", "traced"])
def control(request):
    with np.errstate(all="ignore"):
        yield request.param


def run(control, fun):
    return fun() if control is HOST else jax.jit(fun)()


def definite(rng, size):
    factor = rng.normal(size=(size, 2 * size))
    return factor @ factor.T


def spectrum(learned, hessian):
    """The eigenvalues of M⁻¹H."""
    inverse = np.array([learned.solve(HOST, v) for v in np.eye(len(hessian))])
    scales = np.sqrt(np.diag(inverse))
    root = scales[:, None] * np.linalg.cholesky(inverse / np.outer(scales, scales))
    return np.linalg.eigvalsh(root.T @ hessian @ root)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_full_metric_undoes_any_scale_and_takes_negative_curvature_by_its_size(control, sign):
    rng = np.random.default_rng(0)
    basis, units = np.linalg.qr(rng.normal(size=(6, 6)))[0], np.geomspace(1e-9, 1e9, 6)
    hessian = np.outer(units, units) * ((basis * [sign, 1e-3, 1, 2, 3, 40]) @ basis.T)
    learned = jax.device_get(
        run(control, lambda: metric.full(control, hessian, np.finfo(float).eps, np.zeros(6)))
    )
    assert_close(spectrum(learned, hessian), np.r_[sign, np.ones(5)], 1e-6)


def test_a_sketch_removes_the_large_eigenvalues(control):
    rng = np.random.default_rng(0)
    factor, sketch = 100 * rng.normal(size=(5, 200)), rng.choice([-1.0, 1.0], (16, 200))
    hessian = factor.T @ factor + np.eye(200)
    learned = run(control, lambda: metric.nystroem(control, np.ones(200), sketch, sketch @ hessian))
    values = spectrum(jax.device_get(learned), hessian)
    assert np.linalg.cond(hessian) > 1e6 and values[-1] / values[0] < 30
    np.testing.assert_allclose(learned.sqrt_diagonal**2, np.diag(hessian), rtol=0.01)


@pytest.mark.parametrize("count", [0, 3, 27])
def test_the_secants_are_the_bfgs_updates_of_the_last_twenty_pairs(control, count):
    rng = np.random.default_rng(count)
    first, v = np.linalg.inv(definite(rng, 30)), rng.normal(size=30)
    moves = rng.normal(size=(count, 30))
    changes = np.array([definite(rng, 30) @ s for s in moves]).reshape(count, 30)
    secants, inverse = empty_memory(control, 30, np.dtype(float), False).secants, first
    for s, y in zip(moves, changes, strict=True):
        secants = secants.with_pair(control, s, y, 0).with_pair(control, s, -y, 0)
    for s, y in zip(moves[-20:], changes[-20:], strict=True):
        turn = np.eye(30) - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    assert_close(secants.solve(control, lambda u: first @ u, v), inverse @ v)
    forgotten = secants.forgotten(control, np.True_)
    assert_close(forgotten.solve(control, lambda u: first @ u, v), first @ v)


def test_an_inverse_that_absorbs_its_secants_is_that_of_self_scaled_bfgs(control):
    rng = np.random.default_rng(0)
    expected, secants = definite(rng, 9), empty_memory(control, 9, np.dtype(float), False).secants
    inverse = Inverse(expected / 3, np.float64(3))
    for count in 20, 7:
        secants = secants.forgotten(control, np.True_)
        for s, growth in zip(rng.normal(size=(count, 9)), rng.uniform(1, 2, count), strict=True):
            y = definite(rng, 9) @ s
            turn = np.eye(9) - np.outer(s, y) / (s @ y)
            expected = growth * turn @ expected @ turn.T + np.outer(s, s) / (s @ y)
            secants = secants.rescaled(control, growth).with_pair(control, s, y, 0)
            inverse = inverse.grown(growth)
        inverse = inverse.absorbed(control, secants)
        assert_close(inverse.factor * inverse.matrix, expected)


@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_the_newton_step_solves_sans_system(control, rho):
    rng = np.random.default_rng(0)
    stiffness, hessian, residual = definite(rng, 5), definite(rng, 5), rng.normal(size=5)
    inverse, options = np.linalg.inv(stiffness), {"damping": rho, "rtol": 1e-12, "most_products": 9}
    found = run(
        control,
        lambda: newton_step(
            control, lambda v: hessian @ v, lambda v: inverse @ v, residual, **options
        ),
    )
    assert_close(found.step, np.linalg.solve(rho * stiffness + hessian, residual), 1e-9)
    assert found.is_solved and found.products >= 5


def searched(control, value, slope, direction):
    def evaluate(w, rows=None):
        f = value(control.xp, w[0])
        return Point.of(control, w, f, slope(control.xp, w), abs(f))

    start, zero = control.xp.zeros(1), np.float64(0)
    model = types.SimpleNamespace(
        control=control, evaluate=evaluate, number=np.float64, dtype=np.dtype(float), eps=1e-16
    )
    exact = Rounding(start, zero, zero, zero)
    return run(control, lambda: line_search(model, evaluate(start), start + direction, exact))


@pytest.mark.parametrize("direction", [1e-9, 1.0, 1e30])
def test_the_search_finds_a_fall_from_a_direction_of_any_length(control, direction):
    found = searched(
        control,
        lambda xp, w: xp.hypot(1, w - 3),
        lambda xp, w: (w - 3) / xp.hypot(1, w - 3),
        direction,
    )
    assert found.failure == Status.RUNNING and found.point.value < np.hypot(1, 3)
    assert found.point.grad[0] >= -0.9 * 3 / np.hypot(1, 3)
    assert_close(found.point.params[0], found.length * direction)


def test_the_search_goes_by_the_slopes_where_the_value_has_cancelled(control):
    found = searched(control, lambda xp, w: 0 * w, lambda xp, w: w - 1, 1.0)
    assert found.length == 1 and found.trials == 1


def test_a_sample_has_one_row_from_each_range_and_is_the_same_in_both_controls():
    rows, places = Rows(np.int32(100), np.array([1, 2], np.uint32)), np.arange(100, dtype=np.int32)
    drawn = rows.at(HOST, places, 700)
    assert_close(drawn // 7, places, 0)
    assert len(set(drawn % 7)) == 7  # A stride would fall on one phase of periodic data.
    assert_close(jax.jit(lambda r: r.at(TRACED, jnp.asarray(places), 700))(rows), drawn, 0)
