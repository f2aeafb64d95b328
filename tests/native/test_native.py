"""The C++ kernel, called directly: its arithmetic, its bounds, and life without it."""

import functools
import importlib.util
import types

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import (
    D,
    N,
    assert_close,
    key,
    make_data,
    make_options,
    member,
    needs_kernel,
    tree_problem,
)

import jaxsan
from jaxsan._jax import memory
from jaxsan._native import library

X, Y = make_data()
LOSS_IDS = {"logistic": 0, "squared": 1, "pseudo_huber": 2}
DATA = ("values", "columns", "starts", "targets", "weights", "offsets")
INT32 = np.iinfo(np.int32)


def operands(f, indices, sparse=False, dtype=np.float64):
    """The arrays that the kernel takes for the oracle's problem `f`, at γ = 0.9."""
    csr, nothing = scipy.sparse.csr_array(f.X), np.zeros(0, np.int32)
    matrix = (csr.data, csr.indices, csr.indptr) if sparse else (f.X, nothing, nothing)
    arrays = dict(zip(DATA, (*matrix, f.y, f.weights, f.offsets), strict=True))
    arrays |= {
        "indices": np.array(indices),
        "strengths": f.strengths,
        "numbers": np.array([0.9, f.delta or np.inf]),
        "params": np.linspace(-0.5, 0.5, f.d),
        "table": np.zeros((f.n, f.d)),
        "mean": np.zeros(f.d),
        "shift": np.zeros(f.d),
        "pending_index": np.array(-1),
        "pending": np.zeros(f.d),
    }
    return {k: x.astype(dtype if x.dtype.kind == "f" else np.int32) for k, x in arrays.items()}


def options(loss):
    return {"loss": LOSS_IDS[loss], "parameter": 0}


def steps(a, method="san", loss="logistic"):
    """The new w, table, mean and shift."""
    return library.call(
        "san_steps",
        [
            a[name]
            for name in (*DATA, "indices", "strengths", "numbers", "pending_index", "pending")
        ],
        in_place=[a[name] for name in ("params", "table", "mean", "shift")],
        **options(loss),
        simultaneous=method == "sana",
    )


def sweep(a, loss="logistic"):
    """The mean loss, its gradient and the margins."""
    shapes = ((2,), a["mean"].shape, a["table"].shape[:1])
    results = [(shape, a["params"].dtype) for shape in shapes]
    inputs = [a[name] for name in (*DATA, "params")]
    means, *rest = library.call("sweep", inputs, results=results, **options(loss))
    return [means[0], *rest]


compiled_steps = jax.jit(steps, static_argnames=("method", "loss"))
compiled_sweep = jax.jit(sweep, static_argnames="loss")


def check_steps(outputs, f, a, method, tol=1e-10, indices=None):
    w, table, mean, shift = map(np.asarray, outputs)
    indices = a["indices"] if indices is None else indices
    assert_close((w, table - shift), oracle.run(method, f, indices, 0.9, a["params"]), tol)
    assert_close(mean, table.mean(axis=0), tol)


def check_sweep(outputs, f, a, tol=1e-10):
    w, f.strengths = a["params"], 0 * f.strengths
    assert_close(tuple(outputs), (f.value(w), f.grad(w), f.X @ w + f.offsets), tol)


@needs_kernel
@pytest.mark.parametrize("dtype, tol", [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("layout", ["dense", "csr"])
def test_every_width_up_to_40(layout, dtype, tol):
    """Every tail of a vector. Losses, penalties and methods take turns, in all combinations."""
    cases = []
    for d in range(1, 41):
        loss, method = list(LOSS_IDS)[d % 3], ("san", "sana")[d // 3 % 2]
        delta, n = (None, 0.7)[d // 6 % 2], 60 + d
        given = make_options(d, n) | {"intercept": False}
        f = oracle.GLM(*make_data(d, loss, n, d), loss, np.linspace(0, 0.2, d), delta, **given)
        rows = np.random.default_rng(d).integers(n, size=20)
        indices = [n - 1, *rows, n - (method == "sana"), 0, 0, n - 1, n - 2, *rows[:5]]
        cases.append((f, operands(f, indices, layout == "csr", dtype), method, loss))

    @jax.jit
    def run_all(arrays):
        return [
            (steps(a, method, loss), sweep(a, loss))
            for a, (_, _, method, loss) in zip(arrays, cases, strict=True)
        ]

    for (stepped, swept), (f, a, method, _) in zip(
        run_all([case[1] for case in cases]), cases, strict=True
    ):
        check_steps(stepped, f, a, method, tol)
        check_sweep(swept, f, a, tol)


@needs_kernel
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("n, d", [(1, 1), (2, 1), (1, 9), (20_011, 13), (40, 3001)])
def test_the_smallest_shapes_and_those_that_are_split_over_threads(n, d, sparse):
    f = oracle.GLM(*make_data(1, n=n, d=d))
    a = operands(f, [0, n, n - 1, 0], sparse)
    if d < 100:
        check_steps(compiled_steps(a), f, a, "san")
    check_sweep(compiled_sweep(a), f, a)


@needs_kernel
@pytest.mark.parametrize("loss", LOSS_IDS)
def test_the_losses_are_accurate_over_all_margins(loss):
    sizes = np.append([0, 40, 709, 746, 1000], np.logspace(-12, 12, 200))
    margins = np.concatenate([sizes, -sizes])
    n = len(margins)
    a = operands(oracle.GLM(np.eye(n), np.ones(n), loss), [0]) | {"params": margins}
    slopes = n * np.asarray(compiled_sweep(a, loss=loss)[1])
    np.testing.assert_allclose(slopes, oracle.LOSSES[loss](margins, 1.0)[1], 1e-12, 1e-300)


@needs_kernel
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", ["san", "sana"])
def test_wild_indices_are_skipped(method, sparse):
    rng, f = np.random.default_rng(0), oracle.GLM(X, Y)
    wild = [-1, N, N + 1, INT32.min, INT32.max, *rng.integers(INT32.min, INT32.max, 30)]
    indices = rng.permutation([*range(N), *wild])
    a = operands(f, indices, sparse)
    valid = [j for j in indices if 0 <= j < N + (method == "san")]
    check_steps(compiled_steps(a, method=method), f, a, method, indices=valid)


@needs_kernel
@pytest.mark.parametrize("field", ["columns", "starts"])
def test_corrupt_csr_arrays_stay_in_bounds(field):
    """Neighbours in the batch hold NaN, which a stray read would find and a stray write disturb."""
    rng, good = np.random.default_rng(0), operands(oracle.GLM(X, Y), range(N), sparse=True)
    guard = {k: x * np.nan if x.dtype.kind == "f" else x for k, x in good.items()}
    guard |= {"indices": np.full(N, -1, np.int32), "mean": good["mean"], "table": good["table"]}
    size = len(good["values"])
    wild = [-1, D, D + 1, size, size + 1, 0, 3, INT32.min, INT32.max]
    for _ in range(30):
        bad = np.where(rng.random(len(good[field])) < 0.3, rng.choice(wild, len(good[field])), -2)
        corrupt = good | {field: np.where(bad == -2, good[field], bad).astype(np.int32)}
        outputs = both_batched(jax.tree.map(lambda *x: np.stack(x), guard, corrupt, guard))
        assert all(np.isfinite(x).all() for x in member(outputs, 1))
        assert not any(np.asarray(x)[[0, 2]].any() for x in outputs[1:3])


@jax.jit
@jax.vmap
def both_batched(a):
    return steps(a) + sweep(a)


@needs_kernel
@pytest.mark.parametrize(
    "kernel, sparse, name, change",
    [
        *[
            (compiled_steps, False, name, lambda x: x[:-1])
            for name in ("values", "targets", "weights", "offsets", "strengths", "numbers")
        ],
        *[
            (compiled_steps, False, name, lambda x: x[:-1])
            for name in ("params", "table", "mean", "shift")
        ],
        (compiled_steps, False, "values", lambda x: x[:, :-1]),
        (compiled_steps, False, "values", lambda x: x[None]),
        (compiled_steps, False, "values", np.float16),
        (compiled_steps, False, "table", lambda x: x[:, :-1]),
        (compiled_steps, False, "table", np.float32),
        (compiled_steps, False, "indices", np.int16),
        (compiled_steps, False, "targets", lambda x: x[:0]),
        (compiled_steps, True, "columns", lambda x: x[:-1]),
        (compiled_steps, True, "starts", lambda x: x[:-1]),
        (compiled_steps, True, "starts", lambda x: x[:0]),
        *[
            (compiled_sweep, False, name, lambda x: x[:-1])
            for name in ("values", "params", "mean", "table")
        ],
        (compiled_sweep, True, "values", lambda x: x[:-1]),
    ],
)
def test_wrong_shapes_and_dtypes_are_refused(kernel, sparse, name, change):
    a = operands(oracle.GLM(X, Y), range(N), sparse)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="jaxsan kernel"):
        jax.block_until_ready(kernel(a | {name: change(a[name])}))


@needs_kernel
def test_missing_operands_are_refused():
    call = functools.partial(library.call, results=[((), np.dtype(float))], loss=0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="missing"):
        jax.block_until_ready(call("sweep", [X]))


@needs_kernel
def test_the_kernel_is_the_default_for_a_glm():
    assert jaxsan.solve(jaxsan.glm(X, Y), jaxsan.san()).backend == "native"


@pytest.mark.parametrize(
    "make_problem, options, cause",
    [
        (lambda: tree_problem(X, Y), {}, "jaxsan.glm"),
        (lambda: jaxsan.glm(X, Y, loss=lambda t, y: t * t), {}, "custom loss"),
        (lambda: jaxsan.glm(X, Y, penalty=jaxsan.custom_penalty(abs)), {}, "custom penalty"),
        (lambda: jaxsan.glm(X, Y), {"linear_solver": "cg"}, "linear_solver"),
    ],
)
def test_what_the_kernel_cannot_run_goes_to_xla_or_fails_clearly(make_problem, options, cause):
    assert jaxsan.san(**options).backend_for(make_problem()) == "xla"
    with pytest.raises(RuntimeError, match=cause):
        jaxsan.solve(make_problem(), jaxsan.san(backend="native", **options))


def refuse(*arguments):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the handler's API version is too old")


@needs_kernel
def test_a_jaxlib_that_refuses_the_kernel_gets_one_warning_and_the_right_fit(monkeypatch):
    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    for name in ("_library", "say_it_is_unused"):
        monkeypatch.setattr(library, name, functools.cache(getattr(library, name).__wrapped__))
    with pytest.warns(UserWarning, match="refused the kernel") as caught:
        solutions = [jaxsan.solve(jaxsan.glm(X, Y), tol=1e-9) for _ in range(2)]
    assert len(caught) == 1 and solutions[1].backend == "xla"
    assert_close(solutions[1].params, oracle.GLM(X, Y).minimiser(), 1e-7)


@pytest.mark.parametrize("cause", ["without its kernel", "did not load", "refused", "GPU"])
@pytest.mark.filterwarnings("ignore:This fit runs on XLA")
def test_without_the_kernel_the_same_call_runs_in_xla(cause, monkeypatch, tmp_path):
    problem = jaxsan.glm(X, Y)
    expected = jaxsan.solve(problem, jaxsan.san(), key(0))
    if cause == "GPU":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(memory, "_capacity_of", lambda platform: 1e10)
    elif cause == "refused":
        monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
        monkeypatch.setattr(library, "_library", library._library.__wrapped__)
    else:
        (tmp_path / "kernel.so").write_text("not a library")
        broken = types.SimpleNamespace(origin=str(tmp_path / "kernel.so"))
        spec, find_spec = broken if cause == "did not load" else None, importlib.util.find_spec
        monkeypatch.setattr(library, "_library", library._library.__wrapped__)
        monkeypatch.setattr(
            importlib.util,
            "find_spec",
            lambda name, *rest: spec if name.endswith("._kernel") else find_spec(name, *rest),
        )
    solution = jaxsan.solve(problem, jaxsan.san(), key(0))
    assert solution.backend == "xla" and solution.epochs == expected.epochs
    assert_close((solution.params, solution.state), (expected.params, expected.state))
    with pytest.raises(RuntimeError, match=f'backend="native" is unavailable: .*{cause}'):
        jaxsan.solve(problem, jaxsan.san(backend="native"))
