"""What each command does: a plan and its files go in, and a library result comes out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

import postcard_core as pc
from postcard_cli.assumed import from_assumptions, has_assumptions
from postcard_cli.inputs import Inputs, Needs
from postcard_cli.plan_file import Plan
from postcard_cli.readers.cells import listing
from postcard_core.toolkit import (
    AnalysisOptions,
    PlanningOptions,
    WithSubjects,
    check_choice,
    column_uses,
    declared_options,
    default_prog_formula,
    formula_columns,
)

_ANALYSIS = ("estimator", "by", *declared_options(AnalysisOptions))
_SIZING = (*declared_options(PlanningOptions), "power", "dropout", "n_max", "cv_prog_folds", "inference")
_CAUTION = ("deflation", "inflation")
_TRAINING = ("prog_formula", "learners", "cv_prog_folds", "metric", "groups")
_ON_HISTORY = ("estimator", "family", "reference", "event", "seed", "exposure_indicator", "groups", "n_jobs", "verbose")
_SIMULATED = ("variance", "cv_variance", "cv_variance_folds", "augment", "strata", "randomization", "block_size")


@attrs.define
class Run:
    """One run of a plan. `say` gets progress, and `trial` holds the rows that were last analysed."""

    plan: Plan
    say: Callable[[str], None]
    inputs: Inputs = attrs.field(init=False)
    trial: pd.DataFrame = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.inputs = Inputs(self.plan, self.say)
        self.inputs.cite("Plan", self.plan.path)

    def _history(
        self, path: Path | None, formulas: list[Any], more: Iterable[str] = ()
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The history, and its `participant` and `subset`. The trial's serve if the history has their columns."""
        plan = self.plan
        if path is None and "data_hist" not in plan:
            raise pc.PostcardError(
                "No history was given. Pass --data FILE, or put data_hist in the plan. To size a trial without one, "
                "give control_risk, control_rate or sd."
            )
        subset, participant = plan.values.get("subset_hist", plan.values.get("subset")), plan.names("participant")
        required = [*column_uses(formulas).named, *more, *plan.names("groups"), *plan.estimator_columns]
        conditions = column_uses([], subset).named
        borrowed = [name for name in (*participant, *conditions * ("subset_hist" not in plan)) if name not in required]
        needs = Needs.of(formulas, subset, required, [plan.values.get("exposure_indicator"), *borrowed])
        frame = _rows(self.inputs.read("History", path or plan.file("data_hist"), needs))

        if not set(participant) <= set(frame.columns):
            self.inputs.note(
                pc.Note(
                    f"The history lacks {listing(participant)}, so its identifiers were not checked.",
                    "history_without_identifiers",
                )
            )
            participant = ()
        absent = [name for name in conditions if name not in frame.columns]
        if absent and len(absent) == len(conditions) and "subset_hist" not in plan:
            self.inputs.note(
                pc.Note(
                    "The history has none of the columns of subset, so all its rows were used.",
                    "history_without_subset",
                )
            )
            subset = None
        elif absent:
            raise pc.PostcardError(
                f"The history lacks {listing(map(repr, absent))}, which its subset uses. Give it a condition of its "
                'own with subset_hist, or take all its rows with subset_hist = "TRUE".'
            )
        return frame, {"participant": participant, "subset": subset}

    def _prog_formula(self) -> Any:
        return self.plan.values.get("prog_formula") or default_prog_formula(self.plan.need("formula"))

    def _on_history(self) -> dict[str, Any]:
        """Options for historical controls. Their covariates are always imputed, so only outcomes can cost rows."""
        missing = check_choice(
            "missing", self.plan.values.get("missing", "raise"), ("raise", "drop", "impute", "impute_and_drop")
        )
        options = self.plan.pick(_ON_HISTORY)
        return options | {"missing": "drop" if missing.endswith("drop") else "raise"}

    def _ready_score(self, plan: Plan) -> tuple[Any, list[str]]:
        """A plan's frozen model or column of scores, and the columns that it needs."""
        path = plan.model_file
        if path is None:
            return plan.need("prog_model"), [plan.need("prog_model")]
        model = pc.load_prognostic_model(path, **plan.pick(["fingerprint"]))
        label = "Prognostic model" if plan is self.plan else f"Prognostic model {plan.need('prog_model')}"
        self.inputs.sources[label] = f"{path.name}, {'pinned' if 'fingerprint' in plan else 'not pinned'} by the plan"
        _refuse_stale(plan, model, path)
        return model, list(model.columns)

    def train(self, data: Path | None) -> pc.PrognosticModel:
        formula = self._prog_formula()
        history, rows = self._history(data, _each(formula))
        self.say("Training the prognostic model...")
        options = self._on_history() | self.plan.pick(("learners", "metric")) | rows
        return pc.fit_best_learner(formula, history, cv_folds=self.plan.values.get("cv_prog_folds", 5), **options)

    def assess(self, data: Path) -> pc.Assessment:
        plan = self.plan
        if plan.model_file is None:
            raise pc.PostcardError(
                f'{plan.path.name} names no frozen model. Add prog_model = "model.json", and run postcard train.'
            )
        (model, columns), formula = self._ready_score(plan), plan.values.get("formula")
        controls, rows = self._history(data, [formula or model.formula], columns)
        options = {key: value for key, value in self._on_history().items() if key not in ("seed", "n_jobs", "verbose")}
        level = {key: value for key, value in plan.test.items() if key == "level"}
        judged: pc.Assessment = model.assess(controls, formula, **options, **rows, **level, **plan.pick(["n"]))
        return judged

    def size(self, data: Path | None, held_out: bool) -> Any:
        if has_assumptions(self.plan):
            return from_assumptions(self.plan, self._treated_share(), self.inputs, has_data=bool(data or held_out))
        plan, formula, columns = self.plan, self.plan.need("formula"), list[str]()
        target, share = plan.need("target_effect"), self._treated_share()
        options = self._on_history() | plan.pick(_SIZING + _CAUTION) | plan.estimators_options
        if options.get("alternative") == "two-sided":
            del options["alternative"]
        if held_out or ("prog_model" in plan and plan.model_file is None):
            options["prog_model"], columns = self._ready_score(plan)
        else:
            options |= plan.pick(("learners", "metric"))
            if plan.pick(("prog_model", "data_hist", "prog_formula")):
                options["prog_formula"] = self._prog_formula()
        if trials := plan.values.get("simulate"):
            options["simulate"] = plan.pick(_SIMULATED)
            options["simulate"] |= {} if trials is True else {"n_sim": trials}
            columns += plan.names("strata")
        history, rows = self._history(data, [formula, *_each(options.get("prog_formula", []))], columns)
        self.say("Estimating prediction errors and sample sizes...")
        return pc.plan_trial(formula, history, target, share, **options, **rows)

    def _treated_share(self) -> Any:
        share = self.plan.need("exposure_prob")
        if isinstance(share, Mapping):
            others = [p for arm, p in share.items() if arm != str(self.plan.values.get("reference", 0))]
            if len(share) != 2 or len(others) != 1:
                raise pc.PostcardError(
                    "Sample sizes are for two arms. Give exposure_prob the reference and one other arm."
                )
            return others[0]
        return share

    def _arguments(self, data: Path, *, arm_needed: bool) -> tuple[list[Any], dict[str, Any]]:
        plan, score, models, columns = self.plan, dict[str, Any](), list[Any](), list[str]()
        leading = [plan.need(key) for key in ("formula", "exposure_indicator", "exposure_prob")]
        if plan.model_files or "prog_model" in plan:
            ready = [self._ready_score(one) for one in plan.for_each_score()]
            models, columns = [model for model, _ in ready], [name for _, names in ready for name in names]
            score["prog_model"] = models if isinstance(plan.need("prog_model"), list) else models[0]
        elif "data_hist" in plan:
            models = [self.train(None)]
            score["prog_model"] = models[0]
            columns = list(score["prog_model"].columns)
        elif unused := plan.pick(_TRAINING):
            raise pc.PostcardError(
                f"{plan.path.name} has {', '.join(unused)}, but no prog_model or data_hist, so the analysis would have "
                "no prognostic score. Add one of those, or remove the setting."
            )
        arm, formulas = plan.need("exposure_indicator"), [plan.need("formula")]
        formulas += [model.formula for model in models if isinstance(model, pc.PrognosticModel)]
        columns += [*plan.names("strata"), *plan.names("participant"), *plan.names("by"), *plan.estimator_columns, arm]
        needs = Needs.of(formulas[:1], plan.values.get("subset"), columns, [] if arm_needed else [arm])
        needs = attrs.evolve(needs, uses=column_uses(formulas, plan.values.get("subset")))
        frame = self.inputs.read("Data", data, needs)
        options, inference = plan.pick(_ANALYSIS), plan.values.get("inference")
        if (inference.get("name") if isinstance(inference, dict) else inference) != "rerandomization":
            options.pop("block_size", None)  # it is then for `postcard plan` alone
        return [*leading, frame], options | score

    def analyse(self, data: Path) -> pc.Analysis | pc.SubgroupAnalysis:
        leading, options = self._arguments(data, arm_needed=True)
        self.trial = _rows(leading[-1])
        analysis: Callable[..., pc.Analysis | pc.SubgroupAnalysis] = pc.analyze
        if "estimator" not in options and "by" in options:  # adding by must not change the overall result
            options = {"variance": "influence", "inference": "wald"} | options
            self.inputs.note(
                pc.Note(
                    'Without an estimator the defaults are R\'s. Small subgroups need estimator = "glm".',
                    "no_estimator_named",
                )
            )
        elif "estimator" not in options:  # R's defaults
            analysis = pc.rctglm_with_prognosticscore if "prog_model" in options else pc.rctglm
        return analysis(*leading, **options)

    def dry_run(self, data: Path) -> str:
        leading, options = self._arguments(data, arm_needed=False)
        return pc.dry_run(*leading, test=self.plan.test, **options)

    def blinded_arguments(self, data: Path) -> tuple[list[Any], dict[str, Any]]:
        """Those of the analysis, for data that need not hold the arm."""
        return self._arguments(data, arm_needed=False)


def _rows(data: pd.DataFrame | WithSubjects) -> pd.DataFrame:
    return data.rows if isinstance(data, WithSubjects) else data


def _each(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else value if isinstance(value, list) else [value]


def _refuse_stale(plan: Plan, model: pc.PrognosticModel, path: Path) -> None:
    """A plan that was edited after training would describe another model than the one that is used."""
    planned = [formula_columns(text) for text in _each(plan.values.get("prog_formula", []))]
    used, learners = set(formula_columns(model.formula)[0]), plan.values.get("learners")
    other_formula = planned and not any(dot or used == set(names) for names, dot in planned)
    named = isinstance(learners, list) and all(isinstance(name, str) for name in learners)
    if other_formula or (named and learners != list(model.learners)):
        raise pc.PostcardError(
            f"{path.name} is {model.formula}, chosen from {', '.join(model.learners)}, which is not what the "
            "plan's prog_formula and learners say. Train it again, or correct the plan."
        )
