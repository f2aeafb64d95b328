"""Streams give the fits of the same rows in memory, in few reads and little memory."""

import itertools
import pickle
import sqlite3
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import needs_kernel
from sklearn.linear_model import LogisticRegression

import jaxsan
from jaxsan._data import blocks
from jaxsan._problems.streams import parts, source

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

N = 3000
rng = np.random.default_rng(0)
UNIT = rng.normal(size=(N, 4))
X = (UNIT + np.array([0, 5, 0, 20])) * [1, 1e3, 1e-2, 10]
SCORES = UNIT @ [1, -0.5, 0.5, 0]
NOISY = SCORES + rng.logistic(size=N)
WEIGHTS = rng.integers(4, size=N)
TARGETS = {
    "logistic": np.sign(NOISY),
    "squared": 100 * NOISY,
    "pseudo_huber": NOISY,
    "poisson": rng.poisson(np.exp(SCORES / 2 + 1)),
    "gamma": rng.gamma(2, np.exp(SCORES / 2)),
    "multinomial": np.digitize(NOISY, [-1, 1]),
}
Y = TARGETS["logistic"]


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """So that these few rows are many samples and many chunks."""
    monkeypatch.setattr(source, "_SAMPLE_ROWS", 400)
    monkeypatch.setattr(source, "_CHUNK_ROWS", 1024)


class Batches:
    """Cuts the rows anew at each read, with an empty batch among them."""

    def __init__(self, *arrays):
        self.arrays, self.reads = arrays, 0

    def __call__(self):
        self.reads += 1
        n = self.arrays[0].shape[0]
        ends = sorted([0, 0, 1, n, *np.random.default_rng(self.reads).integers(n, size=3)])
        for low, high in itertools.pairwise(ends):
            yield tuple(x[low:high] for x in self.arrays)


def streamed(*arrays, **options):
    return jaxsan.glm(jaxsan.stream(Batches(*arrays)), **options)


def assert_same_fit(problem, in_memory, **options):
    found = jaxsan.solve(problem, **options)
    expected = jaxsan.solve(in_memory, **options)
    assert found.converged
    assert found.value == pytest.approx(expected.value, rel=1e-8)
    flat = [jax.flatten_util.ravel_pytree(x.params)[0] for x in (found, expected)]
    np.testing.assert_allclose(*flat, rtol=2e-3, atol=1e-6)
    np.testing.assert_array_equal(flat[0] == 0, flat[1] == 0)
    return found


def logistic(params, row):
    return jax.nn.softplus(-row[1] * (row[0] @ params["w"] + params["b"]))


START = {"w": np.zeros(4), "b": 0.0}


@needs_kernel
def test_the_default_penalty_is_that_of_all_the_rows():
    order = np.argsort(Y)
    problem = streamed(UNIT[order], Y[order], WEIGHTS[order], intercept=True)
    peer = LogisticRegression(tol=1e-12).fit(UNIT, Y, sample_weight=WEIGHTS)
    params = jaxsan.solve(problem).params
    assert problem.num_examples == N
    np.testing.assert_allclose(params, [*peer.coef_[0], *peer.intercept_], atol=1e-5)
    np.testing.assert_allclose(
        problem.predict(params, UNIT), peer.predict_proba(UNIT)[:, 1], atol=1e-5
    )


@needs_kernel
@pytest.mark.parametrize("loss", TARGETS)
def test_raw_rows_that_are_sorted_by_their_label_take_few_reads(loss):
    order = np.argsort(y := TARGETS[loss])
    batches, options = Batches(X[order], y[order]), {"loss": loss, "intercept": True}
    problem = jaxsan.glm(jaxsan.stream(batches), **options)
    found = assert_same_fit(problem, jaxsan.glm(X, y, **options))
    assert found.passes + 1 == batches.reads <= 15


@needs_kernel
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": jaxsan.l1(0.02)},
        {"penalty": jaxsan.group_lasso(0.06, [0, 1, 2, 2])},
        {"penalty": jaxsan.quadratic(0.1, np.ones((4, 4)))},
        {"bounds": (0, 0.5)},
        {"loss": "multinomial", "penalty": jaxsan.elastic_net(0.02)},
    ],
    ids=["l1", "groups", "quadratic", "bounds", "classes"],
)
def test_penalties_and_bounds(options):
    y, options = TARGETS[options.get("loss", "logistic")], options | {"intercept": True}
    assert_same_fit(streamed(UNIT, y, **options), jaxsan.glm(UNIT, y, **options))


@slow
@needs_kernel
def test_value_and_gradient():
    options = {"penalty": jaxsan.elastic_net(0.1), "intercept": True}
    problem, w = streamed(UNIT, Y, **options), np.array([1, 0, -1, 0, 2.0])
    margins = Y * (UNIT @ w[:4] + 2)
    assert problem.value(w) == pytest.approx(np.logaddexp(0, -margins).mean() + 0.1 * 1.5)
    np.testing.assert_allclose(problem.grad(w), jaxsan.glm(UNIT, Y, **options).grad(w), atol=1e-12)


@needs_kernel
def test_batches_may_differ_in_kind_and_order_and_share_a_buffer():
    whole = np.round(UNIT * 3) * (abs(UNIT) > 1)
    kinds = [np.int64, np.float32, scipy.sparse.csc_array, np.asfortranarray, np.ndarray.tolist]
    shuffle, buffer = np.random.default_rng(1), np.empty(N // 5)

    def batches():
        for k in shuffle.permutation(5):
            rows = shuffle.permutation(np.arange(k, N, 5))
            buffer[:] = Y[rows]
            yield kinds[k](whole[rows]), buffer
        yield [], []

    assert_same_fit(jaxsan.glm(jaxsan.stream(batches)), jaxsan.glm(whole, Y))


@needs_kernel
@pytest.mark.parametrize("width", [200, pytest.param(3000, marks=slow)])
@pytest.mark.parametrize("penalty", [None, jaxsan.l1(1e-3)], ids=["l2", "l1"])
def test_wide_rows(width, penalty):
    wide = scipy.sparse.random_array((N, width), density=30 / width, rng=0, format="csr")
    noise = np.random.default_rng(1)
    y = wide @ noise.normal(size=width) + noise.logistic(size=N) > 0
    options = {"penalty": penalty, "intercept": True}
    found = jaxsan.solve(streamed(wide, y, **options))
    expected = jaxsan.solve(jaxsan.glm(wide, y, **options))
    assert found.converged
    np.testing.assert_allclose(found.params, expected.params, atol=3e-3)
    assert found.passes < 100


@needs_kernel
def test_wide_rows_in_unlike_units_take_few_more_reads():
    wide = scipy.sparse.random_array((N, 1100), density=0.005, rng=0, format="csr")
    raw = scipy.sparse.hstack([wide, scipy.sparse.csr_array(X)], format="csr")
    found = jaxsan.solve(streamed(raw, Y, intercept=True), max_epochs=3)
    assert found.converged
    assert found.value == pytest.approx(jaxsan.solve(jaxsan.glm(raw, Y, intercept=True)).value)
    assert found.passes < 50


@needs_kernel
def test_a_rare_class_is_in_the_sample():
    y = TARGETS["multinomial"].copy()
    y[-1] = 3
    options = {"loss": "multinomial", "intercept": True}
    found = assert_same_fit(streamed(UNIT, y, **options), jaxsan.glm(UNIT, y, **options))
    assert found.passes <= 8


@needs_kernel
def test_a_column_that_separates_is_named():
    rare = (np.arange(N) % 100 == 0) & (Y > 0)
    problem = streamed(np.column_stack([UNIT, rare]), Y, penalty=jaxsan.l2(0))
    with pytest.warns(jaxsan.ConvergenceWarning):
        found = jaxsan.solve(problem)
    assert (found.status, found.runaway) == (jaxsan.Status.SEPARABLE, (4,))


@slow
@needs_kernel
@pytest.mark.parametrize("seed", [1000005, 1000010, 1000111, 1000121, 1000127, 1000391])
def test_no_status_is_wrong_on_raw_problems(seed, monkeypatch):
    """Nearly straight losses, columns that cancel in float32, and classes with no minimum."""
    from benchmarks.trust import sweep

    glm = jaxsan.glm

    def as_stream(X, y, sample_weight, **options):
        return glm(jaxsan.stream(lambda: [(X, y, sample_weight)]), **options)

    monkeypatch.setattr(source, "_SAMPLE_ROWS", 300)
    monkeypatch.setattr(source, "_CHUNK_ROWS", 4096)
    monkeypatch.setattr(jaxsan, "glm", as_stream)
    assert not sweep.run(seed, rows=2400).is_wrong


@needs_kernel
@pytest.mark.float32
def test_float32():
    found = jaxsan.solve(streamed(X, Y, intercept=True))
    assert found.converged
    assert found.params.dtype == np.float32
    expected = jaxsan.solve(jaxsan.glm(X, Y, intercept=True)).params
    np.testing.assert_allclose(X @ found.params[:4], X @ expected[:4], atol=2e-3)


@slow
def test_data_frames_whose_levels_come_late():
    pandas = pytest.importorskip("pandas")
    shop = np.array(["west", "east", "north"])[np.arange(N) * 3 // N]
    size = pandas.Categorical(np.where(UNIT[:, 2] > 0, "big", "small"), ["small", "none", "big"])
    frame = pandas.DataFrame({"shop": shop, "a": UNIT[:, 0], "size": size})
    options = {"intercept": True, "penalty": jaxsan.l2(0)}
    problem, in_memory = streamed(frame, Y, **options), jaxsan.glm(frame, Y, **options)
    params = assert_same_fit(problem, in_memory).params
    found, expected = jaxsan.summary(problem, params), jaxsan.summary(in_memory, params)
    assert (found.names, found.notes) == (expected.names, expected.notes)
    np.testing.assert_allclose(found.errors, expected.errors)


def test_a_finite_sum_compiles_nothing_for_new_sizes(compilations):
    batches = Batches(X[:2500], Y[:2500])
    jaxsan.solve(jaxsan.finite_sum(logistic, jaxsan.stream(batches)), params=START)
    compilations.clear()
    batches = Batches(X[np.argsort(Y)], np.sort(Y))
    found = jaxsan.solve(jaxsan.finite_sum(logistic, jaxsan.stream(batches)), params=START)
    assert not compilations
    assert found.converged
    assert batches.reads <= 15
    peer = LogisticRegression(C=1e30, solver="newton-cholesky", tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(found.params["w"], peer.coef_[0], rtol=1e-4)


@slow
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_finite_sum_with_all_its_options(layout):
    def term(params, row, shift):
        return logistic(params, (row[0], row[1])) + shift * params["b"]

    data = layout(UNIT * (abs(UNIT) > 0.5)), Y
    options = {"args": (0.01,), "penalty": jaxsan.l1(0.02), "bounds": (None, 0.5)}
    problem = jaxsan.finite_sum(term, jaxsan.stream(Batches(*data)), **options)
    assert_same_fit(problem, jaxsan.finite_sum(term, data, **options), params=START)


@slow
def test_a_custom_loss_on_xla():
    loss = jaxsan.custom_loss(lambda t, y: jnp.logaddexp(t - y, y - t))
    assert_same_fit(streamed(UNIT, NOISY, loss=loss), jaxsan.glm(UNIT, NOISY, loss=loss))


@slow
@pytest.mark.filterwarnings("ignore::jaxsan.ConvergenceWarning")
def test_a_curve_that_runs_down_a_valley_is_not_converged(monkeypatch):
    def term(w, row):
        return (w[0] * jnp.exp(-w[1] * row[0]) + w[2] - row[1]) ** 2 / 2

    monkeypatch.setattr(source, "_SAMPLE_ROWS", 2500)
    t = np.linspace(0, 50, N)
    y = 100 * (np.exp(-t / 10) + 100 + 0.05 * UNIT[:, 0])
    problem = jaxsan.finite_sum(term, jaxsan.stream(Batches(t, y)))
    found = jaxsan.solve(problem, params=np.array([50, 0.05, 12000]), max_epochs=60)
    assert not found.converged or found.value < 13
    assert jaxsan.solve(problem, params=np.array([50, 0.05, 1e4])).value < 13


COVARIANCES = {
    "sandwich": {},
    "model": {"kind": "model"},
    "frequencies": {"frequency_weights": True},
    "clusters": {"clusters": np.arange(N) % 40},
    "subset": {"subset": [0, 2], "kind": "model"},
    "clustered subset": {"subset": [0, 2], "clusters": np.arange(N) // 2},
}


@needs_kernel
@pytest.mark.parametrize("loss", ["gamma", "multinomial"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_covariance(loss, name):
    order = np.argsort(TARGETS[loss])
    data = X[order], TARGETS[loss][order]
    options = {"loss": loss, "intercept": True, "penalty": jaxsan.l2(0.01)}
    in_memory = jaxsan.glm(*data, sample_weight=WEIGHTS, **options)
    params = jaxsan.solve(in_memory).params
    found, expected = (
        np.asarray(jaxsan.covariance(x, params, **COVARIANCES[name]))
        for x in (streamed(*data, WEIGHTS, **options), in_memory)
    )
    roots = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((found - expected) / roots / roots[:, None], 0, atol=1e-5)


@slow
@pytest.mark.parametrize("name", ["sandwich", "clusters", "subset"])
def test_covariance_of_a_finite_sum(name):
    data, penalty = (UNIT[np.argsort(Y)], np.sort(Y)), jaxsan.l2(0.1)
    problem = jaxsan.finite_sum(logistic, jaxsan.stream(Batches(*data)), penalty=penalty)
    params = jaxsan.solve(problem, params=START).params
    found, expected = (
        jaxsan.summary(x, params, **COVARIANCES[name])
        for x in (problem, jaxsan.finite_sum(logistic, data, penalty=penalty))
    )
    assert (found.names, found.method) == (expected.names, expected.method)
    np.testing.assert_allclose(found.errors, expected.errors, rtol=1e-8)


@needs_kernel
@pytest.mark.parametrize("penalty", [jaxsan.l1(1.0), jaxsan.l2(1.0)], ids=["l1", "l2"])
def test_path(penalty):
    options = {"penalty": penalty, "intercept": True}
    found = jaxsan.path(streamed(UNIT, Y, **options), num=5)
    expected = jaxsan.path(jaxsan.glm(UNIT, Y, **options), num=5)
    assert found.converged.all()
    np.testing.assert_allclose(found.strengths, expected.strengths, rtol=1e-3)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-3)


@needs_kernel
def test_a_run_resumes_from_its_state_on_a_new_problem():
    whole = jaxsan.solve(streamed(X, Y, intercept=True))
    with pytest.warns(jaxsan.ConvergenceWarning):
        first = jaxsan.solve(streamed(X, Y, intercept=True), max_epochs=1)
    state = pickle.loads(pickle.dumps(first.state))
    problem = pickle.loads(pickle.dumps(streamed(X, Y, intercept=True)))
    rest = jaxsan.solve(problem, state=state)
    assert rest.converged
    assert first.epochs + rest.epochs == whole.epochs
    np.testing.assert_allclose(rest.params, whole.params, rtol=1e-9)
    solver = jaxsan.adaptive_san()
    assert (
        solver.epoch(problem, state).anchor.value < first.value < solver.init(problem).anchor.value
    )


@needs_kernel
def test_memory_does_not_grow_with_the_rows():
    def peak(copies):
        tracemalloc.start()
        jaxsan.solve(jaxsan.glm(jaxsan.stream(lambda: ((UNIT, Y) for _ in range(copies)))))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(20) < peak(2) + 4 * UNIT.nbytes


@needs_kernel
def test_the_source_is_read_on_the_callers_thread_while_another_computes(monkeypatch):
    database = sqlite3.connect(":memory:")  # It refuses any other thread.
    has_read_on, has_begun = threading.Event(), threading.Event()

    def batches():
        for first in range(0, N, 1024):
            database.execute("select 1")
            if first and is_watched:
                assert has_begun.wait(30)
                has_read_on.set()
            yield UNIT[first : first + 1024], Y[first : first + 1024]

    def waiting(self, *arguments):
        has_begun.set()
        assert has_read_on.wait(30)
        return evaluate(self, *arguments)

    is_watched, evaluate = False, parts.LinearPart.evaluate_smooth
    problem, is_watched = jaxsan.glm(jaxsan.stream(batches)), True
    monkeypatch.setattr(parts.LinearPart, "evaluate_smooth", waiting)
    assert problem.value(np.zeros(4)) == pytest.approx(np.log(2))
    database.close()


def test_a_sample_stands_for_all_rows_however_they_are_sorted_and_weighted():
    values, weights = np.arange(20_000.0), np.ones(20_000)
    weights[[5, 6]] = 1e4, 0
    reservoir = blocks.Reservoir(2000, 2**20, 0)
    for block in blocks.recut([[values, weights]], 777):
        reservoir.offer(block, block[0] >= 19_990)
    (kept, shares), _ = (samples := reservoir.samples())[0]
    assert (len(kept), shares[kept == 5], 6 in kept) == (1000, 1e4, False)
    assert kept @ shares == pytest.approx(values @ weights, rel=0.1)
    np.testing.assert_array_equal(samples[1][0], [values[-10:], np.ones(10)])


def test_a_checksum_sees_signs_swaps_and_last_digits_but_not_the_layout():
    def checksum(X, y=Y):
        return blocks.row_hashes([X, y]).sum()

    others = [-UNIT, UNIT[:, ::-1], UNIT[::-1], np.nextafter(UNIT, 9), UNIT]
    assert len(set(map(checksum, others))) == len(others)
    assert checksum(UNIT) == checksum(scipy.sparse.csr_array(UNIT[::-1]), Y[::-1])


def with_nan(x):
    x = x.copy()
    x[1] = np.nan
    return x


GOOD = UNIT[:10], np.arange(10.0) % 2


@pytest.mark.parametrize(
    ("batch", "error", "cause"),
    [
        ((with_nan(GOOD[0]), GOOD[1]), ValueError, r"X\[1, 0\] is nan"),
        ((scipy.sparse.csr_array(with_nan(GOOD[0])), GOOD[1]), ValueError, r"X\[1, 0\] is nan"),
        ((GOOD[0], with_nan(GOOD[1])), ValueError, r"y\[1\] is nan"),
        ((GOOD[0], GOOD[1] * 2), ValueError, "y has labels {0, 2}"),
        ((GOOD[0], GOOD[1] * 2 - 1), ValueError, "other batches, y has labels {-1, 0, 1}"),
        ((GOOD[0], GOOD[1][:9]), ValueError, r"y has shape \(9,\)"),
        ((GOOD[0][:, :3], GOOD[1]), ValueError, "X has 3 columns, and others have 4"),
        ((*GOOD, -GOOD[1]), ValueError, r"sample_weight\[1\] is -1"),
        (GOOD[0], TypeError, r"a glm needs \(X, y\)"),
    ],
)
def test_a_bad_batch_is_named(batch, error, cause):
    with pytest.raises(error, match=f"batch 2 of the stream.*{cause}"):
        jaxsan.glm(jaxsan.stream(lambda: [GOOD, GOOD, batch]))


@pytest.mark.float32
def test_a_batch_that_overflows_float32_is_named():
    with pytest.raises(ValueError, match=r"batch 1 of the stream.*too large for float32"):
        jaxsan.glm(jaxsan.stream(lambda: [GOOD, (GOOD[0] * 1e60, GOOD[1])]))


@pytest.mark.parametrize(
    ("batch", "cause"),
    [
        ({"x": with_nan(GOOD[1])}, r"data\['x'\]\[1\] is nan"),
        ({"x": GOOD[0]}, "rows × 4"),
        ({"z": GOOD[1]}, "'z'"),
    ],
)
def test_a_bad_batch_of_a_finite_sum_is_named(batch, cause):
    with pytest.raises(ValueError, match=f"batch 1 of the stream.*{cause}"):
        jaxsan.finite_sum(logistic, jaxsan.stream(lambda: [{"x": GOOD[1]}, batch]))


@needs_kernel
@pytest.mark.parametrize(
    ("later", "cause"),
    [
        ([], "used up"),
        ([GOOD, GOOD], "had 30 rows, and now ends with 20 after batch 1"),
        ([GOOD] * 9, "now has more by batch 3"),
        ([GOOD, (GOOD[0] + 1e-12, GOOD[1]), GOOD], "changed.* is batch 1"),
        ([GOOD, GOOD, (GOOD[0], GOOD[1] * 7)], "changed.* is batch 2"),
        ([GOOD, (with_nan(GOOD[0]), GOOD[1])], "batch 1 .* is nan"),
    ],
)
def test_a_source_that_changes_is_caught(later, cause):
    reads = iter([[GOOD] * 3, later])
    problem = jaxsan.glm(jaxsan.stream(lambda: next(reads)), loss="multinomial")
    with pytest.raises(ValueError, match=cause):
        jaxsan.solve(problem)


@needs_kernel
def test_clusters_need_the_same_order():
    shuffle = np.random.default_rng(0)
    problem = jaxsan.glm(jaxsan.stream(lambda: [(UNIT[k := shuffle.permutation(N)], Y[k])]))
    with pytest.raises(ValueError, match="changed its order"):
        jaxsan.covariance(problem, np.zeros(4), clusters=np.arange(N) % 9)


def test_the_sources_own_error_comes_through_with_its_batch():
    def batches():
        yield GOOD
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="the disk is gone") as caught:
        jaxsan.glm(jaxsan.stream(batches))
    assert "batch 1" in caught.value.__notes__[0]


DATA = jaxsan.stream(lambda: [GOOD])
SOLVER = jaxsan.adaptive_san()


@needs_kernel
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: jax.jit(jaxsan.solve)(p), "under jit, vmap or grad"),
        (lambda p: jax.jit(lambda: jaxsan.solve(p))(), "under jit, vmap or grad"),
        (lambda p: jax.vmap(lambda w: jaxsan.solve(p, params=w))(np.eye(4)), "under jit"),
        (lambda p: jax.grad(lambda s: jaxsan.glm(DATA, penalty=jaxsan.l2(s)))(1.0), "under jit"),
        (lambda p: jax.grad(p.value)(np.zeros(4)), "under jit"),
        (lambda p: jax.jit(lambda w: jaxsan.covariance(p, w))(np.zeros(4)), "under jit"),
        (lambda p: jax.jit(lambda: jaxsan.path(p))(), "under jit"),
        (lambda p: jaxsan.solve(p, jaxsan.san()), "san cannot run a stream"),
        (lambda p: SOLVER.update(p, SOLVER.init(p)), "use epoch"),
        (lambda p: jaxsan.shard(p, jax.make_mesh((jax.device_count(),), ("a",))), "is a stream"),
        (lambda p: p.predict(np.zeros(4)), "pass each batch's X"),
        (lambda p: jaxsan.glm(DATA, GOOD[1]), "y cannot go with a stream"),
        (lambda p: jaxsan.glm(DATA, offset=GOOD[1]), "offset cannot go with a stream"),
        (lambda p: jaxsan.finite_sum(logistic, DATA, sample_weight=[1]), "cannot go with"),
        (lambda p: jaxsan.glm(GOOD[0]), "y is missing"),
        (lambda p: jaxsan.glm(jaxsan.stream(list)), "stream is empty"),
        (lambda p: jaxsan.glm(jaxsan.stream(lambda: None)), "must return an iterable"),
        (lambda p: jaxsan.glm(jaxsan.stream(lambda: [(*GOOD, np.zeros(10))])), "all zero"),
        (lambda p: jaxsan.stream(iter([GOOD])), "Pass a function"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(jaxsan.glm(DATA))
