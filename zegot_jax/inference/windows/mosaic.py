"""A photo's coarse logits, with its windows' grids side by side."""

import collections
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from zegot_jax.inference.windows.cutting import Layout

Branches = Sequence[Float[np.ndarray, "windows _g _g channels"]]  # of one whole row of windows, or of several
_MARGIN = 2  # scaled pixels above a place that interpolation may still read


class Mosaic:
    """Takes rows of windows only when they are read, and forgets those passed, so that a huge photo's fit in memory."""

    def __init__(self, layout: Layout, branches: Branches, further: Iterable[Branches] = ()) -> None:
        self.grids = [branch.shape[1] for branch in branches]
        self._height, self._across = layout.rows.scaled, len(layout.columns.starts)
        self._bottoms = [start + layout.rows.crop for start in layout.rows.starts]
        self._coming = itertools.chain([branches], further)
        self._rows: collections.deque[Sequence[Float[np.ndarray, "_g _cells channels"]]] = collections.deque()
        self._forgotten = 0

    def line(self, branch: int, index: int) -> Float[np.ndarray, "cells channels"]:
        """One line of cells across the photo."""
        row, within = divmod(index, self.grids[branch])
        assert row >= self._forgotten
        while row >= self._forgotten + len(self._rows):
            self._rows.extend(zip(*map(self._side_by_side, next(self._coming)), strict=True))
        return self._rows[row - self._forgotten][branch][within]

    def forget_above(self, share: float) -> None:
        """Nothing above this share of the photo's height will be read again."""
        while self._rows and self._bottoms[self._forgotten] + _MARGIN <= share * self._height:
            self._rows.popleft()
            self._forgotten += 1

    def _side_by_side(self, branch: Float[np.ndarray, "windows g g K"]) -> Float[np.ndarray, "rows g cells K"]:
        _, grid, _, channels = branch.shape
        by_row = branch.reshape(-1, self._across, grid, grid, channels)
        return by_row.swapaxes(1, 2).reshape(-1, grid, self._across * grid, channels)
