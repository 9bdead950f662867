"""Candidate knots for one parent term, and inner products with all their hinges at once."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from postcard_builtin.mars.basis import Floats

Indices = NDArray[np.intp]

# The chance, in Friedman's span rules, that a run of same-signed errors can attract a knot.
ALPHA = 0.05
# Candidates for each parent and column. With this many, a row's interval fits in one byte.
MAX_KNOTS = 255
# Cells of X handled at a time, which keeps the working arrays in the processor's cache.
BLOCK_CELLS = 2**16


def default_end_span(columns: int) -> int:
    """Rows to keep beyond the outer knots: ``3 - log2(alpha / columns)`` (Friedman 1991)."""
    return int(3 - math.log2(ALPHA / columns))


def default_min_span(columns: int, rows: int) -> int:
    """Rows from knot to knot: ``-log2(-log(1 - alpha) / (columns * rows)) / 2.5`` (Friedman 1991)."""
    return int(-math.log2(-math.log1p(-ALPHA) / (columns * rows)) / 2.5)


def knot_ranks(rows: int, min_span: int, end_span: int) -> Indices:
    """Return evenly spaced ranks, centred so as to leave at least ``end_span`` rows at either end."""
    width = rows - 1 - 2 * end_span
    if width < 0:
        return np.empty(0, dtype=np.intp)
    step = max(min_span, math.ceil(width / (MAX_KNOTS - 1)))
    return np.arange(end_span + width % step // 2, rows - end_span, step, dtype=np.intp)


class KnotGrid:
    """Knots in every column of ``X``, over the rows where a parent term is not zero.

    ``knots[j, 0]`` is the least value of column j, where the hinge is a straight line. The other knots
    cut the column into intervals. Sums within intervals, accumulated from the top down, give the inner
    product of a vector with every hinge in one pass over the rows. Distances are measured from the
    nearest knot below, so no precision is lost on a column far from zero.

    ``usable`` marks the knots with at least ``end_span`` rows strictly on each side. For the straight
    line it asks that ``end_span`` rows lie above the least value and as many below the greatest.
    """

    def __init__(self, X: Floats, order: Indices, support: NDArray[np.bool_], min_span: int, end_span: int):
        """``order[j]`` sorts column j of ``X``, and ``support`` marks the parent's rows."""
        self._X = X
        self._rows = np.flatnonzero(support)
        count, columns = len(self._rows), X.shape[1]
        ranks = np.concatenate([[0], knot_ranks(count, min_span, end_span)])
        interval_of_rank = np.repeat(np.arange(len(ranks), dtype=np.uint8), np.diff(ranks, append=count))
        ranked = np.compress(support[order].ravel(), order).reshape(columns, count)
        intervals = np.empty((columns, len(X)), dtype=np.uint8)
        np.put_along_axis(intervals, ranked, interval_of_rank[None], axis=1)
        self._intervals = np.ascontiguousarray(intervals[:, self._rows].T)

        column = np.arange(columns)[:, None]
        self.knots: Floats = X[ranked[:, ranks], column]
        self._gaps = np.diff(self.knots)[..., None]
        inner = min(end_span, count)
        low, high, greatest = X[ranked[:, [inner - 1, -inner, -1]], column].T
        self.usable = (self.knots > low[:, None]) & (self.knots < high[:, None])
        self.usable[:, 1:] &= self._gaps[..., 0] > 0
        self.usable[:, 0] = (self.knots[:, 0] < high) & (low < greatest)

    def moments(self, vectors: Floats, power: int) -> list[Floats]:
        """Return, for k from 0 to ``power`` (1 or 2), the sums of ``v * (x - knot) ** k`` from each knot up.

        ``vectors`` has one vector v in each column. Each result is indexed by column of X, knot and vector.
        """
        sums = np.zeros((power + 1, self.knots.size, vectors.shape[1]))
        for rows, cells, distances in self._blocks():
            block = vectors.take(rows, axis=0)
            starts = np.arange(0, len(cells) + 1, len(self.knots), dtype=np.int32)
            scatter = csc_array((np.ones(len(cells)), cells, starts), shape=(self.knots.size, len(rows)))
            sums[0] += scatter @ block
            for k in range(1, power + 1):
                scatter.data *= distances
                sums[k] += scatter @ block
        moments = list(sums.reshape(power + 1, *self.knots.shape, -1))
        for k, moment in enumerate(moments):
            # Moving down a gap g turns d into d + g, and d**2 into d**2 + g * (2 * d + g).
            if k == 1:
                moment[:, :-1] += self._gaps * moments[0][:, 1:]
            elif k == 2:
                moment[:, :-1] += self._gaps * (2 * moments[1][:, 1:] + self._gaps * moments[0][:, 1:])
            np.cumsum(moment[:, ::-1], axis=1, out=moment[:, ::-1])
        return moments

    def _blocks(self) -> Iterator[tuple[Indices, NDArray[np.int32], Floats]]:
        """Yield some rows, the flat index of the knot below each of their cells, and the distance to it."""
        columns, knots = self.knots.shape
        offsets = np.arange(columns, dtype=np.int32) * knots
        size = max(BLOCK_CELLS // columns, 4 * knots)
        for start in range(0, len(self._rows), size):
            rows = self._rows[start : start + size]
            cells = (self._intervals[start : start + size] + offsets).ravel()
            yield rows, cells, self._X.take(rows, axis=0).ravel() - self.knots.take(cells)
