"""`glm`: checks the user's arguments, and makes the problem."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._core.types import AnyArray, MatrixLike
from jaxsan._data import casts, labels, tables
from jaxsan._data.ingest import as_matrix, working_dtype
from jaxsan._jax import memory, placement
from jaxsan._jax.trees import PyTree
from jaxsan._problems import inputs
from jaxsan._problems.bounds import in_precision
from jaxsan._problems.custom import custom_loss
from jaxsan._problems.linear.features import Features
from jaxsan._problems.linear.losses import LOSSES, Loss
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.penalties import Penalty, check_for_linear_model, l2
from jaxsan._problems.streams.linear_format import LinearFormat
from jaxsan._problems.streams.problem import Streamed, check_eager
from jaxsan._problems.streams.source import Source, Stream

# At least so many arrays are held during a fit: of the size of the parameters, and of the margins.
_PARAMS_ARRAYS, _MARGIN_ARRAYS = 24, 4

# The stop knows what rounding does to X w, but would take coarsely rounded targets for the truth.
_TARGET_STEPS = 100


@placement.takes_data
def glm(
    X: MatrixLike,
    y: npt.ArrayLike | None = None,
    *,
    loss: str | Loss = "logistic",
    penalty: Penalty | None = None,
    intercept: bool = False,
    sample_weight: npt.ArrayLike | None = None,
    offset: npt.ArrayLike | None = None,
    num_classes: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> Any:
    """The problem of minimising Σ s_i φ(a_i·w + b + offset_i, y_i) / Σ s_i + R(w).

    Its parameters are one array, (d,) or (d, classes), with one more last row b for an intercept.
    It computes in float32 if X is float32 or JAX's x64 mode is off, and otherwise in float64.
    It keeps a copy of the data, so a later write to X changes nothing.

    Args:
        X: The rows a_i, (n, d): a NumPy or JAX array, a SciPy sparse matrix, a BCOO, a BCSR, a
            DataFrame, a table of pyarrow, or a model matrix of formulaic. A column of categories
            or strings becomes a feature for each level. `predict` and `summary` then go by the
            names. Or it is a `stream`, whose batches also hold y and any weights.
        y: The targets, (n,).
        loss: φ: `"logistic"` (labels ±1, 0/1 or bool, or proportions from 0 to 1), `"squared"`,
            `"pseudo_huber"`, `"poisson"` (y ≥ 0), `"gamma"` (y > 0), `"multinomial"` (labels
            0..k−1), `tweedie(power)`, `negative_binomial(size)` or a `custom_loss`.
        penalty: R: `l2`, `l1`, `elastic_net`, `pseudo_huber`, `group_lasso`, `quadratic`, a
            `custom_penalty`, or a sum of them. None means `l2(1 / Σ s_i)`.
        intercept: Whether to fit b. It is never penalised.
        sample_weight: The weights s_i ≥ 0, (n,). None means ones.
        offset: Added to the margins: (n,), or (n, classes) for the multinomial loss.
        num_classes: k for the multinomial loss. None means the largest label plus one, which
            needs a `y` that is not traced.
        bounds: (low, high) on the coefficients, but never on the intercept. Each is a scalar, has
            a value for each feature, or is a dict or Series of a DataFrame's columns. None is no
            bound.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(2), [0, 1], penalty=jaxsan.l2(0.1))
        >>> print(problem.grad(np.zeros(2)))
        [ 0.25 -0.25]
    """
    intercept = bool(intercept)
    if not isinstance(loss, Loss):
        loss = custom_loss(loss) if callable(loss) else LOSSES[checks.option("loss", loss, LOSSES)]
    if isinstance(X, Stream):
        for name, x in {"y": y, "sample_weight": sample_weight, "offset": offset}.items():
            if x is not None:
                raise ValueError(
                    f"{name} cannot go with a stream, whose batches are (X, y) or (X, y, "
                    "sample_weight)." + " A finite_sum's may hold an offset." * (x is offset)
                )
        return _streamed(X, loss, penalty, num_classes, intercept=intercept, bounds=bounds)
    if y is None:
        raise TypeError("y is missing; only a stream brings its own targets.")
    index = labels.common_index({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
    table = tables.read(X)
    n = table.shape[0]
    targets = inputs.targets(y, n, loss.max_classes > 0)
    loss = _with_classes(loss, targets, n, num_classes)
    targets = loss.encode(targets)
    _check_fits(table, loss)
    offsets = None if offset is None else inputs.offsets(offset, (n, *loss.margin_shape))
    weights, total = (None, n) if sample_weight is None else inputs.weights(sample_weight, n)
    facts = (jnp if checks.is_traced(total) else np).array([total, penalty is None], float)
    penalty = l2(1 / total) if penalty is None else penalty

    table = _without_absent_levels(table, weights, penalty, loss)
    table = table if intercept else table.with_constant()
    features = Features(table.shape[1], table.schema, loss.margin_shape)
    penalty, box = features.penalty(penalty), features.bounds(bounds)
    table = table.with_schema(references=features.references(penalty, box, intercept))
    matrix = as_matrix(table.matrix(), intercept)
    dtype = matrix.dtype
    if not checks.is_traced(targets):
        casts.check_variation("y", targets, dtype, _TARGET_STEPS)

    named = {"y": targets, "sample_weight": weights, "offset": offsets}
    copies = [inputs.in_precision(name, x, dtype) for name, x in named.items()]
    targets, weights, offsets = jax.device_put(copies, may_alias=True)
    # Moving an array to JAX takes as long as a small pass, so single numbers stay in NumPy.
    facts = inputs.in_precision("sample_weight", facts, dtype)
    penalty, box = jax.tree.map(
        lambda x: jax.device_put(x) if x.ndim else x,
        (inputs.in_precision("penalty", penalty, dtype), in_precision(box, dtype)),
    )
    options = loss, intercept, table.schema, box, labels.fingerprint(index)
    return GLM(matrix, targets, weights, offsets, penalty, facts, *options)


def _check_fits(table: tables.Table, loss: Loss) -> None:
    """A sparse X of a few rows can ask for any number of parameters."""
    (n, d), classes = table.shape, math.prod(loss.margin_shape)
    entries = classes * (_PARAMS_ARRAYS * d + _MARGIN_ARRAYS * n)
    advice = "If most of the features or classes never occur, renumber those that do."
    memory.check_fits(
        entries * working_dtype(getattr(table.X, "dtype", np.dtype(float))).itemsize,
        f"A fit of {n:,} rows, {d:,} features" + f" and {classes:,} classes" * (classes > 1),
        advice if d * classes > n else "Read the rows in batches, with jaxsan.stream.",
    )


def _without_absent_levels(
    table: tables.Table, weights: AnyArray | None, penalty: Penalty, loss: Loss
) -> tables.Table:
    """Nothing determines a level that has no weight and no penalty, so it is left out."""
    if table.columns is None or (has_weight := table.weighted_features(weights)).all():
        return table
    features = Features(len(has_weight), table.schema, loss.margin_shape)
    is_kept = np.ones(len(has_weight), bool)
    for own in features.free_factors(features.penalty(penalty)):
        is_kept[own] = has_weight[own]
    return table.with_levels(is_kept)


def _streamed(
    data: Stream, loss: Loss, penalty: Penalty | None, num_classes: int | None, **options: Any
) -> Streamed:
    # What can be checked without the rows comes first, since the scan may take long.
    check_eager((loss, penalty, options))
    check_for_linear_model(penalty or l2(0))
    _with_classes(loss, np.zeros(1), 1, num_classes)
    source = Source(data, batches := LinearFormat(loss, num_classes))
    sample = source.scan()
    source.check_same("options", (loss.title, loss.options, penalty, num_classes, options))
    classes = _with_classes(loss, batches.labels, source.num_rows, num_classes).margin_shape
    problem = glm(
        batches.sample_table(sample),
        sample[2],
        loss=loss,
        penalty=l2(1 / source.total_weight) if penalty is None else penalty,
        sample_weight=sample[3],
        num_classes=classes[0] if classes else None,
        **options,
    )
    return Streamed(dataclasses.replace(problem, row_labels=batches.row_labels.closed()), source)


def _with_classes(loss: Any, y: npt.ArrayLike, n: int, num_classes: int | None) -> Loss:
    if loss.margin_shape:
        return dataclasses.replace(loss, num_classes=_count_classes(y, n, num_classes))
    if num_classes is not None:
        raise ValueError(f'num_classes is {num_classes}; it applies only to loss="multinomial".')
    return loss


def _count_classes(y: Any, n: int, num_classes: int | None) -> int:
    if num_classes is not None:
        return checks.count("num_classes", num_classes, 2)
    if checks.is_traced(y):
        raise ValueError("y is traced, so its classes cannot be counted; pass num_classes.")
    if y.max() >= max(n, 1000):
        raise ValueError(
            f"y has the label {y.max():g} but only {n} rows; the multinomial loss needs "
            "labels 0..k-1. Renumber them, or pass num_classes."
        )
    return max(2, int(y.max()) + 1)
