"""Planning with the share of participants that is expected at each visit.

Let `V_t` be the residual variance at the reported visit, given the covariates and the first `t` visits, and `r_t` the
share seen at visit `t`. Under monotone dropout completely at random, one participant of an arm brings the variance

    sum_t (V_(t-1) - V_t) / r_t

which lies between `V_0`, with no dropout, and `V_0 / r_T`, as for an analysis of those who stay to the end.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Notes, Outcomes, PlannedTrial, PlanningModel, check_number
from postcard_visits.algebra import Array
from postcard_visits.controls import Controls, refit_controls
from postcard_visits.labels import as_label, listed
from postcard_visits.waiting import announce_resamples


def expected_shares(given: Any, visits: Sequence[str]) -> Array:
    """The option `retention`, as a share for each visit."""
    if isinstance(given, Mapping) and sorted(map(as_label, given)) == sorted(visits):
        by_label = {as_label(visit): share for visit, share in given.items()}
        given = [by_label[visit] for visit in visits]
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (len(visits),):
        raise pc.PostcardError(
            f"retention is {given!r}, but must give the share expected at each of the history's visits, "
            f"{listed(visits)}, as a list in that order or as a mapping."
        )
    shares = np.array([check_number("A share in retention", share, 0, 1, closed=True) for share in given])
    if (np.diff(shares) > 0).any() or shares[-1] == 0:
        raise pc.PostcardError(
            f"retention is {shares.tolist()}, but the shares must be above 0 and cannot rise. Give the share that is "
            "still in the trial at each visit, not the share that has left."
        )
    return shares


@attrs.frozen(eq=False)
class DropoutPlan(PlanningModel):
    """A trial whose participants leave completely at random.

    Attributes:
        y: The controls' outcomes up to the reported visit.
        retention: The share expected at each visit.
        kept: The chance that simulation leaves an outcome of the history in place, at each visit.
        variance_ratio: The treated arm's variance over the controls'.
        treat: Gives resampled controls an effect.
    """

    y: Array
    visits: Sequence[str]
    retention: Array
    kept: Array
    trial: PlannedTrial
    means: tuple[float, float]
    variance_ratio: float
    treat: Callable[[Outcomes, float, np.random.Generator], Outcomes]

    @staticmethod
    def shares(seen: Array, visits: Sequence[str], at: int, given: Any, notes: Notes) -> tuple[Array, Array]:
        """`retention` and `kept`, from who was `seen` in the history. By default the trial is like the history.

        A visit that fewer came to than to a later one, up to the reported visit `at`, gets the later one's share. The
        formula then takes no credit for it, and does not count those who came back as lost.
        """
        in_history = seen.mean(axis=-1)
        if given is None:
            notes.add(
                "The plan expects the history's own share at each visit. Pass retention to expect others.",
                code="retention_as_in_history",
            )
            so_far = np.maximum.accumulate(in_history[at::-1])[::-1]
            if raised := [visits[t] for t in np.flatnonzero(so_far > in_history[: at + 1]).tolist()]:
                notes.add(
                    f"In the history, more were seen at a later visit than at {listed(raised)}. A missed visit is no "
                    "dropout, so the later share is expected there too.",
                    code="attendance_recovers",
                )
            return np.append(so_far[:-1], np.minimum.accumulate(in_history[at:])), np.ones(len(visits))
        retention = expected_shares(given, visits)
        kept = np.minimum.accumulate(np.minimum(retention / np.maximum(in_history, 1e-12), 1))
        if (kept * in_history < retention - 0.02).any():
            simulated = ", ".join(f"{share:.0%}" for share in kept * in_history)
            notes.add(
                "The history lost participants faster than retention expects. A simulation cannot bring them back, so "
                f"it would see only {simulated}, and understate the power.",
                code="simulated_retention",
            )
        return retention, kept

    def variance(self, predictions: Array | None, rows: Array) -> float:
        score = None if predictions is None else predictions[rows]
        return self._variance_of(Controls.fit(self.y[:, rows], self.visits[: len(self.y)], score))

    def _variance_of(self, controls: Controls) -> float:
        residual, treated = (controls.steps / self.retention[: len(self.y)]).sum(), self.trial.exposure_prob
        spread = np.sqrt([1, self.variance_ratio])
        covariance = np.diag(residual * spread**2 / [1 - treated, treated]) + controls.explained * np.outer(
            spread, spread
        )
        return self.trial.on_test_scale(self.means, covariance)

    def resampled_variances(self, predictions: Sequence[Array | None], resamples: Sequence[Array]) -> Array:
        """With gaps a fit has no closed form, so the resamples are fitted together, from the fit to all controls."""
        seen = ~np.isnan(self.y)
        if not (seen[1:] & ~seen[:-1]).any():
            return super().resampled_variances(predictions, resamples)
        announce_resamples(seen, len(predictions))
        copies = np.array([np.bincount(rows, minlength=seen.shape[1]) for rows in resamples], dtype=np.float64)
        variances, fitted = np.full((len(copies), len(predictions)), np.nan), np.arange(len(copies))
        for analysis, score in enumerate(predictions):
            refits = refit_controls(self.y, self.visits[: len(self.y)], score, copies[fitted])
            variances[fitted, analysis] = [self._variance_of(refit) if refit else np.nan for refit in refits]
            fitted = fitted[np.isfinite(variances[fitted, analysis])]
        return np.where(np.isfinite(variances).all(axis=1, keepdims=True), variances, np.nan)

    def control_mean(self) -> float:
        return self.means[0]

    def allowance(self, usual: float) -> float:
        """The earlier visits cost a coefficient each, and only those who stay pay for the coefficients."""
        earlier = len(self.y) - 1
        return float((usual + earlier) / self.retention[earlier])

    def allows_for_dropout(self) -> bool:
        return bool(self.retention[len(self.y) - 1] < 1)

    def columns(self, n: float, predictions: Array | None) -> Mapping[str, float]:
        at = len(self.y)
        steps = Controls.fit(self.y, self.visits[:at], predictions).steps
        factor = (steps / self.retention[:at]).sum() / steps.sum()
        return {"seen_at_visit": round(float(n * self.retention[at - 1])), "dropout_factor": float(factor)}

    def facts(self) -> Mapping[str, str]:
        shares = ", ".join(f"{share:.0%} at {visit}" for visit, share in zip(self.visits, self.retention, strict=True))
        return {"Reported visit": self.visits[len(self.y) - 1], "Expected at each visit": shares}

    def describe(self) -> str:
        return (
            "The size is for an effect that is the same for everyone, with the visits correlated as in the history, "
            "and dropout that is completely at random and alike in both arms. Those who leave count through their "
            "earlier visits. The dropout factor is what dropout multiplies the residual variance by."
        )

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        if effect is not None:
            outcomes = self.treat(outcomes, effect, rng)
        y = outcomes["y"]
        return outcomes.replace(y=np.where(rng.random(y.shape[-1]) < self.kept[:, None], y, np.nan))
