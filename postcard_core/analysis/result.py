"""The result of one analysis."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis import report
from postcard_core.analysis.flow import Flow
from postcard_core.analysis.review import review
from postcard_core.analysis.specification import Specification, model_facts
from postcard_core.data.columns import Column, Data, Labels, Table, as_frame
from postcard_core.data.formula import parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.outcome import read_follow_up
from postcard_core.data.strata import stratified_trials
from postcard_core.data.trial import Trials
from postcard_core.display.base import Block, Bullets, Facts, Grid, Heading, Summary, number, table_blocks
from postcard_core.display.report import Report
from postcard_core.errors import Notes, PostcardError
from postcard_core.glm.estimator import GlmEstimates
from postcard_core.glm.working_model import WorkingModel
from postcard_core.inference.contrast import Effects, Pair, against_reference, contrast, single_means
from postcard_core.inference.findings import Findings, compare, find_effects
from postcard_core.inference.result import Inference, checked_effects, plot_forest
from postcard_core.interfaces.details import Details, PlannedTest
from postcard_core.interfaces.estimates import ArmEstimates, Estimates
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.prognostic.scores import PrognosticScore, add_score_section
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
    _spec: Specification
    _trials: Trials
    _flow: Flow
    _estimates: Estimates
    _against_reference: Effects
    _working_model: WorkingModel | None
    _details: Details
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
        estimates = findings.estimates
        details = estimator.details(estimates, trials, settings)
        return cls(
            estimand=settings.estimand,
            n=trials.n,
            notes=notes.release(quiet=True),
            arms=trials.layout.arms,
            pairs=tuple(against_reference(trials.n_arms)),
            provenance=record,
            outcome_range=outcome_range,
            prog=score,
            spec=spec,
            trials=trials,
            flow=flow,
            estimates=estimates.without_working(),
            against_reference=findings.effects.of_trial(0),
            working_model=WorkingModel.of(estimates.fit) if isinstance(estimates, GlmEstimates) else None,
            details=details if isinstance(details, Details) else Details(details),
        )

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        if list(pairs) == against_reference(len(self._arms)):
            return self._against_reference
        if tuple(pairs) not in self._other_effects:
            effects = compare(self._estimates, self._trials, self._spec.method, pairs)
            self._other_effects[tuple(pairs)] = checked_effects(effects).of_trial(0)
        return self._other_effects[tuple(pairs)]

    def _wald_effects(self, pairs: Sequence[Pair]) -> Effects:
        return checked_effects(contrast(self._estimates, self.estimand, pairs)).of_trial(0)

    def _arm_effects(self) -> Effects | None:
        return single_means(self._estimates).of_trial(0) if isinstance(self._estimates, ArmEstimates) else None

    @property
    def _model(self) -> WorkingModel:
        if self._working_model is None:
            raise self.estimator.lacks("GLM", "give coefficients or predictions", "See fit.details.")
        return self._working_model

    @property
    def estimator(self) -> Estimator:
        """The estimator, with its options."""
        return self._spec.method.estimator

    @property
    def family(self) -> Family:
        """The family, with any estimated parameter filled in."""
        return self._spec.method.settings.family if self._working_model is None else self._model.family

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._spec.formula

    @property
    def details(self) -> Mapping[str, pd.DataFrame]:
        """The estimator's own tables, by title, with 95% intervals and two-sided tests of no effect."""
        return self.details_for()

    def details_for(self, level: float = 0.95, **test: Any) -> Mapping[str, pd.DataFrame]:
        """The same tables for another level, margin, side or pairs. The arguments are those of `to_frame`."""
        planned = self._planned(level, **test)
        is_default = planned == PlannedTest.default(len(self._arms))
        tables = self._details if is_default else self._details.following(planned)
        return MappingProxyType({title: table.copy() for title, table in tables.items()})

    @property
    def arm_sizes(self) -> pd.Series:
        """The number of participants analysed in each arm."""
        return pd.Series(np.bincount(self._trials.arm[0]), self._arm_index, name="n")

    @property
    def excluded(self) -> dict[str, tuple[Any, ...]]:
        """For each column, the index labels of the rows that were dropped because it was missing."""
        return dict(self._flow.excluded)

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows `subset` left out, for each reason. A row counts under the first condition that it fails."""
        return dict(self._flow.left_out)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the counterfactual means."""
        return pd.DataFrame(self._means().cov, self._arm_index, self._arm_index, copy=True)

    @property
    def fitted_values_counterfactual(self) -> pd.DataFrame:
        """Each participant's prediction under each arm, after any augmentation."""
        return pd.DataFrame(self._model.counterfactual.T, self._flow.index, self._arm_index, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The GLM's coefficients, without redundant columns. They are conditional effects, not marginal ones."""
        return self._model.coefficients

    @functools.cached_property
    def glm(self) -> Any:
        """The same model as a statsmodels result, for diagnostics. It is fitted on first use."""
        return self._model.to_statsmodels(self._flow.index)

    def predict(self, newdata: Data = None, type: str = "response") -> pd.Series:
        """The GLM's predictions for the trial or for `newdata`, on the `"response"` or `"link"` scale.

        With an offset they are expected counts over each row's follow-up.
        """
        checks.choice("type", type, ("response", "link"))
        model, layout = self._model, self._trials.layout
        if newdata is None:
            return model.predictions(model.eta, model.follow_up, self._flow.index, type)
        table = self._complete(as_frame(newdata, "newdata"))
        eta = model.coef @ layout.design(table)
        return model.predictions(eta, read_follow_up(layout.formula, table), table.index, type)

    def _complete(self, frame: pd.DataFrame) -> Table:
        """New rows with their score, and with their gaps filled as the trial's were."""
        layout, notes = self._trials.layout, Notes()
        factors = [*layout.formula.factors, *filter(None, [layout.formula.follow_up])]
        added = (layout.score_name, *layout.imputation.indicators.values())
        table = Table.read(frame, [name for f in factors for name in f.columns if name not in added], "newdata")
        if self.prog and layout.score_name:
            scores = self.prog.on_response_scale(frame, notes)
            table = table.assign({layout.score_name: self.prog.on_link_scale(scores, self.family, notes)})
        table = layout.imputation.apply(table)
        for name, gaps in find_gaps(table, factors).items():
            raise PostcardError(f"Column {name!r} of newdata is missing in {table.rows(gaps)}. Fill it in.")
        notes.release()
        return table

    def unadjusted(self) -> Analysis:
        """The same analysis of the same participants, with no covariate and no score."""
        spec, adjusted, arms = self._spec.unadjusted(), self._trials, self._arms
        columns: dict[str, Column] = {arms.column: Labels(adjusted.arm[0], arms.names)}
        if adjusted.factors is not None:
            columns |= zip(spec.strata, adjusted.factors[0].astype(np.float64), strict=True)
        table, outcomes = Table(columns, self._flow.index), adjusted.outcomes.of_trials(0)
        design = adjusted.probabilities[0], spec.strata, spec.randomization
        trials = stratified_trials(parse_formula(spec.formula), table, outcomes, arms, *design)
        record = spec.provenance(None, None, **self._provenance.more)
        record = attrs.evolve(record, data_sha256=self._provenance.data_sha256)
        findings = find_effects(trials, spec.method)
        result = Analysis.of(findings, trials, spec, self._flow, self._outcome_range, None, record, Notes())
        return attrs.evolve(result, pairs=self._pairs)

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """The result as plain JSON data. The arguments are those of `to_frame`."""
        own: dict[str, Any] = {"formula": self.formula, "arm_sizes": self.arm_sizes.to_dict()}
        if isinstance(self._estimates, ArmEstimates):
            own["vcov"] = self._estimates.covariance[0]
        if self._working_model is not None:
            own["coef"] = self.coef.to_dict()
        own |= {"excluded": self.excluded, "left_out": self.left_out}
        own["details"] = {title: json_rows(table) for title, table in self.details_for(level, **test).items()}
        return super().to_dict(level, **test) | plain_dict(own)

    def plot(self, level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
        """The estimator's own figure if it has one, and otherwise a forest plot. `test` is as for `to_frame`."""
        if not self.estimator.supplies("draw"):
            return super().plot(level, ax=ax, **test)
        if self._details.for_test is None:
            checks.refuse_unused("the estimator's own figure", level=None if level == 0.95 else level, **test)
        return self._own_figure(self.details_for(level, **test), ax)

    def _own_figure(self, details: Mapping[str, pd.DataFrame], ax: Any = None) -> Figure:
        from postcard_core.display.figures import canvas

        figure, (axes,) = canvas(7, 4.5, ax)
        self.estimator.draw(details, axes)
        return figure

    def _arms_table(self, level: float) -> Grid:
        kind = "rate" if self._trials.layout.formula.follow_up else "mean"
        return self._arm_grid(level, self.arm_sizes.tolist(), f"Counterfactual {kind}")

    def _blocks(self, level: float = 0.95, test: Mapping[str, Any] | None = None) -> list[Block]:
        """With a `test`, the longer summary."""
        facts = model_facts(self._provenance)
        if "subgroup" in self._provenance.more:
            facts["Subgroup"] = self._provenance.more["subgroup"]
        if self._working_model and self._spec.method.settings.family.needs_estimate:
            name = str(self.family.estimated)
            facts["Family"] += f", with {name} estimated as {number(getattr(self.family, name))}"
        blocks: list[Block] = [Heading(f"Marginal effect in {self.n:,} participants"), Facts(facts)]
        blocks += [self._arms_table(level), self._contrast_grid(level, **test or {})]
        if test is not None:
            blocks.append(self._hypothesis(level, **test))
            if isinstance(self._estimates, ArmEstimates):
                funs = self.estimand_funs
                blocks.append(Facts({f"Derivative in psi{d[1]}": f"{funs[d]} ({how})" for d, how in funs.how.items()}))
            if self._working_model:
                blocks.append(Grid(["GLM term", "Coefficient"], [[term, number(b)] for term, b in self.coef.items()]))
            for title, table in self.details_for(level, **test).items():
                blocks += [Heading(title), *table_blocks(table)]
        return [*blocks, Bullets("Notes", self._notes_still_true(level, test or {}))]

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """All that `print` shows, with the derivatives and coefficients. The arguments are those of `to_frame`."""
        return Summary(self._blocks(level, test))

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
        level, record = test.pop("level", 0.95), self._provenance
        page = Report(title, self._lead(level, test))
        self._add_sections(page, level, test, [*notes, *self.notes_for(level, **test)], "Result")
        page.provenance({**(sources or {}), **record.facts()}, record.to_dict())
        return page.publish(path)

    def _lead(self, level: float, test: Mapping[str, Any]) -> list[str]:
        return report.lead(self, self._spec, self._trials, self._details, level, test)

    def _add_sections(
        self, page: Report, level: float, test: Mapping[str, Any], notes: Sequence[str], first_heading: str
    ) -> None:
        """All of the report from the result to the methods."""
        record = self._provenance
        forest = plot_forest({"": self}, level, **test)
        result: list[Block] = [
            self._contrast_grid(level, **test),
            self._hypothesis(level, **test),
            self._arms_table(level),
        ]
        if isinstance(self._estimates, ArmEstimates):
            meaning = f"{self._details.quantity or 'outcome to expect'} {self._details.when}".strip()
            result.append(f"A counterfactual mean is the {meaning} had all participants been in that arm.")
        page.section(
            first_heading, *result, figure=(forest, "Forest plot of the estimates and intervals in the tables")
        )
        page.notes(notes)
        details = self.details_for(level, **test)
        if self.estimator.supplies("draw"):
            figure = self._own_figure(details), f"The figure of the estimator {self.estimator.name}"
            page.section("Figure", figure=figure)
        for heading, table in details.items():
            page.section(heading, *table_blocks(table))
        page.section("Gain over the unadjusted analysis", *self._gain(test.get("pairs")))
        if self.prog and record.score:
            add_score_section(page, record.score, self.prog.diagnostics)
        page.section("Who was excluded", *self._flow.blocks())
        methods = report.methods(self, self._spec, self._trials, self._flow, self._details, level, test)
        page.section("Methods", methods, Facts(model_facts(record)))

    def _gain(self, pairs: Any) -> list[Block]:
        """How this analysis compares with the unadjusted one."""
        if len(self._trials.layout.formula.terms) == 1:
            return ["This is the unadjusted analysis."]
        try:
            return report.gain(self.unadjusted(), self, pairs)
        except PostcardError as error:
            return [f"The unadjusted analysis gives no result: {error}"]
