"""A progress bar on standard error."""

from typing import Any

from jaxsan._core.extras import require
from jaxsan._jax.control import Array


class ProgressBar:
    """Opens at the first report and closes at the last, so compiled code can run it many times."""

    def __init__(self, max_epochs: int) -> None:
        self._tqdm = require("tqdm.auto", extra="progress").tqdm
        self._max_epochs = max_epochs
        self._bar: Any = None

    def report(self, epochs: Array, grad_norm: Array, running: Array) -> None:
        if self._bar is None:
            self._bar = self._tqdm(total=self._max_epochs, unit="epoch")
        self._bar.set_postfix_str(f"gradient norm {float(grad_norm):.1e}", refresh=False)
        self._bar.update(int(epochs) - self._bar.n)
        if not running:
            self._bar.total = self._bar.n  # The budget was only a bound.
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
