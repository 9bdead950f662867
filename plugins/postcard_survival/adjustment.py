"""The regression behind the covariate-adjusted log-rank test (Ye, Shao and Yi, 2024).

Each participant's share `O` of the log-rank score is regressed on the covariates within their arm, with an intercept
for each stratum. The slopes `b_0 + b_1` say how much of the score is due to the arms' chance imbalance `g`.
"""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_survival.arrays import Array, look_up, ratio, sums_by

#: A column is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-10
_FITTED_EXACTLY = 1e-7
#: A covariate is not rare, but follows the arm, if chance would put all who have it in one arm less often than this.
_BY_CHANCE = 1e-5


@attrs.frozen(slots=False, eq=False)
class Adjustment:
    """The covariates of two arms in `B` trials. Everyone else, and any stratum with one arm, has weight 0.

    Attributes:
        x: The covariates, centred within arm and stratum, `(B, p, n)`.
        in_arm: Who is in the reference, and who in the other arm, `(B, 2, n)`.
        cell: Each participant's `2 * stratum + arm`, with one last cell for those who take no part.
        sizes: The size of each cell, and 0 for that last one.
        gaps: In each stratum, how far the arm's mean covariates lie above the reference's, `(B, p, strata)`.
        inverses: Each arm's `(x x')^-1`, `(B, 2, p, p)`, with zeros for the columns that are not `kept`.
        kept: The columns that vary within strata, and that the earlier ones do not determine, `(B, p)`.
        one_sided: The kept columns of which that is untrue within one arm, so that it has no slope, `(B, p)`.
        redundant: The given columns that are not `kept`, before anything rare is left out, `(B, p)`.
        rare: The given columns that were `one_sided` by chance, `(B, p)`. If there are any, `x` holds combinations of
            the given columns.
    """

    x: Array
    in_arm: Array
    cell: Array
    sizes: Array
    gaps: Array
    inverses: Array
    kept: Array
    one_sided: Array
    redundant: Array
    rare: Array

    @classmethod
    def of(cls, covariates: Array, in_arm: Array, stratum: Array | None) -> Adjustment:
        """`covariates` must be centred, so that their sums of squares say what is negligible.

        An arm has no slope for a rare level that only the other arm has. Merging that level with the reference level
        would depend on their order. So the covariates are replaced by what its indicator leaves unexplained of them.
        """
        given = cls._as_given(covariates, in_arm, stratum)
        if not given.one_sided.any():
            return given
        covariates, rare = covariates.copy(), np.zeros_like(given.kept)
        for trial in np.flatnonzero(given.one_sided.any(axis=-1)).tolist():
            if (mixture := given._without_the_rare(trial)) is not None:
                covariates[trial], rare[trial] = mixture @ covariates[trial], given.one_sided[trial]
        return attrs.evolve(cls._as_given(covariates, in_arm, stratum), redundant=given.redundant, rare=rare)

    @classmethod
    def _as_given(cls, covariates: Array, in_arm: Array, stratum: Array | None) -> Adjustment:
        size, p, _ = covariates.shape
        cell, sizes = _cells(in_arm, stratum)
        takes_part = cell < sizes.shape[-1] - 1
        x, means = np.empty_like(covariates), np.empty((size, p, sizes.shape[-1]))
        for column in range(p):
            means[:, column] = ratio(sums_by(cell, sizes.shape[-1], covariates[:, column]), sizes)
            x[:, column] = (covariates[:, column] - look_up(means[:, column], cell)) * takes_part
        gaps, in_arm = means[..., 1::2] - means[..., :-1:2], in_arm & takes_part[:, None]

        within = np.stack([(x * in_arm[:, None, arm]) @ x.mT for arm in (0, 1)], axis=1)
        between = (gaps * _balance(sizes)[:, None]) @ gaps.mT
        floor = _REDUNDANT * np.vecdot(covariates, covariates)
        _, kept = _invert(within.sum(axis=1) + between, floor)
        inverses, has_slope = _invert(within, np.where(kept, floor, np.inf)[:, None])
        return cls(
            x, in_arm, cell, sizes, gaps, inverses, kept, kept & ~has_slope.all(axis=1), ~kept, np.zeros_like(kept)
        )

    def _without_the_rare(self, trial: int) -> Array | None:
        """The combinations of one trial's columns that are uncorrelated with all that are constant within an arm.

        They are the rows of a `(p, p)` matrix, filled up with zeros. It is `None` if chance does not explain the rest.
        """
        kept, sizes, in_arm = self.kept[trial], self.sizes[trial], self.in_arm[trial]
        x, gaps = self.x[trial, kept], self.gaps[trial, kept]
        total = x @ x.T + (gaps * _balance(sizes[None])) @ gaps.T
        unit = np.linalg.inv(np.linalg.cholesky(total))  # these combinations are uncorrelated, with squares of 1
        x, gaps = unit @ x, np.pad(unit @ gaps, ((0, 0), (0, 1)))[:, self.cell[trial] // 2]
        constant = []
        for arm, sign in ((0, 1), (1, -1)):
            squares, directions = np.linalg.eigh(x[:, in_arm[arm]] @ x[:, in_arm[arm]].T)
            own, other = directions[:, squares < 10 * _REDUNDANT].T, in_arm[1 - arm]
            differing = np.count_nonzero((np.abs(own @ (x + sign * gaps)[:, other]) > 1e-6).any(axis=0))
            if (other.sum() / sizes.sum()) ** (differing / max(len(own), 1)) < _BY_CHANCE:
                return None
            constant.append(own)
        overlap, directions = np.linalg.eigh(sum(own.T @ own for own in constant))
        others, mixture = directions[:, overlap < 1e-8].T, np.zeros((len(kept), len(kept)))
        mixture[: len(others), kept] = others @ unit
        return mixture

    def lacks_a_slope(self, columns: Array) -> Array:
        """For one trial: which of any `columns`, `(q, n)`, vary within strata, but not within those of one arm."""
        cell, count = np.broadcast_to(self.cell, columns.shape), self.sizes.shape[-1]
        means = ratio(sums_by(cell, count, columns), self.sizes)
        within = (columns - look_up(means, cell)) ** 2 @ self.in_arm[0].T
        total = within.sum(axis=-1) + (means[:, 1::2] - means[:, :-1:2]) ** 2 @ _balance(self.sizes)[0]
        floor = _REDUNDANT * columns.shape[-1] * columns.var(axis=-1)
        return np.asarray((within.min(axis=-1) <= floor) & (total > floor) & (floor > 0))

    @property
    def n(self) -> Array:
        """The number who take part, `(B,)`."""
        return np.asarray(self.sizes.sum(axis=-1))

    @property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom, `(B,)`: `n - 2 p - 2` for equal arms without strata, and else fewer.

        Each arm's residuals carry the other arm's share of the variance, so a small arm's few count most.
        """
        arms = np.stack([self.sizes[:, :-1:2], self.sizes[:, 1::2]], axis=1)
        sizes = arms.sum(axis=-1)
        residual = sizes - (arms > 0).sum(axis=-1) - self.kept.sum(axis=-1, keepdims=True)
        weights = sizes[:, ::-1] / self.n[:, None]
        return np.where(residual.min(axis=-1) > 0, ratio(1, ratio(weights**2, residual).sum(axis=-1)), 0)

    @functools.cached_property
    def imbalance(self) -> Array:
        """`g`: the sum over the arm of the covariates less their stratum's mean, `(B, p)`."""
        return np.asarray(np.vecdot(self.gaps, _balance(self.sizes)[:, None]))

    def slopes(self, shares: Array) -> Array:
        """Each arm's least-squares slopes of the `shares`, `(B, n) -> (B, 2, p)`."""
        products = (self.in_arm * shares[:, None]) @ self.x.mT
        return np.asarray(np.vecdot(self.inverses, products[:, :, None]))

    def correction(self, slopes: Array) -> Array:
        """`g'(b_0 + b_1)`, the part of the score that the imbalance explains."""
        return np.asarray(np.vecdot(self.imbalance, slopes.sum(axis=1)))

    def explained_variance(self, slopes: Array) -> Array:
        """`n pi (1 - pi) (b_0 + b_1)' C (b_0 + b_1)`, with `C` the covariates' covariance within strata."""
        both = slopes.sum(axis=1)[:, None]
        by_cell = sums_by(self.cell, self.sizes.shape[-1], (both @ self.x)[:, 0] ** 2)
        squares = _by_stratum(by_cell) + _balance(self.sizes) * (both @ self.gaps)[:, 0] ** 2
        strata = _by_stratum(self.sizes)
        share = self.sizes[:, 1::2].sum(axis=-1) / self.n
        return np.asarray(share * (1 - share) * np.vecdot(squares, ratio(strata, strata - 1)))

    def variance_left(self, shares: Array, slopes: Array) -> Array:
        """The share of the score's variance that adjustment leaves, with each residual corrected for its leverage.

            sum (w e)^2 / (1 - h)  /  sum o^2 / (1 - l)

        `o` are the `shares` centred within cells, `e` their residuals, and `l` and `h` the leverages without and with
        the covariates. `w` is a share's weight in the adjusted score, which is linear in them. Someone whom the
        covariates fit exactly still has a weight, so their arm's residual variance stands in for their `e^2 / (1 - h)`.
        """
        centred = shares - look_up(ratio(sums_by(self.cell, self.sizes.shape[-1], shares), self.sizes), self.cell)
        before, after = self._inflation
        return np.asarray(np.vecdot((centred - self._fitted(slopes)) ** 2, after) / np.vecdot(centred**2, before))

    def _fitted(self, slopes: Array) -> Array:
        """Each participant's `x'b`, by the slopes of their own arm."""
        under_each = slopes @ self.x
        return np.where(self.in_arm[:, 1], under_each[:, 1], under_each[:, 0])

    @functools.cached_property
    def _inflation(self) -> tuple[Array, Array]:
        """The factors of `o^2` and of `e^2`. They are 0 for those who are alone in their cell, or take no part."""
        free = look_up(ratio(self.sizes - 1, self.sizes), self.cell)
        left = free.copy()
        for arm in (0, 1):
            left -= self.in_arm[:, arm] * np.einsum("bpn,bpn->bn", self.inverses[:, arm] @ self.x, self.x)
        tilt = np.vecdot(self.inverses, self.imbalance[:, None, None]) * np.array([[1], [-1]])
        weights, is_exact = (1 + self._fitted(tilt)) ** 2, left <= _FITTED_EXACTLY
        factors = ratio(weights, left * ~is_exact)
        if (unseen := is_exact & (free > 0)).any():
            borrowed = ratio(np.vecdot(self.in_arm, (weights * unseen)[:, None]), np.vecdot(self.in_arm, left[:, None]))
            factors += (borrowed[:, None] @ self.in_arm)[:, 0]
        return ratio(1, free), factors


def _cells(in_arm: Array, stratum: Array | None) -> tuple[Array, Array]:
    outside = 2 if stratum is None else 2 * (int(stratum.max()) + 1)
    cell = np.where(in_arm[:, 0] | in_arm[:, 1], in_arm[:, 1] + (0 if stratum is None else 2 * stratum), outside)
    sizes = sums_by(cell, outside + 1)
    sizes[:, :-1] *= np.repeat(_balance(sizes) > 0, 2, axis=-1)
    sizes[:, -1] = 0
    return cell if stratum is None else np.where(look_up(sizes, cell) > 0, cell, outside), sizes


def _by_stratum(by_cell: Array) -> Array:
    return np.asarray(by_cell[:, :-1:2] + by_cell[:, 1::2])


def _balance(sizes: Array) -> Array:
    """Each stratum's `n_0 n_1 / (n_0 + n_1)`."""
    return ratio(sizes[:, :-1:2] * sizes[:, 1::2], _by_stratum(sizes))


def _invert(products: Array, floor: Array) -> tuple[Array, Array]:
    """Invert cross-products `(..., p, p)` by sweeping, and pass over a column that has no more than its `floor` left.

    Returns the inverse, with zeros for those columns, and a mask of the others.
    """
    swept, used = products.copy(), np.zeros(products.shape[:-1], dtype=bool)
    for column in range(products.shape[-1]):
        row = swept[..., column, :].copy()
        used[..., column] = row[..., column] > floor[..., column]
        reciprocal = ratio(1, row[..., column] * used[..., column])
        scaled = row * reciprocal[..., None]
        swept -= row[..., :, None] * scaled[..., None, :]
        swept[..., column, :] = swept[..., :, column] = scaled
        swept[..., column, column] = -reciprocal
    return -swept, used
