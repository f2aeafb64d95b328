"""`compare`: checks a study, runs it and lays its results out as tables."""

from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import numpy as np
import optax

from jaxsan._core import checks
from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem, check_problem
from jaxsan._solvers.base import Solver, checked_start
from jaxsan.studies._baseline import Baseline
from jaxsan.studies._batches import Outcome, Task, largest_batch, run_in_batches
from jaxsan.studies._study import Study

_MOST_EPOCHS = 100_000


def compare(
    problem: Problem,
    solvers: Mapping[str, Solver | optax.GradientTransformation],
    seeds: int | Iterable[int] = 10,
    *,
    params: PyTree | None = None,
    tol: float | None = None,
    max_epochs: int = 50,
    timed: bool = False,
    chunk_size: int | None = None,
    init: Callable[[jax.Array], PyTree] | None = None,
    batch_size: int = 32,
) -> Study:
    """Runs each solver from each seed, and keeps the objective and gradient norm of every pass.

    The run of seed s is that of `solve(problem, solver, key=jax.random.key(s), ...)`, up to
    rounding. Seeds share a `vmap`, and so do solvers that differ only in a number such as the step
    size. A run that does not converge issues no warning: its status is in the results.

    An optax optimiser runs as a baseline, with the same stop. Each of its passes shuffles the rows
    into ⌈n / batch_size⌉ even batches and makes one update on each, which is what its schedules
    count. `update` is also given the batch's `value`, `grad`, `value_fn` and `index`.

    Args:
        problem: From `glm` or `finite_sum`.
        solvers: jaxsan solvers and optax optimisers, by their labels in tables and plots.
        seeds: How many seeds, counted from 0, or the seeds themselves.
        params: The start of every run. A GLM starts at zero by default; a `finite_sum` needs
            `params` or `init`.
        tol: The gradient norm at which a run stops, as in `solve`.
        max_epochs: The most effective passes that a run makes.
        timed: Whether to record times. The runs then go one at a time, after compilation, since
            the time of a batch is not that of any member. A time includes the solver's set-up and
            the full gradient of each stopping test.
        chunk_size: The most runs in one `vmap`. None fits them in an eighth of the memory.
        init: Gives each seed its own start, `init(jax.random.key(seed))`, for all solvers alike.
        batch_size: The most rows in a batch of an optax optimiser. Solvers have their own.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> solvers = {"γ = 1": jaxsan.san(), "γ = 0.01": jaxsan.san(step_size=0.01)}
        >>> study = jaxsan.studies.compare(problem, solvers, seeds=2, tol=1e-2)
        >>> print(study.runs["status"])
        ['converged' 'converged' 'max_epochs' 'max_epochs']

        Against Adam, from a random start for each seed. `study.plot()` then draws both.

        >>> import jax, optax
        >>> solvers = {"SAN": jaxsan.san(), "Adam": optax.adam(1e-3)}
        >>> study = jaxsan.studies.compare(
        ...     problem, solvers, seeds=2, tol=1e-2, init=lambda key: jax.random.normal(key, (4,))
        ... )
        >>> print(study.runs["status"])
        ['converged' 'converged' 'max_epochs' 'max_epochs']
    """
    check_problem(problem)
    chosen = _checked_solvers(solvers, checks.count("batch_size", batch_size, 1))
    seeds = _checked_seeds(seeds)
    task = _checked_task(problem, _checked_starts(problem, params, init, seeds), tol, max_epochs)
    task = task._replace(problem=problem.with_snapshots(task.starts[seeds[0]]))
    if checks.is_traced((task, list(chosen.values()))):
        raise TypeError("compare got a traced value; call it outside jit, vmap and grad.")
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size, 1)
        if timed and chunk_size > 1:
            raise ValueError(f"chunk_size is {chunk_size}, but timed runs go alone; leave it out.")

    # Every solver is checked against the problem before the first one runs.
    groups = [(labels, largest_batch(task, chosen[labels[0]])) for labels in _alike(chosen)]
    outcomes: dict[tuple[str, int], Outcome] = {}
    for labels, fitting in groups:
        names = [(label, seed) for label in labels for seed in seeds]
        members = [(chosen[label], seed) for label, seed in names]
        limit = 1 if timed else chunk_size or fitting
        outcomes.update(zip(names, run_in_batches(task, members, limit), strict=True))

    ordered = {(label, seed): outcomes[label, seed] for label in solvers for seed in seeds}
    backends = {label: solver.backend_for(problem) for label, solver in chosen.items()}
    best = min(ordered.values(), key=lambda run: np.nan_to_num(run.history[-1, 0], nan=np.inf))
    return Study(_columns(ordered, backends, timed), problem, best.params, task.problem)


def _checked_solvers(solvers: object, batch_size: int) -> dict[str, Solver]:
    example = 'pass a dict such as {"SAN": jaxsan.san(), "Adam": optax.adam(0.01)}'
    if not isinstance(solvers, Mapping):
        raise TypeError(f"solvers is a {type(solvers).__name__}; {example}.")
    if not solvers:
        raise ValueError(f"solvers is empty; {example}.")
    for label, solver in solvers.items():
        if not isinstance(label, str):
            raise TypeError(f"solvers has the label {label!r}; labels must be strings.")
        if not isinstance(solver, Solver | optax.GradientTransformation):
            raise TypeError(f"solvers[{label!r}] is {solver!r}; {example}, with the brackets.")
    return {
        label: solver if isinstance(solver, Solver) else Baseline(solver, batch_size)
        for label, solver in solvers.items()
    }


def _checked_seeds(seeds: object) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(checks.count("seeds", seeds, 1)))
    if isinstance(seeds, jax.Array) and not jax.numpy.issubdtype(seeds.dtype, np.integer):
        raise TypeError(f"seeds has dtype {seeds.dtype}; pass a count, or a list of integers.")
    given = seeds.tolist() if isinstance(seeds, jax.Array | np.ndarray) else list(seeds)
    if not isinstance(given, list):
        return _checked_seeds(given)
    # Without x64, JAX keeps 32 bits of a seed, and larger ones would repeat smaller ones.
    if not given or not all(isinstance(s, int | np.integer) and 0 <= s < 2**32 for s in given):
        raise ValueError(f"seeds is {given}; pass a count, or integers from 0 to 2**32 - 1.")
    if len(set(given)) < len(given):
        raise ValueError(f"seeds is {given}, which repeats a seed; give each once.")
    return list(map(int, given))


def _checked_starts(
    problem: Problem, params: PyTree | None, init: object, seeds: list[int]
) -> dict[int, PyTree | None]:
    # A module can be called too, but it is a pytree and not one leaf.
    if callable(params) and jax.tree_util.all_leaves([params]):
        raise TypeError("params is a function; pass it as init= to call it with each seed's key.")
    if init is None:
        return dict.fromkeys(seeds, checked_start(problem, params))
    if params is not None:
        raise ValueError("params and init both give the start; pass only one of them.")
    if not callable(init):
        raise TypeError(f"init is a {type(init).__name__}; pass a function of a random key.")
    starts = {seed: checked_start(problem, init(jax.random.key(seed))) for seed in seeds}
    first = starts[seeds[0]]
    if first is None:
        raise TypeError("init returned None; it must return the parameters.")
    for seed, start in starts.items():
        if len({(jax.tree.structure(x), trees.describe(x)) for x in (first, start)}) > 1:
            raise ValueError(
                f"init gave seeds {seeds[0]} and {seed} different models. Only the values of "
                "trained parameters may depend on the key, and not shapes or fixed arrays."
            )
    return starts


def _checked_task(
    problem: Problem,
    starts: Mapping[int, PyTree | None],
    tol: jax.Array | float | None,
    max_epochs: object,
) -> Task:
    if tol is not None:
        tol = checks.scalar("tol", tol, lambda x: x >= 0, "it must be at least 0")
    max_epochs = checks.count("max_epochs", max_epochs, 0)
    if max_epochs > _MOST_EPOCHS:
        raise ValueError(
            f"max_epochs is {max_epochs}; a study keeps every pass, so use at most {_MOST_EPOCHS}."
        )
    length = max(1024, 1 << max_epochs.bit_length())  # Most budgets share one compilation.
    return Task(problem, starts, tol, max_epochs, length)


def _alike(solvers: Mapping[str, Solver]) -> Iterable[list[str]]:
    """The labels, in groups whose solvers can be stacked into one batch."""
    groups: dict[Hashable, list[str]] = {}
    for label, solver in solvers.items():
        leaves, structure = jax.tree.flatten(solver)
        groups.setdefault((type(solver), structure, *map(np.shape, leaves)), []).append(label)
    return groups.values()


def _columns(
    outcomes: Mapping[tuple[str, int], Outcome], backends: Mapping[str, str], timed: bool
) -> dict[str, np.ndarray]:
    runs = list(outcomes.values())
    lengths = [len(run.history) for run in runs]
    labels, seeds = zip(*outcomes, strict=True)
    history = np.concatenate([run.history for run in runs])
    columns = {
        "solver": np.repeat(labels, lengths),
        "seed": np.repeat(seeds, lengths),
        "passes": np.concatenate([np.arange(length) for length in lengths]),
        "value": history[:, 0],
        "grad_norm": history[:, 1],
        "status": np.repeat([str(run.status) for run in runs], lengths),
        "tol": np.repeat([run.tol for run in runs], lengths),
        "backend": np.repeat([backends[label] for label in labels], lengths),
    }
    if timed:
        columns["seconds"] = np.concatenate([run.seconds for run in runs])
    return columns
