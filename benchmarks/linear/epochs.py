"""The epochs that `solve` needs on real data, with no option set."""

import argparse
import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.special
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

import jaxsan
from benchmarks import common, datasets

SEEDS, TOL = 5, 1e-6
GAP, FLOAT32_GAP = 1e-6, 1e-4  # Relative differences of two objectives that count as agreement.

DENSE_BINARY = (
    "phishing",
    "mushrooms",
    "ijcnn1",
    "covtype.binary.scale",
    "covtype.binary",
    "a9a",
    "a9a.t",
    "w8a",
    "heart_scale",
    "german.numer",
    "australian",
    "splice_all",
)


class Case(NamedTuple):
    """A set with its loss. `limit` is the most epochs allowed at λ = 1/n, beside the budget."""

    name: str
    loss: str
    limit: int | None = None
    sparse: bool = False

    @property
    def is_binary(self) -> bool:
        return self.loss == "logistic"

    @property
    def is_slow(self) -> bool:
        return self.sparse and self.loss == "multinomial"


CASES = (
    *(Case(name, "logistic", 30) for name in DENSE_BINARY),
    *(Case(name, "logistic", 20, sparse=True) for name in ("sms_spam_tfidf", "sector.scale")),
    Case("news20", "logistic", sparse=True),
    *(Case(name, "squared") for name in ("abalone_scale", "cpusmall", "casp.csv")),
    *(Case(name, "poisson") for name in ("randhie.csv", "bikeshare.csv")),
    *(Case(name, "multinomial") for name in ("dna.scale", "letter.scale")),
    *(Case(name, "multinomial", sparse=True) for name in ("sector.scale", "news20")),
)


class Run(NamedTuple):
    """One solve. `value` and `grad_norm` are computed outside the solver, in float64."""

    epochs: int
    failure: str | None
    value: float
    grad_norm: float


class Result(NamedTuple):
    """The runs at λ = 1/n, 1/√n and 0.01/n, those in float32, and scikit-learn's objective."""

    case: Case
    shape: tuple[int, int]
    usual: list[Run]
    strong: list[Run]
    weak: list[Run]
    float32: list[Run]
    peer_value: float | None

    @property
    def peer_gap(self) -> float:
        return gap(self.usual, self.peer_value)

    @property
    def float32_gap(self) -> float:
        return gap(self.float32, self.usual[0].value)


def load(case: Case) -> tuple[Any, np.ndarray]:
    if case.is_binary:
        return datasets.paper_setup(case.name, dense=not case.sparse)
    X, y = datasets.load(case.name)
    if case.loss == "multinomial":
        y = np.unique(y, return_inverse=True)[1]
    return X.toarray() if scipy.sparse.issparse(X) and not case.sparse else X, y


def evaluate(case: Case, X: Any, y: Any, strength: float, params: Any) -> tuple[float, float]:
    """f and ‖∇f‖, with none of jaxsan's code."""
    params = np.asarray(params, np.float64)
    w, intercept = (params, 0) if case.is_binary else (params[:-1], params[-1])
    t = X @ w + intercept
    if case.loss == "logistic":
        losses, slopes = np.logaddexp(0, -y * t), -y * scipy.special.expit(-y * t)
    elif case.loss == "squared":
        losses, slopes = (t - y) ** 2 / 2, t - y
    elif case.loss == "poisson":
        losses, slopes = np.exp(t) - y * t, np.exp(t) - y
    else:
        own = np.eye(t.shape[1], dtype=bool)[y]
        losses = scipy.special.logsumexp(t, axis=1) - t[own]
        slopes = scipy.special.softmax(t, axis=1) - own
    norm = np.linalg.norm(X.T @ slopes / len(y) + strength * w)
    if not case.is_binary:
        norm = np.hypot(norm, np.linalg.norm(slopes.mean(axis=0)))
    return losses.mean() + strength * np.sum(w**2) / 2, norm


def solve(case: Case, X: Any, y: Any, strength: float, seeds: int, x64: bool = True) -> list[Run]:
    runs = []
    with jax.enable_x64(x64):
        penalty = jaxsan.l2(strength)
        problem = jaxsan.glm(X, y, loss=case.loss, penalty=penalty, intercept=not case.is_binary)
        for seed in range(seeds):
            solution = jaxsan.solve(problem, key=jax.random.key(seed))
            value, grad_norm = evaluate(case, X, y, strength, solution.params)
            failure = None if solution.converged else str(solution.status)
            if x64 and not failure and not grad_norm <= TOL:
                failure = f"‖∇f‖ is {grad_norm:.2e}"
            runs.append(Run(int(solution.epochs), failure, value, grad_norm))
    return runs


def peer_value(case: Case, X: Any, y: Any) -> float:
    """The objective at scikit-learn's fit, for λ = 1/n."""
    tight = {"tol": 1e-10, "max_iter": 1000}
    if case.loss == "squared":
        model = Ridge(alpha=1, solver="svd")
    elif case.loss == "poisson":
        model = PoissonRegressor(alpha=1 / len(y), solver="newton-cholesky", **tight)
    else:
        model = LogisticRegression(solver="newton-cg", **tight)
    model.fit(X, y)
    params = np.concatenate([model.coef_.T, [model.intercept_]])
    return evaluate(case, X, y, 1 / len(y), params)[0]


def measure(case: Case) -> Result:
    print(f"{case.name}, {case.loss} loss", file=sys.stderr, flush=True)
    X, y = load(case)
    n, seeds = len(y), 1 if case.is_slow else SEEDS
    return Result(
        case,
        X.shape,
        usual=solve(case, X, y, 1 / n, seeds),
        strong=solve(case, X, y, n**-0.5, 1),
        weak=solve(case, X, y, 0.01 / n, 1),
        float32=solve(case, X, y, 1 / n, seeds, x64=False),
        peer_value=None if case.is_binary else peer_value(case, X, y),
    )


def gap(runs: list[Run], reference: Any) -> float:
    """The largest relative difference from `reference`, with its sign."""
    gaps = np.array([run.value - reference for run in runs]) / abs(reference)
    return gaps[np.abs(gaps).argmax()]


def converged(runs: list[Run], limit: int | None = None) -> bool:
    return all(not run.failure and (limit is None or run.epochs <= limit) for run in runs)


def epochs_cell(runs: list[Run]) -> str:
    epochs = [run.epochs for run in runs]
    spread = f" ({min(epochs)}–{max(epochs)})" if min(epochs) < max(epochs) else ""
    failures = sorted({run.failure for run in runs if run.failure})
    return ", ".join([f"{np.median(epochs):g}{spread}", *(f"**{f}**" for f in failures)])


def print_tables(results: list[Result]) -> None:
    def epochs(r: Result) -> list[str]:
        cells = map(epochs_cell, (r.usual, r.strong, r.weak, r.float32))
        return ["{:,} × {:,}".format(*r.shape), *cells]

    def accuracy(r: Result) -> list[str]:
        norms = [np.max([run.grad_norm for run in runs]) for runs in (r.usual, r.float32)]
        peer = "" if r.case.is_binary else f"{r.peer_gap:+.0e}"
        return [f"{norms[0]:.1e}", peer, f"{norms[1]:.1e}", f"{r.float32_gap:+.0e}"]

    for header, cells in (
        (["shape", "λ = 1/n", "λ = 1/√n", "λ = 0.01/n", "float32"], epochs),
        (["‖∇f‖", "f against scikit-learn", "float32 ‖∇f‖", "float32 f against float64"], accuracy),
    ):
        title = "epochs" if cells is epochs else "worst seed at λ = 1/n"
        rows = [[r.case.name, r.case.loss, *cells(r)] for r in results]
        print(common.table([title, "loss", *header], rows), end="\n\n")


def print_verdicts(results: list[Result]) -> bool:
    claims: dict[str, list[tuple[Case, bool]]] = {}
    for r in results:
        if not r.case.is_binary:
            usual = f"the other losses converge, to within {GAP:g} of scikit-learn's objective"
        elif r.case.limit:
            kind = "tf-idf" if r.case.sparse else "dense"
            usual = f"{kind} binary sets take at most {r.case.limit} epochs"
        else:
            usual = "raw word counts converge within the default budget"
        agrees = r.case.is_binary or abs(r.peer_gap) <= GAP
        single = f"float32 converges, to within {FLOAT32_GAP:g} of the float64 objective"
        for claim, met in (
            (usual, converged(r.usual, r.case.limit) and agrees),
            ("sets converge at λ = 1/√n", converged(r.strong)),
            ("sets converge at λ = 0.01/n", converged(r.weak)),
            (single, converged(r.float32) and abs(r.float32_gap) <= FLOAT32_GAP),
        ):
            claims.setdefault(claim, []).append((r.case, met))
    all_met = True
    for claim, outcomes in claims.items():
        missed = [f"{case.name} ({case.loss})" for case, met in outcomes if not met]
        count = f"{len(outcomes) - len(missed)} of {len(outcomes)}"
        all_met &= common.verdict("; not ".join([f"{claim}: {count}", *missed]), not missed)
    return all_met


def main() -> bool:
    names = list(dict.fromkeys(case.name for case in CASES))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"default: {', '.join(names)}")
    parser.add_argument("--slow", action="store_true", help="add the many-class text problems")
    arguments = parser.parse_args()
    chosen = arguments.sets or names
    common.set_up()
    for name in chosen:
        if name not in names:
            parser.error(f"{name!r} is not a set; choose from {', '.join(names)}")
        try:
            datasets.path(name)
        except FileNotFoundError as absent:
            parser.error(f"{absent}; name the sets that are")
    warnings.simplefilter("ignore", jaxsan.ConvergenceWarning)
    cases = [c for c in CASES if c.name in chosen and (arguments.slow or not c.is_slow)]
    results = [measure(case) for case in cases]
    print_tables(results)
    return print_verdicts(results)


if __name__ == "__main__":
    sys.exit(not main())
