"""An epoch of `san`, drawing the indices included, against an epoch of scikit-learn's SAG."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import jaxsan
from benchmarks import common, datasets

SETS = ("phishing", "mushrooms", "ijcnn1", "a9a")


def per_epoch(run: Callable[[int], Any], epochs: int) -> float:
    """A difference of two runs, so that neither side's set-up counts."""
    long, short = (common.best_seconds(lambda k=k: run(k)) for k in (epochs + 1, 1))
    return (long - short) / epochs


def san_seconds(X: Any, y: Any, backend: str) -> float:
    problem, solver = jaxsan.glm(X, y), jaxsan.san(backend=backend)
    state = solver.init(problem)

    @jax.jit
    def run(problem: Any, state: Any, epochs: int) -> Any:
        return jax.lax.fori_loop(0, epochs, lambda _, s: solver.epoch(problem, s), state)

    return per_epoch(lambda epochs: run(problem, state, epochs), 20 if backend == "native" else 3)


def sag_seconds(X: Any, y: Any) -> float:
    def run(epochs: int) -> None:
        LogisticRegression(solver="sag", tol=0, max_iter=epochs, fit_intercept=False).fit(X, y)

    return per_epoch(run, 20)


def main() -> bool:
    common.set_up()
    warnings.simplefilter("ignore", ConvergenceWarning)
    rows, ratios = [], []
    for name in SETS:
        sparse, y = datasets.paper_setup(name, dense=False)
        X = sparse.toarray()
        sparse.indices, sparse.indptr = sparse.indices.astype("i4"), sparse.indptr.astype("i4")
        native, xla = san_seconds(X, y, "native"), san_seconds(X, y, "xla")
        sag, sparse_sag = sag_seconds(X, y), sag_seconds(sparse, y)
        ratios.append(sag / native)
        times = [f"{1e9 * t / len(y):,.0f}" for t in (native, xla, sag, sparse_sag)]
        rows.append([name, "{:,} × {}".format(*X.shape), *times, f"{ratios[-1]:.1f}"])
    header = ["ns per row", "shape", "native", "XLA", "SAG", "SAG on CSR", "SAG ÷ native"]
    print(common.table(header, rows))
    mean = common.geometric_mean(ratios)
    return common.verdict(f"{mean:.1f} times as fast as SAG (target 2.5)", mean >= 2.5)


if __name__ == "__main__":
    sys.exit(not main())
