"""A batch of trials as arrays, and the step that builds them from a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums, sliced_fields
from postcard_core.data.arms import Arms, joint_strata
from postcard_core.data.columns import Labels, Table, as_labels
from postcard_core.data.encoding import Encoding
from postcard_core.data.formula import Formula
from postcard_core.data.missing import Imputation
from postcard_core.data.outcome import Outcomes, in_trials
from postcard_core.data.units import Units
from postcard_core.errors import PostcardError, listing

RANDOMIZATIONS = ("simple", "permuted_block", "minimization")


@attrs.frozen(eq=False)
class Layout:
    """The names behind the arrays of `Trials`, and how other participants would be coded.

    Attributes:
        scheme: How the trials were randomised.
        strata_rule: If some stratum lacks an arm, a sentence on what was done about it.
    """

    arms: Arms
    encoding: Encoding
    strata: tuple[str, ...]
    imputation: Imputation = attrs.field(factory=Imputation)
    score_names: tuple[str, ...] = ()
    scheme: str = "simple"
    strata_rule: str = ""

    @property
    def formula(self) -> Formula:
        """The formula, with any score and indicators of missing values added."""
        return self.encoding.formula

    @property
    def score_name(self) -> str | None:
        """The column of the first prognostic score."""
        return next(iter(self.score_names), None)

    def design(self, table: Table) -> Array:
        """The design of other participants, `(p, n)`."""
        arm = self.arms.values(self.arms.codes(table[self.arms.column]))
        values = self.encoding.evaluate(table.assign({self.arms.column: arm}))
        for factor, column in values.items():
            known = self.encoding.levels.get(factor.source)
            if known is None and isinstance(column, Labels):
                raise PostcardError(f"Column {factor.label!r} held numbers in the trial, but here holds labels.")
            if known is not None and (new := sorted(set(as_labels(column).used) - set(known))):
                raise PostcardError(f"{factor.label!r} holds {listing(new)}, which the trial did not have.")
        return self.encoding.matrix(values, len(table))


@attrs.frozen(eq=False)
class Trials:
    """`B` trials of `n` participants, `k` arms and `p` design columns. One analysis is a batch of one.

    Attributes:
        outcomes: What the estimator read, each `(B, ..., n)`.
        arm: Arms as 0, 1, ..., with 0 the reference, `(B, n)`.
        x: The design, with the intercept first and any prognostic score, `(B, p, n)`. Within a batch, a trial may
            have columns of zeros, as for a level that it lacks.
        arm_columns: The `q` design columns that depend on the arm.
        arm_shift: How those columns change when everyone is put in one arm, `(B, k, q, n)`.
        probabilities: The arms' probabilities, `(B, k)`.
        strata: The joint strata of the randomisation as 0, 1, ..., `(B, n)`, or `None`.
        n_strata: Their number.
        randomization: `"simple"`, `"permuted_block"` or `"minimization"`, as the variance must allow for it. In the
            last two, every stratum holds every arm, unless one that is large lacks one.
        factors: The codes of the `f` columns by which randomisation was stratified, `(B, f, n)`, or `None`.
    """

    outcomes: Outcomes
    arm: Array
    x: Array
    arm_columns: tuple[int, ...]
    arm_shift: Array
    probabilities: Array
    layout: Layout
    strata: Array | None = None
    n_strata: int = 1
    randomization: str = "simple"
    factors: Array | None = None

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def n(self) -> int:
        """The number of participants in each trial."""
        return int(self.arm.shape[-1])

    @property
    def n_arms(self) -> int:
        """The number of arms."""
        return int(self.probabilities.shape[-1])

    @property
    def y(self) -> Array:
        """Short for `outcomes["y"]`."""
        return self.outcomes["y"]

    @property
    def follow_up(self) -> Array | None:
        """The outcomes' `"follow_up"`, if they are rates."""
        return self.outcomes.follow_up

    @property
    def units(self) -> Units:
        """Who was randomised together: the participants themselves, or their clusters."""
        return self.outcomes.units

    @property
    def arm_labels(self) -> tuple[Any, ...]:
        """The arms as results show them."""
        return self.layout.arms.labels

    @property
    def column_names(self) -> list[str]:
        """The name of each design column."""
        return self.layout.encoding.names

    @property
    def column_terms(self) -> list[str]:
        """The formula's term that each design column belongs to."""
        return self.layout.encoding.terms

    @property
    def covariates(self) -> Array:
        """The design without the intercept and the columns that depend on the arm."""
        return np.delete(self.x, [0, *self.arm_columns], axis=1)

    @property
    def cells(self) -> Array:
        """Each participant's `stratum * k + arm`."""
        return self.arm if self.strata is None else self.strata * self.n_arms + self.arm

    def design_under(self, arm: int) -> Array:
        """The design with everyone put in one arm."""
        x = self.x.copy()
        x[:, self.arm_columns] += self.arm_shift[:, arm]
        return x

    def take(self, members: Any) -> Trials:
        """The trials at `members`, a slice or an array of positions."""
        return attrs.evolve(self, outcomes=self.outcomes.of_trials(members), **sliced_fields(self, members))


def require_arm_term(formula: Formula, column: str) -> None:
    if not any(len(term) == 1 and term[0].bare_column == column for term in formula.terms):
        raise PostcardError(
            f"The formula lacks the main effect of the arm, which the method needs. Add {column!r} as a term."
        )


def build_trials(
    formula: Formula,
    table: Table,
    outcomes: Outcomes,
    arms: Arms,
    probabilities: Array | None,
    strata: Sequence[str] = (),
    randomization: str = "simple",
) -> Trials:
    """Code a complete table, and cut it into its trials. Without `probabilities` the observed shares serve."""
    rows, k, batch = len(table), len(arms), table.batch
    n = rows // batch
    codes = arms.codes(table[arms.column])
    table = table.assign({arms.column: arms.values(codes)})
    encoding, values = Encoding.learn(formula, table, {arms.column: arms.names[0]})
    if encoding.size >= n:
        raise PostcardError(
            f"The model has {encoding.size:,} coefficients for {n:,} participants, but needs fewer coefficients "
            f"than participants. {encoding.advice}"
        )
    x = encoding.matrix(values, rows)

    arm_columns = encoding.columns_using(arms.column)
    moving = [factor for factor in formula.factors if arms.column in factor.columns]
    shift = np.empty((k, len(arm_columns), rows))
    for arm in range(k):
        everyone = table.assign({arms.column: arms.values(np.full(rows, arm))})
        shift[arm] = encoding.matrix({**values, **encoding.evaluate(everyone, moving)}, rows, arm_columns)
    shift -= x[arm_columns]

    codes = in_trials(codes, batch)
    shares = group_sums(None, codes, k) / n if probabilities is None else probabilities
    joint = joint_strata(table, strata) if strata else None
    return Trials(
        outcomes=outcomes.in_trials(batch),
        arm=codes,
        x=in_trials(x, batch),
        arm_columns=tuple(arm_columns),
        arm_shift=in_trials(shift, batch),
        probabilities=np.broadcast_to(shares, (batch, k)),
        layout=Layout(arms, encoding, () if joint is None else joint.levels, scheme=randomization),
        strata=None if joint is None else in_trials(joint.codes, batch),
        n_strata=1 if joint is None else len(joint.levels),
        randomization=randomization,
        factors=in_trials(np.array([as_labels(table[name]).codes for name in strata]), batch) if strata else None,
    )
