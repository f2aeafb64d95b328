"""The LibSVM reader, on files as people save them and on broken ones."""

import bz2
import gzip
import io
import lzma
import os
import random
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from jaxsan._io import text
from jaxsan._io.libsvm import MAX_INDEX, read_libsvm

TEXT = "+1 1:0.5 3:-2e-1\n-1\n2.5 2:4 4:.25\n"
FEATURES = [[0.5, 0, -0.2, 0], [0, 0, 0, 0], [0, 4, 0, 0.25]]
LABELS = [1, -1, 2.5]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_libsvm(path, **options)

    return write_and_read


def assert_is_the_sample(data):
    np.testing.assert_array_equal(data.X.toarray(), FEATURES)
    np.testing.assert_array_equal(data.y, LABELS)
    assert data.index_base == 1
    assert data.X.has_canonical_format
    assert data.X.nnz == 4


SAVED_FORMS = {
    "plain": TEXT,
    "no final newline": TEXT.rstrip(),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "padding": TEXT.replace(" ", "  ").replace("\n", " \n \t\n\n  "),
    "typographic": TEXT.replace(" ", "\N{NO-BREAK SPACE}").replace("-", "\N{MINUS SIGN}"),
    "comments": "# a, b\n" + TEXT.replace("\n", "# 9:9 qid:1\n"),
    "Latin-1 comment": ("# café\n" + TEXT).encode("latin-1"),
    "qid": "+1 qid:7 1:0.5 3:-2e-1\n-1 qid:7\n2.5\tqid:8 2:4 4:.25",
    "unsorted": "+1 3:-2e-1 1:0.5\n-1\n2.5 4:.25 2:4\n",
    "stored zero": TEXT.replace("2:4", "1:0 2:4"),
    "BOM": "\ufeff" + TEXT,
    "joined files with BOMs": "\ufeff" + TEXT.replace("\n", "\n\ufeff"),
    "gzipped UTF-16": gzip.compress(TEXT.encode("utf-16")),
    **{code: TEXT.encode(code) for code in ["utf-16-le", "utf-16-be"]},
    **{
        f"{code} with BOM": ("\ufeff" + TEXT).encode(code)
        for code in ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
    },
    **{pack.__module__: pack(TEXT.encode()) for pack in COMPRESSORS},
}


@pytest.mark.parametrize("block", [3, 1000])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_same_data(read, monkeypatch, form, block):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    assert_is_the_sample(read(SAVED_FORMS[form]))


@pytest.mark.parametrize("pack", [bytes, *COMPRESSORS])
def test_standard_input_that_trickles_in(monkeypatch, pack):
    source = io.BytesIO(pack(TEXT.encode()))
    pipe = types.SimpleNamespace(read=lambda size: source.read(1))
    monkeypatch.setattr("sys.stdin", types.SimpleNamespace(buffer=pipe))
    assert_is_the_sample(read_libsvm("-"))


@pytest.mark.parametrize("base", [0, 1])
def test_agrees_with_scikit_learn_over_many_blocks(tmp_path, base):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 40)) * 10.0 ** rng.integers(-30, 30, (3000, 40))
    X *= rng.random(X.shape) < 0.1
    path = str(tmp_path / "data")
    dump_svmlight_file(X, rng.normal(size=3000), path, zero_based=base == 0, comment="made up")
    expected, labels = load_svmlight_file(path)
    data = read_libsvm(path)
    assert data.index_base == base
    np.testing.assert_array_equal(data.X.toarray(), expected.toarray())
    np.testing.assert_array_equal(data.y, labels)


@pytest.mark.skipif("JAXSAN_DATA" not in os.environ, reason="JAXSAN_DATA is not set")
@pytest.mark.parametrize("name", ["heart_scale", "w8a", "sms_spam_tfidf"])
def test_agrees_with_scikit_learn_on_real_data(name):
    path = Path(os.environ["JAXSAN_DATA"], f"{name}.bz2")
    expected, labels = load_svmlight_file(path)
    data = read_libsvm(path)
    assert (scipy.sparse.csr_array(expected) != data.X).nnz == 0
    np.testing.assert_array_equal(data.y, labels)


def test_a_test_file_takes_the_base_and_width_of_its_training_file(read):
    train = read("1 0:1 3:1\n")
    test = read("1 1:5 2:6\n", index_base=train.index_base, width=train.X.shape[1])
    np.testing.assert_array_equal(test.X.toarray(), [[0, 5, 6, 0]])
    np.testing.assert_array_equal(read("1\n", width=2).X.toarray(), [[0, 0]])


def test_features_past_the_width_are_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match=r"past index 2 \(1 of 2 entries\)"):
        data = read("1 2:5 3:6\n", width=2)
    np.testing.assert_array_equal(data.X.toarray(), [[0, 5]])


def test_an_index_below_the_given_base_is_refused(read):
    with pytest.raises(ValueError, match=r"line 2: .* below the first index, 1"):
        read("1 1:1\n1 0:1\n", index_base=1)


@pytest.mark.parametrize("options", [{"index_base": 2}, {"width": 0}, {"width": 2**32}])
def test_bad_options_are_named(read, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} is"):
        read(TEXT, **options)


def test_the_largest_index_is_read_exactly(read):
    X = read(f"1 {MAX_INDEX}:2\n").X
    assert X.shape == (1, MAX_INDEX)
    assert X.indices.tolist() == [MAX_INDEX - 1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:1", "index 2 is repeated"),
        ("1 2:1 1:1 2:0", "index 2 is repeated"),
        *[
            (f"1 2:{value}", "is not a number")
            for value in ["abc", "1.2.3", "1-2", "1e", "-", "1_0", "0x1", "١"]
        ],
        ("1 2:0,5", "decimal point"),
        ("1 2:nan", "'2:nan' is not finite"),
        ("1 2:-Inf", "not finite"),
        ("NaN 2:1", "label 'NaN' is not finite"),
        ("1 2:1e999", "too large"),
        ("spam 2:1", "label 'spam' is not a number"),
        ("1,2 2:1", "one label a row"),
        ("1:1 2:1", "no label"),
        *[
            (f"1 1:1 {pair}", "not an index:value pair")
            for pair in ["2:", ":2", "2", "2:3:4", "2::3", "2: 3", "2 :3", ":"]
        ],
        ("1 2.5:1", "not a whole number"),
        ("1 age:1", "not a whole number"),
        ("1 -2:1", "below the first index"),
        *[
            (f"1 {index}:1", "past the limit of 268,435,456")
            for index in [MAX_INDEX + 1, 2**32, 2**64 + 1, 10**400]
        ],
        ("1 2:1\0", "binary data"),
        ("1 2:1\x1b[0m", "binary data"),
    ],
    ids=lambda value: ascii(value[:20]),
)
@pytest.mark.parametrize("block", [16, 1000])
def test_a_broken_line_is_located_and_explained(read, monkeypatch, line, cause, block):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    with pytest.raises(ValueError, match=f"data, line 6: .*{cause}") as error:
        read(f"# header\r\n\n{TEXT}{line}\n{TEXT}")
    assert str(error.value).isprintable()


@pytest.mark.parametrize(
    "table", ["y,a,b\n1,2,3", "1,0.5,3", "1;0,5;3", "1\t2\t3", '"y","a"', "2024-01-31 10:00,3"]
)
def test_a_table_is_recognised(read, table):
    with pytest.raises(ValueError, match=r"line 1: .*CSV.*jaxsan.sklearn.SANClassifier"):
        read(table)


@pytest.mark.parametrize("block", [3, 1000])
def test_a_file_without_labels(read, monkeypatch, block):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    data = read("# a\nqid:1 3:-2e-1 1:0.5\n1:0\n 2:4 4:.25", need_labels=False)
    np.testing.assert_array_equal(data.X.toarray(), FEATURES)
    assert data.y.size == 0
    assert_is_the_sample(read("\n" + TEXT, need_labels=False))
    with pytest.warns(UserWarning, match="line 2: blank lines are skipped"):
        assert read("1:1\n\n2:1\n", need_labels=False).X.shape == (2, 2)
    for content, cause in {
        "1:1\n1 2:1\n": "label all rows or none",
        "1 1:1\n2:1\n": "has no label",
        "1:1\n2:x\n": "'2:x' is not a number",
    }.items():
        with pytest.raises(ValueError, match=f"line 2: .*{cause}"):
            read(content, need_labels=False)


@pytest.mark.parametrize(
    "content", ["", "\n \n", "# nothing\n", "\ufeff", gzip.compress(b"", mtime=0)]
)
def test_an_empty_file_is_refused(read, content):
    with pytest.raises(ValueError, match="no rows"):
        read(content)


def test_a_file_of_labels_alone_is_refused(read):
    with pytest.raises(ValueError, match="no row has a feature"):
        read("1\n-1\n")


@pytest.mark.parametrize("pack", COMPRESSORS)
def test_a_broken_archive_is_refused(read, pack):
    archive = pack(TEXT.encode() * 100)
    for length in [8, len(archive) // 2, len(archive) - 1]:
        with pytest.raises(ValueError, match="cut off at or after line"):
            read(archive[:length])
    with pytest.raises(ValueError, match="damaged"):
        read(archive[:-8] + bytes(8))


def test_binary_files_are_refused(read):
    junk = random.Random(0).randbytes(2000)
    for content in [junk, junk.replace(b"\0", b""), bytes(100)]:
        with pytest.raises(ValueError, match="binary data"):
            read(content)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("data", TEXT)
    with pytest.raises(ValueError, match="zip archive"):
        read(archive.getvalue())


def test_a_mistyped_file_is_refused_or_read_as_a_plain_parser_reads_it(read):
    def plain_parser(content):
        rows = [line.split() for line in content.splitlines() if line.strip()]
        entries = {}
        for number, row in enumerate(rows):
            for index, value in (pair.split(":") for pair in row[1:]):
                position = number, float(index)
                if position in entries or position[1] % 1 or not 0 <= position[1] <= MAX_INDEX:
                    raise ValueError
                entries[position] = float(value)
        return [float(row[0]) for row in rows], {k: v for k, v in entries.items() if v}

    rng = random.Random(0)
    for _ in range(500):
        start = rng.randrange(len(TEXT))
        content = TEXT[:start] + rng.choice("012:.-e \n") + TEXT[start + rng.randrange(3) :]
        try:
            labels, entries = plain_parser(content)
        except ValueError:
            with pytest.raises(ValueError, match=r"line \d"):
                read(content)
        else:
            X, y, base = read(content)
            assert y.tolist() == labels
            assert {(i, j + base): value for (i, j), value in X.todok().items()} == entries


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("pack", [bytes, *COMPRESSORS])
def test_an_endless_line_is_refused_before_its_end(read, monkeypatch, pack, piped):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 1000)
    # A reader that went on to the end would report the binary data there.
    content = pack(TEXT.encode() + b"1 1:1 " * 20_000 + b"\0")
    monkeypatch.setattr("sys.stdin", types.SimpleNamespace(buffer=io.BytesIO(content)))
    with pytest.raises(ValueError, match=r"line 4: .* limit of 1,000 characters"):
        read_libsvm("-") if piped else read(content)


@pytest.mark.parametrize("end", ["", "\n", "\r\n"])
@pytest.mark.parametrize("block", [1, 7, 50])
def test_the_limit_is_exact_and_for_each_line(read, monkeypatch, block, end):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 50)
    rows = "\n".join(["1 1:1".ljust(50)] * 3)
    assert read(rows + end).X.shape == (3, 1)
    with pytest.raises(ValueError, match=r"line 3: .* limit of 50"):
        read(rows + " " + end)


@pytest.mark.slow
def test_the_limit_takes_a_million_features_and_stops_gigabytes(read):
    values = np.random.default_rng(0).normal(size=10**6)
    row = " ".join(f"{i}:{x!r}" for i, x in enumerate(values.tolist(), 1))
    np.testing.assert_array_equal(read(f"1 {row}\n").X.toarray()[0], values)
    for pack in COMPRESSORS:
        with pytest.raises(ValueError, match=r"line 1: .* limit of 67,108,864 characters"):
            read(pack(b"1" * 10**6) * 1500)
