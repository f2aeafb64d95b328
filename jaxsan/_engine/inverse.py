"""A full metric that is learned from all the secants of a run, as in BFGS, and not from H.

Where f is far from convex, as for a network, H is indefinite and soon stale, and the last few
secants forget too much. So each epoch adds its secants to a dense matrix. That also grows whenever
a step shows it to be too cautious, which BFGS's own update mends only slowly. This is Oren and
Luenberger's self-scaling, which Urbán, Stefanou and Pons brought to physics-informed networks.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.secants import Secants
from jaxsan._jax.control import Array, Control
from jaxsan._stored import stored


@stored
class Inverse(NamedTuple):
    """M⁻¹ = factor · matrix, so rescaling it costs nothing. A factor of 0 means that it is idle."""

    matrix: Array
    factor: Array

    @classmethod
    def idle(cls, control: Control, num_params: int, dtype: np.dtype) -> "Inverse":
        return cls(control.xp.zeros((num_params, num_params), dtype), dtype.type(0))

    @property
    def is_in_use(self) -> Array:
        return self.factor > 0

    def solve(self, control: Control, v: Array) -> Array:
        return self.factor * control.dot(self.matrix, v)

    def grown(self, growth: Array) -> "Inverse":
        return self._replace(factor=self.factor * growth)

    def absorbed(self, control: Control, secants: Secants) -> "Inverse":
        """What `secants.solve` makes of this, as a matrix. It takes only matrix products."""
        dot, xp, changes = control.dot, control.xp, secants.changes
        shares, images = dot(secants.inverse, secants.moves), dot(changes, self.matrix)
        middle = dot(images, changes.T) + xp.eye(len(changes), dtype=changes.dtype) / self.factor
        half = dot(middle, shares) / 2 - images
        matrix = dot(xp.concatenate([shares, half]).T, xp.concatenate([half, shares]))
        matrix += self.matrix
        return Inverse(matrix, self.factor)
