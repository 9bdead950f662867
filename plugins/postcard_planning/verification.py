"""Checking a plan's sample sizes by simulation from the history."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.analysis.specification import Specification, specify
from postcard_core.arrays import Array
from postcard_core.data.arms import Arms
from postcard_core.data.cohort import Cohort
from postcard_core.data.columns import Labels, Table
from postcard_core.data.formula import Factor, Formula, unused_name
from postcard_core.data.missing import Imputation, find_gaps
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.parallel import progress
from postcard_core.planning.design import Design
from postcard_core.prognostic.history import History
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.registry.resolve import EstimatorSpec
from postcard_planning.findings import Row
from postcard_planning.scenarios import PROGNOSTIC, UNADJUSTED
from postcard_planning.sizing import Planner
from postcard_planning.variances import VarianceSource
from postcard_simulation.engine import Engine, PlannedTest
from postcard_simulation.randomisation import Scheme
from postcard_simulation.result import Simulation
from postcard_simulation.simulate import MAX_PARTICIPANTS, MAX_TRIALS, for_resampled, scheme_of, with_block_size
from postcard_simulation.sources import Draw, FromHistory, mean_cluster_size, resample

_OPTIONS = (
    "n_sim",
    "variance",
    "inference",
    "cv_variance",
    "cv_variance_folds",
    "augment",
    "strata",
    "randomization",
    "block_size",
)
_DEFAULT_TRIALS = 2000
#: A trial of this size is not too small for any model.
_AMPLE_SIZE = 2000


def simulation_options(simulate: Any) -> dict[str, Any] | None:
    if simulate is None or simulate is False:
        return None
    given = dict(simulate) if isinstance(simulate, Mapping) else {} if simulate is True else {"n_sim": simulate}
    checks.known_keys("simulate", given, _OPTIONS)
    return given | {"n_sim": checks.whole("simulate's n_sim", given.get("n_sim", _DEFAULT_TRIALS), 100, MAX_TRIALS)}


def require_simulation(source: VarianceSource, estimator: Estimator) -> None:
    """A simulated trial gets its effect from the planning model, or without one from the estimator."""
    if source.model is None and "simulate" in estimator.declines():
        raise estimator.lacks("add_effect", "check a plan by simulation", "Leave out simulate.")
    if source.model is not None and type(source.model).enrol is PlanningModel.enrol:
        raise estimator.lacks("enrol in its planning model", "check a plan by simulation", "Leave out simulate.")


@attrs.frozen(eq=False)
class _Enrolled:
    """Controls drawn with replacement, randomised, and followed as the estimator's planning model says."""

    controls: Cohort
    model: PlanningModel
    arms: Arms
    scheme: Scheme
    effect: float

    @property
    def cluster_size(self) -> float | None:
        return mean_cluster_size(self.controls)

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        ((rng, count),) = chunks
        _, draw = resample(self.controls, self.arms, self.scheme, rng, batch, n)
        drawn, arm = draw.cohort, self.arms.codes(draw.cohort.table[self.arms.column])
        for code, effect in enumerate((None, self.effect)):
            followed = self.model.enrol(drawn.outcomes.of_participants(arm == code), effect, rng)
            for name, values in followed.arrays.items():
                drawn.outcomes[name][..., arm == code] = values
        return draw.first(count)

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> NoReturn:
        raise PostcardError("A plan does not keep its simulated trials. Use simulate_trials.")


@attrs.frozen(eq=False)
class SimulationCheck:
    """Trials resampled from the history. Gaps in covariates are imputed once, beforehand."""

    design: Design | PlannedTrial
    model: PlanningModel | None
    spec: Specification
    controls: Cohort
    arms: Arms
    scheme: Scheme
    n_sim: int
    n_jobs: int
    #: How many of the formula's terms the unadjusted analysis keeps.
    fixed_terms: int = 1

    @classmethod
    def build(
        cls,
        source: VarianceSource,
        history: History,
        formula: Formula,
        scores: Array | None,
        estimator: EstimatorSpec | None,
        analysis: Mapping[str, Any],
        simulate: Mapping[str, Any],
        n_jobs: int,
        notes: Notes,
    ) -> SimulationCheck:
        """`analysis` holds the plan's options of the analysis, and `simulate` those of `simulation_options`."""
        design, model = source.design, source.model
        if isinstance(design, Design) and (design.var1 is not None or design.kappa1_squared is not None):
            notes.warn(
                "The simulation resamples the history, so it does not use var1 or kappa1_squared. Where those are "
                "larger than the history's, go by the formulas and not by the simulated size.",
                code="simulation_ignores_variance",
            )
        imputation = Imputation.learn(history.covariates(formula), formula.covariates)
        table, arm = imputation.apply(history.table), unused_name("arm", history.rows.columns)
        terms = ((Factor.column(arm),), *formula.adding(list(imputation.indicators.values())).terms)
        formula = attrs.evolve(formula, terms=terms)

        options = {name: value for name, value in simulate.items() if name not in ("n_sim", "block_size")}
        options["participant"] = "participant"  # the controls are read already, but an occasion asks for a name
        spec = specify(str(formula), arm, design.exposure_prob, estimator, {**analysis, **options})
        spec.admit(formula, 2)
        strata = Table.read(history.rows, spec.strata, "the history")
        for name, gaps in find_gaps(strata, ()).items():
            raise PostcardError(f"The stratum {name!r} is missing in {strata.rows(gaps)} of the history. Fill it in.")
        if spec.randomization != "permuted_block":
            checks.refuse_unused(f"{spec.randomization} randomisation", block_size=simulate.get("block_size"))

        arms, roles = Arms.from_names(arm, ["0", "1"], None), spec.method.roles(formula, [arm, *spec.strata])
        controls = Cohort(roles, table.assign(strata.columns), outcomes=history.outcomes, scores=scores)
        spec = with_block_size(spec, simulate.get("block_size"))
        spec = for_resampled(spec, controls, [] if model else [design.target_effect], notes)
        scheme = scheme_of(spec, arms, simulate.get("block_size"))
        return cls(design, model, spec, controls, arms, scheme, simulate["n_sim"], n_jobs)

    def within(self, studies: Array | None) -> SimulationCheck:
        """Every analysis adjusts for the study, so that the resampled trials are like one that has a single study."""
        assert studies is not None
        controls, formula = self.controls, self.controls.roles.formula
        name = unused_name("study", controls.table.columns)
        formula = attrs.evolve(formula, terms=(formula.terms[0], (Factor.column(name),), *formula.terms[1:]))
        table = controls.table.assign({name: Labels(studies, tuple(map(str, range(studies.max() + 1))))})
        controls = attrs.evolve(controls, roles=attrs.evolve(controls.roles, formula=formula), table=table)
        return attrs.evolve(self, controls=controls, fixed_terms=2)

    def run(self, analysis: str, n: int, effect: float, alternative: str) -> Simulation:
        controls, spec = self.controls, self.spec
        if analysis == UNADJUSTED:
            formula = attrs.evolve(controls.roles.formula, terms=controls.roles.formula.terms[: self.fixed_terms])
            controls = attrs.evolve(controls, roles=attrs.evolve(controls.roles, formula=formula))
        score = PrognosticScore("score", ()) if analysis == PROGNOSTIC else None
        source = (
            _Enrolled(controls, self.model, self.arms, self.scheme, effect)
            if self.model
            else FromHistory(controls, spec, self.arms, self.scheme, np.array([effect]))
        )
        engine = Engine(spec, source, score, n, PlannedTest(self.design.margin, alternative, self.design.alpha))
        return Simulation.of(engine, engine.simulate(self.n_sim, self.n_jobs, 0), None, (), spec.provenance(None, None))

    def verify(
        self, rows: list[Row], planner: Planner, verbose: int | None, notes: Notes
    ) -> tuple[list[Row], list[Row]]:
        """The plan's `rows` with what simulation adds to them, and the table of all that was simulated."""
        verified, simulated, null = [], [], float(planner.source.hypothesis.margin)
        for row in progress(rows, len(rows), "Simulating sizes", verbose):
            sizes = {
                basis: max(4, round(row[f"n{end}"] * (1 - planner.dropout)))
                for basis, end in planner.source.bases.items()
            }
            added: Row = {"n_simulated": None}
            for found in self.check(row["analysis"], sizes, planner.power, null, notes):
                if found["basis"] == "simulated":
                    added["n_simulated"] = int(planner.enrolled(found["n_analysed"]))
                added |= {f"{name}_{found['basis']}": found[name] for name in ("power", "type_1_error")}
                simulated.append(found)
            verified.append(row | added)
        return verified, simulated

    def check(self, analysis: str, sizes: Mapping[str, int], power: float, null: float, notes: Notes) -> list[Row]:
        """Power and type I error at each of `sizes`, and at the smallest size that reaches `power`."""
        side = str(self.design.alternative)
        null_side = "two-sided" if self.design.margin is None and not self.spec.method.is_named else side
        largest, each = max(sizes.values()), mean_cluster_size(self.controls) or 1
        if largest * each > MAX_PARTICIPANTS:
            raise PostcardError(
                f"{analysis}: the plan needs {largest * each:,.0f} analysed participants, and a simulated trial has "
                f"at most {MAX_PARTICIPANTS:,}. Leave out simulate, and go by the formulas."
            )
        # A fault in the options or the effect shows here as itself. What then fails in a smaller trial is its size.
        ample, pilot = max(int(_AMPLE_SIZE / each), 50, largest), attrs.evolve(self, n_sim=5)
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
            notes.warn(f"{analysis}: no simulated size up to {reach} reached the power.", code="simulated_power_short")
        rows = []
        for basis, n in {**sizes, **({"simulated": found} if found else {})}.items():
            effect, no_effect = attempt(n, self.design.target_effect, side), attempt(n, null, null_side)
            if effect is None or no_effect is None:
                notes.warn(
                    f"{analysis}: a trial of {n} {self.spec.counted} is too small to be analysed. Use the "
                    "simulated size.",
                    code="tiny_trial",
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
                    "nominal_level": PlannedTest(None, null_side, self.design.alpha).level,
                    "n_failed": effect.n_failed + no_effect.n_failed,
                }
            )
            _note_row(rows[-1], power, self.spec.counted, notes)
        return rows


def _note_row(row: Mapping[str, Any], power: float, counted: str, notes: Notes) -> None:
    where = f"{row['analysis']} with {row['n_analysed']:,} analysed {counted}"
    if row["power"] + 2 * row["power_mcse"] < power:
        say = notes.warn if row["basis"] in ("bound", "formula") else notes.add
        text = f"{where} has a simulated power of {row['power']:.1%}, short of the formula's {power:.0%}."
        say(text, code="simulated_power_short")
    if row["type_1_error"] - 2 * row["type_1_error_mcse"] > 1.1 * row["nominal_level"]:
        notes.add(
            f"{where} has a simulated type I error of {row['type_1_error']:.1%}, against a nominal "
            f"{row['nominal_level']:.1%}. Simulate another variance or inference, such as those of analyze.",
            code="simulated_level",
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
