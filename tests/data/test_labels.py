"""Whatever has labels is matched by them or refused, whichever library holds the table."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_close

import jaxsan
from jaxsan._data.matrices import Sparse
from jaxsan.sklearn import SANRegressor, SANRegressorCV

pytestmark = pytest.mark.usefixtures("quick_compilation")
NONE = jaxsan.l2(0)
LIBRARIES = {
    "pandas": lambda x: x,
    "pandas on arrow": lambda x: pa.table(x).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda x: pl.from_pandas(x.astype({"dose": str})).cast(
        {"dose": pl.Enum(["30", "10", "20"])}
    ),
    "pyarrow": pa.table,
    "pyarrow in chunks": lambda x: pa.concat_tables(pa.table(x).slice(*k) for k in [(0, 9), (9,)]),
    "a record batch": pa.RecordBatch.from_pandas,
}


def draw(seed, n=120):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.normal(40, 10, n),
            "shop": rng.choice(["north", "east", "south"], n),
            "visits": rng.poisson(3, n),
            "dose": pd.Categorical(rng.choice([10, 20, 30], n), [30, 10, 20]),
            "is_new": rng.random(n) < 0.4,
        }
    )
    y = 0.1 * X.age + (X.shop == "east") - 2 * (X.dose == 20) + rng.normal(size=n)
    return rng, X, y


def fitted(X, y=None, **options):
    problem = jaxsan.glm(X, y, **{"loss": "squared", "penalty": NONE, "intercept": True} | options)
    return problem, jaxsan.solve(problem, tol=1e-11).params


def results(X, y=None, clusters=None, **options):
    table = jaxsan.summary(*fitted(X, y, **options), clusters=clusters)
    return table.to_pandas()[["estimate", "error"]].sort_index()


def assert_same_results(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(2))
def test_a_fit_is_unchanged_by_the_library_that_holds_the_table(library, seed):
    rng, X, y = draw(seed)
    table, groups = LIBRARIES[library](X), rng.integers(15, size=len(y))
    wrap = {"pandas": pd.Series, "polars": pl.Series}.get(library, pa.array)
    expected = results(X, y, groups)
    assert_same_results(results(table, wrap(y.to_numpy()), wrap(groups)), expected)
    assert "dose[10]" in expected.index
    problem, params = fitted(table, y.to_numpy())
    assert_close(problem.predict(params, table), problem.predict(params))
    assert_same_results(
        results(jaxsan.stream(lambda: [(table, y.to_numpy())]), None, groups), expected
    )
    model = SANRegressor(0).fit(table, y.to_numpy())
    assert_close(model.predict(table), np.asarray(problem.predict(params)), 1e-6)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_finite_sum_reads_every_library_alike(library):
    _, X, _ = draw(0)
    table, w = LIBRARIES[library](X.drop(columns="shop")), np.array([1.0, 2, 3])
    problem = jaxsan.finite_sum(lambda w, r: w[r["dose"]] * r["age"] + r.visits * r.is_new, table)
    assert_close(problem.value(w), np.mean(w[X.dose.cat.codes] * X.age + X.visits * X.is_new))


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_is_unchanged_by_the_order_of_labelled_rows_and_columns(seed):
    rng, X, y = draw(seed)
    X.index = y.index = [f"row {k}" for k in range(len(y))]
    weights, groups = y * 0 + rng.uniform(1, 2, len(y)), y * 0 + rng.integers(15, size=len(y))
    strengths = pd.Series({"age": 0.1, "visits": 2.0, "is_new": 0.01})
    low = pd.Series({"age": 0.2, "visits": -np.inf, "dose[10]": 0.5})

    def fit(order):
        rows, columns = order(X.index), order(X.columns)
        options = {"penalty": jaxsan.l2(strengths[order(strengths.index)])}
        options |= {"bounds": (low[order(low.index)], None), "sample_weight": weights[rows]}
        return results(X.loc[rows, columns], y[rows], groups[rows], **options)

    expected = fit(list)
    assert_same_results(fit(lambda x: rng.permutation(x)), expected)
    assert expected.estimate["age"] == 0.2 and expected.estimate["dose[10]"] == 0.5


def test_rows_whose_indexes_differ_are_refused():
    _, X, y = draw(0)
    X, ordered = X[["age"]], X[["age"]].sort_values("age")
    same, (problem, params) = y[ordered.index], fitted(ordered, y[ordered.index])
    weights, groups = abs(y), y.rank() % 9
    sums = jaxsan.finite_sum(lambda w, r: (w - r["age"]) ** 2, ordered)
    streamed = jaxsan.stream(
        lambda: [(ordered[:50], same.iloc[:50]), (ordered[50:], same.iloc[50:])]
    )
    for call in [
        lambda: jaxsan.glm(ordered, y),
        lambda: jaxsan.glm(X, y.set_axis(y.index + 1)),
        lambda: fitted(ordered, same, sample_weight=weights),
        lambda: fitted(ordered.to_numpy(), same, offset=y),
        lambda: fitted(jaxsan.stream(lambda: [(ordered, y)])),
        lambda: jaxsan.summary(problem, params, clusters=groups),
        lambda: jaxsan.summary(*fitted(X, y), clusters=groups[::-1]),
        lambda: jaxsan.covariance(*fitted(streamed), clusters=groups),
        lambda: jaxsan.covariance(sums, 1.0, clusters=groups),
        lambda: problem.predict(params, ordered, offset=y),
        lambda: problem.predict(params, offset=y),
        lambda: jaxsan.finite_sum(np.dot, {"x": ordered, "y": y}),
        lambda: jaxsan.finite_sum(np.dot, ordered, sample_weight=weights),
        lambda: jaxsan.finite_sum(np.dot, jaxsan.stream(lambda: [(ordered, y)])),
        lambda: SANRegressor().fit(ordered, y),
        lambda: SANRegressorCV().fit(ordered, same, sample_weight=weights),
        lambda: SANRegressor().fit(X, y).score(ordered, y),
    ]:
        with pytest.raises(ValueError, match=r"index.*\.loc\["):
            call()
    expected = results(X, y, groups)
    assert_same_results(results(ordered, same, groups[ordered.index]), expected)
    assert_same_results(results(streamed, None, groups[ordered.index]), expected)
    assert_same_results(results(X, y.to_numpy(), groups.to_numpy()), expected)


@pytest.mark.parametrize(
    ("index", "dtype"),
    [
        (pd.Index(np.arange(120) * 2), "Int64"),
        (pd.Index(np.arange(120)), float),
        (pd.Index(np.arange(120) * 2), object),
        (pd.Index(map(str, range(120))), object),
        (pd.date_range("2020", periods=120), "datetime64[s]"),
        (pd.date_range("2020", periods=120), "timestamp[ns][pyarrow]"),
        (pd.MultiIndex.from_product([range(12), pd.date_range("2020", periods=10)]), object),
    ],
)
def test_equal_labels_of_another_dtype_are_the_same(index, dtype):
    _, X, y = draw(0)
    groups, other = y.rank() % 9, index.astype(dtype)
    found = results(X.set_axis(index), y.set_axis(other), groups.set_axis(other))
    assert_same_results(found, results(X, y, groups))


def test_an_estimator_takes_renumbered_rows_by_position():
    _, X, y = draw(0)
    rows = y.index[::2]
    found = SANRegressor().fit(X.loc[rows].reset_index(drop=True), y[rows])
    assert_close(found.coef_, SANRegressor().fit(X.loc[rows], y[rows]).coef_, 1e-8)
    with pytest.warns(UserWarning, match="The rows go by position"):
        found = SANRegressor().fit(X[::-1].reset_index(drop=True), y[::-1])
    assert_close(found.coef_, SANRegressor().fit(X, y).coef_, 1e-8)


@pytest.mark.parametrize(("first", "then"), [([2, 0, 1], [0, 1, 2]), ([0, 1, 2], [2, 0, 1])])
def test_columns_that_are_named_by_integers_go_by_name(first, then):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)))
    y = X @ [1.0, 2, 3]
    (problem, params), model = fitted(X[first], y), SANRegressor(0).fit(X[first], y)
    assert_close(problem.predict(params, X[then]), y.to_numpy(), 1e-8)
    assert_close(model.predict(X[then]), y.to_numpy(), 1e-8)
    low = pd.Series([0.0, 5, 0])[then]
    assert fitted(X[first], y, bounds=(low, None))[1][first.index(1)] == 5


def test_groups_a_matrix_and_params_go_by_name():
    rng = np.random.default_rng(0)
    X, y, names = (
        pd.DataFrame(rng.normal(size=(30, 3)), columns=[*"abc"]),
        rng.normal(size=30),
        [*"cab"],
    )
    root = rng.normal(size=(2, 3))
    P, groups = pd.DataFrame(root.T @ root, X.columns, X.columns), pd.Series([0, 0, 1], X.columns)
    labelled = jaxsan.quadratic(1, P.loc[[*"bca"], names]) + jaxsan.group_lasso(0.01, groups[names])
    plain = jaxsan.quadratic(1, P.to_numpy()) + jaxsan.group_lasso(0.01, [0, 0, 1])
    (problem, params), (_, expected) = fitted(X, y, penalty=labelled), fitted(X, y, penalty=plain)
    assert_close(params, expected, 1e-8)
    named = jaxsan.summary(problem, params).to_pandas()["estimate"][::-1]
    assert_close(problem.predict(named, X), problem.predict(params))
    with pytest.raises(ValueError, match="strength has the key 'd'"):
        fitted(X, y, penalty=jaxsan.l2(pd.Series({"d": 1.0})))


def test_a_series_is_a_dict_to_a_finite_sum():
    problem = jaxsan.finite_sum(
        lambda w, x: x, np.zeros(1), penalty=jaxsan.l2(pd.Series({"b": 2.0, "a": 0.0}))
    )
    assert problem.value({"a": 1.0, "b": 3.0}) == 9
    with pytest.raises(ValueError, match=r"strength\['a'\] matches nothing"):
        problem.value(np.ones(2))
    table, penalty = (
        pd.DataFrame({"a": [0.0], "b": 0.0}),
        jaxsan.l2(pd.Series({"b": 2.0, "a": 0.0})),
    )
    assert jaxsan.finite_sum(jnp.dot, table, penalty=penalty).value(np.array([1.0, 3.0])) == 9


def cut(X, y, rng):
    """Each batch has only its own levels, and its own order of columns."""
    ends = [0, *np.sort(rng.choice(np.arange(1, len(y)), 12, replace=False)), len(y)]
    for rows in map(slice, ends[:-1], ends[1:]):
        batch = X.iloc[rows][list(rng.permutation(X.columns))]
        yield batch.astype({"shop": "category"}), y.iloc[rows]


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_is_unchanged_by_how_a_stream_is_cut(seed):
    rng, X, y = draw(seed)
    X = X.sort_values("shop", ascending=False)
    y = y[X.index]
    assert_same_results(results(jaxsan.stream(lambda: cut(X, y, rng))), results(X, y))


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_the_codes_of_a_streamed_finite_sum_are_those_of_the_whole_table(size):
    text = "g,y\nc,3\nc,3\na,1\na,1\nb,1.5\nb,2.5\n"  # In some batches, y reads as integers.
    data = jaxsan.stream(
        lambda: pd.read_csv(io.StringIO(text), chunksize=size, dtype={"g": "category"})
    )
    problem = jaxsan.finite_sum(lambda w, row: (w[row["g"]] - row["y"]) ** 2, data)
    assert_close(jaxsan.solve(problem, params=np.zeros(3)).params, np.array([1.0, 2, 3]), 1e-5)


def test_batches_that_disagree_on_their_levels_are_refused():
    def batches(*columns):
        return jaxsan.stream(lambda: [pd.DataFrame({"g": x}) for x in columns])

    first, second = (pd.Categorical(["a", "b"], order) for order in (["a", "b"], ["b", "a"]))
    with pytest.raises(ValueError, match=r"order the levels of data\['g'\] in different ways"):
        jaxsan.finite_sum(np.dot, batches(first, second))
    with pytest.raises(ValueError, match="factors in some batches"):
        jaxsan.finite_sum(np.dot, batches(first, [1, 2]))
    with pytest.raises(ValueError, match="have no order"):
        jaxsan.finite_sum(np.dot, batches(first, pd.Categorical([1, 2])))


CODES = np.array([0, 1, 2, 2])
LOOKUPS = {
    "a category": (lambda w, r: w[r["g"]], pd.DataFrame({"k": 1, "g": pd.Categorical([*"abcc"])})),
    "integers": (lambda w, g: w[g], CODES),
    "counted from 1": (lambda w, g: w[g - 1], CODES + 1),
    "negative": (lambda w, g: w[g], -CODES - 1),
    "floats": (lambda w, r: w[r[1].astype(int)], np.c_[0 * CODES, CODES] * 1.0),
    "several a row": (lambda w, g: w[g].sum(), np.c_[0 * CODES, CODES]),
    "a table": (lambda w, g: jnp.outer(jnp.ones(9), w)[g[0], g[1]], np.c_[CODES, CODES]),
    "through a table": (lambda w, g: w[jnp.array([0, 1, 2])[g]], CODES),
    "divided": (lambda w, g: w[g // 2 % 5], 2 * CODES + 1),
    "under another mask": (lambda w, g: jnp.where(g > 0, w[g], 0), CODES),
    "a checkpoint": (jax.checkpoint(lambda w, g: w[g]), CODES),
    "within jit": (jax.jit(lambda w, g: w[g]), CODES),
}


@pytest.mark.parametrize("form", LOOKUPS)
@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_code_beyond_the_end_of_the_parameters_is_an_error(form, is_streamed):
    lookup, data = LOOKUPS[form]
    given = jaxsan.stream(lambda: [data[:2], data[2:]]) if is_streamed else data
    problem = jaxsan.finite_sum(lambda w, row: (lookup(w, row) - 1) ** 2, given)
    with pytest.raises(ValueError, match=r"index (2|-3), which comes from the data"):
        jaxsan.solve(problem, params=np.zeros(2))
    problem.with_snapshots(np.zeros(3))


@pytest.mark.parametrize(
    ("fun", "weights"),
    [
        (lambda w, g: w[jnp.clip(g, 0, 1)], None),
        (lambda w, g: w[g], CODES < 2),
        (lambda w, g: jnp.where(g < 2, jnp.sqrt(w[g]), 1), None),
        (lambda w, g: (g != 2) * w[g] + (g == 2), None),
        (lambda w, g: jnp.where(g + jnp.arange(2) < 2, w[g + jnp.arange(2)], 1).mean(), None),
    ],
)
def test_a_lookup_out_of_range_that_does_not_count_is_no_error(fun, weights):
    problem = jaxsan.finite_sum(fun, CODES, sample_weight=weights)
    assert problem.with_snapshots(np.ones(2)).value(np.ones(2)) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_fit_is_unchanged_by_rows_of_weight_zero(seed, is_streamed):
    rng, X, y = draw(seed)
    absent = (X.shop == ["east", "south"][seed % 2]) | (X.dose == 30) | (rng.random(len(y)) < 0.1)
    weights, groups = rng.uniform(1, 2, len(y)) * ~absent, rng.integers(9, size=len(y)) + 9 * absent
    expected = fitted(X[~absent], y[~absent], sample_weight=weights[~absent])
    y = y + 1e6 * absent
    found = fitted(X, y, sample_weight=weights)
    found = fitted(jaxsan.stream(lambda: [(X, y, weights)])) if is_streamed else found
    assert_close(found[1], expected[1], 1e-7)
    tables = (
        jaxsan.summary(*found, clusters=groups),
        jaxsan.summary(*expected, clusters=groups[~absent]),
    )
    assert_same_results(*(x.to_pandas() for x in tables))
    assert tables[0].method == tables[1].method and tables[0].notes == tables[1].notes
    with pytest.raises(ValueError, match="was not fitted to it"):
        found[0].predict(found[1], X)


def test_a_penalised_level_of_no_weight_stays_at_zero_for_held_out_rows():
    _, X, y = draw(0)
    problem, params = fitted(X[["shop"]], y, penalty=None, sample_weight=X.shop != "east")
    assert params[0] == 0 and problem.predict(params, X).shape == y.shape


@pytest.mark.parametrize(
    ("low", "reference"), [({"f[c]": 0}, 0), ({"f": 0}, 0), (0, 0), ({"f[a]": 2}, 1)]
)
def test_a_bound_on_a_level_is_measured_from_the_reference(low, reference):
    X, y = pd.DataFrame({"f": [*"aabbcc"]}), np.array([2.0, 2, 3, 3, 1, 1])
    problem, params = fitted(X, y, bounds=(low, None))
    means = [1.5, 3, 1.5] if reference == 0 else [3.5, 1.5, 1]
    assert_close(problem.predict(params)[::2], np.array(means), 1e-8)
    assert params[reference] == 0
    model = SANRegressor(0, bounds=(low, None)).fit(X, y)
    assert_close(model.predict(X)[::2], np.array(means), 1e-8)
    assert f"Reference levels: f[{'abc'[reference]}]." in jaxsan.summary(problem, params).notes
    with pytest.raises(ValueError, match="one level must be zero"):
        fitted(X, y, bounds=(1, None))


@pytest.mark.parametrize("maker", ["formulaic", "formulaic sparse", "patsy", "add_constant"])
def test_a_tables_own_intercept_is_never_penalised_or_bounded(maker):
    formulaic, sm = pytest.importorskip("formulaic"), pytest.importorskip("statsmodels.api")
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(5, 0.4, 50)})
    X = {
        "formulaic": lambda: formulaic.model_matrix("x", x),
        "formulaic sparse": lambda: formulaic.model_matrix("x", x, output="sparse"),
        "patsy": lambda: pytest.importorskip("patsy").dmatrix("x", x),
        "add_constant": lambda: sm.add_constant(x),
    }[maker]()
    y = -1000 + 2 * x.x
    for options in [{"penalty": None}, {"penalty": jaxsan.l1(0.1), "bounds": (0, None)}]:
        expected = fitted(x, y, **options)[1][::-1]
        assert_close(fitted(X, y, intercept=False, **options)[1], expected, 1e-7)
    found = SANRegressor(fit_intercept=False).fit(X, y).coef_
    assert_close(found, np.asarray(fitted(x, y, penalty=None)[1][::-1]), 1e-7)


def test_sparse_dummies_stay_sparse():
    _, X, y = draw(0)
    sparse, dense = (pd.get_dummies(X, drop_first=True, sparse=x) for x in (True, False))
    problem, params = fitted(sparse, y)
    assert isinstance(problem.matrix, Sparse)
    assert_same_results(results(sparse, y), results(dense, y))
    assert_close(problem.predict(params, dense), problem.predict(params, sparse))
    own = jaxsan.finite_sum(lambda w, row: row @ w, sparse)
    assert_close(own.value(params[:-1]) + params[-1], np.mean(y), 1e-8)


def test_strings_are_never_read_as_numbers():
    mixed, y = np.array([1, "2", "10"] * 3, object), np.arange(9.0)
    with pytest.raises(TypeError, match=r"X\['a'\] holds both strings, such as '2'"):
        fitted(pd.DataFrame({"a": mixed}), y)
    with pytest.raises(TypeError, match="holds strings, such as '2'"):
        fitted(mixed[:, None], y)
    with pytest.raises(TypeError, match="collect"):
        fitted(pl.LazyFrame({"a": y}), y)
