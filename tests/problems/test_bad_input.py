"""Bad input raises an error that names its cause or, where it is traced, sets the status."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import D, N, assert_close, key, keys, make_data, make_options

import jaxsan
from jaxsan import Status
from jaxsan._jax import memory

X, Y = make_data()
ONES = np.ones(N)
LABELS = np.arange(N) % 3.0
CLASSES = {"loss": "multinomial", "y": LABELS}


def changed(array, place, value):
    array = np.array(array)
    array[place] = value
    return array


def corrupt_csr(field, place, value):
    matrix = scipy.sparse.csr_array(X)
    getattr(matrix, field)[place] = value
    return matrix


def cases(*rows):
    return [pytest.param(*row, id=row[-1]) for row in rows]


@pytest.mark.parametrize(
    "arguments, error, message",
    cases(
        ({"X": X[0]}, ValueError, r"X has shape \(5,\)"),
        ({"X": X[None]}, ValueError, r"X has shape \(1, 24, 5\)"),
        ({"X": X[:0], "y": Y[:0]}, ValueError, "X is empty"),
        ({"X": X[:, :0]}, ValueError, "X is empty"),
        ({"X": scipy.sparse.csr_array((0, D))}, ValueError, "X is empty"),
        ({"X": None}, TypeError, "X "),
        ({"X": [[1.0, 2.0], [3.0]]}, TypeError, "X must be an array"),
        ({"X": X.astype(str)}, TypeError, "X has dtype"),
        ({"X": X * 1j}, TypeError, "X has dtype complex"),
        ({"X": scipy.sparse.csr_array(X * 1j)}, TypeError, "X has dtype complex"),
        ({"X": changed(X, (3, 2), np.nan)}, ValueError, r"X\[3, 2\] is nan"),
        ({"X": changed(X, (3, 2), -np.inf)}, ValueError, r"X\[3, 2\] is -inf"),
        ({"X": jnp.array(changed(X, (3, 2), np.nan))}, ValueError, r"X\[3, 2\] is nan"),
        ({"X": np.ma.masked_array(X, changed(X > 9, (3, 2), True))}, ValueError, "X has masked"),
        (
            {"X": scipy.sparse.csr_array(changed(X, (3, 2), np.inf)), "intercept": True},
            ValueError,
            r"X\[3, 2\] is inf",
        ),
        ({"X": corrupt_csr("indices", 4, D)}, ValueError, "X is not a valid sparse"),
        ({"X": corrupt_csr("indices", 4, -1)}, ValueError, "X is not a valid sparse"),
        ({"X": corrupt_csr("indptr", 4, 10**6)}, ValueError, "X is not a valid sparse"),
        ({"X": scipy.sparse.csr_array((N, 2**32))}, ValueError, "neither side may exceed"),
        ({"y": Y[1:]}, ValueError, r"y has shape \(23,\)"),
        ({"y": Y[:, None]}, ValueError, r"y has shape \(24, 1\)"),
        ({"y": changed(Y, 2, np.nan)}, ValueError, r"y\[2\] is nan"),
        ({"y": changed(Y, 2, np.inf), "loss": "squared"}, ValueError, r"y\[2\] is inf"),
        ({"y": (Y + 3) / 2}, ValueError, r"y has labels \{1, 2\}"),
        ({"y": changed(Y, 2, 0)}, ValueError, r"y has labels \{-1, 0, 1\}"),
        ({"y": ["spam"] * N}, TypeError, "y has dtype"),
        ({"X": np.float32(X), "y": Y * 1e60, "loss": "squared"}, ValueError, "y .* float32"),
        ({"X": np.float32(X), "offset": ONES * 1e60}, ValueError, "offset .* float32"),
        ({"sample_weight": ONES[1:]}, ValueError, "sample_weight has shape"),
        ({"sample_weight": changed(ONES, 1, -2)}, ValueError, r"sample_weight\[1\] is -2"),
        ({"sample_weight": changed(ONES, 1, np.nan)}, ValueError, r"sample_weight\[1\] is nan"),
        ({"sample_weight": 0 * ONES}, ValueError, "sample_weight is all zero"),
        ({"offset": ONES[1:]}, ValueError, "offset has shape"),
        ({"offset": changed(ONES, 1, np.inf)}, ValueError, r"offset\[1\] is inf"),
        ({"loss": "hinge"}, ValueError, "loss is 'hinge'; choose from 'logistic'"),
        ({"loss": lambda t, y: jnp.stack([t, y])}, ValueError, r"loss.* returned shape \(2,\)"),
        ({"loss": "poisson"}, ValueError, r"y\[\d+\] is -1.*counts >= 0"),
        ({"loss": "multinomial"}, ValueError, r"y\[\d+\] is -1.*labels from 0 to 1"),
        ({**CLASSES, "y": changed(LABELS, 2, 0.5)}, ValueError, r"y\[2\] is 0.5.*whole labels"),
        ({**CLASSES, "y": changed(LABELS, 2, 1e9)}, ValueError, "label 1e.09.*Renumber"),
        ({**CLASSES, "num_classes": 2}, ValueError, r"y\[2\] is 2.*from 0 to 1"),
        ({**CLASSES, "num_classes": 1}, ValueError, "num_classes is 1"),
        ({**CLASSES, "num_classes": 3.5}, TypeError, "num_classes is 3.5"),
        ({**CLASSES, "offset": np.zeros((N, 2))}, ValueError, r"offset has shape \(24, 2\)"),
        ({"num_classes": 2}, ValueError, "num_classes is 2; it applies only"),
        ({"penalty": 0.1}, TypeError, "penalty is 0.1"),
        ({"penalty": jaxsan.l2(np.ones(D + 1)), "intercept": True}, ValueError, "5 features"),
    ),
)
def test_glm(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxsan.glm(**{"X": X, "y": Y, **arguments})


@pytest.mark.float32
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_entries_that_overflow_float32(layout):
    with pytest.raises(ValueError, match=r"X.*float32"):
        jaxsan.glm(layout(changed(X, (3, 2), 1e60)), Y)


@pytest.mark.parametrize("form", ["csc", "coo"])
def test_other_corrupt_sparse_formats_are_refused_before_conversion(form):
    matrix = scipy.sparse.csr_array(X).asformat(form)
    (matrix.indices if form == "csc" else matrix.row)[4] = N
    with pytest.raises(ValueError, match="X is not a valid sparse"):
        jaxsan.glm(matrix, Y)


def square(w, x):
    return jnp.sum((w - x) ** 2)


@pytest.mark.parametrize(
    "call, error, message",
    cases(
        (lambda: jaxsan.l2(-1), ValueError, "strength is -1"),
        (lambda: jaxsan.l2(np.inf), ValueError, "strength is inf"),
        (lambda: jaxsan.l2([1, np.nan]), ValueError, r"strength\[1\] is nan"),
        (lambda: jaxsan.l2(np.eye(2)), ValueError, "strength has shape"),
        (lambda: jaxsan.l2(None), TypeError, "strength"),
        (lambda: jaxsan.pseudo_huber(1, delta=0), ValueError, "delta is 0"),
        (lambda: jaxsan.custom_penalty(0.1), TypeError, "fun is a float"),
        (lambda: jaxsan.custom_penalty(jnp.square, -1), ValueError, "strength is -1"),
        (lambda: jaxsan.custom_penalty(lambda w: (w, w)), ValueError, "penalty.* returned tuple"),
        (lambda: jaxsan.custom_loss("squared"), TypeError, "fun is a str"),
        (lambda: jaxsan.finite_sum(X, square), TypeError, "fun is a ndarray"),
        (lambda: jaxsan.finite_sum(square, X[:0]), ValueError, "data is empty"),
        (lambda: jaxsan.finite_sum(square, {}), ValueError, "data is empty"),
        (lambda: jaxsan.finite_sum(square, (X, Y[1:])), ValueError, "different numbers of rows"),
        (lambda: jaxsan.finite_sum(square, {"c": 1.0}), ValueError, r"data\['c'\] is a scalar"),
        (lambda: jaxsan.finite_sum(square, {"y": Y * np.inf}), ValueError, r"data\['y'\]\[0\]"),
        (lambda: jaxsan.san(averaging_probability=0), ValueError, "averaging_probability is 0"),
        (lambda: jaxsan.san(averaging_probability=1), ValueError, "averaging_probability is 1"),
        (lambda: jaxsan.san(averaging_probability=np.nan), ValueError, "probability is nan"),
        (lambda: jaxsan.adaptive_san("dense"), ValueError, "metric is 'dense'; choose from"),
        (lambda: jaxsan.adaptive_san(metric=None), ValueError, "metric is None"),
        (lambda: jaxsan.adaptive_san(linear_solver="lu"), ValueError, "linear_solver is 'lu'"),
        (lambda: jaxsan.adaptive_san(backend="gpu"), ValueError, "backend is 'gpu'"),
    ),
)
def test_other_constructors(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("factory", [jaxsan.san, jaxsan.sana])
@pytest.mark.parametrize(
    "name, value",
    [
        *[("step_size", value) for value in (0, -1, 2, np.nan, np.inf, [1, 1], "1", None)],
        ("sampling", "cyclic"),
        ("linear_solver", "lu"),
        ("backend", "gpu"),
    ],
)
def test_solver_options(factory, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        factory(**{name: value})


@pytest.mark.parametrize(
    "arguments, error, message",
    cases(
        ({"problem": (X, Y)}, TypeError, "problem is a tuple"),
        ({"solver": jaxsan.san}, TypeError, "with the brackets"),
        ({"solver": "san"}, TypeError, "solver is 'san'"),
        ({"key": 0}, TypeError, "key is 0"),
        ({"key": keys(3)}, ValueError, r"key has shape \(3,\)"),
        ({"params": np.zeros(D + 1)}, ValueError, r"params has shape \(6,\)"),
        ({"params": jnp.array(np.ones(D) * 1j)}, TypeError, "params has dtype complex"),
        ({"state": np.zeros(D)}, TypeError, "state is a ndarray"),
        ({"state": (), "params": np.zeros(D)}, ValueError, "Both params and state"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"tol": np.nan}, ValueError, "tol is nan"),
        ({"max_epochs": -1}, ValueError, "max_epochs is -1"),
        ({"max_epochs": 1.5}, TypeError, "max_epochs is 1.5"),
    ),
)
def test_solve(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxsan.solve(**{"problem": jaxsan.glm(X, Y), **arguments})


@pytest.mark.parametrize(
    "fun, params, error, message",
    cases(
        (square, None, ValueError, "params is missing"),
        (square, np.zeros(D, int), TypeError, "params has a leaf of dtype int"),
        (jnp.subtract, np.zeros(D), ValueError, r"returned shape \(5,\)"),
    ),
)
def test_the_start_of_a_finite_sum(fun, params, error, message):
    with pytest.raises(error, match=message):
        jaxsan.solve(jaxsan.finite_sum(fun, X), jaxsan.san(), params=params)


@pytest.mark.parametrize("index", [1.0, True, [1, 2], "1"])
def test_an_index_must_be_one_integer(index):
    problem = jaxsan.glm(X, Y)
    with pytest.raises(TypeError, match="index is"):
        jaxsan.san().update(problem, jaxsan.san().init(problem, key(0)), index=index)


def test_sana_has_no_averaging_step():
    problem = jaxsan.glm(X, Y)
    with pytest.raises(IndexError, match=f"use 0 to {N - 1}"):
        jaxsan.sana().update(problem, jaxsan.sana().init(problem, key(0)), index=N)


def test_a_state_of_another_precision_is_refused():
    state = jaxsan.san().init(jaxsan.glm(X, Y), key(0))
    with pytest.raises(ValueError, match=r"another problem.*float64.*float32"):
        jaxsan.san().epoch(jaxsan.glm(np.float32(X), Y), state)


def test_a_state_of_another_method_is_refused_and_one_of_another_metric_resumes():
    problem, solver = jaxsan.glm(X, Y), jaxsan.adaptive_san("full")
    with pytest.raises(TypeError, match="state is a SANState, and adaptive_san needs"):
        solver.epoch(problem, jaxsan.san().init(problem, key(0)))
    state = solver.epoch(problem, solver.init(problem, key(0)))
    assert jaxsan.solve(problem, jaxsan.adaptive_san("diagonal"), state=state).converged


def test_traced_labels_need_num_classes():
    with pytest.raises(ValueError, match="pass num_classes"):
        jax.eval_shape(lambda y: jaxsan.glm(X, y, loss="multinomial"), LABELS)


@pytest.mark.parametrize(
    "options, wrong",
    [({"loss": "poisson"}, [-1]), ({"loss": "multinomial", "num_classes": 3}, [-1, 0.5, 3])],
)
def test_bad_traced_counts_and_labels_make_the_objective_nan(options, wrong):
    def value(y):
        return jaxsan.glm(X, y, **options).value(None)

    values = jax.jit(jax.vmap(value))(np.stack([changed(LABELS, 0, y) for y in [1, *wrong]]))
    assert list(np.isnan(values)) == [False] + [True] * len(wrong)


def test_a_traced_index_out_of_range_skips_the_step_and_sets_the_status():
    problem, solver = jaxsan.glm(X, Y), jaxsan.san()
    state = solver.update(problem, solver.init(problem, key(0)), index=1)
    indices = np.array([2, N, -1, N + 1, 2**32 + 2, -(2**63)])
    new = jax.vmap(solver.update, (None, None, 0))(problem, state, indices)
    assert list(np.asarray(new.status)) == [Status.RUNNING] * 2 + [Status.INVALID_INPUT] * 4
    for w, alphas in zip(np.asarray(new.params)[2:], np.asarray(new.alphas)[2:], strict=True):
        assert_close((w, alphas), (state.params, state.alphas), 0)


GOOD = {
    "X": X,
    "y": Y,
    "sample_weight": make_options()["sample_weight"],
    "offset": make_options()["offset"],
    "strength": 0.1,
    "delta": 1.0,
    "step_size": 1.0,
    "probability": 0.1,
    "params": np.zeros(D),
    "tol": 1e-8,
}


@jax.jit
def traced_solve(X, y, strength, delta, step_size, probability, params, tol, **rows):
    problem = jaxsan.glm(X, y, penalty=jaxsan.pseudo_huber(strength, delta), **rows)
    return jaxsan.solve(problem, jaxsan.san(step_size, probability), params=params, tol=tol)


def test_good_traced_values_converge():
    solution = traced_solve(**GOOD)
    names = ("X", "y", "sample_weight", "offset", "strength", "delta")
    assert solution.status is Status.CONVERGED
    assert oracle.GLM(**{name: GOOD[name] for name in names}).grad_norm(solution.params) <= 1e-8


@pytest.mark.parametrize(
    "name, value",
    [
        ("X", changed(X, (0, 0), np.nan)),
        ("X", changed(X, (0, 0), np.inf)),
        ("X", changed(X, (0, 0), -np.inf)),
        ("y", Y + 1),
        ("y", changed(Y, 0, np.nan)),
        ("sample_weight", changed(ONES, 0, -1)),
        ("sample_weight", 0 * ONES),
        ("offset", changed(ONES, 0, np.inf)),
        ("strength", -0.1),
        ("delta", 0.0),
        ("step_size", 0.0),
        ("step_size", 2.0),
        ("probability", 0.0),
        ("probability", 1.0),
        ("params", changed(np.zeros(D), 0, np.inf)),
        ("tol", -1.0),
    ],
)
def test_bad_traced_values_set_the_status(name, value):
    solution = traced_solve(**{**GOOD, name: value})
    assert solution.status is Status.INVALID_INPUT and solution.epochs == 0


def test_a_table_too_large_for_its_batch_is_refused(monkeypatch):
    problem = jaxsan.glm(*make_data(n=1000))
    monkeypatch.setattr(memory, "capacity", lambda: 10 * 1000 * D * 8)
    batched = jax.vmap(lambda key: jaxsan.san().init(problem, key))
    assert jax.eval_shape(batched, keys(4)).params.shape == (4, D)
    with pytest.raises(MemoryError, match="1,000 × 5 numbers, for each of 11 members"):
        jax.eval_shape(batched, jax.ShapeDtypeStruct((11, 2), np.uint32))


def test_the_vectors_beside_a_short_table_count_against_memory(monkeypatch):
    problem = jaxsan.glm(np.ones((2, 10_000)), [0, 1])
    monkeypatch.setattr(memory, "capacity", lambda: 1e6)
    with pytest.raises(MemoryError, match="With its working vectors"):
        jaxsan.san().init(problem)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("order", "CF")
def test_predict_names_a_bad_entry_even_if_its_coefficient_is_zero(bad, order):
    problem, new = jaxsan.glm(np.eye(3), [0, 1, 0]), np.ones((40, 3), order=order)
    new[7, 1] = bad
    with pytest.raises(ValueError, match=r"X\[7, 1\] is"):
        problem.predict(np.array([1.0, 0.0, 1.0]), new)
