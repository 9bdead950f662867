"""The covariates of the adjusted log-rank test, and what a result says of those that it cannot use."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Notes, Trials
from postcard_survival.adjustment import Adjustment
from postcard_survival.arrays import Array, look_up

ONE_SIDED = (
    "A covariate is constant within an arm, or the others determine it there, so that arm has no slope for it. Too "
    "many in the other arm differ in it for that to be chance. Leave out what follows the arm, or use fewer strata."
)


def covariates_of(trials: Trials) -> Array:
    """The formula's covariates, and then indicators of the randomisation's strata, centred, `(B, p, n)`."""
    x = trials.covariates
    if trials.strata is not None and not _stratify_covers(trials.strata, trials.outcomes.get("stratum")):
        x = np.concatenate([x, trials.strata[:, None] == np.arange(1, trials.n_strata)[:, None]], axis=1)
    x = x - x[..., :1]  # which makes a constant exactly 0
    x -= x.mean(axis=-1, keepdims=True)
    return np.asarray(x)


def _stratify_covers(strata: Array, stratum: Array | None) -> bool:
    """Whether the randomisation's `strata` are constant within each `stratum`, which makes their indicators idle."""
    if stratum is None:
        return False
    of_stratum = np.empty((len(stratum), int(stratum.max()) + 1), dtype=strata.dtype)
    np.put_along_axis(of_stratum, stratum, strata, axis=-1)
    return bool((look_up(of_stratum, stratum) == strata).all())


def adjustment_of(trials: Trials, covariates: Array, arm: int, reference: int) -> Adjustment | None:
    if not covariates.shape[1]:
        return None
    in_arm = trials.arm[:, None] == np.array([[reference], [arm]])
    return Adjustment.of(covariates, in_arm, trials.outcomes.get("stratum"))


def review_columns(trials: Trials, adjustments: Sequence[Adjustment], notes: Notes) -> int:
    """For one trial: refuse or note the columns that are not used. Returns the most that a comparison does use.

    The `adjustments` are those of each arm against the reference, and there are none without covariates.
    """
    if not adjustments:
        return 0
    names = [name for place, name in enumerate(trials.column_names) if place and place not in trials.arm_columns]
    for arm, found in enumerate(adjustments, start=1):
        if found.one_sided.any():
            raise pc.PostcardError(f"{ONE_SIDED} See {_culprits(trials, found, found.one_sided[0], names)}.")
        if found.rare.any():
            pair = " against ".join(repr(trials.arm_labels[code]) for code in (arm, 0))
            notes.add(
                f"Too rare for each arm to have a slope, and so left out of the adjustment of arm {pair}: "
                f"{_culprits(trials, found, found.rare[0], names)}. Every participant stays in the analysis.",
                code="rare_level",
            )
    redundant = np.logical_and.reduce([found.redundant[0] for found in adjustments])
    if redundant[: len(names)].any():
        notes.add(
            "Left out of the adjustment as constant within strata, or a linear combination of other columns: "
            f"{_quoted(itertools.compress(names, redundant))}.",
            code="redundant_columns",
        )
    return max(int(found.kept.sum()) for found in adjustments)


def _culprits(trials: Trials, found: Adjustment, swept: Array, names: Sequence[str]) -> str:
    """What an arm has no slope for. A reference level has no column, and shows in `swept` as some other level's."""
    columns = dict(zip(names, trials.covariates[0], strict=True))
    for source, levels in trials.layout.encoding.levels.items():
        terms = zip(trials.column_names, trials.column_terms, strict=True)
        own = [name for name, term in terms if name in columns and term.strip("`") == source.strip("`")]
        if len(own) == len(levels) - 1 > 0:
            stem = own[0].removesuffix(f"[{levels[1]}]")
            columns[f"{stem}[{levels[0]}]"] = 1 - sum(columns[name] for name in own)
    lacking = sorted(itertools.compress(columns, found.lacks_a_slope(np.array([*columns.values()])) if columns else []))
    if lacking:  # of two levels, each has no slope if the other has none, so name the rarer
        compared = found.in_arm[0].any(axis=0)
        return _quoted([name for name in lacking if np.mean(columns[name][compared] != 0) < 0.5] or lacking)
    with_strata = [*names, *(f"stratum {name}" for name in trials.layout.strata[1:])]
    return f"a combination that holds {_quoted(itertools.compress(with_strata, swept))}"


def _quoted(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8)
