"""Sparse matrices and DataFrames as the data of a `finite_sum`, against the same dense arrays."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from helpers import assert_close, equations
from jax.experimental import sparse

import jaxsan

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
X = rng.normal(size=(700, 6)) * (rng.random((700, 6)) < 0.3)
Y = X @ np.arange(6.0) + rng.normal(size=700)
WEIGHTS = np.arange(700.0) % 3
CSR, START = scipy.sparse.csr_array(X), np.zeros(6)


def squared(w, row):
    return (row[0] @ w - row[1]) ** 2


def least_squares(weights=1.0):
    return np.linalg.solve((X.T * weights) @ X, (X.T * weights) @ Y)


FORMATS = {
    "csr": lambda: CSR,
    "csc matrix": lambda: scipy.sparse.csc_matrix(X),
    "coo": CSR.tocoo,
    "bcoo": lambda: sparse.BCOO.from_scipy_sparse(CSR),
    "bcsr": lambda: sparse.BCSR.from_scipy_sparse(CSR),
    "bcoo by rows": lambda: sparse.BCOO.fromdense(X, n_batch=1),
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_every_format_gives_the_dense_fit(name, weights):
    problem = jaxsan.finite_sum(squared, (FORMATS[name](), Y), sample_weight=weights)
    found = jaxsan.solve(problem, params=START, tol=1e-10).params
    assert_close(found, least_squares(1.0 if weights is None else weights), 1e-8)


USES = {
    "left": lambda x, w, y: w @ x,
    "dot": lambda x, w, y: jnp.dot(x, w),
    "matrix": lambda x, w, y: (x @ jnp.outer(w, w[:2])).sum(),
    "layer": lambda x, w, y: eqx.nn.Linear(6, "scalar", key=jax.random.key(0))(x * w),
    "scaled": lambda x, w, y: -(y * x / 2) @ w,
    "summed": lambda x, w, y: jnp.sum(x * w),
    "jitted": lambda x, w, y: jax.jit(jnp.matmul)(x, w),
}
DENSE_USES = {
    "entry": lambda x, w, y: x[2] * w[0],
    "function": lambda x, w, y: jnp.cos(x) @ w,
    "own weights": lambda x, w, y: x @ (w + y),
}


@pytest.mark.parametrize("name", [*USES, *DENSE_USES])
def test_a_sparse_row_acts_like_a_dense_one_and_products_keep_it_sparse(name):
    def measure(problem):
        return jax.value_and_grad(problem.value)(np.linspace(-1, 1, 6))

    use = (USES | DENSE_USES)[name]
    of_sparse, of_dense = (
        jaxsan.finite_sum(lambda w, row: jnp.sin(use(row[0], w, row[1])), (x, Y)) for x in (CSR, X)
    )
    traced = jax.jit(measure).trace(of_sparse)
    assert_close(traced.lower().compile()(of_sparse), jax.jit(measure)(of_dense))
    shapes = {x.aval.shape for e in equations(traced.jaxpr) for x in e.outvars}
    assert (X.shape in shapes) == (name in DENSE_USES)


def test_memory_follows_the_entries_even_with_one_full_row():
    n, d = 20_000, 300_000
    rows = scipy.sparse.vstack([np.full((1, d), 1e-3), scipy.sparse.eye_array(n - 1, d)])
    problem = jaxsan.finite_sum(squared, (rows, np.ones(n)), penalty=jaxsan.l2(2 / n))
    w = np.asarray(jaxsan.solve(problem, params=np.zeros(d), tol=1e-8).params)
    assert np.linalg.norm(rows.T @ (rows @ w - 1) + w) * 2 / n <= 1e-8
    needs_dense = jaxsan.finite_sum(lambda w, x: jnp.cos(x) @ w, rows)
    with pytest.raises(ValueError, match=r"applies cos to a sparse row.*row @ w"):
        jaxsan.solve(needs_dense, params=np.zeros(d))


@pytest.mark.slow
def test_an_absent_sparse_row_may_be_outside_the_domain():
    rows = scipy.sparse.csr_array([[0.0], [1.0], [3.0]])
    problem = jaxsan.finite_sum(lambda w, x: x @ w - jnp.sqrt(x @ w), rows, sample_weight=[0, 1, 0])
    assert_close(jaxsan.solve(problem, params=np.ones(1)).params, [0.25] * np.ones(1), 1e-5)
    assert_close(problem.grad(np.ones(1)), np.array([0.5]))
    assert jax.grad(problem.row_value)(np.ones(1), 0) == 0


@pytest.mark.slow
def test_sparse_rows_under_jit_and_grad_on_a_mesh_and_in_the_papers_method():
    def fit(matrix, y):
        return jaxsan.solve(jaxsan.finite_sum(squared, (matrix, y)), params=START, tol=1e-10).params

    matrix = FORMATS["bcoo"]()
    assert_close(jax.jit(jax.jacrev(fit, 1))(matrix, Y), np.linalg.pinv(X), 1e-8)
    problem, dense = (jaxsan.finite_sum(squared, (x, Y)) for x in (CSR, X))
    sharded = jaxsan.shard(problem, jax.make_mesh((jax.device_count(),), ("rows",)))
    assert_close(jaxsan.solve(sharded, params=START, tol=1e-10).params, least_squares(), 1e-8)
    solver = jaxsan.san()
    assert_close(*(solver.epoch(x, solver.init(x, params=START)) for x in (problem, dense)))
    assert_close(*(jaxsan.covariance(x, least_squares()) for x in (problem, dense)))


def test_a_bad_sparse_entry_is_named():
    with pytest.raises(ValueError, match=r"data\['x'\]\[1, 0\] is nan"):
        jaxsan.finite_sum(squared, {"x": scipy.sparse.csr_array([[1.0], [np.nan]])})
    with pytest.raises(ValueError, match="different numbers of rows"):
        jaxsan.finite_sum(squared, (CSR, Y[1:]))


COLUMNS = {"dose": X[:, 0], "ward": np.arange(700) % 3, "y": Y}
WARD_FIT = np.linalg.lstsq(np.c_[X[:, 0], np.eye(3)[COLUMNS["ward"]]], Y)[0]


def by_names(w, row):
    return (w[0] * row["dose"] + w[1:][row["ward"]] - row.y) ** 2


FRAMES = {
    "pandas": lambda: pd.DataFrame(COLUMNS, index=np.arange(700)[::-1]),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "category": lambda: pd.DataFrame(COLUMNS | {"ward": pd.Categorical(10 * COLUMNS["ward"] + 10)}),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "enum": lambda: (
        pl.DataFrame(COLUMNS).cast({"ward": pl.String}).cast({"ward": pl.Enum(list("012"))})
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frames_columns_are_read_by_name_and_keep_their_integers(name):
    problem = pickle.loads(pickle.dumps(jaxsan.finite_sum(by_names, FRAMES[name]())))
    assert_close(jaxsan.solve(problem, params=np.zeros(4), tol=1e-10).params, WARD_FIT, 1e-8)
    assert_close(problem.grad(WARD_FIT), np.zeros(4))


def test_a_frames_row_is_also_a_vector():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    for fun, data in [
        (squared, (frame, pd.Series(Y))),
        (lambda w, row: squared(w, (row[0], row[1]["y"])), (frame, pd.DataFrame(COLUMNS))),
        (lambda w, row: squared(w, (row[list("abcdef")], row["y"])), frame.assign(y=Y)),
    ]:
        problem = jaxsan.finite_sum(fun, data, sample_weight=WEIGHTS)
        found = jaxsan.solve(problem, params=START, tol=1e-10).params
        assert_close(found, least_squares(WEIGHTS), 1e-8)


@pytest.mark.parametrize(
    "change, fun, error, message",
    [
        (
            {"y": np.where(np.arange(700) == 5, np.nan, Y)},
            by_names,
            ValueError,
            r"'y'\] is missing in row 5",
        ),
        ({"ward": "north"}, by_names, TypeError, r"'ward'\] holds strings.* category"),
        ({}, lambda w, row: row["age"], KeyError, "no column named 'age'.*dose"),
        ({"ward": pd.Categorical(COLUMNS["ward"])}, jnp.dot, TypeError, "'ward' is a category"),
    ],
)
def test_a_frame_that_cannot_be_read_names_its_column(change, fun, error, message):
    with pytest.raises(error, match=message):
        jaxsan.solve(jaxsan.finite_sum(fun, pd.DataFrame(COLUMNS | change)), params=np.zeros(3))
