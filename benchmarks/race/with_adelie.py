"""adelie on a path or a group lasso. It needs NumPy 1, so it has an interpreter without JAX."""

import json
import sys
from typing import Any

import adelie
import numpy as np

from benchmarks.race import tasks, tolerance


def run(task: tasks.Task, form: str) -> dict[str, Any]:
    X = np.asfortranarray(task.formats[form]) if form == "dense" else task.formats[form].tocsc()

    def fit(tol: float) -> np.ndarray:
        state = adelie.grpnet(
            X if form == "dense" else adelie.matrix.sparse(X),
            adelie.glm.gaussian(task.y)
            if task.loss == "squared"
            else adelie.glm.binomial((task.y + 1) / 2),
            groups=task.groups,
            lmda_path=task.strengths,
            intercept=False,
            early_exit=False,
            progress_bar=False,
            tol=tol,
            irls_tol=tol,
            max_iters=10**7,
        )
        return state.betas.toarray()

    return {"name": "adelie", "format": form} | tolerance.search(fit, task, 1e-12, lambda: None)


if __name__ == "__main__":
    task = tasks.load(sys.argv[1])
    is_full = "sparse" not in task.formats or task.X.nnz > np.prod(task.X.shape) / 2
    print(json.dumps(run(task, "dense" if is_full else "sparse")))
