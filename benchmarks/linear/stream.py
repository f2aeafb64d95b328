"""Streams: their reads, their memory, and a race against scikit-learn's `partial_fit`.

python -m benchmarks.linear.stream

The rows are drawn at random, with correlated and uncentred columns in units from 1e-3 to 1e4, and a
rare indicator. Every read counts, the first scan too. The run under a cap on memory needs Linux,
and writes a temporary file of 2.2 GB.
"""

import copy
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import SGDClassifier
from sklearn.preprocessing import StandardScaler

import jaxsan
from benchmarks import common

ROWS, COLUMNS, BATCH_ROWS = 300_000, 20, 10_000
MOST_READS = 15
CAP, BEYOND_CAP = 2**29, 4.1
TUNING_EPOCHS, SGD_EPOCHS = 3, 15
RATES = {"constant": (1e-5, 1e-4, 1e-3, 3e-3, 1e-2), "invscaling": (0.003, 0.03, 0.3)}


def draw(rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """X, and the true margins. Each seed gives other rows of the same model."""
    model, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    unit = rng.normal(size=(rows, COLUMNS))
    unit += unit[:, :1]
    unit[:, -1] = rng.random(rows) < 1e-3
    shifts = np.r_[model.uniform(0, 20, COLUMNS - 1), 0]
    X = (unit + shifts) * 10 ** model.uniform(-3, 4, COLUMNS)
    return X, unit @ model.normal(size=COLUMNS) / 4


class Batches:
    def __init__(self, *arrays: np.ndarray) -> None:
        self.arrays, self.reads = arrays, 0

    def __call__(self) -> Iterator[tuple[np.ndarray, ...]]:
        self.reads += 1
        for first in range(0, len(self.arrays[0]), BATCH_ROWS):
            yield tuple(x[first : first + BATCH_ROWS] for x in self.arrays)


def _margin(w: Any, x: Any) -> Any:
    return x @ w["w"] + w["b"]


def _logistic(w: Any, row: Any) -> Any:
    return jax.nn.softplus((1 - 2 * row[1]) * _margin(w, row[0]))


def _student(w: Any, row: Any) -> Any:
    residual = (row[1] - _margin(w, row[0])) * jnp.exp(-w["log_scale"])
    return 2.5 * jnp.log1p(residual**2 / 4) + w["log_scale"]


def _decay(w: Any, row: Any) -> Any:
    return (w[0] * jnp.exp(-w[1] * row[0]) + w[2] - row[1]) ** 2 / 2


def cases() -> Iterator[tuple[str, Callable[..., Any], tuple[np.ndarray, ...], Any]]:
    """A name, what makes the problem from a stream or from arrays, the arrays, and the start."""
    (X, t), rng = draw(ROWS), np.random.default_rng(2)
    targets = {
        "logistic": 1.0 * (t + rng.logistic(size=ROWS) > 0),
        "squared": 1e3 * (t + rng.normal(size=ROWS)),
        "pseudo_huber": 10 * (t + rng.standard_t(4, ROWS)),
        "poisson": rng.poisson(np.exp(t / 2 + 2)),
        "gamma": rng.gamma(2, np.exp(t / 2 + 5)),
        "multinomial": np.digitize(t + rng.logistic(size=ROWS), [-1, 1]),
    }

    def glm(**options: Any) -> Callable[..., Any]:
        return lambda *data: jaxsan.glm(*data, intercept=True, **options)

    def finite_sum(fun: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *data: jaxsan.finite_sum(fun, data if len(data) > 1 else data[0])

    for loss, y in targets.items():
        yield f"glm, {loss}", glm(loss=loss), (X, y), None
    labelled, zero = (X, targets["logistic"]), {"w": np.zeros(COLUMNS), "b": 0.0}
    yield "glm, logistic with L1", glm(penalty=jaxsan.l1(1e-3)), labelled, None
    yield "glm, logistic with bounds", glm(bounds=(0, None)), labelled, None
    yield "finite_sum, logistic", finite_sum(_logistic), labelled, zero
    data = X, targets["pseudo_huber"]
    yield "finite_sum, Student's t", finite_sum(_student), data, zero | {"log_scale": 0.0}
    times = rng.uniform(0, 50, ROWS)
    data = times, 100 * np.exp(-times / 10) + 1e3 + 5 * rng.normal(size=ROWS)
    yield "finite_sum, a decay curve", finite_sum(_decay), data, np.array([50, 0.05, 900])


def reads() -> bool:
    rows, is_met = [], True
    for name, make, data, start in cases():
        order = np.argsort(data[1])
        batches = Batches(*(x[order] for x in data))
        found = jaxsan.solve(make(jaxsan.stream(batches)), params=start)
        in_memory = jaxsan.solve(make(*data), params=start)
        excess = (found.value - in_memory.value) / abs(in_memory.value)
        rows.append((name, batches.reads, found.status, f"{excess:.0e}"))
        is_met &= found.converged and batches.reads <= MOST_READS and excess < 1e-8
    print(f"{ROWS:,} raw rows, sorted by their target")
    print(common.table(("problem", "reads", "status", "f above the fit in memory"), rows))
    return common.verdict(f"each reaches the default stop in {MOST_READS} reads or fewer", is_met)


def capped() -> dict[str, Any]:
    """In a process of its own, in which an allocation beyond the cap fails."""
    room = CAP - common.resident_bytes()
    resource.setrlimit(resource.RLIMIT_DATA, (common.resident_bytes("VmData") + room,) * 2)
    count, rng = int(BEYOND_CAP * CAP / (8 * (COLUMNS + 1) * BATCH_ROWS)), np.random.default_rng(2)
    with tempfile.TemporaryFile() as file:
        for seed in range(count):
            X, t = draw(BATCH_ROWS, seed)
            np.save(file, X)
            np.save(file, 1.0 * (t + rng.logistic(size=len(t)) > 0))
        size, began = file.tell(), time.perf_counter()

        def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            file.seek(0)
            return ((np.load(file), np.load(file)) for _ in range(count))

        found = jaxsan.solve(jaxsan.glm(jaxsan.stream(batches), intercept=True))
    return {
        "rows": count * BATCH_ROWS,
        "size": size,
        "peak": common.resident_bytes("VmHWM"),
        "reads": int(found.passes) + 1,
        "seconds": time.perf_counter() - began,
        "converged": bool(found.converged),
    }


def memory() -> bool:
    run = common.in_new_process("linear.stream", "--capped")
    print(
        f"A file of {run['rows']:,} rows and {run['size'] / 1e6:,.0f} MB took {run['reads']} reads "
        f"and {run['seconds']:.0f} s. The whole process peaked at {run['peak'] / 1e6:.0f} MB."
    )
    is_met = run["converged"] and run["peak"] <= CAP <= run["size"] / 4
    return common.verdict(f"four times a cap of {CAP / 1e6:.0f} MB is fitted within it", is_met)


def _sgd_epochs(model: Any, batches: Batches, epochs: int) -> Iterator[tuple[float, Any]]:
    """The seconds so far, and the model, after each."""
    seconds = 0.0
    for _ in range(epochs):
        began = time.perf_counter()
        for X, y in batches():
            model.partial_fit(X, y, classes=[0, 1])
        yield (seconds := seconds + time.perf_counter() - began), model


def _race(name: str, X: np.ndarray, y: np.ndarray) -> Iterator[tuple[Any, ...]]:
    def fit() -> jaxsan.Solution:
        data = jaxsan.stream(Batches(X, y))
        return jaxsan.solve(jaxsan.glm(data, intercept=True, penalty=jaxsan.l2(0)))

    scaled = StandardScaler().fit_transform(X)
    exact = common.logistic_regression(1e-30, len(y), solver="newton-cholesky", tol=1e-12)

    def loss(margins: np.ndarray) -> float:
        return np.logaddexp(0, (1 - 2 * y) * margins).mean()

    def excess(model: Any) -> float:
        return loss(model.decision_function(scaled)) - least

    least = loss(exact.fit(scaled, y).decision_function(scaled))
    found, seconds = fit(), common.best_seconds(fit, 2)
    ours = loss(X @ np.asarray(found.params[:-1]) + float(found.params[-1])) - least
    yield name, "jaxsan", int(found.passes) + 1, f"{seconds:.2f}", f"{abs(ours):.0e}"

    settings = [
        {"learning_rate": schedule, "eta0": rate, "average": schedule == "constant"}
        for schedule, rates in RATES.items()
        for rate in rates
    ]
    models = [SGDClassifier("log_loss", penalty=None, random_state=0, **x) for x in settings]
    batches = Batches(scaled, y)
    best = min(
        models,
        key=lambda x: excess(list(_sgd_epochs(copy.deepcopy(x), batches, TUNING_EPOCHS))[-1][1]),
    )
    title = f"SGD, {'averaged' if best.average else 'decaying'} from a rate of {best.eta0:g}"
    for epoch, (seconds, model) in enumerate(_sgd_epochs(best, batches, SGD_EPOCHS), 1):
        if epoch in (1, int(found.passes) + 1, SGD_EPOCHS):
            yield name, title, epoch, f"{seconds:.2f}", f"{excess(model):.0e}"


def race() -> None:
    X, t = draw(ROWS)
    y = 1.0 * (t + np.random.default_rng(2).logistic(size=ROWS) > 0)
    order = np.argsort(y, kind="stable")
    rows = [*_race("shuffled", X, y), *_race("sorted", X[order], y[order])]
    print(
        "Logistic regression with no penalty. jaxsan gets the raw columns. SGD gets standardised "
        "ones and the best of eight settings, and is charged for neither."
    )
    print(common.table(("rows", "solver", "reads", "seconds", "f above its minimum"), rows))
    print(f"The true parameters lie about {(COLUMNS + 1) / (2 * ROWS):.0e} above the minimum.")


def main() -> bool:
    common.set_up(needs_data=False)
    if "--capped" in sys.argv:
        print(json.dumps(capped()))
        return True
    verdicts = [reads(), memory()]
    race()
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
