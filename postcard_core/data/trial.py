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
from postcard_core.errors import PostcardError, listing

RANDOMIZATIONS = ("simple", "permuted_block", "minimization")


@attrs.frozen(eq=False)
class Trials:
    """`B` trials of `n` participants, `k` arms and `p` design columns. Participants are the last axis.

    Attributes:
        y: Outcomes, `(B, n)`.
        arm: Arms as 0, 1, ..., with 0 the reference, `(B, n)`.
        x: The design, with the intercept first, `(B, p, n)`.
        arm_columns: The `q` design columns that depend on the arm.
        arm_shift: How those columns change when everyone is put in one arm, `(B, k, q, n)`.
        probabilities: The arms' probabilities, `(B, k)`.
        follow_up: Follow-up times of a rate outcome, `(B, n)`.
        strata: Joint strata as 0, 1, ..., `(B, n)`.
    """

    y: Array
    arm: Array
    x: Array
    arm_columns: tuple[int, ...]
    arm_shift: Array
    probabilities: Array
    follow_up: Array | None = None
    strata: Array | None = None
    n_strata: int = 1
    randomization: str = "simple"

    @property
    def n_arms(self) -> int:
        return int(self.probabilities.shape[-1])

    @property
    def cells(self) -> Array:
        """Each participant's `stratum * k + arm`."""
        return self.arm if self.strata is None else self.strata * self.n_arms + self.arm

    def take(self, members: Any) -> Trials:
        """The trials at `members`, a slice or an array of positions."""
        return attrs.evolve(self, **sliced_fields(self, members))


@attrs.frozen(eq=False)
class Layout:
    """The names behind the arrays of `Trials`."""

    arms: Arms
    encoding: Encoding
    strata: tuple[str, ...]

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


def require_arm_term(formula: Formula, column: str) -> None:
    if not any(len(term) == 1 and term[0].bare_column == column for term in formula.terms):
        raise PostcardError(
            f"The formula lacks the main effect of the arm, which the method needs. Add {column!r} as a term."
        )


def build_trials(
    formula: Formula,
    table: Table,
    arms: Arms,
    y: Array,
    follow_up: Array | None,
    probabilities: Array | None,
    strata: Sequence[str],
    randomization: str,
    batch: int = 1,
) -> tuple[Trials, Layout]:
    """Cut a complete table into `batch` trials of equal size."""
    rows, k = len(table), len(arms)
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

    def batched(array: Array) -> Array:
        return np.moveaxis(array.reshape(*array.shape[:-1], batch, n), -2, 0)

    shares = group_sums(None, batched(codes), k) / n if probabilities is None else probabilities
    joint = joint_strata(table, strata) if strata else None
    trials = Trials(
        y=batched(y),
        arm=batched(codes),
        x=batched(x),
        arm_columns=tuple(arm_columns),
        arm_shift=batched(shift),
        probabilities=np.broadcast_to(shares, (batch, k)),
        follow_up=None if follow_up is None else batched(follow_up),
        strata=None if joint is None else batched(joint.codes),
        n_strata=1 if joint is None else len(joint.levels),
        randomization=randomization,
    )
    return trials, Layout(arms, encoding, () if joint is None else joint.levels)
