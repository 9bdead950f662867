"""Stratified trials in which a stratum lacks an arm, as with many small sites. The rules use no outcome."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.arms import Arms, joint_strata
from postcard_core.data.columns import Labels, Table, as_labels
from postcard_core.data.expression import Node
from postcard_core.data.formula import Factor, Formula, quote
from postcard_core.data.outcome import Outcomes, in_trials
from postcard_core.data.trial import Trials, build_trials

#: A stratum that even simple randomisation would leave without an arm less often than this was not randomised.
_IMPLAUSIBLE = 1e-5
_MAIN_EFFECTS = (
    "Some combinations of the minimisation's factors lack an arm, so the factors enter the model as main effects, and "
    "the variance is that of simple randomisation."
)


def _is_sparse(counts: Array) -> Array:
    """From counts by stratum and arm, `(B, strata, k)`: whether some stratum lacks an arm, and only small ones do."""
    sizes, shares = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True) / counts[0].sum()
    lacking = (counts == 0) & (sizes > 0)
    return np.asarray(lacking.any(axis=(1, 2)) & ~(lacking & ((1 - shares) ** sizes < _IMPLAUSIBLE)).any(axis=(1, 2)))


def stratified_trials(
    formula: Formula,
    table: Table,
    outcomes: Outcomes,
    arms: Arms,
    probabilities: Array | None,
    strata: Sequence[str],
    randomization: str,
) -> Trials:
    """`build_trials`, with the rules of this module. A batch of minimised trials must be all sparse, or none."""
    if randomization == "minimization" and sparse_trials(table, arms, strata).all():
        formula = with_main_effects(formula, table, strata)
        trials = build_trials(formula, table, outcomes, arms, probabilities, strata, randomization)
        layout = attrs.evolve(trials.layout, strata=(), strata_rule=_MAIN_EFFECTS)
        return attrs.evolve(trials, strata=None, n_strata=1, randomization="simple", layout=layout)
    trials = build_trials(formula, table, outcomes, arms, probabilities, strata, randomization)
    return pool_small_strata(trials) if randomization == "permuted_block" else trials


def sparse_trials(table: Table, arms: Arms, strata: Sequence[str]) -> Array:
    """For each trial of the table, whether a small stratum lacks an arm."""
    joint, k = joint_strata(table, strata), len(arms)
    cells = in_trials(joint.codes * k + arms.codes(table[arms.column]), table.batch)
    return _is_sparse(group_sums(None, cells, len(joint.levels) * k).reshape(table.batch, -1, k))


def with_main_effects(formula: Formula, table: Table, strata: Sequence[str]) -> Formula:
    """The formula with each of the `strata` as a category, unless it is one there already."""
    alone = {term[0].bare_column: term[0] for term in formula.terms if len(term) == 1}

    def is_present(name: str) -> bool:
        if name not in alone:
            return False
        return alone[name].forces_categories or isinstance(table[name], Labels) or len(as_labels(table[name]).used) <= 2

    def as_category(name: str) -> Factor:
        return Factor(f"factor({quote(name)})", Node("call", "factor", (Node("name", name),)))

    added = tuple((as_category(name),) for name in strata if not is_present(name))
    return attrs.evolve(formula, terms=formula.terms + added)


def pool_small_strata(trials: Trials) -> Trials:
    """Pool all strata up to the smallest size that leaves none without an arm.

    Pooling only those that lack an arm would gather the imbalances that point the same way, and understate them.
    """
    assert trials.strata is not None
    counts = group_sums(None, trials.cells, trials.n_strata * trials.n_arms).reshape(len(trials), -1, trials.n_arms)
    is_sparse = _is_sparse(counts)
    if not is_sparse.any():
        return trials
    sizes = counts.sum(axis=2)
    largest = np.where((counts == 0).any(axis=2), sizes, 0).max(axis=1, keepdims=True)
    pool_lacks_an_arm = ((counts * (sizes <= largest)[..., None]).sum(axis=1) == 0).any(axis=1, keepdims=True)
    next_size = np.where(sizes > largest, sizes, trials.n).min(axis=1, keepdims=True)
    largest = np.where(pool_lacks_an_arm, next_size, largest)
    pooled = (sizes <= largest) & is_sparse[:, None]

    strata = np.where(np.take_along_axis(pooled, trials.strata, axis=1), trials.n_strata, trials.strata)
    kept, strata = np.unique(strata, return_inverse=True)
    names = (*trials.layout.strata, "pooled")
    rule = "Where a stratum lacks an arm, the analysis pools the smallest strata until none does."
    if len(trials) == 1:
        rule += (
            f" Here those are the {pooled.sum():,} of {trials.n_strata:,} with up to {largest[0, 0]:,} participants, "
            f"who are {sizes[pooled].sum():,} in all."
        )
    layout = attrs.evolve(trials.layout, strata=tuple(names[code] for code in kept), strata_rule=rule)
    return attrs.evolve(trials, strata=strata.reshape(trials.arm.shape), n_strata=len(kept), layout=layout)
