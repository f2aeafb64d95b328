"""Functions whose second derivatives are missing, or slow to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, assert_same_solution
from jax.experimental.ode import odeint

import jaxsan
from benchmarks.sums import scientific_models
from benchmarks.trust import sweep
from jaxsan import Status
from jaxsan._jax.control import HOST
from jaxsan._problems.sums import differences, second_derivatives
from jaxsan._problems.sums.differences import Change

slow = pytest.mark.slow

TIMES, START = np.linspace(0, 2, 6), np.array([1.0, 0.5])
RNG = np.random.default_rng(0)
FIRSTS = RNG.uniform(1, 3, 10)


def closed_form(w, first, xp=jnp):
    """The solution of y' = w₁ − w₀ y."""
    return w[1] / w[0] + (first - w[1] / w[0]) * xp.exp(-w[0] * TIMES)


SEEN = closed_form([1.5, 0.8], FIRSTS[:, None], np) + 0.05 * RNG.normal(size=(10, 6))


def residuals(w, seen=SEEN):
    return (closed_form(w, FIRSTS[:, None], np) - seen).ravel()


def by_scipy(seen=SEEN):
    return scipy.optimize.least_squares(residuals, START, args=(seen,), xtol=1e-14, ftol=1e-14).x


@jax.custom_vjp
def reverse_only(w, first):
    return closed_form(w, first)


reverse_only.defvjp(
    lambda *x: (reverse_only(*x), x), lambda x, cotangent: jax.vjp(closed_form, *x)[1](cotangent)
)


def by_scan(w, first):
    def step(y, _):
        return w[1] / w[0] + (y - w[1] / w[0]) * jnp.exp(-w[0] * TIMES[1]), y

    return jax.lax.scan(step, first, length=len(TIMES))[1]


def by_odeint(w, first):
    return odeint(lambda y, t: w[1] - w[0] * y, first, jnp.asarray(TIMES, first.dtype))


def by_diffrax(w, first):
    diffrax = pytest.importorskip("diffrax", exc_type=ImportError)
    term, at = diffrax.ODETerm(lambda t, y, w: w[1] - w[0] * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.05, first, w, saveat=at).ys


def problem_of(curve, seen=SEEN, **options):
    def error(w, row):
        return jnp.sum((curve(w, row[0]) - row[1]) ** 2) / 2

    return jaxsan.finite_sum(error, (FIRSTS, seen), **options)


CURVES = [reverse_only, by_scan, *(pytest.param(x, marks=slow) for x in (by_odeint, by_diffrax))]


@pytest.mark.parametrize("curve", CURVES)
def test_the_fit_is_scipys_and_compiles_the_function_once(curve, compilations):
    problem, before = problem_of(curve), len(compilations)
    first = jaxsan.solve(problem, params=START)
    assert_close(first.params, by_scipy(), 1e-5)
    assert_same_solution(jaxsan.solve(problem_of(curve), params=START), first)
    assert len(compilations) - before <= 1 + 3 * (curve is by_diffrax)  # It casts its options.


@slow
@pytest.mark.parametrize("curve", [reverse_only, by_odeint, by_diffrax])
def test_under_jit_and_vmap(curve):
    fit = jax.jit(jax.vmap(lambda seen: jaxsan.solve(problem_of(curve, seen), params=START)))
    fits = fit(np.stack([SEEN, 1.1 * SEEN]))
    assert fits.converged.all()
    assert_close(fits.params, np.stack([by_scipy(), by_scipy(1.1 * SEEN)]), 1e-5)


@slow
@pytest.mark.parametrize("curve", [reverse_only, by_odeint, by_diffrax])
def test_the_covariance_is_that_of_the_closed_form(curve):
    w = by_scipy()
    found, expected = (jaxsan.covariance(problem_of(x), w) for x in (curve, closed_form))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@slow
@pytest.mark.float32
def test_in_float32():
    w = jaxsan.solve(problem_of(by_odeint), params=START).params
    assert_close(w, by_scipy(), 1e-3)
    found, expected = (jaxsan.covariance(problem_of(x), w) for x in (by_odeint, closed_form))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@slow
@pytest.mark.parametrize("curve", [reverse_only, by_scan, by_odeint])
def test_a_gradient_through_the_fit(curve):
    found = jax.grad(lambda c: jaxsan.solve(problem_of(curve, c * SEEN), params=START).params[1])
    expected = (by_scipy(1.001 * SEEN)[1] - by_scipy(0.999 * SEEN)[1]) / 0.002
    assert_close(found(1.0), expected, 1e-4)


@slow
def test_a_gradient_through_diffraxs_default_says_what_is_missing():
    with pytest.raises(TypeError, match=r"needs the second derivatives.*DirectAdjoint"):
        jax.grad(lambda c: jaxsan.solve(problem_of(by_diffrax, c * SEEN), params=START).value)(1.0)


def test_no_difference_crosses_a_bound():
    def guarded(w, first):
        return jnp.where(w[0] > 1.2, jnp.nan, reverse_only(w, first))

    solution = jaxsan.solve(problem_of(guarded, bounds=(None, np.array([1.2, 9]))), params=START)
    expected = scipy.optimize.least_squares(residuals, START, bounds=(-9, [1.2, 9]), xtol=1e-14).x
    assert_close(solution.params, expected, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("centre", "width"), [(1, 1), (-0.5, 1), (1000, 3), (1e-7, 1e-7)])
def test_a_difference_finds_its_length_wherever_the_parameter_lies(centre, width, dtype):
    eps, w = float(np.finfo(dtype).eps), np.array([centre + width / 2 + 1e-7 * width], dtype)

    def between(*points):
        behind, ahead = (np.sinh((x - dtype(centre)) / dtype(width)) / dtype(width) for x in points)
        return Change(ahead - behind, w[:0], dtype(1))

    zeros = Change(0 * w, w[:0], dtype(0))
    with np.errstate(all="ignore"):
        found = differences.derivative(HOST, between, w, np.ones(1, dtype), eps, None, zeros)
    np.testing.assert_allclose(found.grad, np.cosh(0.5 + 1e-7) / width**2, rtol=10 * eps**0.5)


def test_a_plain_regression_keeps_its_exact_hessian():
    traced = problem_of(closed_form).with_snapshots(START)
    assert not second_derivatives.are_slow_to_compile(traced, len(START))
    assert not second_derivatives.may_be_missing(traced)


def test_a_long_function_on_little_data_compiles_only_its_gradient(compilations):
    model = scientific_models.mixture(0)
    problem = model.problem()
    compilations.clear()
    assert jaxsan.solve(problem, params=model.start).converged
    assert compilations.count("jit(_run)") == 1


@slow
def test_the_symmetry_of_a_softmax_is_not_taken_for_a_flat():
    model = scientific_models.hidden_markov(0)
    solution = jaxsan.solve(model.problem(), params=model.start)
    assert_close(solution.params["means"], np.array([0, 2, 4.0]), 0.05)
    assert solution.epochs <= 5


@slow
def test_a_run_that_lacks_digits_turns_to_the_exact_hessian():
    x = np.linspace(1, 1.1, 30)
    y = 1 + x + x**2 + x**3 + 1e-6 * np.random.default_rng(0).normal(size=30)

    def error(w, row):  # Horner's rule.
        return (jax.lax.scan(lambda y, c: (y * row[0] + c, None), 0.0, w)[0] - row[1]) ** 2

    solution = jaxsan.solve(jaxsan.finite_sum(error, (x, y)), params=np.zeros(4))
    assert_close(np.polyval(solution.params, x), np.polyval(np.polyfit(x, y, 3), x), 1e-8)


@slow
@pytest.mark.parametrize("first", [0, 3, 5, 6, 9, 12])
def test_no_status_of_a_random_sum_is_wrong(first, monkeypatch):
    monkeypatch.setattr(second_derivatives, "may_be_missing", lambda _: True)
    results = [sweep.run_sum(seed, 100) for seed in range(first, 600, 30)]
    assert not [x for x in results if x.is_wrong]
    assert any(x.status == Status.CONVERGED for x in results)
