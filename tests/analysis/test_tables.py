"""From a DataFrame with factors to a table of results."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from helpers import assert_close
from structures import raw, row_loss, start

import jaxsan
from jaxsan._data.matrices import Sparse

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
N, NONE, SHOPS = 400, jaxsan.l2(0), ["north", "east", "south"]
COLUMNS = {
    "price": rng.normal(50, 10, N),
    "shop": rng.choice(SHOPS, N),
    "is_open": rng.random(N) < 0.5,
    "day": rng.choice(["mon", "tue"], N),
}
Y = rng.poisson(np.exp(3 - 0.03 * COLUMNS["price"] + 0.5 * (COLUMNS["shop"] == "east")))
NAMES = ["price", "shop[north]", "shop[east]", "shop[south]", "is_open", "day[mon]", "day[tue]"]
DUMMIES = np.c_[
    COLUMNS["price"],
    COLUMNS["shop"][:, None] == SHOPS,
    COLUMNS["is_open"],
    COLUMNS["day"][:, None] == ["mon", "tue"],
]
TABLE = pd.DataFrame(COLUMNS, index=np.arange(N)[::-1]).astype(
    {"shop": pd.CategoricalDtype([*SHOPS, "unused"])}
)
TABLES = {
    "pandas": TABLE,
    "nullable": TABLE.astype({"price": "Float64", "is_open": "boolean", "day": object}),
    "arrow": TABLE.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame(
        COLUMNS, schema_overrides={"shop": pl.Enum(SHOPS), "day": pl.Categorical}
    ),
}


def fitted(X, y=Y, **options):
    problem = jaxsan.glm(X, y, **{"loss": "poisson", "intercept": True} | options)
    return problem, jaxsan.solve(problem).params


@pytest.mark.parametrize("library", TABLES)
def test_factors_become_sparse_dummies_whose_levels_predict_reuses(library):
    (problem, params), (plain, expected) = fitted(TABLES[library]), fitted(DUMMIES)
    assert isinstance(problem.matrix, Sparse)
    assert_close(params, expected, 1e-6)
    assert jaxsan.summary(problem, params).names == [*NAMES, "intercept"]
    rows = np.flatnonzero(COLUMNS["shop"] == "south")[:3]
    new = {name: x[rows] for name, x in reversed(COLUMNS.items())} | {"other": ["a", "b", "c"]}
    restored = pickle.loads(pickle.dumps(problem))
    for X in (pd.DataFrame(new), pl.DataFrame(new), DUMMIES[rows]):
        assert_close(restored.predict(params, X), plain.predict(params, DUMMIES[rows]))


@pytest.mark.parametrize("library", [pd, pl])
def test_an_unseen_level_and_a_missing_value_are_named(library):
    problem, params = fitted(TABLE)
    good = {name: x[:3].tolist() for name, x in COLUMNS.items()}
    with pytest.raises(ValueError, match=r"X\['shop'\] has the level 'unused' in row 1"):
        problem.predict(params, library.DataFrame(good | {"shop": ["east", "unused", "east"]}))
    for name, values in [
        ("price", [1.0, 2.0, None]),
        ("price", [1, 2, np.nan]),
        ("day", ["mon", "tue", None]),
    ]:
        table = library.DataFrame(good | {name: [x * 1.0 if type(x) is int else x for x in values]})
        for call in (lambda X: jaxsan.glm(X, [0, 1, 1]), lambda X: problem.predict(params, X)):
            with pytest.raises(ValueError, match=rf"X\['{name}'\] is missing in row 2"):
                call(table)
    with pytest.raises(ValueError, match=r"X\['b'\] is missing in row 0"):
        jaxsan.glm(library.DataFrame({"a": [1.0, 2], "b": [np.nan, 1]}), [0, 1])
    with pytest.raises(ValueError, match="y is missing in row 1"):
        jaxsan.glm(np.eye(2), library.Series([1, None]))
    with pytest.raises(TypeError, match=r"X\['when'\] has dtype"):
        jaxsan.glm(library.DataFrame({"when": np.array([1, 2], "datetime64[ms]")}), [0, 1])


def test_levels_that_look_like_numbers_are_still_levels():
    table = pd.DataFrame({"dose": pd.Categorical([10, 20, 30] * 2)})
    problem, params = fitted(table, [1, 5, 2] * 2, penalty=NONE)
    assert_close(
        problem.predict(params, pd.DataFrame({"dose": [30, 20]})), np.array([2.0, 5]), 1e-5
    )
    with pytest.raises(
        TypeError, match=r"X\['dose'\] is a category, and the model was fitted to numbers"
    ):
        jaxsan.glm(table.astype(float), np.ones(6)).predict(np.ones(1), table)


@pytest.mark.slow
def test_numbers_need_no_narwhals_and_factors_name_the_extra():
    script = """
import sys
import jaxsan, pandas as pd, polars as pl
sys.modules["narwhals"] = None
for library in (pd, pl):
    jaxsan.glm(library.DataFrame({"a": [1, 2], "b": [0.5, 1]}), library.Series([0, 1]))
jaxsan.glm(pd.DataFrame({"a": ["x", "y"]}), [0, 1])
"""
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "line 7" in found.stderr and "'pandas' extra" in found.stderr.splitlines()[-1]


def test_the_precision_is_float32_only_where_that_holds_every_column():
    table = pd.DataFrame({"a": np.float32([1, 2]), "b": ["x", "y"]})
    assert jaxsan.glm(table, [0, 1]).dtype == np.float32
    for wider in (table.assign(b=[1, 2**40]), table.assign(c=[1, 2**40]), table[["b"]]):
        assert jaxsan.glm(wider, [0, 1]).dtype == np.float64


def test_options_go_by_columns_or_by_names():
    penalty = jaxsan.group_lasso({"shop": 0.02, "day": 0.3}, TABLE.columns)
    _, params = fitted(TABLE, penalty=penalty, bounds=({"price": -0.02, "shop[north]": 0.1}, None))
    penalty = jaxsan.group_lasso([0, 0.02, 0.02, 0.02, 0, 0.3, 0.3], [0, 1, 1, 1, 2, 3, 3])
    assert_close(
        params, fitted(DUMMIES, penalty=penalty, bounds=([-0.02, 0.1, *[None] * 5], None))[1], 1e-6
    )
    assert params[0] == -0.02 and params[1] == 0.1 and not params[5:7].any()
    with pytest.raises(ValueError, match=r"bounds\[1\] has the key 'cost'"):
        fitted(TABLE, bounds=(None, {"cost": 1}))


@pytest.mark.parametrize("output", ["sparse", "pandas", "numpy"])
@pytest.mark.slow
def test_a_model_matrix_of_formulaic_keeps_its_names(output):
    formulaic, table = pytest.importorskip("formulaic"), pd.DataFrame(COLUMNS).assign(sold=Y)
    y, X = formulaic.model_matrix("sold ~ price + shop", table, output=output)
    problem, params = fitted(X, y, penalty=NONE, intercept=False)
    assert jaxsan.summary(problem, params).names == list(X.model_spec.column_names)
    expected = fitted(TABLE[["price", "shop"]], penalty=NONE)
    assert_close(
        problem.predict(params, X.model_spec.get_model_matrix(table[:5])),
        expected[0].predict(expected[1])[:5],
        1e-5,
    )
    own = jaxsan.finite_sum(lambda w, row: (row @ w) ** 2, X)
    assert_close(own.value(params), np.mean(np.log(problem.predict(params)) ** 2))


@pytest.mark.parametrize("intercept", [True, False])
def test_the_table_is_that_of_statsmodels_with_reference_levels(intercept):
    smf, firms = pytest.importorskip("statsmodels.formula.api"), np.arange(N) % 50
    table = jaxsan.summary(
        *fitted(TABLE, penalty=NONE, intercept=intercept), clusters=firms, level=0.9
    )
    data = TABLE.assign(
        y=Y, shop=TABLE["shop"].cat.remove_unused_categories(), is_open=TABLE["is_open"] * 1.0
    )
    peer = smf.poisson(f"y ~ {int(intercept)} + shop + day + price + is_open", data)
    peer = peer.fit(disp=False, cov_type="cluster", cov_kwds={"groups": firms}, use_t=True)
    expected = np.c_[peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int(0.1)]
    names = [x.replace("[T.", "[").replace("Intercept", "intercept") for x in peer.params.index]
    np.testing.assert_allclose(table.to_pandas().loc[names], expected, rtol=1e-3, atol=1e-6)
    assert table.notes == (f"Reference levels: {'shop[north], ' * intercept}day[mon].",)
    assert table.to_polars()["name"].to_list() == table.names
    assert "5%" in str(table) and "in 50 clusters" in str(table)


def test_a_subset_by_names():
    fit = fitted(TABLE, penalty=NONE)
    part, whole = jaxsan.summary(*fit, subset=["shop", "price"]), jaxsan.summary(*fit)
    assert part.names == [*NAMES[1:4], "price"]
    np.testing.assert_allclose(part.to_pandas(), whole.to_pandas().loc[part.names], rtol=1e-5)
    with pytest.raises(ValueError, match="subset has the name 'cost'"):
        jaxsan.summary(*fit, subset=["cost"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, ["A penalty has shrunk"]),
        (
            {"penalty": jaxsan.l1(0.2)},
            ["A penalty has shrunk", "set to zero: shop[north], shop[south], is_open"],
        ),
        ({"penalty": NONE, "bounds": ({"price": 0}, None)}, ["active bound: price.", "Reference"]),
    ],
)
def test_the_notes_say_what_makes_the_errors_unreliable(options, words):
    table = jaxsan.summary(*fitted(TABLE, **options))
    for note, phrase in zip(table.notes, words, strict=True):
        assert phrase in note and note in str(table) and note in table._repr_html_()
    assert np.array_equal(np.isnan(table.p), table.estimates == 0)


def test_names_are_escaped_and_a_long_table_is_cut():
    X = pd.DataFrame(
        rng.normal(size=(N, 70)), columns=["<script>&", "a\n\x1b[2J", *map(str, range(68))]
    )
    table = jaxsan.summary(*fitted(X, penalty=NONE, bounds=({"<script>&": 1}, None)))
    assert (
        "<script>" not in table._repr_html_()
        and table._repr_html_().count("&lt;script&gt;&amp;") == 2
    )
    lines = str(table).splitlines()
    assert "\x1b" not in str(table) and len(lines) == 44 and len(set(map(len, lines[:42]))) == 1
    assert table.to_pandas().shape == (71, 6) and "(31 more)" in str(table)


def test_names_of_classes_and_of_a_pytree():
    X, y = raw("multinomial")
    assert jaxsan.summary(*fitted(X[:, :1], y, loss="multinomial")).names[2:4] == [
        "x0[class 2]",
        "intercept[class 0]",
    ]
    problem = jaxsan.finite_sum(lambda w, row: row_loss(w["head"], row), (X[:, :2], 1.0 * (y > 0)))
    table = jaxsan.summary(problem, jaxsan.solve(problem, params={"head": start(2)}).params)
    assert table.names == ["head.b", "head.w[0]", "head.w[1]"] and not table.notes
    assert_close(table.p, 2 * scipy.stats.norm.sf(abs(table.estimates / table.errors)))
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
