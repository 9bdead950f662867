"""The result of planning a trial."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.display.base import Block, Displayed
from postcard_core.errors import PostcardError
from postcard_core.interfaces.hypothesis import required_power
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.serialise import json_notes, plain_dict
from postcard_planning.curves import PowerCurve, plot_power_curves
from postcard_planning.description import plan_blocks
from postcard_planning.findings import PlanFindings
from postcard_planning.recommendation import Recommendation
from postcard_planning.report import plan_report
from postcard_planning.sizing import DEFLATIONS, INFLATIONS, Planner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SCENARIOS = 1000


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TrialPlan(Displayed):
    """Sample sizes for the unadjusted, covariate-adjusted and prognostic analyses of one trial.

    Sizes are totals to enrol: whole arms, with the allowance for dropout.

    Attributes:
        recommendation: What to do: the size to plan for, when to re-estimate it, its cap, and a fixed size.
        curves: Power against the number enrolled, under `"bound"` and under `"constant"`, or under `"formula"`
            if the estimator plans by a variance of its own.
        model: The prognostic model, trained on the whole history and ready to be saved, if there is one.
        notes: What a reader of the plan should know.
    """

    recommendation: Recommendation
    curves: Mapping[str, PowerCurve]
    model: PrognosticModel | None
    notes: tuple[str, ...]
    _findings: PlanFindings
    _planner: Planner

    def to_frame(self) -> pd.DataFrame:
        """One row per analysis.

        `rmse` is the out-of-sample error. `n_bound` holds however the effect varies between participants, and
        `n_constant` if it is the same for everyone. Each has a 90% interval (`_low`, `_high`) for the history's being
        finite. `saving_constant` is the share saved on the usual unadjusted formula. `saving_bound` sets bound against
        bound, which overstates what a trial saves, so no print or report shows it. A simulation adds `n_simulated`,
        and `power_` and `type_1_error_` at each size.

        An estimator that plans by a variance of its own has one size: `variance` (per participant, on the scale of
        the test), `n`, `saving`, `n_low` and `n_high`, and then its own columns, such as `events`.
        """
        return pd.DataFrame(self._findings.sizes)

    def detectable_effect(self, n: float, *, power: float | None = None) -> pd.DataFrame:
        """For each analysis, the true effect nearest to the margin that a trial of `n` detects, on the plan's side.

        `effect` is for an effect that is the same for everyone, and `effect_bound`, where the plan has a safe bound,
        for that. NaN means that no effect reaches the power.

        Args:
            n: The total enrolled, before the plan's dropout.
            power: By default the plan's.
        """
        planner, n = self._planner, checks.number("n", n, 4, closed=True)
        power = planner.power if power is None else power
        required_power(power, planner.source.hypothesis.alpha)
        columns = {"effect_bound" if basis == "bound" else "effect": basis for basis in planner.source.bases}
        return pd.DataFrame(
            {"analysis": analysis}
            | {name: planner.detectable(analysis, columns[name], n, power) for name in sorted(columns)}
            for analysis in planner.variances
        )

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The prognostic analysis's sizes if the score keeps only the share `retained` of its R-squared."""
        columns = ["variance", "n"] if self._findings.description else ["r_squared", "n_bound", "n_constant"]
        return pd.DataFrame(self._findings.sensitivity, columns=["retained", *columns])

    def scenarios(
        self, deflation: Sequence[float] = DEFLATIONS, inflation: Sequence[float] = INFLATIONS
    ) -> pd.DataFrame:
        """The fullest analysis's sizes for each pair of a `deflation` and an `inflation`, in place of the plan's own.

        `deflation` is the share that the score keeps of what it adds to the covariates, and `inflation` a factor on the
        outcome's variance. For a time to event, `deflation` is a share of the whole R-squared, as in `plan_trial`.
        """
        factors = [np.atleast_1d(np.asarray(given, dtype=object)).tolist() for given in (deflation, inflation)]
        if not 1 <= len(factors[0]) * len(factors[1]) <= _MOST_SCENARIOS:
            raise PostcardError(f"deflation and inflation must give 1 to {_MOST_SCENARIOS:,} pairs.")
        return pd.DataFrame(self._planner.scenarios(*factors))

    @property
    def added_r_squared(self) -> float | None:
        """The share of the variance left by the covariates that the score removes, before `deflation`, or `None`."""
        return self._findings.added_r_squared

    @property
    def simulation(self) -> pd.DataFrame | None:
        """Simulated power and type I error at each size, with Monte Carlo errors and failed trials."""
        return None if self._findings.simulation is None else pd.DataFrame(self._findings.simulation)

    @property
    def assumptions(self) -> dict[str, Any]:
        """The design, and what the history gave."""
        return plain_dict(self._findings.assumptions)

    @property
    def provenance(self) -> dict[str, Any]:
        """The components, seed, library versions and a hash of the history."""
        return self._findings.provenance.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain JSON data."""
        tables = {
            "recommendation": self.recommendation.to_dict(),
            "analyses": self._findings.sizes,
            "sensitivity": self._findings.sensitivity,
            "scenarios": self._findings.scenarios,
            "added_r_squared": self.added_r_squared,
            "simulation": self._findings.simulation,
        }
        return plain_dict(
            tables | {"assumptions": self.assumptions, **json_notes(self.notes), "provenance": self.provenance}
        )

    def plot(self) -> Figure:
        """The power curves, with a panel for each assumption."""
        titles = {"bound": "Safe bound", "constant": "If the effect is the same for everyone", "formula": ""}
        return plot_power_curves({titles[basis]: curve for basis, curve in self.curves.items()})

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Sample size for a randomised trial",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> str:
        """A self-contained HTML report, also written to `path` if one is given. See `Analysis.report`."""
        diagnostics = self.model.diagnostics() if self.model else None
        notes = [*notes, *self._other_notes]
        page = plan_report(self._findings, self.recommendation, self.plot(), diagnostics, title, sources or {}, notes)
        return page.publish(path)

    @property
    def _other_notes(self) -> list[str]:
        """Those that the recommendation does not show."""
        return [note for note in self.notes if note not in self.recommendation.cautions]

    def _blocks(self) -> list[Block]:
        return plan_blocks(self._findings, self.recommendation, self._other_notes)
