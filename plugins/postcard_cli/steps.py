"""What each command does: a plan and its files go in, and a library result comes out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

import postcard_core as pc
from postcard_cli.plan_file import Plan
from postcard_cli.readers import read_table
from postcard_core.toolkit import check_choice, default_prog_formula, formula_columns

_MODEL = ("family", "reference", "event", "seed")
_ESTIMAND = ("estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1")
_DESIGN = ("variance", "augment", "strata", "randomization")
_ANALYSIS = (*_MODEL, *_ESTIMAND, *_DESIGN, "missing", "cv_variance", "cv_variance_folds", "max_iter", "tol", "verbose")
_TRAINING = ("prog_formula", "learners", "cv_prog_folds", "metric", "groups")
_SIZING = ("margin", "alpha", "power", "dropout", "var1", "kappa1_squared", "inv_estimand_fun", "tolerance", "scale")


@attrs.define
class Run:
    """One run of a plan. `say` gets progress. `sources` and `notes` collect what the report says of the files."""

    plan: Plan
    say: Callable[[str], None]
    sources: dict[str, str] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)

    def __attrs_post_init__(self) -> None:
        self._cite("Plan", self.plan.path)

    def _cite(self, role: str, path: Path) -> None:
        with path.open("rb") as file:
            self.sources[role] = f"{path.name} (SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()})"

    def _read(
        self, role: str, path: Path, formulas: Iterable[Any], more: Iterable[str], arm_needed: bool
    ) -> pd.DataFrame:
        """The columns that `formulas` and `more` name. The arm's is read if it is there."""
        arm, found = self.plan.values.get("exposure_indicator"), [formula_columns(formula) for formula in formulas]
        columns = [name for name in dict.fromkeys([*(n for names, _ in found for n in names), *more]) if name != arm]
        table = read_table(
            path,
            [*columns, *([arm] if arm and arm_needed else [])],
            optional=[arm] if arm and not arm_needed else [],
            keep_others=any(dot for _, dot in found),
            options=self.plan.read,
        )
        self.say(f"Read {len(table.frame):,} rows from {path.name}.")
        for note in table.notes:
            self.say(f"  {note}")
        self._cite(role, path)
        self.notes += [f"{path.name}: {note}" for note in table.notes]
        return table.frame.astype({name: "category" for name in table.frame if self.plan.read.is_text(name)})

    def _history(self, path: Path | None, formulas: Iterable[Any], more: Iterable[str] = ()) -> pd.DataFrame:
        if path is None and "data_hist" not in self.plan:
            raise pc.PostcardError("No history was given. Pass --data FILE, or put data_hist in the plan.")
        columns = [*more, *self.plan.pick(["groups"]).values()]
        return self._read("History", path or self.plan.file("data_hist"), formulas, columns, arm_needed=False)

    def _prog_formula(self) -> Any:
        return self.plan.values.get("prog_formula") or default_prog_formula(self.plan.need("formula"))

    def _on_history(self) -> dict[str, Any]:
        """Options for historical controls. Their covariates are always imputed, so only outcomes can cost rows."""
        missing = check_choice(
            "missing", self.plan.values.get("missing", "raise"), ("raise", "drop", "impute", "impute_and_drop")
        )
        options = self.plan.pick((*_MODEL, "exposure_indicator", "groups", "n_jobs", "verbose"))
        return options | {"missing": "drop" if missing.endswith("drop") else "raise"}

    def _ready_score(self) -> tuple[Any, list[str]]:
        """The plan's frozen model or column of scores, and the columns that it needs."""
        path = self.plan.model_file
        if path is None:
            return self.plan.need("prog_model"), [self.plan.need("prog_model")]
        model = pc.load_prognostic_model(path, **self.plan.pick(["fingerprint"]))
        self.sources["Prognostic model"] = (
            f"{path.name}, {'pinned' if 'fingerprint' in self.plan else 'not pinned'} by the plan"
        )
        self._refuse_stale(model, path)
        return model, list(model.columns)

    def _refuse_stale(self, model: pc.PrognosticModel, path: Path) -> None:
        """A plan that was edited after training would describe another model than the one that is used."""
        planned = [formula_columns(text) for text in _each(self.plan.values.get("prog_formula", []))]
        used, learners = set(formula_columns(model.formula)[0]), self.plan.values.get("learners")
        other_formula = planned and not any(dot or used == set(names) for names, dot in planned)
        named = isinstance(learners, list) and all(isinstance(name, str) for name in learners)
        if other_formula or (named and learners != list(model.learners)):
            raise pc.PostcardError(
                f"{path.name} is {model.formula}, chosen from {', '.join(model.learners)}, which is not what the "
                "plan's prog_formula and learners say. Train it again, or correct the plan."
            )

    def train(self, data: Path | None) -> pc.PrognosticModel:
        formula = self._prog_formula()
        history = self._history(data, _each(formula))
        self.say("Training the prognostic model...")
        options = self._on_history() | self.plan.pick(("learners", "metric"))
        return pc.fit_best_learner(formula, history, cv_folds=self.plan.values.get("cv_prog_folds", 5), **options)

    def size(self, data: Path | None, held_out: bool) -> pc.TrialPlan:
        plan, formula, columns = self.plan, self.plan.need("formula"), list[str]()
        target, share = plan.need("target_effect"), self._treated_share()
        options = self._on_history() | plan.pick((*_ESTIMAND, *_SIZING, "cv_prog_folds"))
        if plan.values.get("alternative", "two-sided") != "two-sided":
            options["alternative"] = plan.values["alternative"]
        if held_out or ("prog_model" in plan and plan.model_file is None):
            options["prog_model"], columns = self._ready_score()
        else:
            options |= plan.pick(("learners", "metric"))
            if plan.pick(("prog_model", "data_hist", "prog_formula")):
                options["prog_formula"] = self._prog_formula()
        if trials := plan.values.get("simulate"):
            options["simulate"] = plan.pick((*_DESIGN, "block_size", "cv_variance", "cv_variance_folds"))
            options["simulate"] |= {} if trials is True else {"n_sim": trials}
            columns += _each(plan.values.get("strata", []))
        history = self._history(data, [formula, *_each(options.get("prog_formula", []))], columns)
        self.say("Estimating prediction errors and sample sizes...")
        return pc.plan_trial(formula, history, target, share, **options)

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
        plan, score, columns = self.plan, {}, list[str]()
        leading = [plan.need(key) for key in ("formula", "exposure_indicator", "exposure_prob")]
        if plan.model_file or "prog_model" in plan:
            score["prog_model"], columns = self._ready_score()
        elif "data_hist" in plan:
            score["prog_model"] = self.train(None)
            columns = list(score["prog_model"].columns)
        elif unused := plan.pick(_TRAINING):
            raise pc.PostcardError(
                f"{plan.path.name} has {', '.join(unused)}, but no prog_model or data_hist, so the analysis would have "
                "no prognostic score. Add one of those, or remove the setting."
            )
        strata = [str(name) for name in _each(plan.values.get("strata", []))]
        frame = self._read("Data", data, leading[:1], [*columns, *strata], arm_needed)
        return [*leading, frame], plan.pick(_ANALYSIS) | score

    def analyse(self, data: Path) -> pc.Analysis:
        leading, options = self._arguments(data, arm_needed=True)
        analysis: Callable[..., pc.Analysis] = pc.rctglm_with_prognosticscore if "prog_model" in options else pc.rctglm
        return analysis(*leading, **options)

    def dry_run(self, data: Path) -> str:
        leading, options = self._arguments(data, arm_needed=False)
        return pc.dry_run(*leading, test=self.plan.test, **options)


def _each(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
