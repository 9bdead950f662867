"""Estimates, intervals and tests, as one analysis and a pool of analyses both offer them."""

from __future__ import annotations

import abc
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks, companions
from postcard_core.analysis.flow import Flow
from postcard_core.analysis.specification import Specification
from postcard_core.data.arms import Arms, find_label
from postcard_core.data.trial import Trials
from postcard_core.display.base import (
    Displayed,
    in_a_sentence,
)
from postcard_core.errors import Note, PostcardError, warn
from postcard_core.interfaces.contrast import ALTERNATIVES, Effects, Pair
from postcard_core.interfaces.details import Details, PlannedTest
from postcard_core.interfaces.effect import Effect
from postcard_core.interfaces.estimand import Estimand, EstimandFunctions
from postcard_core.interfaces.estimates import Estimates
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.registry.inference import resolve_adjustment
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, json_rows, plain_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DISAGREE = "interval_and_test_disagree"


@attrs.frozen
class Test:
    """A test. `float(test)` is its p-value.

    Attributes:
        statistic: Wald's is the distance from the margin in standard errors, on the log scale for a ratio. The score
            test's has the same reference, and re-randomisation's is referred to its draws.
        margin: The value under the null hypothesis: a pair for equivalence, and `None` for a no-effect value
            that is no constant.
        alternative: `"two-sided"`, `"greater"`, `"less"` or `"equivalent"`.
        df: Degrees of freedom, and infinity for the normal distribution.
    """

    __test__ = False
    p_value: float
    statistic: float
    margin: float | tuple[float, float] | None
    alternative: str
    df: float

    def __float__(self) -> float:
        return self.p_value


@attrs.frozen(eq=False, kw_only=True)
class Workings:
    """What a result was made from, for the packages that come with the core. Its fields may change in any release."""

    spec: Specification
    trials: Trials
    flow: Flow
    estimates: Estimates
    details: Details
    outcome_range: OutcomeRange
    provenance: Provenance


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Inference(Displayed, abc.ABC):
    """Contrasts between arms: what `Analysis` and `PooledAnalysis` have in common.

    Attributes:
        estimand: The contrast of two arm means.
        n: The number of participants analysed.
        notes: All that a reader of the result should know, warnings included. Each has a `code`.
        workings: What it was made from. This is for the packages that come with the core, and is not kept stable.
    """

    estimand: Estimand
    n: int
    notes: tuple[Note, ...]
    workings: Workings
    _pairs: tuple[Pair, ...]

    @abc.abstractmethod
    def _effects(self, pairs: Sequence[Pair]) -> Effects: ...

    def _wald_effects(self, pairs: Sequence[Pair]) -> Effects:
        return self._effects(pairs)

    def effects(
        self, pairs: Sequence[Sequence[Any]] | str | PlannedTest | None = None, *, wald: bool = False
    ) -> Effects:
        """The contrasts as arrays, on the scale of their tests, with methods for any test or interval.

        Args:
            pairs: As for `to_frame`, or a `PlannedTest` that names them.
            wald: Whether tests and intervals are Wald's, whatever the analysis's `inference` is.
        """
        chosen = pairs.pairs if isinstance(pairs, PlannedTest) else self._chosen(pairs)
        return self._wald_effects(chosen) if wald else self._effects(chosen)

    @abc.abstractmethod
    def arm_effects(self) -> Effects | None:
        """Each arm's own estimate in the same form, or `None` if the estimator has contrasts only."""

    @property
    def _arms(self) -> Arms:
        return self.workings.trials.layout.arms

    @property
    def arm_sizes(self) -> pd.Series:
        """The number of participants analysed in each arm."""
        return pd.Series(np.bincount(self.workings.trials.arm[0]), self._arm_index, name="n")

    def _means(self) -> Effects:
        means = self.arm_effects()
        if means is None:
            raise PostcardError(
                f"The estimator {self.workings.spec.method.estimator.name!r} gives {self.estimand.name} directly, "
                "and no arm means. Use to_frame()."
            )
        return means

    @property
    def _arm_index(self) -> pd.Index:
        return pd.Index(self.arms, name=self._arms.column)

    @property
    def means_counterfactual(self) -> pd.Series:
        """The mean outcome, or rate per unit of time, had everyone been in each arm."""
        return pd.Series(self._means().value, self._arm_index, name="mean", copy=True)

    def arm_means(self, level: float = 0.95) -> pd.DataFrame:
        """One row per arm: its counterfactual mean, with its standard error and Wald interval.

        The interval is cut at the ends of the outcome's range. An arm whose outcomes do not vary has none.
        """
        means = self._means()
        has_error = means.std_error > 1e-4 * means.std_error.max()
        low, high = np.where(has_error, np.clip(means.interval(level), *self.workings.outcome_range.possible), np.nan)
        columns = {"mean": means.value, "std_error": np.where(has_error, means.std_error, 0.0)}
        return pd.DataFrame({"arm": self.arms, **columns, "conf_low": low, "conf_high": high})

    def _only(self) -> Effects:
        if len(self._pairs) > 1:
            raise PostcardError(
                f"This trial has {len(self._arms)} arms, and so several contrasts. "
                "Use to_frame() for all of them, or contrast(arm) for one."
            )
        return self._effects(self._pairs)

    def _doubts_on_test(self, test: PlannedTest) -> list[Note]:
        """Warnings on the margin and the side, which only the caller's test can show."""
        effects = self._effects(test.pairs)
        doubts = {
            "margin_unit": self.workings.outcome_range.doubt_on_margin(test.margin, self.estimand, effects.scale),
            "no_test_of_margin": effects.lacks_test(test.margin),
            "side_of_harm": self._doubt_on_side(test.alternative),
        }
        return [Note(text, code, is_warning=True) for code, text in doubts.items() if text]

    def warnings_for(self, test: PlannedTest) -> list[Note]:
        """The warnings that are for this test alone: on its margin, its side, or its agreement with the interval."""
        return [*self._doubts_on_test(test), *_disagreement(self._effects(test.pairs), test.level, test.margin)]

    def _warn(self, doubts: Sequence[str]) -> None:
        for doubt in doubts:
            if doubt not in self.notes:
                warn(doubt)

    def _doubt_on_side(self, alternative: str) -> str:
        """A sentence, if the estimand's own definition makes the tested side that of harm."""
        better = self.estimand.better if isinstance(self.estimand, Effect) else None
        if (better, alternative) not in (("higher", "less"), ("lower", "greater")):
            return ""
        return (
            f"The {in_a_sentence(self.estimand.title)} favours an arm when it is {better}, once the estimator's "
            "options say which end of the scale is good. This test is for the other side, so a small p-value is no "
            f"evidence that the arm is as good as its reference. Test for a {better} value."
        )

    def notes_for(self, level: float = 0.95, **test: Any) -> tuple[Note, ...]:
        """The `notes` that hold for a test, with its own warnings. The arguments are those of `to_frame`.

        The print, the report and the JSON all show these.
        """
        planned = self.planned_test(level, **test)
        is_default = planned.level == 0.95 and planned.margin is None
        kept = [note for note in self.notes if is_default or note.code != DISAGREE]
        return tuple(dict.fromkeys([*kept, *self.warnings_for(planned)]))

    def _pair(self, arm: Any, reference: Any) -> Pair:
        names = self._arms.names
        treated, control = (names.index(find_label("The arm", value, names)) for value in (arm, reference))
        if treated == control:
            raise PostcardError(f"Arm {arm!r} cannot be compared with itself. Name two different arms.")
        return treated, control

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arms' labels, the reference first."""
        return self._arms.labels

    @property
    def provenance(self) -> dict[str, Any]:
        """The components with their options and versions, the settings, and a hash of the data."""
        return self.workings.provenance.to_dict()

    @property
    def estimand_funs(self) -> EstimandFunctions:
        """The estimand `f` and its derivatives `d0` and `d1`."""
        return self.estimand.functions

    @property
    def estimate(self) -> float:
        """The estimated marginal effect."""
        return float(self._only().estimate[0])

    @property
    def std_error(self) -> float:
        """Its standard error, on the estimand's own scale. A ratio with no events in an arm has none, and gives NaN."""
        return float(self._only().std_error[0])

    @property
    def contrast_names(self) -> pd.Index:
        """The contrasts as the print names them, such as `"High vs Placebo"`."""
        return pd.Index([f"{self.arms[arm]} vs {self.arms[other]}" for arm, other in self._pairs], name="contrast")

    @property
    def vcov_contrasts(self) -> pd.DataFrame:
        """The covariance of the contrasts on the scale of their tests, which for a ratio is the logarithm.

        Its diagonal holds the squares of the reported errors on that scale, and a contrast without one has NaN. It
        allows for permuted blocks and minimisation just as far as those errors do. If an estimator has no arm means,
        the correlations are those of its `influence`, less what blocks remove.
        """
        errors, correlation = self._effects(self._pairs).scaled_error, np.eye(len(self._pairs))
        if len(known := np.flatnonzero(np.isfinite(errors))) > 1:
            effects = self._wald_effects([self._pairs[place] for place in known])
            if not effects.has_covariances:
                remedy = "Choose one with contrast(). Its author can add them with toolkit.Linearisable."
                raise self.workings.spec.method.estimator.lacks("influence values", "relate its contrasts", remedy)
            cov = effects.joint_cov(at_no_effect=False)
            correlation[np.ix_(known, known)] = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        return pd.DataFrame(correlation * np.outer(errors, errors), self.contrast_names, self.contrast_names)

    @property
    def p_value(self) -> float:
        """The two-sided p-value for no effect."""
        return self.test().p_value

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """The two-sided interval. Wald's for a ratio is made on the log scale and transformed back."""
        low, high = self._only().interval(level)
        self._warn(_disagreement(self._only(), level, None))
        return float(low[0]), float(high[0])

    def test(self, margin: float | None = None, alternative: str = "two-sided") -> Test:
        """Test against `margin`, by default no effect. `alternative` may also be `"greater"` or `"less"`."""
        return self._test(margin, alternative, side=alternative)

    def _test(self, margin: float | None, alternative: str, side: str = "two-sided") -> Test:
        """`side` is the one that the user chose, which a test of equivalence has not."""
        effects = self._only()
        self._warn(self._doubts_on_test(self.planned_test(margin=margin, alternative=side)))
        p, null = float(effects.p_value(margin, alternative)[0]), float(effects.null[0])
        shown = (None if math.isnan(null) else null) if margin is None else float(margin)
        return Test(p, float(effects.statistic(margin)[0]), shown, alternative, float(effects.df[0]))

    def test_noninferiority(self, margin: float, *, better: str) -> Test:
        """The one-sided test that the effect is better than `margin`, the worst acceptable value.

        `better` is `"higher"` or `"lower"`. The p-value is usually compared with 0.025.
        """
        higher = checks.choice("better", better, ("higher", "lower")) == "higher"
        self._refuse_turning_twice(better)
        null = float(self._only().null[0])
        if (checks.number("margin", margin) - null) * (1 if higher else -1) >= 0:
            raise PostcardError(
                f"When {better} is better, a non-inferiority margin lies {'below' if higher else 'above'} the "
                f"no-effect value {null:g}, but margin is {margin:g}. Correct it, or use test() for superiority."
            )
        return self.test(margin, "greater" if higher else "less")

    def _refuse_turning_twice(self, better: str) -> None:
        """An estimator that was told which end is good has turned its effect already."""
        own = self.estimand.better if isinstance(self.estimand, Effect) else None
        if own not in (None, better) and getattr(self.workings.spec.method.estimator, "better", None) == better:
            raise PostcardError(
                f"The estimator already knows that {better} outcomes are better, so the "
                f"{in_a_sentence(self.estimand.title)} favours an arm when it is {own}. Pass better={own!r} here, with "
                f"a margin {'below' if own == 'higher' else 'above'} the no-effect value."
            )

    def test_equivalence(self, low: float, high: float) -> Test:
        """Two one-sided tests that the effect lies between `low` and `high`. The larger p-value counts."""
        margins = checks.number("low", low), checks.number("high", high, low)
        weaker = max(self._test(low, "greater"), self._test(high, "less"), key=_weakness)
        return attrs.evolve(weaker, margin=margins, alternative="equivalent")

    def contrast(self, arm: Any, reference: Any = None) -> Self:
        """The same result narrowed to one pair of arms, so that `estimate`, `test` and the rest apply."""
        pair = self._pair(arm, self.arms[0] if reference is None else reference)
        self._effects([pair])
        return attrs.evolve(self, pairs=(pair,))

    def _chosen(self, pairs: Sequence[Sequence[Any]] | str | None) -> Sequence[Pair]:
        if pairs is None:
            return self._pairs
        if isinstance(pairs, str):
            checks.choice("pairs, if it is text,", pairs, ["all"])
            return [(b, a) for a, b in itertools.combinations(range(len(self._arms)), 2)]
        if not (np.iterable(pairs) and len(pairs) and all(np.shape(pair) == (2,) for pair in pairs)):
            raise PostcardError(f'pairs is {pairs!r}, but must be "all" or a list of (arm, reference) pairs.')
        return list(dict.fromkeys(self._pair(*pair) for pair in pairs))

    def planned_test(
        self,
        level: float = 0.95,
        *,
        pairs: Sequence[Sequence[Any]] | str | None = None,
        margin: float | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> PlannedTest:
        """The arguments of `to_frame`, checked, as one object."""
        if margin is not None:
            margin = checks.number("margin", margin)
            self.estimand.require_reachable(
                "margin", margin, self.workings.outcome_range.possible, self.effects().scale
            )
        if adjust is not None:
            resolve_adjustment(adjust)
        return PlannedTest(
            level=checks.number("level", level, 0, 1),
            margin=margin,
            alternative=checks.choice("alternative", alternative, ALTERNATIVES),
            pairs=tuple(self._chosen(pairs)),
            adjust=adjust,
        )

    def to_frame(
        self,
        level: float = 0.95,
        *,
        pairs: Sequence[Sequence[Any]] | str | None = None,
        margin: float | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """One row per contrast.

        Args:
            level: The level of the two-sided intervals.
            pairs: `"all"`, or a list of `(arm, reference)`. By default, each arm against the reference.
            margin: The value that `p_value` tests. By default, no effect.
            alternative: `"two-sided"`, `"greater"` or `"less"`.
            adjust: `"holm"`, `"dunnett"` or a plugin's adds `p_adjusted` and simultaneous intervals over the rows.
        """
        planned = self.planned_test(level, pairs=pairs, margin=margin, alternative=alternative, adjust=adjust)
        chosen, effects = planned.pairs, self._effects(planned.pairs)
        self._warn(self.warnings_for(planned))
        low, high = effects.interval(level)
        columns = {
            "arm": [self.arms[arm] for arm, _ in chosen],
            "reference": [self.arms[reference] for _, reference in chosen],
            "estimate": effects.estimate,
            "std_error": effects.std_error,
            "conf_low": low,
            "conf_high": high,
            "p_value": effects.p_value(margin, alternative),
        }
        if adjust is not None:
            adjustment = resolve_adjustment(adjust)
            columns["p_adjusted"] = adjustment.p_values(effects, margin, alternative)
            limits = effects.interval(level, adjustment.critical_value(effects, level))
            columns |= zip(("conf_low_adjusted", "conf_high_adjusted"), limits, strict=True)
        return pd.DataFrame(columns)

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """The result as plain JSON data. The arguments are those of `to_frame`."""
        table, effects = self.to_frame(level, **test), self._effects(self._chosen(test.get("pairs")))
        contrasts = json_rows(table.assign(df=np.where(np.isinf(effects.df), np.nan, effects.df)))
        null, df = effects.null[0], effects.df.min()
        single = contrasts[0] if len(contrasts) == 1 else {}
        means = {}
        if self.arm_effects() is not None:
            means["means_counterfactual"] = self.means_counterfactual.to_dict()
            means["arm_means"] = json_rows(self.arm_means(level))
        return plain_dict(
            {
                **{key: value for key, value in single.items() if key not in ("arm", "reference", "df")},
                "estimand": {
                    "name": self.estimand.name,
                    "function": self.estimand.text,
                    "no_effect": null if np.isfinite(null) else None,
                    "test_scale": effects.scale.name,
                },
                "n": self.n,
                "arms": self.arms,
                **means,
                "contrasts": contrasts,
                "inference": {"level": level, "margin": None, "alternative": "two-sided", "adjust": None}
                | test
                | {"df": df if np.isfinite(df) else None},
                **json_notes(self.notes_for(level, **test)),
                "provenance": self.provenance,
            }
        )

    def plot(self, level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
        """A forest plot of the contrasts. `test` holds arguments of `to_frame`."""
        return companions.reports.plot_forest({"": self}, level, ax=ax, **test)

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
        page = self._page(title, test.pop("level", 0.95), test, notes)
        page.provenance({**(sources or {}), **self.workings.provenance.facts()}, self.provenance)
        return str(page.publish(path))

    def _page(self, title: str, level: float, test: Mapping[str, Any], notes: Sequence[str]) -> Any:
        """The report, but for its provenance."""
        raise NotImplementedError


def _disagreement(effects: Effects, level: float, margin: float | None) -> list[Note]:
    return [Note(text, DISAGREE, is_warning=True) for text in [effects.contradiction(level, margin)] if text]


def _weakness(test: Test) -> float:
    """A test that could not be made is the weakest."""
    return math.inf if math.isnan(test.p_value) else test.p_value


def checked_effects(effects: Effects) -> Effects:
    """Contrasts with the reference are checked at fitting. Other pairs may still be undefined."""
    if effects.lacks_estimate().any() or effects.lacks_variance().any():
        raise PostcardError(
            "The estimand or its variance is undefined for that pair of arms. Use a difference. If it is one, analyse "
            "the two arms alone to see the cause."
        )
    return effects
