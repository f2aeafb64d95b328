"""What it costs that a problem owns a copy of X, in time and in memory, on the largest sets.

python -m benchmarks.linear.copy_cost [CHECKOUT]

`glm` makes the copy, and a fit is `glm` and then `solve` with default options. Each time is the
best of many, and the memory is the growth of the process during one fit. With the folder of another
checkout, whose kernel has been built, its figures stand beside ours, from processes that take
turns. The target is then that `solve` itself has become no slower.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common, datasets

ROUNDS, NOISE = 3, 1.1

# It runs in a checkout, and so imports that jaxsan.
_WORKER = """
import json, pickle, sys, jax, jaxsan
from benchmarks import common
jax.config.update("jax_enable_x64", True)
X, y, loss = pickle.load(open(sys.argv[1], "rb"))
make = lambda: jaxsan.glm(X, y, loss=loss, intercept=True)
fit, problem = lambda: jaxsan.solve(make()).params, make()
times = common.best_in_turns([lambda: make().dtype, lambda: jaxsan.solve(problem).params, fit], 7)
del problem
print(json.dumps([*times, common.extra_peak_bytes(fit)]))
"""


def sets() -> dict[str, tuple[Any, np.ndarray, str]]:
    found = {}
    for name in ("covtype.binary", "news20", "w8a", "ijcnn1"):
        X, y = datasets.load(name)
        found[name] = X, datasets.binary(y), "logistic"
    X, y, loss = found["covtype.binary"]
    found["covtype.binary, dense"] = X.toarray(), y, loss
    return found | {"casp, dense, squared": (*datasets.load("casp.csv"), "squared")}


def measured(checkout: Path, file: Path) -> list[float]:
    command = [sys.executable, "-c", _WORKER, str(file)]
    return json.loads(subprocess.check_output(command, cwd=checkout))


def main() -> bool:
    common.set_up()
    checkouts, rows, slowdowns = [common.ROOT, *map(Path, sys.argv[1:2])], [], []
    for name, (X, *rest) in sets().items():
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "set").write_bytes(pickle.dumps((X, *rest)))
            best = np.min([[measured(x, file) for x in checkouts] for _ in range(ROUNDS)], axis=0)
        size = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
        cells = (best * [1e3, 1e3, 1e3, 1e-6]).T
        rows.append(
            [name, f"{size / 1e6:.0f}", *(" / ".join(f"{x:.3g}" for x in c) for c in cells)]
        )
        slowdowns.append(best[0, 1] / best[-1, 1])
    print(common.table(["Set", "X, MB", "glm, ms", "solve, ms", "fit, ms", "peak, MB"], rows))
    mean = common.geometric_mean(slowdowns)
    return common.verdict(f"solve takes {mean:.2f} times the other's time", mean <= NOISE)


if __name__ == "__main__":
    sys.exit(not main())
