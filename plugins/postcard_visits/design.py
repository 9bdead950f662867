"""A batch of trials in the form that the fitters work on: standardised columns, and their sums by pattern of visits.

Throughout the package there are `B` trials of `n` participants and `k` arms, with `T` visits, `q` design columns and
`P` patterns of visits seen.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Trials, orthonormalise
from postcard_visits.algebra import Array, diagonal, inverse_root
from postcard_visits.labels import listed
from postcard_visits.structures import Linear

_Batch = TypeVar("_Batch")


def take(batch: _Batch, members: Any) -> _Batch:
    """Some trials of an object whose arrays all have a first axis of trials."""
    if isinstance(members, np.ndarray) and members.dtype == bool and members.all():
        return batch
    whole: Any = batch
    fields = attrs.asdict(whole, recurse=False)
    arrays = {name: value[members] for name, value in fields.items() if isinstance(value, np.ndarray)}
    part: _Batch = attrs.evolve(whole, **arrays)
    return part


@attrs.frozen(eq=False)
class Layout:
    """What the trials of a batch have in common.

    Attributes:
        visits: The visits' names.
        terms: The formula's term behind each design column.
        crossed: The number of columns that have a coefficient at each visit. They come before the shared ones.
        whose: For messages, the arm if the model is of that arm alone.
        imputed: The covariate behind each term that marks its imputed values.
        has_choice: Whether the user can name another covariance. A plan and a re-estimation fit their own.
    """

    visits: Sequence[str]
    terms: Sequence[str]
    crossed: int
    whose: str = ""
    imputed: Mapping[str, str] = attrs.field(factory=dict)
    has_choice: bool = True


@attrs.frozen(eq=False)
class Design:
    """The data of one model, in units that make the fit indifferent to those of the covariates and the outcome.

    Attributes:
        z: An orthonormal basis of the design, `(B, q, n)`, with a row of zeros where a column is `aliased`.
        under: The same with everyone put in each of the arms that the model is of, `(B, arms, q, n)`.
        y: The outcomes as `(y - centre) / scale`, and 0 where they were not `seen`, `(B, T, n)`.
        log_determinant: The part of the REML deviance that comes from the change of basis, `(B,)`.
        estimable: Whether the data determine everyone's mean under every arm, `(B,)`.
    """

    layout: Layout
    z: Array
    under: Array
    aliased: Array
    y: Array
    seen: Array
    centre: Array
    scale: Array
    log_determinant: Array
    estimable: Array

    @classmethod
    def of(cls, trials: Trials, shared: Sequence[str] = (), arm: int | None = None) -> Design:
        """The model of all arms together, or of one `arm`, in which everyone else counts as never seen."""
        x, y = trials.x, trials.y
        if arm is not None:
            x, y = trials.design_under(arm), np.where((trials.arm == arm)[:, None], y, np.nan)
        is_shared = shared_columns(trials, shared)
        if arm is not None and is_shared[list(trials.arm_columns)].any():
            raise pc.PostcardError("With by_arm the models have no term for the arm to share. Remove it from shared.")
        order = np.argsort(is_shared, kind="stable")
        basis = orthonormalise(x[:, order], None)
        under, estimable = basis.z[:, None], np.ones(len(trials), dtype=bool)
        if arm is None:
            moving = np.argsort(order)[list(trials.arm_columns)]
            under = under + basis.transform[:, None][..., moving] @ trials.arm_shift
            if basis.aliased.any():
                broken = basis.relations[:, None][..., moving] @ trials.arm_shift
                estimable = np.abs(broken).max(axis=(1, 2, 3)) < 1e-7

        coefficients = np.where(is_shared[order], 1, y.shape[1])
        stretch = np.log(np.where(basis.aliased, 1, np.abs(diagonal(basis.transform))))
        terms = trials.column_terms
        layout = Layout(
            visits=trials.outcomes.labels["visit"],
            terms=[terms[column] for column in order],
            crossed=int((~is_shared).sum()),
            whose="" if arm is None else f" in arm {trials.arm_labels[arm]!r}",
            imputed={term: name for name, term in trials.layout.imputation.indicators.items()},
        )
        return attrs.evolve(
            cls.standardised(layout, basis.z, y),
            under=under,
            aliased=basis.aliased,
            log_determinant=-2 * stretch @ coefficients,
            estimable=estimable,
        )

    @classmethod
    def standardised(cls, layout: Layout, z: Array, y: Array) -> Design:
        """The model of one group, from a design that is orthonormal already and outcomes with NaN for their gaps."""
        seen = ~np.isnan(y)
        centre = np.where(seen, y, 0).sum(axis=-1) / np.maximum(seen.sum(axis=-1), 1)
        if not layout.crossed:  # with one intercept for all visits, they must all be moved alike
            centre = np.broadcast_to(centre.mean(axis=-1, keepdims=True), centre.shape)
        centred = np.where(seen, y - centre[..., None], 0)
        scale = np.sqrt(np.vecdot(centred, centred).sum(axis=-1) / np.maximum(seen.sum(axis=(1, 2)), 1))
        scale = np.where(scale > 1e-13 * np.abs(centre).max(axis=-1), scale, 1)
        return cls(
            layout=layout,
            z=z,
            under=z[:, None],
            aliased=np.zeros(z.shape[:2], dtype=bool),
            y=centred / scale[:, None, None],
            seen=seen,
            centre=centre,
            scale=scale,
            log_determinant=np.zeros(len(z)),
            estimable=np.ones(len(z), dtype=bool),
        )

    @property
    def n(self) -> int:
        return int(self.z.shape[-1])

    @functools.cached_property
    def total_under(self) -> Array:
        """`under`, summed over the participants."""
        return np.asarray(self.under.sum(axis=-1))

    @functools.cached_property
    def columns(self) -> Array:
        """`z` and then `y`, `(B, q + T, n)`."""
        return np.concatenate([self.z, self.y], axis=1)

    @functools.cached_property
    def patterns(self) -> tuple[Array, Array]:
        return find_patterns(self.seen)


def find_patterns(seen: Array) -> tuple[Array, Array]:
    """The patterns of visits seen that occur in a batch, `(P, T)`, and each participant's, `(B, n)`."""
    bits = 1 << np.arange(seen.shape[1])
    codes = (seen * bits[:, None]).sum(axis=1)
    present = np.flatnonzero(np.bincount(codes.ravel())) if len(bits) <= 16 else np.unique(codes)
    return (present[:, None] & bits) > 0, np.searchsorted(present, codes)


def members_of(pattern: Array) -> list[Array]:
    """The positions of one trial's participants, for each pattern."""
    return np.split(np.argsort(pattern, kind="stable"), np.bincount(pattern).cumsum()[:-1])


def is_unadjusted(trials: Trials) -> bool:
    """Whether the terms are only the intercept, the arm and any factors that sparse minimisation puts in the model."""
    is_sparse = trials.layout.scheme == "minimization" and bool(trials.layout.strata_rule)
    added = len(trials.factors[0]) if is_sparse and trials.factors is not None else 0
    return len(set(trials.column_terms)) == 2 + added


def shared_columns(trials: Trials, shared: Sequence[str]) -> Array:
    """A mask of the design columns whose terms are listed in `shared`."""

    def key(term: str) -> frozenset[str]:
        """Without spaces, backticks, the order of an interaction, and any `factor()` around a column."""
        parts = term.replace(" ", "").replace("`", "").split(":")
        return frozenset(part[7:-1] if part.startswith("factor(") else part for part in parts)

    terms = trials.column_terms
    keys, wanted = [key(term) for term in terms], {key(term): term for term in shared}
    if is_unadjusted(trials):  # it has no covariate to share
        wanted = {found: term for found, term in wanted.items() if found in keys}
    for found, term in wanted.items():
        if found not in keys:
            raise pc.PostcardError(
                f"shared holds {term!r}, which is no term of the formula. Its terms are "
                f"{listed(dict.fromkeys(terms[1:]))}. Add it to the formula too, or correct it."
            )
    if keys[0] in wanted and (crossed := [term for term in dict.fromkeys(terms) if key(term) not in wanted]):
        raise pc.PostcardError(
            f"shared holds the intercept, '1', but not {listed(crossed)}. The fit would then depend on how that is "
            "coded. Share every term, or leave the intercept out of shared."
        )
    return np.array([found in wanted for found in keys])


@attrs.frozen(eq=False)
class Patterns:
    """The patterns of visits `seen`, `(P, T)`, which all trials of a batch have in common."""

    seen: Array

    @property
    def returning(self) -> Array:
        """A mask of the patterns in which a visit is seen after one that was missed."""
        return np.asarray((self.seen[:, 1:] & ~self.seen[:, :-1]).any(axis=1))

    @functools.cached_property
    def pairs(self) -> Array:
        """Whether two visits were both seen, `(P, T, T)`."""
        return np.asarray(self.seen[:, :, None] & self.seen[:, None, :])

    @functools.cached_property
    def staying(self) -> Array:
        """Whether a visit or a later one was seen, `(P, T)`."""
        return np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]

    @functools.cached_property
    def gaps(self) -> list[tuple[Array, Array]]:
        """For the first gap, the second and so on: the patterns that have so many, and the visit that each missed."""
        pattern, visit = np.nonzero(self.staying & ~self.seen)
        place = np.arange(len(pattern)) - np.searchsorted(pattern, pattern)
        return [(pattern[place == j], visit[place == j]) for j in range(place.max(initial=-1) + 1)]


@attrs.frozen(eq=False)
class Moments:
    """All that the likelihood needs, so that the cost of a fit does not grow with `n`.

    Attributes:
        products: The sums of products of `Design.columns` over the participants of each pattern,
            `(B, P, q + T, q + T)`.
    """

    layout: Layout
    patterns: Patterns
    products: Array
    aliased: Array

    @classmethod
    def of(cls, design: Design) -> Moments:
        (seen, pattern), columns = design.patterns, design.columns
        size, width, _ = columns.shape
        products = np.empty((size, len(seen), width, width))
        if size == 1:
            for p, members in enumerate(members_of(pattern[0])):
                own = columns[..., members]
                products[:, p] = own @ own.mT
        else:
            for p in range(len(seen)):
                products[:, p] = (columns * (pattern == p)[:, None]) @ columns.mT
        products[..., 0, 0] = products[..., 0, 0].round()
        return cls(design.layout, Patterns(seen), products, design.aliased)

    def __len__(self) -> int:
        return len(self.products)

    @property
    def q(self) -> int:
        return int(self.aliased.shape[-1])

    @property
    def counts(self) -> Array:
        """The participants of each pattern, `(B, P)`."""
        return self.products[..., 0, 0]

    @property
    def is_monotone(self) -> Array:
        return np.asarray(~self.counts[:, self.patterns.returning].any(axis=1))

    def has_closed_form(self, structure: Linear) -> Array:
        return np.asarray(self.is_monotone & (structure.name == "unstructured" and self.layout.crossed == self.q))

    def summed(self, masks: Array) -> Array:
        """The products over the patterns of each of some masks, `(m, P) -> (B, m, q + T, q + T)`."""
        size, count, width, _ = self.products.shape
        flat = masks.astype(np.float64) @ self.products.reshape(size, count, -1)
        return np.asarray(flat.reshape(size, len(masks), width, width))

    @functools.cached_property
    def roots(self) -> Array:
        """For each visit, the `inverse_root` of the products over those who were seen at it."""
        return inverse_root(self.summed(self.patterns.seen.T))
