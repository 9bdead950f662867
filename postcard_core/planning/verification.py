"""Checking a plan's sample sizes by simulation from the history."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Labels
from postcard_core.data.formula import Factor, Formula, unused_name
from postcard_core.data.missing import Imputation
from postcard_core.errors import Notes, PostcardError, PostcardWarning
from postcard_core.planning.design import Design
from postcard_core.planning.scenarios import PROGNOSTIC, UNADJUSTED
from postcard_core.prognostic.history import History
from postcard_core.quiet import recorded_warnings, reissue
from postcard_core.simulation.result import Simulation
from postcard_core.simulation.simulate import MAX_PARTICIPANTS, MAX_TRIALS, simulate_trials

_OPTIONS = ("n_sim", "variance", "cv_variance", "cv_variance_folds", "augment", "strata", "randomization", "block_size")
_DEFAULT_TRIALS = 2000
#: A trial of this size is not too small for any model.
_AMPLE_SIZE = 2000


def simulation_options(simulate: Any) -> dict[str, Any] | None:
    if simulate is None or simulate is False:
        return None
    given = dict(simulate) if isinstance(simulate, Mapping) else {} if simulate is True else {"n_sim": simulate}
    checks.known_keys("simulate", given, _OPTIONS)
    return given | {"n_sim": checks.whole("simulate's n_sim", given.get("n_sim", _DEFAULT_TRIALS), 100, MAX_TRIALS)}


@attrs.frozen(eq=False)
class Rehearsal:
    """Trials resampled from the history. Gaps in covariates are imputed once, beforehand."""

    design: Design
    frame: pd.DataFrame
    formula: Formula
    arm: str
    score: str
    options: Mapping[str, Any]

    @classmethod
    def build(
        cls,
        design: Design,
        frame: pd.DataFrame,
        history: History,
        formula: Formula,
        scores: Array | None,
        options: Mapping[str, Any],
    ) -> Rehearsal:
        imputation = Imputation.learn(history.covariates(formula), formula.covariates)
        table = imputation.apply(history.table)
        columns: dict[str, Any] = {
            name: pd.Categorical.from_codes(c.codes, c.levels, c.ranked > 0)
            if isinstance(c := table[name], Labels)
            else c
            for name in (*formula.covariates, *imputation.indicators.values())
        }
        outcome, arm, score = (unused_name(name, {*frame.columns, *columns}) for name in ("outcome", "arm", "score"))
        columns |= {outcome: history.y} | ({} if scores is None else {score: scores})
        formula = attrs.evolve(formula, response=Factor.column(outcome)).adding(list(imputation.indicators.values()))
        return cls(design, frame.iloc[history.kept].assign(**columns), formula, arm, score, options)

    def run(self, analysis: str, n: int, effect: float, alternative: str) -> Simulation:
        terms = [self.arm, *([] if analysis == UNADJUSTED else self.formula.term_texts)]
        with recorded_warnings() as caught:
            simulation = simulate_trials(
                self.formula.text_with(terms),
                self.arm,
                self.design.exposure_prob,
                n=n,
                data_hist=self.frame,
                target_effect=effect,
                family=self.design.family,
                estimand_fun=self.design.estimand,
                margin=self.design.margin,
                alpha=self.design.alpha,
                alternative=alternative,
                prog_model=self.score if analysis == PROGNOSTIC else None,
                verbose=0,
                **self.options,
            )
        # Failed trials are reported in the plan's own table.
        reissue(item for item in caught if not issubclass(item.category, PostcardWarning))
        return simulation

    def check(
        self, analysis: str, sizes: Mapping[str, int], power: float, null: float, notes: Notes
    ) -> list[dict[str, Any]]:
        """Power and type I error at each of `sizes`, and at the smallest size that reaches `power`."""
        side = str(self.design.alternative)
        null_side = "two-sided" if self.design.margin is None else side
        if (largest := max(sizes.values())) > MAX_PARTICIPANTS:
            raise PostcardError(
                f"{analysis}: the plan needs {largest:,} analysed participants, and a simulated trial has at most "
                f"{MAX_PARTICIPANTS:,}. Leave out simulate, and go by the formulas."
            )
        # A fault in the options or the effect shows here as itself. What then fails in a smaller trial is its size.
        ample, pilot = max(_AMPLE_SIZE, largest), attrs.evolve(self, options={**self.options, "n_sim": 5})
        pilot.run(analysis, ample, null, null_side)
        pilot.run(analysis, ample, self.design.target_effect, side)

        @functools.cache
        def attempt(n: int, effect: float, alternative: str) -> Simulation | None:
            try:
                return self.run(analysis, n, effect, alternative)
            except PostcardError:
                if n >= ample:
                    raise
                return None

        def enough(n: int) -> bool:
            result = attempt(n, self.design.target_effect, side)
            return result is not None and result.rejection_rate >= power

        most = 8 * max(25, largest)
        found = _smallest(enough, max(min(sizes.values()), 4), most)
        if found is None:
            reach = "eight times the bound" if most < MAX_PARTICIPANTS else f"the limit of {MAX_PARTICIPANTS:,}"
            notes.warn(f"{analysis}: no simulated size up to {reach} reached the power.")
        rows = []
        for basis, n in {**sizes, **({"simulated": found} if found else {})}.items():
            effect, no_effect = attempt(n, self.design.target_effect, side), attempt(n, null, null_side)
            if effect is None or no_effect is None:
                notes.warn(
                    f"{analysis}: a trial of {n} participants is too small to be analysed. Use the simulated size."
                )
                continue
            rows.append(
                {
                    "analysis": analysis,
                    "basis": basis,
                    "n_analysed": n,
                    "power": effect.rejection_rate,
                    "power_mcse": effect.mc_errors["rejection_rate"],
                    "type_1_error": no_effect.rejection_rate,
                    "type_1_error_mcse": no_effect.mc_errors["rejection_rate"],
                    "nominal_level": no_effect.provenance["test"]["level"],
                    "n_failed": effect.n_failed + no_effect.n_failed,
                }
            )
            _note_row(rows[-1], power, notes)
        return rows


def _note_row(row: Mapping[str, Any], power: float, notes: Notes) -> None:
    where = f"{row['analysis']} with {row['n_analysed']:,} analysed participants"
    if row["power"] + 2 * row["power_mcse"] < power:
        say = notes.warn if row["basis"] == "bound" else notes.add
        say(f"{where} has a simulated power of {row['power']:.1%}, short of the formula's {power:.0%}.")
    if row["type_1_error"] - 2 * row["type_1_error_mcse"] > 1.1 * row["nominal_level"]:
        notes.add(
            f"{where} has a simulated type I error of {row['type_1_error']:.1%}, against a nominal "
            f"{row['nominal_level']:.1%}. Simulate a variance method that is made for small trials."
        )


def _smallest(enough: Callable[[int], bool], start: int, most: int) -> int | None:
    """The size at which `enough` turns true, to within 1%, by bracketing and then bisection."""
    low, high = start - 1, start
    if enough(start):
        while (low := int(high / 1.15)) >= 4 and enough(low):
            high = low
    else:
        low = start
        while not enough(high := min(math.ceil(low * 1.15), MAX_PARTICIPANTS)):
            low = high
            if low > most or low == MAX_PARTICIPANTS:
                return None
    while high - low > max(1, high // 100):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
