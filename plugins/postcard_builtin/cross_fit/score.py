"""One trial's learned score: each participant is predicted by a learner that was chosen and fitted without them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.learners.stored import Array
from postcard_core.toolkit import Settings, Trials

#: A score stays this share of the way from a bound of the family to the mean, so that its link is no outlier.
_INSIDE = 0.05


@attrs.frozen(eq=False)
class Rows:
    """Participants as a learner sees them.

    Attributes:
        features: An indicator for each arm but one, and then the covariates, `(n, f)`.
        time: Their follow-up, if `y` counts events over unequal times.
        person: Who they are. Only a trial that is resampled from a history has anyone twice.
    """

    features: Array
    y: Array
    time: Array | None
    person: Array

    def take(self, rows: Array) -> Rows:
        return Rows(
            self.features[rows], self.y[rows], None if self.time is None else self.time[rows], self.person[rows]
        )

    @property
    def mean(self) -> float:
        """The mean outcome, or the rate."""
        return float(self.y.sum() / (len(self.y) if self.time is None else self.time.sum()))


@attrs.frozen(eq=False)
class Learned:
    """`score` is on the link's scale, and NaN if there was nothing to learn. `chosen` names each fold's learner."""

    score: Array
    fold: Array
    chosen: Sequence[str]
    notes: Sequence[str]


@attrs.frozen(eq=False)
class Predicted:
    means: Array
    learner: str
    notes: Sequence[str] = ()


def learn_score(
    trials: Trials, member: int, learners: Mapping[str, pc.Learner], folds: int, settings: Settings
) -> Learned:
    """`link(sum_a w_a m_a(W))` with `w_a` in proportion to `1 / pi_a`, so `pi1 m_0 + pi0 m_1` for two arms.

    The smaller arm counts more, as it does in the variance. Rows are put in order of their covariates, and arms in
    order of their labels, so that neither a sort of the data nor the choice of reference draws other folds.
    """
    covariates = _covariates(trials, member)
    order = np.lexsort(covariates[::-1])
    by_label = np.argsort([str(label) for label in trials.arm_labels])
    arm = np.argsort(by_label)[trials.arm[member, order]]
    weights = 1 / trials.probabilities[member, by_label]
    stratum = 0 if trials.strata is None else trials.strata[member, order]

    indicators = np.eye(trials.n_arms)[:, 1:]
    time = None if trials.follow_up is None else trials.follow_up[member, order]
    features = np.hstack([indicators[arm], covariates.T[order]])
    rows = Rows(features, trials.y[member, order], time, trials.outcomes["person"][member, order])
    fold = deal(arm * trials.n_strata + stratum, rows.person, folds, settings.seed)

    means, found = np.empty(trials.n), []
    for held_out in (fold == number for number in range(folds)):
        under_each_arm = np.tile(features[held_out], (trials.n_arms, 1))
        under_each_arm[:, : trials.n_arms - 1] = np.repeat(indicators, held_out.sum(), axis=0)
        training = rows.take(~held_out)
        found.append(_predict(training, under_each_arm, learners, settings))
        blend = weights @ found[-1].means.reshape(trials.n_arms, -1) / weights.sum()
        means[held_out] = _kept_inside(blend, training.mean, settings.family)
    back, notes = np.argsort(order), [note for part in found for note in part.notes]
    return Learned(settings.family.link.link(means)[back], fold[back], [part.learner for part in found], notes)


def deal(cell: Array, person: Array, folds: int, seed: int) -> Array:
    """Each row's fold, balanced within cells. Copies of a person share one, or a learner would know their outcome."""
    _, first, copy_of = np.unique(person, return_index=True, return_inverse=True)
    if len(first) < folds:
        raise pc.PostcardError(f"There are fewer different participants than the {folds} folds. Use fewer folds.")
    place = np.argsort(np.argsort((cell + np.random.default_rng(seed).random(len(cell)))[first]))
    return np.asarray(place[copy_of] % folds)


def _covariates(trials: Trials, member: int) -> Array:
    """The design's columns that vary and do not involve the arm, `(f, n)`. A factor gets its first level back."""
    x, terms, columns = trials.x[member], trials.column_terms, []
    plain = [column for column in range(1, len(x)) if column not in trials.arm_columns]
    for _, places in itertools.groupby(plain, key=terms.__getitem__):
        term = x[list(places)]
        if ((term == 0) | (term == 1)).all() and term.sum(axis=0).max() <= 1:
            levels = [level for level in (1 - term.sum(axis=0), *term) if level.any()]
            columns += levels if len(levels) > 2 else levels[1:]
        else:
            columns += [column for column in term if np.ptp(column) > 0]
    return np.array(columns)


def _kept_inside(means: Array, centre: float, family: pc.Family) -> Array:
    low, high = (bound + _INSIDE * (centre - bound) if math.isfinite(bound) else bound for bound in family.mean_bounds)
    return np.asarray(np.clip(means, low, high))


def _predict(training: Rows, new: Array, learners: Mapping[str, pc.Learner], settings: Settings) -> Predicted:
    """The means of `new` rows. A lone candidate that needs no special handling is fitted without a search."""
    if np.ptp(training.y) == 0:
        return Predicted(np.full(len(new), np.nan), "none")
    (label, learner), *others = learners.items()
    if others or len(learner.grid) > 1 or learner.inputs == "frame":
        return _by_search(training, new, learners, settings)
    try:
        means = _by_one_fit(training, new, learner, settings)
    except Exception as error:  # a learner may fail in any way
        cause = " ".join(str(error).split())[:300]
        raise pc.PostcardError(f"The learner {label!r} failed. Mend or replace it. The cause: {cause}") from error
    return _by_search(training, new, learners, settings) if means is None else Predicted(means, label)


def _by_one_fit(training: Rows, new: Array, learner: pc.Learner, settings: Settings) -> Array | None:
    """`None` for a classifier, or for a rate and an estimator that takes no weights of its own."""
    model = learner.build(learner.grid[0], settings.family, settings.seed)
    x, y, time = training.features, training.y, training.time
    weights = {} if time is None else learner.weighting(model.fit, settings.family, time)
    if hasattr(model, "predict_proba") or not (time is None or weights):
        return None
    if learner.inputs == "scaled":
        centre, spread = x.mean(axis=0), x.std(axis=0)
        scale = np.where(spread > 1e-13 * np.abs(centre), spread, 1)
        x, new = (x - centre) / scale, (new - centre) / scale
    model.fit(x, y.copy() if time is None else y / time, **weights)
    means = np.asarray(model.predict(new), dtype=np.float64).reshape(len(new))
    if not np.isfinite(means).all():
        raise ValueError("some predictions are missing or infinite")
    return means


def _by_search(training: Rows, new: Array, learners: Mapping[str, pc.Learner], settings: Settings) -> Predicted:
    """The best candidate, by a cross-validation within the training rows."""
    names = [f"x{number}" for number in range(new.shape[1])]
    data = pd.DataFrame(training.features, columns=names).assign(y=training.y, row=np.arange(len(training.y)))
    formula, options = f"y ~ {' + '.join(names)}", dict[str, Any]()
    if training.time is not None:
        data, formula = data.assign(time=training.time), f"{formula} + offset(log(time))"
    if len(np.unique(training.person)) < len(data):
        data, options = data.assign(person=training.person), {"groups": "person"}
    model = pc.fit_best_learner(
        formula, data, learners=learners, family=settings.family, seed=settings.seed, participant="row", verbose=0,
        **options,
    )  # fmt: skip
    tuned = ", ".join(f"{name}={value}" for name, value in model.params.items())
    learner = f"{model.learner} ({tuned})" if tuned else model.learner
    return Predicted(model.predict(pd.DataFrame(new, columns=names)), learner, model.notes)
