"""The loader of the paper's data sets. Downloads come from a server on loopback, and no other."""

import bz2
import http.server
import lzma
import sys
import threading

import datasets as real_data
import numpy as np
import pytest
import scipy.sparse

from jaxsan import datasets

TEXT = b"1 1:0.5 3:2\n2 2:-1\n2 1:4\n1 3:0.25\n"
X_WITH_ONES = [[0.5, 0, 2, 1], [0, -1, 0, 1], [4, 0, 0, 1], [0, 0, 0.25, 1]]
SIGNS = [-1, 1, 1, -1]
WRONG_FILES = {
    "a row short": (TEXT[:-9], "3 rows"),
    "too wide": (TEXT.replace(b"3:2", b"4:2"), "4 columns"),
    "too narrow": (TEXT.replace(b"3:", b"2:"), "2 columns"),
    "three labels": (TEXT.replace(b"2 1:4", b"3 1:4"), "3 labels"),
    "cut in mid-row": (TEXT[:-11], "line 3"),
    "binary": (bytes(100), "line 1"),
    "a web page": (b"<html>Sign in first</html>", "line 1"),
}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.removeprefix("/binary/")
        server.asked.append(name)
        body = server.files.get(name, 404)
        if isinstance(body, int):
            return self.send_error(body)
        self.send_response(200)
        if server.announces_length:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if server.cuts_off else body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """It is the default address too, so that no test can reach the real collection."""
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked = {}, []
        server.cuts_off, server.announces_length = False, True
        server.url = f"http://127.0.0.1:{server.server_port}/binary"
        monkeypatch.setattr(datasets, "_BASE_URL", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        thread = threading.Thread(target=server.serve_forever, args=(0.002,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def local(tmp_path, monkeypatch):
    """An empty JAXSAN_DATA."""
    (tmp_path / "local").mkdir()
    monkeypatch.setenv("JAXSAN_DATA", str(tmp_path / "local"))
    return tmp_path / "local"


@pytest.fixture
def cache(tmp_path, monkeypatch, local):
    """An empty default cache."""
    monkeypatch.setattr("pooch.os_cache", lambda project: tmp_path / project)
    return tmp_path / "jaxsan"


@pytest.fixture
def small(monkeypatch):
    """Gives every data set the shape of TEXT."""
    entries = {name: entry._replace(shape=(4, 3)) for name, entry in datasets._ENTRIES.items()}
    monkeypatch.setattr(datasets, "_ENTRIES", entries)


def assert_is_the_small_set(data):
    X, y = data
    np.testing.assert_array_equal(X.toarray() if scipy.sparse.issparse(X) else X, X_WITH_ONES)
    np.testing.assert_array_equal(y, SIGNS)


def test_a_download_of_the_papers_shape_is_set_up_and_cached(server, cache, tmp_path, monkeypatch):
    n, d = 8124, 112
    server.files["mushrooms"] = "".join(f"{1 + i % 2} {1 + i % d}:{i}\n" for i in range(n)).encode()
    expected = np.zeros((n, d + 1))
    expected[np.arange(n), np.arange(n) % d], expected[:, d] = np.arange(n), 1
    monkeypatch.setattr(datasets, "_BASE_URL", server.url + "/not-the-mirror")
    for download in (True, True, False):
        X, y = datasets.load(
            "mushrooms", download=download, cache_dir=tmp_path / "a/b", base_url=server.url + "/"
        )
        np.testing.assert_array_equal(X, expected, strict=True)
        np.testing.assert_array_equal(y, np.tile([-1.0, 1.0], n // 2), strict=True)
    assert server.asked == ["mushrooms"]
    assert [file.name for file in (tmp_path / "a/b").iterdir()] == ["mushrooms"]
    assert not cache.exists()


@pytest.mark.parametrize(
    ("name", "file", "kind"),
    [
        ("phishing", "phishing", np.ndarray),
        ("mushrooms", "mushrooms", np.ndarray),
        ("ijcnn1", "ijcnn1.bz2", np.ndarray),
        ("covtype", "covtype.libsvm.binary.scale.bz2", np.ndarray),
        ("webspam", "webspam_wc_normalized_unigram.svm.xz", np.ndarray),
        ("webspam", "webspam_wc_normalized_unigram.svm.bz2", np.ndarray),
        ("epsilon", "epsilon_normalized.bz2", np.ndarray),
        ("epsilon", "epsilon_normalized.xz", np.ndarray),
        ("rcv1", "rcv1_train.binary.bz2", scipy.sparse.csr_array),
        ("real-sim", "real-sim.bz2", scipy.sparse.csr_array),
    ],
)
def test_each_set_has_its_file_and_format(server, cache, small, name, file, kind):
    compress = {"bz2": bz2.compress, "xz": lzma.compress}.get(file.split(".")[-1], bytes)
    server.files[file] = compress(TEXT)
    assert_is_the_small_set(datasets.load(name))
    server.asked.clear()
    assert type(datasets.load(name)[0]) is kind
    assert not server.asked
    assert list(cache.iterdir()) == [cache / file]


@pytest.mark.parametrize("code", [404, 503])
def test_a_refusal_names_the_address_and_keeps_nothing(server, cache, code):
    server.files["phishing"] = code
    with pytest.raises(OSError, match=f"phishing from {server.url}/phishing: {code}.*JAXSAN_DATA"):
        datasets.load("phishing")
    assert not list(cache.iterdir())


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize(
    ("name", "file", "body"),
    [("phishing", "phishing", TEXT), ("ijcnn1", "ijcnn1.bz2", bz2.compress(TEXT))],
    ids=["plain", "compressed"],
)
def test_a_cut_off_transfer_keeps_nothing_and_can_be_retried(
    server, cache, small, name, file, body, announced
):
    server.files[file], server.cuts_off, server.announces_length = body, True, announced
    # With no length announced, only the contents show that the end is missing.
    with pytest.raises(OSError if announced else ValueError, match=r"[Tt]ry again"):
        datasets.load(name)
    assert not list(cache.iterdir())
    server.cuts_off = False
    assert_is_the_small_set(datasets.load(name))


@pytest.mark.parametrize(("body", "fault"), WRONG_FILES.values(), ids=WRONG_FILES)
def test_a_wrong_download_leaves_the_cache(server, cache, small, body, fault):
    server.files["phishing"] = body
    with pytest.raises(ValueError, match=f"{fault}.*removed from the cache"):
        datasets.load("phishing")
    assert not list(cache.iterdir())


@pytest.mark.parametrize("pack", [bytes, bz2.compress])
@pytest.mark.parametrize(
    ("good", "bad", "line"),
    [
        (b"1:0.5", b"1:0,5", 1),
        (b"2:-1", b"2:1 2:1", 2),
        (b"-1\n", b"-1 ", 2),
        (b"1:4", b"1:\0", 3),
        (b"0.25", b"nan", 4),
    ],
)
def test_a_download_with_a_malformed_row_is_kept(server, cache, small, pack, good, bad, line):
    server.files["phishing"] = body = pack(TEXT.replace(good, bad))
    for _ in range(2):
        with pytest.raises(ValueError, match=f"phishing, line {line}: .*was kept"):
            datasets.load("phishing")
        assert (cache / "phishing").read_bytes() == body
    (cache / "phishing").write_bytes(pack(TEXT))
    assert_is_the_small_set(datasets.load("phishing"))
    assert server.asked == ["phishing"]


def test_a_wrong_local_file_is_refused_and_left_alone(server, cache, local):
    (local / "rcv1").write_bytes(TEXT)
    with pytest.raises(ValueError, match=r"4 rows, 3 columns.*rcv1 has 20,242, 47,236"):
        datasets.load("rcv1")
    assert (local / "rcv1").read_bytes() == TEXT
    assert not server.asked


@pytest.mark.parametrize("file", ["covtype.binary.scale", "covtype.libsvm.binary.scale"])
def test_a_local_file_needs_neither_network_nor_pooch(server, local, small, monkeypatch, file):
    monkeypatch.setitem(sys.modules, "pooch", None)
    (local / f"{file}.bz2").write_bytes(bz2.compress(TEXT))
    assert_is_the_small_set(datasets.load("covtype"))
    assert not server.asked


def test_download_false_asks_no_server_and_takes_no_unscaled_file(server, cache, local, small):
    for file in ("covtype", "covtype.binary"):
        (local / file).write_bytes(TEXT)
    with pytest.raises(FileNotFoundError, match=r"no local copy of covtype.*download=True"):
        datasets.load("covtype", download=False)
    assert not server.asked


def test_without_pooch_only_a_download_asks_for_the_extra(local, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match=r"\.\[data\]"):
        datasets.load("phishing")
    with pytest.raises(FileNotFoundError):
        datasets.load("phishing", download=False)


def test_the_format_and_the_ones_are_options(local, small):
    for name in ("phishing", "rcv1"):
        (local / name).write_bytes(TEXT)
    X, _ = datasets.load("phishing", dense=False, ones_column=False)
    np.testing.assert_array_equal(X.toarray(), np.array(X_WITH_ONES)[:, :3])
    assert datasets.load("rcv1", dense=True)[0].tolist() == X_WITH_ONES


def test_bad_arguments(cache):
    with pytest.raises(ValueError, match=r"name is 'real_sim'; choose from .*'real-sim'"):
        datasets.load("real_sim")
    with pytest.raises(ValueError, match=r"base_url is 'mirror'.*JAXSAN_DATA"):
        datasets.load("phishing", base_url="mirror")


def test_a_real_file_has_the_papers_smoothness_constant():
    real_data.path("mushrooms")
    X, y = datasets.load("mushrooms", download=False)
    assert np.max(np.sum(X**2, axis=1)) / 4 + 1 / len(y) == pytest.approx(5.5001, abs=5e-5)
