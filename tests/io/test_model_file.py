"""The model file, and the atomic write under it."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from jaxsan._io.atomic import check_writable, write_atomically
from jaxsan._io.model import Model, read_model, write_model

AWKWARD = np.array([0.1, 0, 5e-324, -np.finfo(float).max, np.nextafter(1, 2), 0])
MODEL = Model("logistic", np.array([0.1, 2.0**53]), 0, AWKWARD, np.array(1 / 3), "converged", {})


@pytest.fixture
def path(tmp_path):
    write_model(tmp_path / "model", MODEL)
    return tmp_path / "model"


def rewrite(path, header=None, **arrays):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "jaxsan-model.json"
    members[name] = json.dumps(json.loads(members[name]) | (header or {}))
    for name, array in arrays.items():
        np.save(content := io.BytesIO(), array)
        members[f"{name}.npy"] = content.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_model_comes_back_exactly(path):
    np.testing.assert_equal(tuple(read_model(path)), tuple(MODEL))


def test_a_model_of_zeros_keeps_its_width(path):
    write_model(path, MODEL._replace(coefficients=np.zeros(7)))
    np.testing.assert_array_equal(read_model(path).coefficients, np.zeros(7), strict=True)


def test_numpy_alone_opens_it_as_the_docs_say(path):
    with np.load(path) as file:
        coefficients = np.zeros(json.loads(file["jaxsan-model.json"])["width"])
        coefficients[file["columns"]] = file["coefficients"]
    np.testing.assert_array_equal(coefficients, AWKWARD)


def test_a_version_1_file_keeps_opening():
    """Never write the fixture again: it stands for the files that users already have."""
    model = read_model(Path(__file__).parents[1] / "fixtures" / "version-1.model")
    X = [[1, 0, 0, 0.5], [0, 1, 0, 0], [0, -1, 0, 2], [2, 0, 0, 0], [0.5, 2, 0, 0], [0, 0, 0, 1]]
    peer = LogisticRegression(tol=1e-12).fit(X, [2, 5, 9, 2, 5, 9])
    assert (model.loss, model.index_base, model.converged) == ("multinomial", 0, True)
    np.testing.assert_array_equal(model.labels, peer.classes_)
    np.testing.assert_allclose(model.coefficients.T, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(model.intercept - model.intercept.mean(), peer.intercept_, atol=1e-6)


def test_the_size_follows_the_features_that_are_used(path):
    coefficients = np.zeros(5_000_000)
    coefficients[::5000] = np.random.default_rng(0).normal(size=1000)
    write_model(path, MODEL._replace(coefficients=coefficients))
    assert path.stat().st_size < 13_000
    assert np.array_equal(read_model(path).coefficients, coefficients)


def test_a_changed_byte_is_refused_or_changes_nothing(path):
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        )
        try:
            model = read_model(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a jaxsan model" in str(error)
        else:
            np.testing.assert_equal(tuple(model), tuple(MODEL))


def test_a_cut_off_file_is_refused(path):
    whole = path.read_bytes()
    for length in (60, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged or cut off"):
            read_model(path)


@pytest.mark.parametrize(
    "change",
    [
        {"header": {"version": "1"}},
        {"header": {"loss": None}},
        {"header": {"labels": None}},
        {"header": {"labels": [2, 1]}},
        {"header": {"width": 3}},
        {"header": {"width": 2**40}},
        {"header": {"index_base": 2}},
        {"columns": np.int32([-1, 2, 3, 4])},
        {"coefficients": np.full(4, np.nan)},
        {"coefficients": np.ones(4, object)},
        {"intercept": np.zeros(2)},
    ],
)
def test_parts_that_disagree_are_refused(path, change):
    rewrite(path, **change)
    with pytest.raises(ValueError, match="damaged"):
        read_model(path)


def test_a_newer_version_is_named(path):
    rewrite(path, {"version": 2, "loss": "hinge"})
    with pytest.raises(ValueError, match=r"version 2.*upgrade jaxsan"):
        read_model(path)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ('{"version": 1,}', "not a JSON object .*line 1"),
        ('{"version": 1}', "has no loss"),
        ('{"version": "1"}', 'value for version, "1"'),
        ('{"version": NaN}', "value for version, NaN"),
        ('{"version": Infinity}', "value for version, Infinity"),
    ],
)
def test_a_fault_in_the_header_is_named(path, header, cause):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("jaxsan-model.json", header)
    with pytest.raises(ValueError, match=f"jaxsan-model.json .*{cause}"):
        read_model(path)


def test_a_power_is_stored_and_never_assumed(path):
    write_model(path, MODEL._replace(loss="tweedie", labels=None, loss_options={"power": 1.2}))
    assert read_model(path).definition.power == 1.2
    for options in ({}, {"power": 3}, {"power": "1.5"}, {"power": 1.5, "link": 1}, None):
        rewrite(path, {"loss_options": options})
        with pytest.raises(ValueError, match="invalid value for loss_options"):
            read_model(path)


def test_whole_numbers_may_have_a_point(path):
    rewrite(path, {"version": 1.0, "width": 6.0, "index_base": 0.0})
    np.testing.assert_equal(tuple(read_model(path)), tuple(MODEL))


def test_an_unknown_loss_is_named(path):
    rewrite(path, {"loss": "hinge"})
    with pytest.raises(ValueError, match=r"the loss 'hinge'.*only .*logistic.*upgrade jaxsan"):
        read_model(path)


def test_other_files_are_not_models(path):
    np.savez(arrays := io.BytesIO(), coefficients=AWKWARD)
    for content in (b"", b"1 1:1\n", b"solver_type L2R_LR\n", pickle.dumps([1]), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a jaxsan model"):
            read_model(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_old_file_and_no_litter(path, failure):
    def chunks():
        yield bytes(100_000)
        raise failure

    before = path.read_bytes()
    with pytest.raises(type(failure)):
        write_atomically(path, chunks())
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")
def test_links_modes_and_pipes_survive_a_write(path):
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    write_atomically(link, [b"new"])
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o640)

    os.mkfifo(pipe := path.with_name("pipe"))
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        check_writable(pipe)
        write_atomically(pipe, [b"new"])
        assert reader.read() == b"new"
