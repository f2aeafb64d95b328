"""`glm`: checks the user's arguments, and makes the problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._data import tables
from jaxsan._data.ingest import as_matrix
from jaxsan._jax import placement
from jaxsan._problems import inputs
from jaxsan._problems.custom import custom_loss
from jaxsan._problems.linear.losses import LOSSES, Loss
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.penalties import Penalty, check_penalty, is_list_of_numbers, l2


@placement.takes_data
def glm(
    X: Any,
    y: npt.ArrayLike,
    *,
    loss: str | Loss = "logistic",
    penalty: Penalty | None = None,
    intercept: bool = False,
    sample_weight: npt.ArrayLike | None = None,
    offset: npt.ArrayLike | None = None,
    num_classes: int | None = None,
) -> GLM:
    """The problem of minimising Σ s_i φ(a_i·w + b + offset_i, y_i) / Σ s_i + R(w).

    Its parameters are one array, (d,) or (d, classes), with one more last row b for an intercept.
    It computes in float32 if X is float32 or JAX's x64 mode is off, and otherwise in float64.

    A large X is read where it lies, if it is a C-ordered array or a CSR matrix in that precision.
    So do not write to X while the problem is in use, or else pass a copy.

    Args:
        X: The rows a_i, (n, d): a NumPy or JAX array, a SciPy sparse matrix, a BCOO, a BCSR, or a
            DataFrame of numbers, whose column names `predict` then goes by.
        y: The targets, (n,).
        loss: φ: `"logistic"` (labels ±1, 0/1 or bool, or proportions from 0 to 1), `"squared"`,
            `"pseudo_huber"`, `"poisson"` (y ≥ 0), `"gamma"` (y > 0), `"multinomial"` (labels
            0..k−1), `tweedie(power)` or a `custom_loss`.
        penalty: R: `l2`, `l1`, `elastic_net`, `pseudo_huber` or a `custom_penalty`. None means
            `l2(1 / Σ s_i)`.
        intercept: Whether to fit b. It is never penalised.
        sample_weight: The weights s_i ≥ 0, (n,). None means ones.
        offset: Added to the margins: (n,), or (n, classes) for the multinomial loss.
        num_classes: k for the multinomial loss. None means the largest label plus one, which
            needs a `y` that is not traced.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(2), [0, 1], penalty=jaxsan.l2(0.1))
        >>> print(problem.grad(np.zeros(2)))
        [ 0.25 -0.25]
    """
    intercept = bool(intercept)
    matrix = as_matrix(X, intercept)
    n, features, dtype = matrix.shape[0], matrix.shape[1] - intercept, matrix.dtype

    if not isinstance(loss, Loss):
        loss = custom_loss(loss) if callable(loss) else LOSSES[checks.option("loss", loss, LOSSES)]
    # The labels of classes may be a category.
    targets = inputs.row_values("y", checks.real_array("y", y) if loss.max_classes else y, (n,))
    loss = _with_classes(loss, targets, num_classes)
    targets = loss.encode(targets)
    offsets = None if offset is None else inputs.offsets(offset, (n, *loss.margin_shape))
    weights, total = (None, n) if sample_weight is None else inputs.weights(sample_weight, n)
    facts = (jnp if checks.is_traced(total) else np).array([total, penalty is None])
    penalty = _per_feature(l2(1 / total) if penalty is None else penalty, features)

    named = {"y": targets, "sample_weight": weights, "offset": offsets}
    copies = [inputs.in_precision(name, x, dtype) for name, x in named.items()]
    targets, weights, offsets = jax.device_put(copies, may_alias=True)
    # Moving an array to JAX takes as long as a small pass, so single numbers stay in NumPy.
    facts = inputs.in_precision("sample_weight", facts, dtype)
    penalty = inputs.in_precision("penalty", penalty, dtype)
    penalty = jax.device_put(penalty) if np.ndim(penalty.strength) else penalty
    return GLM(
        matrix, targets, weights, offsets, penalty, facts, loss, intercept, tables.column_names(X)
    )


def _per_feature(penalty: Penalty, features: int) -> Penalty:
    check_penalty(penalty)
    strength, advice = penalty.strength, f"one value for each of the {features} features of X"
    if is_list_of_numbers(strength):
        strength = checks.real_array("strength", strength)
        penalty = dataclasses.replace(penalty, strength=strength)
    if not jax.tree_util.all_leaves([strength]):
        raise ValueError(
            f"strength is a pytree (a {type(strength).__name__}), which only a finite_sum takes; "
            f"for a glm pass a scalar, or {advice}."
        )
    if np.shape(strength) not in ((), (features,)):
        raise ValueError(f"strength has shape {np.shape(strength)}; pass a scalar, or {advice}.")
    return penalty


def _with_classes(loss: Any, y: npt.ArrayLike, num_classes: int | None) -> Loss:
    if loss.margin_shape:
        return dataclasses.replace(loss, num_classes=_count_classes(y, num_classes))
    if num_classes is not None:
        raise ValueError(f'num_classes is {num_classes}; it applies only to loss="multinomial".')
    return loss


def _count_classes(y: Any, num_classes: int | None) -> int:
    if num_classes is not None:
        return checks.count("num_classes", num_classes, 2)
    if checks.is_traced(y):
        raise ValueError("y is traced, so its classes cannot be counted; pass num_classes.")
    if y.max() >= max(len(y), 1000):
        raise ValueError(
            f"y has the label {y.max():g} but only {len(y)} rows; the multinomial loss needs "
            "labels 0..k-1. Renumber them, or pass num_classes."
        )
    return max(2, int(y.max()) + 1)
