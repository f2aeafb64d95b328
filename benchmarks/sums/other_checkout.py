"""Fits a model with the jaxsan of another checkout, in a process that takes turns with this one."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT

_WORKER = """
import pickle, sys, warnings, jax, jaxsan
sys.path.insert(0, sys.argv[1])  # For the models. The other checkout's jaxsan is imported already.
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
model, options = pickle.load(sys.stdin.buffer)
model = model._replace(data=jax.device_put(model.data))
while sys.stdin.buffer.readline():
    print(jaxsan.solve(model.problem(), params=model.start, **options).epochs, flush=True)
"""


@contextlib.contextmanager
def fitter(checkout: Path, model: Any, **options: Any) -> Iterator[Callable[[], int]]:
    """A function that has the other process solve `model`, and returns the epochs that it took."""
    command = [sys.executable, "-c", _WORKER, str(ROOT)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    env = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, cwd=checkout, env=env, **pipes) as worker:

        def fit() -> int:
            worker.stdin.write(b"\n")
            worker.stdin.flush()
            return int(worker.stdout.readline())

        pickle.dump((model, options), worker.stdin)
        yield fit
