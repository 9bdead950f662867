"""Rubin's rules for analyses of multiply imputed data."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.inference import DISAGREE, Inference
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.specification import model_facts
from postcard_core.analysis.tables import arm_grid, contrast_grid, hypothesis
from postcard_core.arrays import Array
from postcard_core.display.base import Block, Bullets, Facts, Heading, Summary, percent
from postcard_core.errors import Notes, PostcardError, excerpt
from postcard_core.interfaces.contrast import Effects, Pair
from postcard_core.interfaces.details import PlannedTest
from postcard_core.registry.inference import WALD
from postcard_reports import sentences
from postcard_reports.analysis import add_result
from postcard_reports.flow import who_was_excluded
from postcard_reports.page import Report
from postcard_subgroups.result import SubgroupAnalysis

#: The mean influence values miss about twice the share of the variance that lies between imputations.
_LITTLE_MISSING = 0.05


def _combine(estimates: Sequence[Array], covariances: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The mean, the total covariance, and the share of each variance that lies between imputations."""
    count, mean = len(estimates), np.mean(estimates, axis=0)
    centred = np.array(estimates) - mean
    between = (1 + 1 / count) * centred.T @ centred / (count - 1)
    total = np.mean(covariances, axis=0) + between
    return mean, total, np.diag(between) / np.maximum(np.diag(total), 1e-300)


def _pooled(each: Sequence[Effects]) -> Effects:
    value, cov, share = _combine([one.value for one in each], [one.cov for one in each])
    gap, gap_cov, _ = _combine([one.gap for one in each], [one.gap_cov for one in each])
    # Barnard and Rubin (1999). With infinite complete-data degrees of freedom this is Rubin's own formula.
    complete = np.min([one.df for one in each], axis=0)
    with np.errstate(all="ignore"):
        observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
        df = 1 / (share**2 / (len(each) - 1) + 1 / observed)
    deferred = functools.partial(_joint_cov, each) if each[0].deferred_cov else None
    return attrs.evolve(each[0], value=value, cov=cov, gap=gap, gap_cov=gap_cov, df=df, deferred_cov=deferred)


def _joint_cov(each: Sequence[Effects], at_no_effect: bool) -> Array:
    """The total covariance, where each analysis takes its correlations from its influence values."""
    within = []
    for one in each:
        joint, own = one.joint_cov(at_no_effect=at_no_effect), one.gap_cov if at_no_effect else one.cov
        stretch = np.sqrt(np.diag(own) / np.diag(joint))
        within.append(joint * np.outer(stretch, stretch))
    return _combine([one.gap if at_no_effect else one.value for one in each], within)[1]


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PooledAnalysis(Inference):
    """Several analyses combined on the estimand's test scale.

    Attributes:
        fits: The analyses, one for each imputed data set.
    """

    fits: tuple[Analysis, ...]

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        return _pooled([fit.effects(PlannedTest(pairs=tuple(pairs)), wald=True) for fit in self.fits])

    def arm_effects(self) -> Effects | None:
        each = [means for fit in self.fits if (means := fit.arm_effects()) is not None]
        return _pooled(each) if each else None

    @property
    def missing_share(self) -> tuple[float, ...]:
        """For each contrast, the share of its variance that is due to the missing data."""
        each = [fit.effects(self.planned_test(), wald=True) for fit in self.fits]
        return tuple(_combine([one.value for one in each], [one.cov for one in each])[2].tolist())

    @property
    def influence(self) -> pd.DataFrame:
        """The mean of the analyses' influence values, if at most 5% of the variance is due to the missing data.

        They take the imputations as known, and so are refused beyond that. `vcov_contrasts` is always Rubin's total.
        """
        name, share = self.workings.spec.method.estimator.name, max(self.missing_share)
        if not share <= _LITTLE_MISSING:
            raise PostcardError(
                f"This pool of {name!r} has no influence values, since they would leave out the {percent(share)} of "
                "its variance that is due to the missing data. Use vcov_contrasts, or each of its fits' own values."
            )
        pairs = [(self.arms[arm], self.arms[reference]) for arm, reference in self._pairs]
        each = [pd.concat([fit.contrast(*pair).influence for pair in pairs], axis=1) for fit in self.fits]
        if not all(one.index.equals(each[0].index) for one in each):
            raise PostcardError(
                "The imputed data sets label or order their participants differently, so their influence values "
                "cannot be matched. Put their rows in one order, and name the identifier with participant=..."
            )
        return pd.DataFrame(np.mean(each, axis=0), each[0].index, self.contrast_names)

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """What `print` shows, for the arguments of `to_frame`."""
        return Summary(self._blocks(level, **test))

    def _blocks(self, level: float = 0.95, **test: Any) -> list[Block]:
        share = ", ".join(map(percent, self.missing_share))
        return [
            Heading(f"Marginal effect in {self.n:,} participants, pooled over {len(self.fits)} imputations"),
            Facts(model_facts(self.workings.provenance) | {"Variance from missing data": share}),
            arm_grid(self, level),
            contrast_grid(self, level, test),
            hypothesis(self, level, test),
            Bullets("Notes", self.notes_for(level, **test)),
        ]

    def _page(self, title: str, level: float, test: Mapping[str, Any], notes: Sequence[str]) -> Report:
        count = len(self.fits)
        page = Report(title, [*sentences.lead(self, level, test), f"The result is pooled over {count:,} imputations."])
        add_result(page, "Result", self, level, test)
        page.notes([*notes, *self.notes_for(level, **test)])
        page.section(
            "Who was excluded", "These counts are those of the first imputation.", *who_was_excluded(self.workings.flow)
        )
        methods = [
            f"Each of {count:,} imputed data sets is analysed in the same way.",
            *sentences.model_sentences(self),
            "The estimates and their variances are pooled on the scale of the test by Rubin's rules, with the degrees "
            "of freedom of Barnard and Rubin (1999).",
            *sentences.sentences_on_test(self, level, test),
            sentences.software(self),
        ]
        page.section("Methods", " ".join(methods), Facts(model_facts(self.workings.provenance)))
        return page


def _design(fit: Analysis) -> dict[str, Any]:
    """All that must be the same in the analyses of one pool."""
    record, estimand = fit.provenance, fit.estimand
    return {
        **record["components"],
        **record["settings"],
        "estimand's function": repr(estimand.functions.f(estimand.probes[1:], estimand.probes[:-1])),
        "test scale, since the means change sign": fit.effects().scale,
        "arms": fit.arms,
        "number of participants": fit.n,
        "contrast": fit.planned_test().pairs,
        "use of a prognostic score": fit.prog is None,
    }


def pool(fits: Iterable[Analysis]) -> PooledAnalysis:
    """Combine the same analysis of several imputed data sets by Rubin's rules.

    The estimate is the mean on the test scale, which is the log for a ratio. Its variance is the mean variance
    plus `1 + 1/m` times the variance between the `m` estimates.
    """
    fits = tuple(fits) if isinstance(fits, Iterable) else ()
    if any(isinstance(fit, SubgroupAnalysis) for fit in fits):
        raise PostcardError(
            "pool takes single analyses, but these are results by subgroups. Pool each one's .overall, or each one's "
            ".subgroup(...). Tests of interaction are not pooled."
        )
    if len(fits) < 2 or not all(isinstance(fit, Analysis) for fit in fits):
        raise PostcardError("pool needs a list of at least two results of analyze, one for each imputed data set.")
    first, design = fits[0], _design(fits[0])
    for position, fit in enumerate(fits):
        for key, value in _design(fit).items():
            if value != design.get(key):
                stacked = " If they are stacked in one file, split it first, as with groupby." * (key == "subset")
                raise PostcardError(
                    f"fits[{position}] differs from fits[0] in its {key}, which is {excerpt(value)} there and "
                    f"{excerpt(design.get(key))} in the first. Run the same analysis on each data set.{stacked}"
                )
    notes, digests = Notes(), [fit.provenance["data_sha256"] for fit in fits]
    notes.extend(note for fit in fits for note in fit.notes if note.code not in ("inference", DISAGREE))
    inference = first.provenance["settings"]["inference"]
    if inference != WALD:
        notes.add(
            f"Rubin's rules pool estimates and errors, so tests and intervals are Wald's, and not by {inference}.",
            code="pooled_by_wald",
        )
    values = [fit.effects(wald=True).value for fit in fits]
    if all(np.array_equal(value, values[0]) for value in values):
        notes.warn(
            "All the analyses have the same result, so the imputations add no variance. Check that they differ.",
            code="identical_imputations",
        )
    record, spec = first.workings.provenance, first.workings.spec
    of_its_test = spec.method.inference.recorded_options(spec.randomization)
    settings = {name: value for name, value in record.settings.items() if name not in of_its_test} | {"inference": WALD}
    record = attrs.evolve(record, settings=settings, data_sha256=digests, more={"imputations": len(fits)})
    return PooledAnalysis(
        estimand=first.estimand,
        n=first.n,
        notes=notes.release(),
        workings=attrs.evolve(first.workings, provenance=record),
        pairs=first.planned_test().pairs,
        fits=fits,
    )
