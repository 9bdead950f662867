"""The GLM plug-in method with a cross-fitted score as one more covariate.

Cross-fitting follows Bannick, Shao, Liu, Du, Yi and Ye (2025). The single column, and the rule that drops it, are our
own. An out-of-fold prediction is the fit to everyone less the fold's own pull, so a negative coefficient would hand
each fold its outcomes back, and the standard error would be too small.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.cross_fit.score import Learned, learn_score
from postcard_builtin.estimators import Glm
from postcard_builtin.learners.stored import Array
from postcard_core.toolkit import (
    ArmEstimates,
    Estimates,
    Example,
    Notes,
    OutcomeColumns,
    Outcomes,
    Settings,
    Trials,
    check_whole,
    resolve_learners,
    wald_contrasts,
)

MAX_FOLDS = 20
#: The smallest trial that was calibrated.
MIN_PARTICIPANTS = 30
_VARIANCES = ("small_sample", "influence")
_RATIO = "Variance ratio"
_NO_COVARIATES = "the formula has no covariate to learn from"
_PLAN_WITHOUT = 'What a learner will add is unknown beforehand. Plan with estimator="glm".'
_RETRAINED = "Each draw would have to train the learner again. Leave out inference."
_CHANGING = 'The score would change between looks, which is not calibrated. Monitor estimator="glm".'
_NO_GLM = "The learned score exists for the trial's own participants alone. See fit.details."


@attrs.frozen(eq=False)
class _ScoredTrials(Trials):
    """Trials whose last design column is the learned score."""

    @classmethod
    def of(cls, trials: Trials, scores: Array, is_used: Array) -> _ScoredTrials:
        """A trial whose score is not used gets a column of zeros, which the GLM passes over."""
        x = np.concatenate([trials.x, np.where(is_used[:, None], scores, 0)[:, None]], axis=1)
        return attrs.evolve(cls(**attrs.asdict(trials, recurse=False)), x=x)

    @property
    def column_names(self) -> list[str]:
        return [*self.layout.encoding.names, "(learned score)"]


@attrs.frozen(slots=False, eq=False, kw_only=True)
class _CrossFitted(ArmEstimates):
    """`glm` are the GLM's own estimates, and `dropped` says for each trial why its score is not in it, if it is not."""

    glm: Any
    learned: Mapping[int, Learned]
    dropped: Array


def _checked_folds(folds: object) -> int:
    return check_whole("folds", folds, 2, MAX_FOLDS)


def _predicts(coefficient: Array) -> Array:
    """The guard of the type I error."""
    return coefficient > 0


def _has_covariates(trials: Trials) -> Array:
    return np.asarray(np.ptp(trials.covariates, axis=-1).any(axis=-1))


def _nothing_added(reason: str) -> str:
    return pc.Note(f'The learner added nothing: {reason}. The result is that of estimator="glm".', "no_score_learned")


@attrs.frozen(slots=False, eq=False, kw_only=True)
class CrossFit(Glm):
    """The GLM with a score that is learned from the trial's own outcomes.

    Attributes:
        learners: As for `fit_best_learner`. Among several candidates, each fold's training rows choose.
        folds: The number of folds.
    """

    learners: Any = None
    folds: int = attrs.field(default=5, converter=_checked_folds)

    def declines(self) -> Mapping[str, str]:
        """None of these would train the learner as the analysis does."""
        own = {
            "plan": self.lacks("planning_target", "plan a trial", _PLAN_WITHOUT),
            "rerandomize": self.lacks("blind_residuals", "be tested by re-randomisation", _RETRAINED),
            "monitor": self.lacks("frozen score", "be monitored from its results", _CHANGING),
        }
        return {**super().declines(), **{task: str(refusal) for task, refusal in own.items()}}

    def lacks(self, what: str, purpose: str, remedy: str) -> pc.PostcardError:
        return pc.PostcardError(f"The estimator {self.name!r} cannot {purpose}. {_NO_GLM if what == 'GLM' else remedy}")

    def record(self) -> dict[str, Any]:
        """With each learner's grid and version, which are part of the analysis."""
        learners = {label: learner.record() for label, learner in resolve_learners(self.learners).items()}
        return super().record() | {"learners": learners}

    def check_settings(self, settings: Settings) -> None:
        resolve_learners(self.learners)
        if settings.variance.name not in _VARIANCES:
            raise pc.PostcardError(
                f"The estimator {self.name!r} cannot use the variance {settings.variance.name!r}. Only 'small_sample' "
                "and 'influence' are calibrated for it, and one that refits the model, as 'cv' and 'bootstrap' do, "
                "would not train the learner again. Leave out variance."
            )

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        """With a number for each participant, by which their copies are known once a history is resampled."""
        return super().read_outcome(columns, settings).replace(person=np.arange(columns.n))

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        super().check_design(trials, settings, notes)
        if _has_covariates(trials)[0]:
            self._require_size(trials, 0)
        else:
            notes.warn(_nothing_added(_NO_COVARIATES))

    def _require_size(self, trials: Trials, member: int) -> None:
        if trials.n < MIN_PARTICIPANTS or np.bincount(trials.arm[member], minlength=trials.n_arms).min() < self.folds:
            raise pc.PostcardError(
                f"Cross-fitting in {self.folds} folds needs {MIN_PARTICIPANTS} participants, and {self.folds} in each "
                f'arm. This trial of {trials.n:,} falls short. Use estimator="glm", or for a small arm fewer folds.'
            )

    def estimate(self, trials: Trials, settings: Settings) -> Any:
        # 1. Learn each trial's score.
        learners, has_covariates = resolve_learners(self.learners), _has_covariates(trials)
        scores, learned, failures = np.zeros(trials.arm.shape), {}, dict[str, Array]()
        for member in np.flatnonzero(has_covariates).tolist():
            try:
                self._require_size(trials, member)
                learned[member] = learn_score(trials, member, learners, self.folds, settings)
                scores[member] = learned[member].score
            except pc.PostcardError as error:
                failures.setdefault(str(error), np.zeros(len(trials), dtype=bool))[member] = True

        # 2. Try it in the model, and keep it only if it predicts.
        is_known = np.asarray(np.isfinite(scores).all(axis=-1))
        tried = super().estimate(_ScoredTrials.of(trials, scores, is_known), settings).fit
        reasons = {
            _NO_COVARIATES: ~has_covariates,
            "the outcome does not vary outside one fold": ~is_known,
            "its score is a combination of the formula's terms": tried.glm.basis.aliased[:, -1],
            "the model has no room for its score": (~tried.glm.basis.aliased).sum(axis=-1) >= trials.n,
            "the model cannot be fitted with its score": tried.failure > 0,
            "its score's coefficient is not positive": ~_predicts(tried.glm.coef[:, -1]),
        }
        dropped = np.select(list(reasons.values()), list(reasons), "")

        # 3. Estimate as if it were a baseline covariate.
        is_kept = dropped == ""
        scored = _ScoredTrials.of(trials, scores, is_kept) if is_kept.any() else trials
        glm = super().estimate(scored, settings)
        has_failed = np.any([np.zeros(len(trials), dtype=bool), *failures.values()], axis=0)
        fields: dict[str, Any] = attrs.asdict(glm.without_working(), recurse=False) | {
            "means": np.where(has_failed[:, None], np.nan, glm.means),
            "failures": {**glm.failures, **failures},
            "notes": [*glm.notes, *([] if has_covariates.any() else [_nothing_added(_NO_COVARIATES)])],
        }
        if len(trials) == 1 and is_kept[0] and np.isfinite(glm.means).all():
            # Left for later, these would need the score to be learned again.
            fields["influence"] = np.asarray(super().influence_values(glm, scored, settings))[None]
        return _CrossFitted(**fields, glm=glm, learned=learned, dropped=dropped)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, _CrossFitted)
        super().review(estimates.glm, trials, settings, notes)
        if estimates.failures:
            return
        if reason := str(estimates.dropped[0]):
            (notes.warn if reason == _NO_COVARIATES else notes.add)(_nothing_added(reason))
        else:
            ratios = ", ".join(f"{ratio:.3f}" for ratio in self._gain(estimates, trials, settings)[_RATIO].dropna())
            gain = f" The estimated variance is {ratios} times that without it." if ratios else ""
            notes.add(f"The learned score is in the model.{gain}", code="score_learned")
        for learned in estimates.learned.values():
            notes.extend(pc.Note(f"In training the learner: {note}", pc.Note(note).code) for note in learned.notes)

    def _gain(self, estimates: _CrossFitted, trials: Trials, settings: Settings) -> pd.DataFrame:
        """Each arm's contrast with the reference, without the score and as analysed."""
        pairs, (reference, *arms) = [(arm, 0) for arm in range(1, trials.n_arms)], trials.arm_labels
        with np.errstate(all="ignore"):
            without = super().estimate(trials, settings)
            before, after = (wald_contrasts(one, settings.estimand, pairs) for one in (without, estimates))
            error = "SE" if after.scale.name == "natural" else f"SE of {after.scale.name}"
            reason = str(estimates.dropped[0])
            columns = {
                "Contrast": [f"{arm} vs {reference}" for arm in arms],
                "Learned score": f"left out: {reason}" if reason else "in the model",
                f"{error}, without it": before.scaled_error[0] if before.scale == after.scale else np.nan,
                f"{error}, as analysed": after.scaled_error[0],
            }
            table = pd.DataFrame(columns)
            return table.assign(**{_RATIO: (table.iloc[:, 3] / table.iloc[:, 2]) ** 2})

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        assert isinstance(estimates, _CrossFitted)
        tables, fit = {"What the learner added": self._gain(estimates, trials, settings)}, estimates.glm.fit
        for learned in estimates.learned.values():
            folds = {"Fold": range(1, self.folds + 1), "Participants": np.bincount(learned.fold)}
            tables["Folds"] = pd.DataFrame(folds | {"Learner": learned.chosen})
        terms = pd.DataFrame({"Term": fit.trials.column_names, "Coefficient": fit.glm.coef[0]})
        return tables | {"Working model": terms[~fit.glm.basis.aliased[0]].reset_index(drop=True)}

    def describe(self, trials: Trials, settings: Settings) -> str:
        if not _has_covariates(trials)[0]:
            return f"{super().describe(trials, settings)} No score is learned, since {_NO_COVARIATES}."
        learners = resolve_learners(self.learners)
        names = ", ".join(learner.label for learner in learners.values())
        is_chosen = sum(len(learner.grid) for learner in learners.values()) > 1
        choice = f"Each learner is chosen and tuned from {names}, by cross-validation in its own training rows."
        return (
            f"{super().describe(trials, settings)} One more covariate is learned within the trial, in {self.folds} "
            f"folds drawn with seed {settings.seed}. For each fold, the others train a learner to predict "
            f"the outcome from the arm and the covariates. {choice if is_chosen else f'The learner is {names}.'} "
            "Its predictions under each arm are averaged, with weights inverse to the allocation probabilities, and "
            "enter on the link scale. This score is left out unless its coefficient is positive, and the variance "
            "treats it as fixed."
        )

    def example(self, n: int, rng: np.random.Generator) -> Example:
        """With a quick learner and few folds, since the checks simulate a thousand trials."""
        options = {"learners": "glm", "folds": 2} if self.learners is None else {}
        return attrs.evolve(super().example(n, rng), estimator_options=options)


CROSS_FIT = CrossFit(name="cross_fit", description="The GLM with a score that is learned within the trial")
