"""The result of one analysis."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_frame
from postcard_core.data.formula import Factor, Formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.outcome import read_follow_up
from postcard_core.display.analysis import analysis_blocks
from postcard_core.display.base import Block, Summary
from postcard_core.errors import Notes, PostcardError, warn
from postcard_core.estimation.contrast import Effects, Pair, Slopes
from postcard_core.estimation.inference import Inference, checked_effects
from postcard_core.estimation.means import own_arm
from postcard_core.estimation.pipeline import run
from postcard_core.estimation.prepare import Prepared, Score
from postcard_core.estimation.specification import Specification
from postcard_core.interfaces.family import Family
from postcard_core.portable import plain_dict
from postcard_core.quiet import recorded_warnings

if TYPE_CHECKING:
    from postcard_core.prognostic.scores import PrognosticScore


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Analysis(Inference):
    """The analysis of one trial.

    Attributes:
        family: The family, with any estimated parameter filled in.
    """

    family: Family
    _spec: Specification
    _prepared: Prepared
    _score: Score | None
    _psi: Array
    _vcov: Array
    _df: float
    _predictions: Array
    _eta: Array
    _coef: Array
    _aliased: Array

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        return checked_effects(Slopes.at(self.estimand, self._psi, pairs).effects(self._vcov, np.array(self._df)))

    @property
    def _arm_index(self) -> pd.Index:
        return pd.Index(self.arms, name=self._arms.column)

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._spec.formula

    @property
    def prog(self) -> PrognosticScore | None:
        """The prognostic score's source and diagnostics, or `None` without a score."""
        return self._score  # type: ignore[return-value]

    @property
    def arm_sizes(self) -> pd.Series:
        """The number of participants analysed in each arm."""
        return pd.Series(np.bincount(self._prepared.trials.arm[0]), self._arm_index, name="n")

    @property
    def excluded(self) -> dict[str, tuple[Any, ...]]:
        """For each column, the index labels of the rows that were dropped because it was missing."""
        return dict(self._prepared.excluded)

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows `subset` left out, for each reason. A row counts under the first condition that it fails."""
        return dict(self._prepared.left_out)

    @property
    def means_counterfactual(self) -> pd.Series:
        """The mean outcome, or rate per unit of time, had everyone been in each arm."""
        return pd.Series(self._psi, self._arm_index, name="mean", copy=True)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the counterfactual means."""
        return pd.DataFrame(self._vcov, self._arm_index, self._arm_index, copy=True)

    @property
    def fitted_values_counterfactual(self) -> pd.DataFrame:
        """Each participant's prediction under each arm, after any augmentation."""
        return pd.DataFrame(self._predictions.T, self._prepared.table.index, self._arm_index, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The GLM's coefficients, without redundant columns. They are conditional effects, not marginal ones."""
        return pd.Series(self._coef, self._prepared.layout.encoding.names, name="coef")[~self._aliased]

    @functools.cached_property
    def glm(self) -> Any:
        """The same model as a statsmodels result, for diagnostics. It is fitted on first use."""
        from statsmodels.genmod.generalized_linear_model import GLM

        trials, index, coef = self._prepared.trials, self._prepared.table.index, self.coef
        with recorded_warnings():  # the notes already cover separation and the link's domain
            result = GLM(
                pd.Series(trials.y[0], index, name=self._prepared.formula.response.label),
                pd.DataFrame(trials.x[0][~self._aliased].T, index, coef.index),
                self.family.to_statsmodels(),
                exposure=None if trials.follow_up is None else trials.follow_up[0],
            ).fit(start_params=coef.to_numpy())
        ours = self.predict().to_numpy()
        if not np.allclose(result.fittedvalues, ours, rtol=0, atol=1e-4 * np.ptp(ours) + 1e-9 * np.abs(ours).max()):
            warn(
                "statsmodels did not reproduce this fit, so do not rely on fit.glm. Centre and rescale the covariates."
            )
        return result

    def predict(self, newdata: Any = None, type: str = "response") -> pd.Series:
        """The GLM's predictions for the trial or for `newdata`, on the `"response"` or `"link"` scale.

        With an offset they are expected counts over each row's follow-up.
        """
        checks.choice("type", type, ("response", "link"))
        trials = self._prepared.trials
        if newdata is None:
            index, eta = self._prepared.table.index, own_arm(self._eta, trials.arm[0])
            time = None if trials.follow_up is None else trials.follow_up[0]
        else:
            table = self._complete(as_frame(newdata, "newdata"))
            index, eta = table.index, self._coef @ self._prepared.layout.design(table)
            time = read_follow_up(self._prepared.formula, table)
        eta = eta if time is None else eta + np.log(time)
        with np.errstate(all="ignore"):
            values = eta if type == "link" else self.family.link.inverse(eta)
        if not np.isfinite(values).all():
            rows = Table({}, index).rows(~np.isfinite(values))
            raise PostcardError(f'The prediction is outside the link\'s domain in {rows}. Use type="link".')
        return pd.Series(values, index, name="prediction", copy=True)

    def _complete(self, frame: pd.DataFrame) -> Table:
        prepared, formula = self._prepared, self._prepared.formula
        names = formula.covariates + (formula.follow_up.columns if formula.follow_up else ())
        table, notes = Table.read(frame, names, "newdata"), Notes()
        if self._score and prepared.score_name:
            scores = self._score.on_response_scale(frame, notes)
            table = table.assign({prepared.score_name: self._score.on_link_scale(scores, self.family, notes)})
        table = prepared.imputation.apply(table)
        for name, gaps in find_gaps(table, formula.all_factors[1:]).items():
            raise PostcardError(f"Column {name!r} of newdata is missing in {table.rows(gaps)}. Fill it in.")
        notes.release()
        return table

    def unadjusted(self) -> Analysis:
        """The same analysis of the same participants, with no covariate and no score."""
        from postcard_core.estimation.rctglm import conclude

        prepared, arms = self._prepared, self._arms
        formula = Formula(prepared.formula.response, ((Factor.column(arms.column),),), prepared.formula.follow_up)
        spec = attrs.evolve(self._spec, formula=str(formula))
        bare = prepared.with_arm_only(formula)
        result = conclude(run(bare.trials, spec), bare, spec, None, Notes(), quiet=True)
        digest = {"data_sha256": self._provenance["data_sha256"]}
        return attrs.evolve(result, pairs=self._pairs, provenance=result.provenance | digest)

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """The result as plain JSON data. The arguments are those of `to_frame`."""
        own: Mapping[str, Any] = {
            "formula": self.formula,
            "arm_sizes": self.arm_sizes.to_dict(),
            "vcov": self._vcov,
            "coef": self.coef.to_dict(),
            "excluded": self.excluded,
            "left_out": self.left_out,
        }
        return super().to_dict(level, **test) | plain_dict(own)

    def _blocks(self) -> list[Block]:
        return analysis_blocks(self)

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """All that `print` shows, with the derivatives and coefficients. The arguments are those of `to_frame`."""
        return Summary(analysis_blocks(self, level, detailed=True, **test))

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Analysis of a randomised trial",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        **test: Any,
    ) -> str:
        """A self-contained HTML report, also written to `path` if one is given.

        `sources` are labelled lines on where the data came from, and `notes` join the result's own.
        `test` holds arguments of `to_frame`.
        """
        from postcard_core.display.report_analysis import analysis_report

        return analysis_report(self, title, sources or {}, notes, **test).publish(path)
