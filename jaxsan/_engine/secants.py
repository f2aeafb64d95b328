"""Corrects a metric by the last moves and the changes of the gradient over them, as in L-BFGS.

So a metric that is rough, or was learned some steps ago, still gives a fast finish.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import LinearMap
from jaxsan._jax.control import Array, Control, integer
from jaxsan._stored import stored


class _Update(NamedTuple):
    number: Array
    root: Array


@stored
class Secants(NamedTuple):
    """A ring of pairs (s, y), each scaled to s·y = 1.

    Attributes:
        moves, changes: The s and the y, as rows.
        inverse: R⁻¹, where R_ij = s_i·y_j if pair i is no newer than pair j, and otherwise 0. With
            it, the two loops of L-BFGS are matrix products. A free place has only zeros in it.
        newest: The place of the last pair.
    """

    moves: Array
    changes: Array
    inverse: Array
    newest: Array

    def solve(self, control: Control, solve: LinearMap, v: Array) -> Array:
        """Applies the corrected inverse, where `solve` applies that of the metric."""
        if control.surely(~self.inverse.any()):
            return solve(v)
        dot = control.dot
        shares = dot(self.inverse, dot(self.moves, v))
        rest = solve(v - dot(shares, self.changes))
        return rest + dot(dot(shares - dot(self.changes, rest), self.inverse), self.moves)

    def applied_to(self, control: Control, root: Array, is_free: Array) -> Array:
        """The root R of a matrix RᵀR after BFGS's updates, by the moves of what `is_free`."""
        dot, xp, count = control.dot, control.xp, len(self.moves)

        def update(s: _Update) -> _Update:
            number, root = s
            place = (self.newest + 1 + number) % count
            move, change = self.moves[place], xp.where(is_free, self.changes[place], 0)

            def updated() -> Array:
                image = dot(root, move)
                image /= xp.sqrt(dot(image, image))
                new = root + xp.outer(image, change - dot(image, root))
                return xp.where(xp.isfinite(new).all(), new, root)

            is_known = self._has_pair(place) & xp.all(is_free | (move == 0))
            return _Update(number + 1, control.when(is_known, updated, root))

        return control.loop(lambda s: s.number < count, update, _Update(integer(0), root)).root

    def best_factor(self, control: Control, solve: LinearMap) -> Array:
        """The factor on `solve` with which it agrees best with the last pair. It is 1 if none."""
        change = self.changes[self.newest]
        size = control.dot(change, solve(change))
        is_known = self._has_pair(self.newest) & (size > 0) & (size < np.inf)
        return 1 / control.select(is_known, size, size.dtype.type(1))

    def _has_pair(self, place: Array) -> Array:
        return self.inverse.diagonal()[place] > 0

    def rescaled(self, control: Control, factor: Array) -> "Secants":
        """With the metric's inverse `factor` times as large, the corrected one is so too."""
        root = control.xp.sqrt(factor)
        return self._replace(moves=self.moves * root, changes=self.changes / root)

    def forgotten(self, control: Control, condition: Array) -> "Secants":
        return self._replace(inverse=control.select(condition, 0 * self.inverse, self.inverse))

    def with_pair(
        self, control: Control, move: Array, change: Array, least_curvature: Array
    ) -> "Secants":
        """The oldest pair gives way, unless f curves too little along `move` to learn from."""
        xp, curvature = control.xp, control.dot(move, change)
        is_sound = (curvature > least_curvature) & (curvature < np.inf)
        if control.surely(~is_sound):
            return self
        count, unit = len(self.moves), xp.sqrt(curvature)
        place, move, change = (self.newest + 1) % count, move / unit, change / unit
        row = control.select(is_sound, place, integer(count))  # Past the end, nothing is written.
        moves = control.with_row(self.moves, row, move)
        changes = control.with_row(self.changes, row, change)

        is_new = xp.arange(len(moves), dtype=np.int32) == place
        kept = xp.where(is_new[:, None] | is_new, 0, self.inverse)
        column = is_new - control.dot(kept, control.dot(moves, change))
        added = xp.where(is_new, column[:, None], kept), place
        return Secants(
            moves, changes, *control.select(is_sound, added, (self.inverse, self.newest))
        )
