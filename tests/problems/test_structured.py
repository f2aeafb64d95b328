"""Groups, matrices, sums of penalties, and all of those and L1 terms on a `finite_sum`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_never_rises, failed_solve, make_data
from structures import GROUPS, SCALES, STEPS, D, flat, loss_grad, raw, row_loss, start, violation

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

P = STEPS.T @ STEPS
BACKENDS = ["auto", pytest.param("xla", marks=slow)]


def linear(loss, penalty, layout=np.asarray, seed=0, **options):
    X, y = raw(loss, seed)
    return jaxsan.glm(layout(X), y, loss=loss, penalty=penalty, intercept=True, **options)


def both(kind, strength=0.08):
    """The same penalty for a `glm`, and for the parameters of `row_loss`."""
    each = {"w": strength, "b": 0.0}
    return {
        "l1": lambda: (jaxsan.l1(strength), jaxsan.l1(each)),
        "net": lambda: (jaxsan.elastic_net(strength, 0.7), jaxsan.elastic_net(each, 0.7)),
        "groups": lambda: [jaxsan.group_lasso(strength, x) for x in (GROUPS, {"w": GROUPS})],
        "matrix": lambda: [jaxsan.quadratic(strength, x) for x in (P, np.pad(P, (1, 0)))],
        "sum": lambda: [
            sum(both(x, strength)[k] for x in ("l1", "groups", "matrix")) for k in (0, 1)
        ],
    }[kind]()


KINDS = ["l1", "net", "groups", "matrix", "sum"]


@slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_groups_are_skglms(loss, backend):
    skglm, (X, y) = pytest.importorskip("skglm"), raw(loss)
    sizes, strength = np.bincount(GROUPS), 0.12 if loss == "squared" else 0.07
    X = X / SCALES**0.8  # On the whole range of scales, the peer does not converge.
    ends, columns = np.r_[0, sizes.cumsum()].astype(np.int32), np.arange(D, dtype=np.int32)
    datafit = skglm.datafits.QuadraticGroup if loss == "squared" else skglm.datafits.LogisticGroup
    method = skglm.solvers.GroupBCD if loss == "squared" else skglm.solvers.GroupProxNewton
    peer = method(tol=1e-10, fit_intercept=True).solve(
        np.asfortranarray(X),
        y if loss == "squared" else 2 * y - 1,
        datafit(ends, columns),
        skglm.penalties.WeightedGroupL2(strength, np.sqrt(sizes), ends, columns),
    )[0]
    penalty = jaxsan.group_lasso(strength, GROUPS)
    problem = jaxsan.glm(X, y, loss=loss, penalty=penalty, intercept=True)
    solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
    assert abs(solution.value - problem.value(peer)) <= 1e-9
    np.testing.assert_array_equal(solution.params == 0, peer == 0)
    assert 0 < np.count_nonzero(peer[:-1]) < D


@slow
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_matrix_with_an_l1_term_and_bounds_is_glums(loss, layout):
    glum, (X, y) = pytest.importorskip("glum"), raw(loss)
    family, low = {"logistic": "binomial"}.get(loss, loss), np.full(D, -0.1)
    options = {"family": family, "alpha": 0.1, "P2": P, "gradient_tol": 1e-10}
    peer = glum.GeneralizedLinearRegressor(l1_ratio=0, **options).fit(X, y)
    found = jaxsan.solve(linear(loss, jaxsan.quadratic(0.1, layout(P)), layout))
    assert_close(found.params, np.r_[peer.coef_, peer.intercept_], 1e-5)
    peer = glum.GeneralizedLinearRegressor(l1_ratio=0.2, lower_bounds=low, **options).fit(X, y)
    penalty = jaxsan.quadratic(0.08, layout(P)) + jaxsan.l1(0.02)
    found = jaxsan.solve(linear(loss, penalty, layout, bounds=(low, None)))
    assert_close(found.params, np.r_[peer.coef_, peer.intercept_], 1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_random_sums_meet_the_optimality_conditions(loss, backend):
    zeros = 0
    for seed in range(8):
        rng, (X, y) = np.random.default_rng(seed), raw(loss, seed)
        groups, group = rng.integers(4, size=D), 10 ** rng.uniform(-2.5, -0.5)
        l1, ridge, low = 0.01 * (seed % 2), 0.1 * (seed // 2 % 2), [-np.inf, 0][seed // 4]
        penalty = jaxsan.group_lasso(group, groups) + jaxsan.l1(l1)
        penalty += jaxsan.quadratic(ridge, P) if ridge else jaxsan.l2(0)
        problem = linear(loss, penalty, seed=seed, bounds=(low, None))
        solution = jaxsan.solve(problem, jaxsan.adaptive_san(backend=backend))
        w, grad = solution.params[:-1], loss_grad(loss, X, y, solution.params)
        assert violation(w, grad[:-1] + ridge * P @ w, l1, group, groups, low) < 1e-6
        assert np.abs(grad[-1]).max() < 1e-6 and solution.epochs <= 15
        assert_never_rises(solution)
        zeros += sum(not w[groups == g].any() for g in set(groups))
    assert zeros


@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, np.asarray])
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_groups_of_wide_sparse_columns(loss, layout):
    """The kernel then descends by columns, and not on a Gram matrix."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((400, 3000), density=0.004, rng=0).toarray()
    X[:, :2] = rng.normal(2, 1, (400, 2))
    y = np.digitize(X @ rng.normal(size=3000), [-3, 0] if loss == "multinomial" else [-1])
    groups, given = rng.permutation(3000) // 5, layout(X)
    groups[1] = groups[0]
    penalty = jaxsan.group_lasso(4e-4, groups)
    solution = jaxsan.solve(jaxsan.glm(given, y, loss=loss, penalty=penalty, intercept=True))
    w, grad = solution.params[:-1], loss_grad(loss, X, y, solution.params)[:-1]
    assert violation(w, grad, 0, 4e-4, groups) < 1e-6 and solution.epochs <= 20
    assert 0.05 < np.mean(w != 0) < 0.95


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_groups_of_wide_dense_columns(loss):
    """With so few rows, the kernel descends by columns that keep their zeros."""
    rng = np.random.default_rng(0)
    X, groups = np.maximum(rng.normal(size=(41, 900)), 0), rng.permutation(900) // 30
    y = np.arange(41) % (3 if loss == "multinomial" else 2)
    penalty = jaxsan.group_lasso(1e-3, groups)
    solution = jaxsan.solve(jaxsan.glm(X, y, loss=loss, penalty=penalty, intercept=True))
    w, grad = solution.params[:-1], loss_grad(loss, X, y, solution.params)[:-1]
    assert violation(w, grad, 0, 1e-3, groups) < 1e-6 and solution.epochs <= 20


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
@pytest.mark.parametrize(("width", "density"), [(30, 1), (1200, 0.01), (1200, 1)])
@pytest.mark.slow
def test_a_singular_matrix_on_each_plan(width, density, loss):
    rng, steps = np.random.default_rng(0), np.diff(np.eye(width), axis=0)
    X = rng.normal(size=(200, width)) * (rng.random((200, width)) < density)
    y = np.digitize(X @ np.sin(np.arange(width) / 9) + rng.normal(size=200), [-1, 1])
    matrix, given = steps.T @ steps, X if density == 1 else scipy.sparse.csr_array(X)
    penalty = jaxsan.quadratic(0.5, scipy.sparse.csr_array(matrix))
    solution = jaxsan.solve(jaxsan.glm(given, y, loss=loss, penalty=penalty, intercept=True))
    grad = loss_grad(loss, X, y, solution.params)[:-1] + 0.5 * matrix @ solution.params[:-1]
    assert np.abs(grad).max() < 1e-6 and solution.epochs <= 40


def test_classes_that_the_null_space_separates_have_no_minimum():
    x = np.linspace(0, 1, 50)
    hats = np.maximum(0, 1 - np.abs(x[:, None] * (D - 1) - np.arange(D)))
    problem = jaxsan.glm(hats, x > 0.4, penalty=jaxsan.quadratic(1.0, P))
    assert failed_solve("no minimum", problem).status == jaxsan.Status.SEPARABLE
    jaxsan.solve(jaxsan.glm(hats, abs(x - 0.5) > 0.2, penalty=jaxsan.quadratic(1e-3, P)))


@pytest.mark.slow
def test_the_value_and_the_smallest_subgradient():
    penalty = jaxsan.group_lasso(0.5, ["a", "a", "b", "b", None]) + jaxsan.quadratic(2.0, np.eye(5))
    problem = jaxsan.glm(np.eye(5), [3.0, 4, 15, 20, 1], loss="squared", penalty=penalty)
    w, size = np.array([3.0, 4, 0, 0, 1]), 0.5 * 2**0.5
    assert_close(problem.value(w), 625 / 10 + 5 * size + 26)
    expected = np.array([6 + 0.6 * size, 8 + 0.8 * size, 0.6 * (size - 5), 0.8 * (size - 5), 2])
    assert_close(problem.grad(w), expected)
    assert np.isfinite(jax.grad(problem.value)(w)).all()


@pytest.mark.parametrize("layout", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_finite_sum_has_the_glms_fit_and_zeros(kind, layout):
    (X, y), (of_glm, own) = raw("logistic"), both(kind)
    problem, expected = (
        jaxsan.finite_sum(row_loss, (layout(X), y), penalty=own),
        jaxsan.solve(linear("logistic", of_glm)),
    )
    solution = jaxsan.solve(problem, params=start())
    assert_close((solution.value, problem.value(solution.params)), (expected.value,) * 2, 1e-9)
    np.testing.assert_array_equal(flat(solution.params) == 0, expected.params == 0)
    assert kind == "matrix" or np.any(expected.params == 0)
    assert np.linalg.norm(flat(problem.grad(solution.params))) <= 1e-6


@slow
@pytest.mark.parametrize("kind", ["l1", "groups"])
def test_a_finite_sum_of_many_sparse_columns(kind):
    X = scipy.sparse.random_array((500, 2000), density=0.01, rng=0, format="csr")
    y, groups = 1.0 * (X @ np.random.default_rng(0).normal(size=2000) > 0), np.arange(2000) // 4
    own = (
        jaxsan.l1({"w": 1e-3, "b": 0}) if kind == "l1" else jaxsan.group_lasso(6e-4, {"w": groups})
    )
    params = jaxsan.solve(
        jaxsan.finite_sum(row_loss, (X, y), penalty=own), params=start(2000)
    ).params
    grad, given = (
        loss_grad("logistic", X.toarray(), y, flat(params))[:-1],
        (1e-3,) if kind == "l1" else (0, 6e-4, groups),
    )
    assert violation(params["w"], grad, *given) < 1e-6 and 0.05 < np.mean(params["w"] == 0) < 0.99


@slow
def test_a_network_loses_whole_inputs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 5))

    def loss(params, row):
        return (jnp.tanh(row[0] @ params["in"]) @ params["out"] - row[1]) ** 2 / 2

    penalty = jaxsan.group_lasso(0.01, {"in": np.arange(5)[:, None]}) + jaxsan.l2(1e-3)
    problem = jaxsan.finite_sum(loss, (X, np.tanh(X[:, 0]) * 2 - X[:, 1]), penalty=penalty)
    found = jaxsan.solve(problem, params={"in": rng.normal(size=(5, 3)), "out": rng.normal(size=3)})
    assert np.any(found.params["in"], axis=1).tolist() == [True, True, False, False, False]


@slow
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("kind", ["groups", "sum"])
def test_a_batch_of_strengths_and_the_derivative_in_them(kind, own):
    def fit(strength):
        of_glm, of_sum = both(kind, strength)
        if not own:
            return jaxsan.solve(linear("logistic", of_glm), tol=1e-10).params[:-1]
        problem = jaxsan.finite_sum(row_loss, raw("logistic"), penalty=of_sum)
        return jaxsan.solve(problem, params=start(), tol=1e-10).params["w"]

    strengths = np.array([0.01, 0.08])
    w, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(fit, (x,), (1.0,))))(strengths)
    for strength, params, slope in zip(strengths, w, slopes, strict=True):
        assert_close(params, fit(strength), 1e-7)
        assert_close(slope, (fit(strength + 1e-6) - fit(strength - 1e-6)) / 2e-6, 1e-3)
    assert np.any(w[1] == 0) and not slopes[1][w[1] == 0].any()
    assert_close(jax.grad(lambda x: fit(x).sum())(0.08), slopes[1].sum(), 1e-6)


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_path_has_the_fits_of_its_strengths(kind, own):
    of_glm, of_sum = both(kind, 1.0)
    if own:
        problem = jaxsan.finite_sum(row_loss, raw("logistic"), penalty=of_sum)
        path = jaxsan.path(problem, num=6, params={"w": np.full(D, 1e-3), "b": 0.0})
    else:
        path = jaxsan.path(linear("logistic", of_glm), num=6)
    fits = path.params["w"] if own else path.params[:, :-1]

    def alone(strength):
        return jaxsan.solve(linear("logistic", both(kind, strength)[0])).params[:-1]

    assert_close(fits[4], alone(path.strengths[4]), 1e-4)
    if kind != "matrix":
        assert not fits[0].any() and alone(0.999 * path.strengths[0]).any()


@pytest.mark.float32
@pytest.mark.usefixtures("strict_promotion")
def test_the_path_of_a_sum_in_float32():
    with jax.debug_nans(True):
        path = jaxsan.path(linear("logistic", both("sum")[0], bounds=(0, None)), num=3)
    assert path.converged.all() and path.params.dtype == np.float32


@slow
@pytest.mark.parametrize("name", ["san", "sana", "san_id", "svrg", "snm", "iqn"])
def test_the_other_solvers_take_a_smooth_sum(name):
    X, y = make_data()
    penalty = jaxsan.quadratic(0.05, P[:5, :5]) + jaxsan.pseudo_huber(0.1)
    problem, options = (
        jaxsan.glm(X, y, penalty=penalty),
        {"step_size": 0.2} if name == "svrg" else {},
    )
    found = jaxsan.solve(problem, getattr(jaxsan, name)(**options), tol=1e-8)
    assert_close(found.params, jaxsan.solve(problem, tol=1e-10).params, 1e-6)


def test_a_pickled_sum_is_the_same():
    problem = linear("logistic", both("sum")[0])
    assert_close(
        jaxsan.solve(pickle.loads(pickle.dumps(problem))).params, jaxsan.solve(problem).params
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxsan.group_lasso(1, GROUPS) + jaxsan.group_lasso(1, GROUPS), "Two group_lasso"),
        (lambda: jaxsan.group_lasso(1, [0, np.nan]), "label that is NaN"),
        (lambda: jaxsan.group_lasso(-1, GROUPS), "strength is -1"),
        (lambda: jaxsan.group_lasso(1, None), "groups is None"),
        (lambda: linear("squared", jaxsan.group_lasso(1, [0, 1])), r"groups has shape \(2,\)"),
        (lambda: jaxsan.quadratic(1, STEPS), "must be square"),
        (lambda: jaxsan.quadratic([1, 2], P), "takes a scalar"),
        (lambda: jaxsan.quadratic(1, P - 0.1 * np.eye(D)), "negative eigenvalue"),
        (lambda: jaxsan.quadratic(1, -scipy.sparse.eye_array(5000)), "negative eigenvalue"),
        (lambda: jaxsan.quadratic(1, P * np.nan), r"matrix\[0, 0\] is nan"),
        (lambda: linear("squared", jaxsan.quadratic(1, np.eye(3))), "is 3 × 3.* 8 features"),
        (
            lambda: jaxsan.solve(
                jaxsan.finite_sum(row_loss, raw("logistic"), penalty=jaxsan.quadratic(1, P)),
                params=start(),
            ),
            "is 8 × 8.* 9 parameters",
        ),
        (
            lambda: jaxsan.solve(linear("squared", both("sum")[0]), jaxsan.san()),
            "san needs.* an L1 term",
        ),
        (
            lambda: jaxsan.solve(linear("squared", both("groups")[0]), jaxsan.sag()),
            "sag needs.* a group lasso",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
