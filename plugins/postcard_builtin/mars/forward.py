"""The forward pass: grow a basis greedily, by a pair of hinges or a straight line at a time.

Given a parent term b in the model, the pair ``b * max(x - t, 0)`` and ``b * max(t - x, 0)`` adds the same
space as the line ``l = b * (x - min x)`` and the hinge ``h = b * max(x - t, 0)``. With l and h taken
orthogonal to the model, and r the residual, the residual sum of squares falls by

    (l'r)**2 / l'l  +  (h'r - l'r * h'l / l'l)**2 / (h'h - (h'l)**2 / l'l).

The model is held as orthonormal vectors, so each new vector only subtracts its share from these inner
products. The whole pass takes time of order ``rows * columns * terms**2``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from postcard_builtin.mars.basis import Floats, Term, basis
from postcard_builtin.mars.knots import KnotGrid, default_end_span, default_min_span
from postcard_builtin.mars.prune import EXACT_FIT, gcv

# A candidate with less than this share of its squared length outside the model counts as collinear.
COLLINEAR = 1e-10
# Interactions keep this many end spans, since a product of steep slopes on few rows extrapolates wildly.
INTERACTION_SPANS = 2
# The largest binary exponent of an interaction in the original units; float64 ends at 1023.
MAX_EXPONENT = 600


class Settings(NamedTuple):
    """The parameters of `MARS`, with the defaults that hold for the whole pass filled in."""

    degree: int
    max_terms: int
    penalty: float
    threshold: float
    min_span: int | None
    end_span: int | None


class Step(NamedTuple):
    """A way to extend a parent: the fall in RSS it brings, where, and the directions of its new factors."""

    gain: float
    parent: "Parent"
    column: int
    knot: int
    directions: tuple[int, ...]


class LeastSquares:
    """A weighted least-squares fit that grows by one column at a time (Gram-Schmidt, applied twice)."""

    def __init__(self, y: Floats, weights: Floats, capacity: int):
        self.root_weights = np.sqrt(weights)
        self.residual = y * self.root_weights
        self.size = 0
        self._vectors = np.empty((capacity, len(y)))
        self._factor = np.zeros((capacity, capacity))
        self._effects = np.zeros(capacity)

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return float(self.residual @ self.residual)

    def add(self, values: Floats) -> bool:
        """Add a column unless it is collinear with the others, and say whether it was added."""
        vector = values * self.root_weights
        whole = vector @ vector
        model = self._vectors[: self.size]
        loadings = np.zeros(self.size)
        for _ in range(2):
            overlap = model @ vector
            vector -= overlap @ model
            loadings += overlap
        length = np.linalg.norm(vector)
        if length**2 <= COLLINEAR * whole:
            return False
        vector /= length
        self._vectors[self.size] = vector
        self._factor[: self.size + 1, self.size] = [*loadings, length]
        self._effects[self.size] = vector @ self.residual
        self.residual -= self._effects[self.size] * vector
        self.size += 1
        return True

    def since(self, start: int) -> tuple[Floats, Floats]:
        """Return the orthonormal vectors from ``start`` on, as rows, and their inner products with y."""
        return self._vectors[start : self.size], self._effects[start : self.size]

    def triangle(self) -> Floats:
        """Return the R factor of the QR decomposition of the weighted ``[columns, y]``."""
        triangle = np.zeros((self.size + 1, self.size + 1))
        triangle[:-1, :-1] = self._factor[: self.size, : self.size]
        triangle[:, -1] = [*self._effects[: self.size], np.sqrt(self.rss)]
        return triangle


class Parent:
    """A term that may take another factor, with h'h, h'l and h'r for each of its candidate hinges."""

    def __init__(self, term: Term, weighted: Floats, grid: KnotGrid, fit: LeastSquares):
        """``weighted`` is the term's value on each row times the root of the row's weight."""
        self.term, self.grid, self._weighted = term, grid, weighted
        _, first, second = grid.moments(np.column_stack([weighted**2, weighted * fit.residual]), 2)
        self._hh = second[..., 0].copy()
        self._hl = self._hh + (grid.knots - grid.knots[:, :1]) * first[..., 0]
        self._hr = first[..., 1].copy()
        self._floor = COLLINEAR * self._hh
        self._project_out(fit.since(0)[0])
        self._seen = fit.size

    def update(self, fit: LeastSquares) -> None:
        """Take account of the columns added to the fit since the last update."""
        if fit.size > self._seen:
            vectors, effects = fit.since(self._seen)
            self._hr -= self._project_out(vectors) @ effects
            self._seen = fit.size

    def _project_out(self, vectors: Floats) -> Floats:
        overlap = self.grid.moments(np.multiply(vectors.T, self._weighted[:, None], order="C"), 1)[1]
        self._hh -= np.einsum("jkv,jkv->jk", overlap, overlap)
        self._hl -= np.einsum("jkv,jv->jk", overlap, overlap[:, 0])
        return overlap

    def steps(self) -> list[Step]:
        """Return the best straight line, the best pair of hinges and the best single hinge.

        A hinge comes alone when the model already spans its line, which makes its mirror image redundant.
        """
        ll, lr = self._hh[:, :1], self._hr[:, :1]
        new_line = ll > self._floor[:, :1]
        ll = np.where(new_line, ll, np.inf)
        line_gain = lr**2 / ll
        slope = self._hl / ll
        hh = self._hh - slope * self._hl
        new_hinge = self.grid.usable & (hh > self._floor)
        new_hinge[:, 0] = False
        gain = line_gain + (self._hr - slope * lr) ** 2 / np.where(new_hinge, hh, np.inf)
        return [
            *self._best(line_gain, new_line & self.grid.usable[:, :1], (0,)),
            *self._best(gain, new_hinge & new_line, (1, -1)),
            *self._best(gain, new_hinge & ~new_line, (1,)),
        ]

    def _best(self, gain: Floats, allowed: NDArray[np.bool_], directions: tuple[int, ...]) -> list[Step]:
        column, knot = divmod(int(np.argmax(np.where(allowed, gain, -1))), gain.shape[1])
        if not allowed[column, knot]:
            return []
        return [Step(float(gain[column, knot]), self, column, knot, directions)]


class ForwardPass:
    """The search for terms. ``X`` is the original data with column j divided by ``2 ** exponents[j]``."""

    def __init__(self, X: Floats, y: Floats, weights: Floats, settings: Settings, exponents: NDArray[np.int32]):
        self._X, self._settings, self._exponents = np.ascontiguousarray(X), settings, exponents
        self._order = np.argsort(np.ascontiguousarray(X.T), axis=1)
        self._fit = LeastSquares(y, weights, min(settings.max_terms, len(y)))
        self._terms: list[Term] = []
        self._parents: list[Parent] = []

    def run(self) -> tuple[list[Term], Floats]:
        """Return the terms, and the R factor of the QR decomposition of the weighted ``[basis, y]``.

        The pass ends when no step fits within ``max_terms`` and the rows, when the best step would raise
        R squared by less than ``threshold``, or when less than that is left to explain.
        """
        added = self._add([()])
        least_gain = max(self._settings.threshold, EXACT_FIT) * self._fit.rss
        while self._fit.size < self._settings.max_terms and self._fit.rss > least_gain:
            for parent in self._parents:
                parent.update(self._fit)
            self._parents += [self._parent(term) for term in added if len(term) < self._settings.degree]
            step = self._best_step(least_gain)
            if step is None:
                break
            grid = step.parent.grid
            grid.usable[step.column, step.knot] = False
            knot = float(grid.knots[step.column, step.knot])
            added = self._add([(*step.parent.term, (step.column, knot, sign)) for sign in step.directions])
        return self._terms, self._fit.triangle()

    def _add(self, terms: list[Term]) -> list[Term]:
        added = [term for term in terms if self._fit.add(basis(self._X, [term])[:, 0])]
        self._terms += added
        return added

    def _parent(self, term: Term) -> Parent:
        values = basis(self._X, [term])[:, 0]
        support = values != 0
        columns = self._X.shape[1]
        min_span = self._settings.min_span or default_min_span(columns, int(support.sum()))
        end_span = (self._settings.end_span or default_end_span(columns)) * (INTERACTION_SPANS if term else 1)
        grid = KnotGrid(self._X, self._order, support, min_span, end_span)
        if term:
            used = [column for column, _, _ in term]
            grid.usable[used] = False
            grid.usable[np.abs(self._exponents[used].sum() + self._exponents) > MAX_EXPONENT] = False
        else:
            grid.usable[:, 0] = True
        return Parent(term, values * self._fit.root_weights, grid, self._fit)

    def _best_step(self, least_gain: float) -> Step | None:
        """Choose by GCV, so that a pair of hinges must earn the term it takes beyond a straight line."""
        rss, best, lowest = self._fit.rss, None, np.inf
        # Gains carry rounding error, which must not decide between steps that are equally good.
        noise = COLLINEAR * rss
        for parent in self._parents:
            for step in parent.steps():
                size = self._fit.size + len(step.directions)
                if size > self._settings.max_terms or step.gain < least_gain:
                    continue
                left = max(rss - step.gain, noise)
                if gcv(left + noise / 2, len(self._X), size, self._settings.penalty) < lowest:
                    best, lowest = step, gcv(left, len(self._X), size, self._settings.penalty)
        return best
