"""The result of one analysis."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks, companions
from postcard_core.analysis.flow import Flow
from postcard_core.analysis.inference import Inference, Workings, checked_effects
from postcard_core.analysis.review import review
from postcard_core.analysis.specification import Specification, model_facts
from postcard_core.analysis.tables import arm_grid, contrast_grid, hypothesis
from postcard_core.data.columns import Column, Data, Labels, Table, as_frame
from postcard_core.data.formula import parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.outcome import read_follow_up
from postcard_core.data.strata import stratified_trials
from postcard_core.data.trial import Trials
from postcard_core.display.base import Block, Bullets, Facts, Grid, Heading, Summary, number, table_blocks
from postcard_core.errors import Notes, PostcardError
from postcard_core.glm.estimator import GlmEstimates
from postcard_core.glm.working_model import WorkingModel
from postcard_core.inference.findings import Findings, compare, find_effects
from postcard_core.interfaces.contrast import Effects, Pair, RetestedEffects, against_reference, contrast, single_means
from postcard_core.interfaces.details import Details, PlannedTest
from postcard_core.interfaces.estimates import ArmEstimates
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.influence import Influence, Linearisable
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.prognostic.scores import PrognosticScore, by_name
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_rows, plain_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Analysis(Inference):
    """The analysis of one trial.

    Attributes:
        prog: The prognostic score's source and diagnostics, or `None` without a score.
    """

    prog: PrognosticScore | None
    _against_reference: Effects
    _working_model: WorkingModel | None
    _influence: Influence
    _other_effects: dict[tuple[Pair, ...], Effects] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        findings: Findings,
        trials: Trials,
        spec: Specification,
        flow: Flow,
        outcome_range: OutcomeRange,
        score: PrognosticScore | None,
        record: Provenance,
        notes: Notes,
    ) -> Analysis:
        """Review and keep what the estimator found in one trial. Users call `analyze`."""
        estimator, settings = spec.method.estimator, spec.method.settings
        review(findings, trials, spec, flow, outcome_range, notes)
        estimates, kept = findings.estimates, findings.estimates.without_working()
        details = estimator.details(estimates, trials, settings)
        return cls(
            estimand=settings.estimand,
            n=trials.n,
            notes=notes.release(quiet=True),
            pairs=tuple(against_reference(trials.n_arms)),
            prog=score,
            workings=Workings(
                spec=spec,
                trials=trials,
                flow=flow,
                estimates=kept,
                details=details if isinstance(details, Details) else Details(details),
                outcome_range=outcome_range,
                provenance=record,
            ),
            against_reference=findings.first,
            working_model=WorkingModel.of(estimates.fit) if isinstance(estimates, GlmEstimates) else None,
            influence=Influence(estimator, kept, trials, settings),
        )

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        if list(pairs) == against_reference(len(self._arms)):
            return self._joined(self._against_reference, pairs)
        if tuple(pairs) not in self._other_effects:
            effects = compare(self.workings.estimates, self.workings.trials, self.workings.spec.method, pairs)
            self._other_effects[tuple(pairs)] = checked_effects(effects).of_trial(0)
        return self._joined(self._other_effects[tuple(pairs)], pairs)

    def _wald_effects(self, pairs: Sequence[Pair]) -> Effects:
        return self._joined(checked_effects(contrast(self.workings.estimates, self.estimand, pairs)).of_trial(0), pairs)

    def _joined(self, effects: Effects, pairs: Sequence[Pair]) -> Effects:
        """Contrasts that an estimator gives directly take their covariances from its influence values."""
        is_wanted = len(pairs) > 1 and not effects.has_covariances and not isinstance(effects, RetestedEffects)
        if not (is_wanted and isinstance(self.estimator, Linearisable)):
            return effects
        deferred = functools.partial(self._influence.joint_cov, pairs)
        return attrs.evolve(effects, has_covariances=True, deferred_cov=deferred)

    @property
    def influence(self) -> pd.DataFrame:
        """Each unit's influence on each contrast, on the scale of its test. They are worked out on first use.

        A row is an analysed participant, indexed by `participant` or else as in the data, or a cluster by its label.
        An estimate's error is about its column's mean at the true values, so `var / rows` is about its variance.

        That is the variance under simple randomisation, with no correction for a small trial or small strata. Permuted
        blocks remove what sets the arms' mean values apart within strata: `vcov_contrasts` takes that out, and these
        values keep it. Under minimisation they hold where the strata are adjusted for, as by `glm` and for a time to
        an event. Otherwise they overstate the variance.
        """
        labels = self.workings.flow.unit_labels[self.workings.trials.units.firsts]
        return pd.DataFrame(self._influence.on(self._pairs).T, labels, self.contrast_names)

    def arm_effects(self) -> Effects | None:
        return (
            single_means(self.workings.estimates).of_trial(0)
            if isinstance(self.workings.estimates, ArmEstimates)
            else None
        )

    @property
    def _model(self) -> WorkingModel:
        if self._working_model is None:
            raise self.estimator.lacks("GLM", "give coefficients or predictions", "See fit.details.")
        return self._working_model

    @property
    def estimator(self) -> Estimator:
        """The estimator, with its options."""
        return self.workings.spec.method.estimator

    @property
    def family(self) -> Family:
        """The family, with any estimated parameter filled in."""
        return self.workings.spec.method.settings.family if self._working_model is None else self._model.family

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self.workings.spec.formula

    @property
    def details(self) -> Mapping[str, pd.DataFrame]:
        """The estimator's own tables, by title, with 95% intervals and two-sided tests of no effect."""
        return self.details_for()

    def details_for(self, level: float = 0.95, **test: Any) -> Mapping[str, pd.DataFrame]:
        """The same tables for another level, margin, side or pairs. The arguments are those of `to_frame`."""
        planned = self.planned_test(level, **test)
        is_default = planned == PlannedTest.default(len(self._arms))
        tables = self.workings.details if is_default else self.workings.details.following(planned)
        return MappingProxyType({title: table.copy() for title, table in tables.items()})

    @property
    def excluded(self) -> dict[str, tuple[Any, ...]]:
        """For each column, the index labels of the rows that were dropped because it was missing."""
        return dict(self.workings.flow.excluded)

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows `subset` left out, for each reason. A row counts under the first condition that it fails."""
        return dict(self.workings.flow.left_out)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the counterfactual means."""
        return pd.DataFrame(self._means().cov, self._arm_index, self._arm_index, copy=True)

    @property
    def fitted_values_counterfactual(self) -> pd.DataFrame:
        """Each participant's prediction under each arm, after any augmentation."""
        return pd.DataFrame(self._model.counterfactual.T, self.workings.flow.index, self._arm_index, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The GLM's coefficients, without redundant columns. They are conditional effects, not marginal ones."""
        return self._model.coefficients

    @functools.cached_property
    def glm(self) -> Any:
        """The same model as a statsmodels result, for diagnostics. It is fitted on first use."""
        return self._model.to_statsmodels(self.workings.flow.index)

    def predict(self, newdata: Data = None, type: str = "response") -> pd.Series:
        """The GLM's predictions for the trial or for `newdata`, on the `"response"` or `"link"` scale.

        With an offset they are expected counts over each row's follow-up.
        """
        checks.choice("type", type, ("response", "link"))
        model, layout = self._model, self.workings.trials.layout
        if newdata is None:
            return model.predictions(model.eta, model.follow_up, self.workings.flow.index, type)
        table = self._complete(as_frame(newdata, "newdata"))
        eta = model.coef @ layout.design(table)
        return model.predictions(eta, read_follow_up(layout.formula, table), table.index, type)

    def _complete(self, frame: pd.DataFrame) -> Table:
        """New rows with their score, and with their gaps filled as the trial's were."""
        layout, notes = self.workings.trials.layout, Notes()
        factors = [*layout.formula.factors, *filter(None, [layout.formula.follow_up])]
        added = (*layout.score_names, *layout.imputation.indicators.values())
        table = Table.read(frame, [name for f in factors for name in f.columns if name not in added], "newdata")
        if self.prog and layout.score_names:
            scores = self.prog.on_response_scale(frame, notes)
            table = table.assign(by_name(layout.score_names, self.prog.on_link_scale(scores, self.family, notes)))
        table = layout.imputation.apply(table)
        for name, gaps in find_gaps(table, factors).items():
            raise PostcardError(f"Column {name!r} of newdata is missing in {table.rows(gaps)}. Fill it in.")
        notes.release()
        return table

    def unadjusted(self) -> Analysis:
        """The same analysis of the same participants, with no covariate and no score."""
        spec, adjusted, arms = self.workings.spec.unadjusted(), self.workings.trials, self._arms
        columns: dict[str, Column] = {arms.column: Labels(adjusted.arm[0], arms.names)}
        if adjusted.factors is not None:
            columns |= zip(spec.strata, adjusted.factors[0].astype(np.float64), strict=True)
        table, outcomes = Table(columns, self.workings.flow.index), adjusted.outcomes.of_trials(0)
        design = adjusted.probabilities[0], spec.strata, spec.randomization
        trials = stratified_trials(parse_formula(spec.formula), table, outcomes, arms, *design)
        return self._refitted(spec, trials)

    def without_score(self) -> Analysis:
        """The same analysis of the same participants, with the formula's covariates but no prognostic score."""
        return self._without_score

    @functools.cached_property
    def _without_score(self) -> Analysis:
        return self._refitted(self.workings.spec, companions.scores.without_scores(self.workings.trials))

    def score_gain(self, level: float = 0.95) -> pd.DataFrame:
        """For each contrast, the share of the variance of `without_score` that the score removed, with its interval.

        Standard errors are on the scale of Wald's test. `equivalent_n` is the size at which the analysis without the
        score would be as precise. The interval is NaN for an estimator that has no `influence`.
        """
        if self.prog is None:
            raise PostcardError("This analysis has no prognostic score. Pass data_hist or prog_model to analyze.")
        return companions.scores.score_gain(self, self.without_score(), checks.number("level", level, 0, 1))

    def _refitted(self, spec: Specification, trials: Trials) -> Analysis:
        record = spec.provenance(None, None, **self.workings.provenance.more)
        record = attrs.evolve(record, data_sha256=self.workings.provenance.data_sha256)
        findings = find_effects(trials, spec.method)
        result = Analysis.of(
            findings, trials, spec, self.workings.flow, self.workings.outcome_range, None, record, Notes()
        )
        return attrs.evolve(result, pairs=self._pairs)

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """The result as plain JSON data. The arguments are those of `to_frame`."""
        own: dict[str, Any] = {"formula": self.formula, "arm_sizes": self.arm_sizes.to_dict()}
        if isinstance(self.workings.estimates, ArmEstimates):
            own["vcov"] = self.workings.estimates.covariance[0]
        if self._working_model is not None:
            own["coef"] = self.coef.to_dict()
        own |= {"excluded": self.excluded, "left_out": self.left_out}
        own["details"] = {title: json_rows(table) for title, table in self.details_for(level, **test).items()}
        if self.prog:
            own["score_gain"] = companions.scores.gain_rows(self, level)
        return super().to_dict(level, **test) | plain_dict(own)

    def plot(self, level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
        """The estimator's own figure if it has one, and otherwise a forest plot. `test` is as for `to_frame`."""
        if not self.estimator.supplies("draw"):
            return super().plot(level, ax=ax, **test)
        if self.workings.details.for_test is None:
            checks.refuse_unused("the estimator's own figure", level=None if level == 0.95 else level, **test)
        return companions.reports.own_figure(self.estimator, self.details_for(level, **test), ax)

    def _blocks(self, level: float = 0.95, test: Mapping[str, Any] | None = None) -> list[Block]:
        """With a `test`, the longer summary."""
        facts = model_facts(self.workings.provenance)
        if "subgroup" in self.workings.provenance.more:
            facts["Subgroup"] = self.workings.provenance.more["subgroup"]
        if self._working_model and self.workings.spec.method.settings.family.needs_estimate:
            name = str(self.family.estimated)
            facts["Family"] += f", with {name} estimated as {number(getattr(self.family, name))}"
        blocks: list[Block] = [Heading(f"Marginal effect in {self.n:,} participants"), Facts(facts)]
        blocks += [arm_grid(self, level), contrast_grid(self, level, test or {})]
        if test is not None:
            blocks.append(hypothesis(self, level, test))
            if isinstance(self.workings.estimates, ArmEstimates):
                funs = self.estimand_funs
                blocks.append(Facts({f"Derivative in psi{d[1]}": f"{funs[d]} ({how})" for d, how in funs.how.items()}))
            if self._working_model:
                blocks.append(Grid(["GLM term", "Coefficient"], [[term, number(b)] for term, b in self.coef.items()]))
            for title, table in self.details_for(level, **test).items():
                blocks += [Heading(title), *table_blocks(table)]
        if self.prog:
            blocks += companions.scores.gain_blocks(self, level)
        return [*blocks, Bullets("Notes", self.notes_for(level, **test or {}))]

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """All that `print` shows, with the derivatives and coefficients. The arguments are those of `to_frame`."""
        return Summary(self._blocks(level, test))

    def _page(self, title: str, level: float, test: Mapping[str, Any], notes: Sequence[str]) -> Any:
        return companions.reports.analysis_page(self, title, level, test, notes)
