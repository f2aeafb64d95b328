"""Five fits of five new shapes in a new process, imports aside, against newton-cholesky."""

import json
import statistics
import sys
import time

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import jaxsan
from benchmarks import common
from jaxsan import glm, solve
from jaxsan.sklearn import SANClassifier

_SHAPES = ((500, 8), (1300, 21), (4100, 13), (9000, 47), (21_000, 30))
_PROCESSES = 7


def _fit(name: str, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    if name == "solve":
        return np.asarray(solve(glm(X, y, intercept=True)).params)[:-1]
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-6)
    return (SANClassifier() if name == "SANClassifier" else peer).fit(X, y).coef_[0]


def _five_fits(name: str) -> dict[str, object]:
    jax.config.update("jax_enable_x64", True)
    rng, data = np.random.default_rng(0), []
    for n, d in _SHAPES:
        X = rng.normal(size=(n, d))
        data.append((X, X @ rng.normal(size=d) / d**0.5 + rng.logistic(size=n) > 0))
    began = time.perf_counter()
    fits = [_fit(name, X, y) for X, y in data]
    return {"seconds": time.perf_counter() - began, "fits": np.concatenate(fits).tolist()}


def main() -> bool:
    names = ("newton-cholesky", "solve", "SANClassifier")
    runs = [[common.in_new_process("new_shapes", x) for x in names] for _ in range(_PROCESSES)]
    theirs, *ours = (
        statistics.median(x["seconds"] for x in own) for own in zip(*runs, strict=True)
    )
    print(f"jaxsan {jaxsan.__version__}; newton-cholesky takes {1e3 * theirs:.0f} ms")
    met = []
    for name, seconds, run in zip(names[1:], ours, runs[0][1:], strict=True):
        np.testing.assert_allclose(run["fits"], runs[0][0]["fits"], atol=1e-4)
        claim = f"{name} takes {1e3 * seconds:.0f} ms, {seconds / theirs:.2f} times that (target 3)"
        met.append(common.verdict(claim, seconds <= 3 * theirs))
    return all(met)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_five_fits(sys.argv[1])))
    else:
        sys.exit(not main())
