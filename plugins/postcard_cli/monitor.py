"""Taking a look at a running trial. A look is recorded before anything of its result is shown."""

from __future__ import annotations

import datetime
import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import postcard_core as pc
from postcard_cli import looks_file
from postcard_cli.monitoring_plan import Monitoring, fixed_settings, require_unchanged
from postcard_cli.plan_file import Plan
from postcard_cli.same_trial import Roster
from postcard_cli.steps import Run
from postcard_core.toolkit import column_uses

#: A look this far beyond max_information more likely has it in another unit.
_OVERRUN = 1.5
_TRAINED_AGAIN = (
    "The score is trained again at each look, and a history in another order or newer software can change it, which "
    'stops the monitoring. To freeze it, add prog_model = "model.json" to the plan and run postcard train now.'
)


def take_look(run: Run, data: Path, path: Path, final: bool | None, recoded: bool = False) -> pc.Look:
    """The next look, or the latest one again if these are its data. `final` is `None` if the user did not say."""
    monitoring = Monitoring.of(run.plan)
    with looks_file.locked(path):
        record = looks_file.read(path)
        if record:
            require_unchanged(run.plan, record["plan"])
        past = record["looks"] if record else []
        options = monitoring.options(len(past) + 1)
        whole = run.analyse(data)
        if isinstance(whole, pc.SubgroupAnalysis):
            run.inputs.note("A look is at the overall effect alone. The subgroups of by are for the final analysis.")
        fit = _one_contrast(whole.overall if isinstance(whole, pc.SubgroupAnalysis) else whole, run.plan)
        options |= {"final": bool(final), "alternative": monitoring.side(fit)}

        def judged(earlier: Mapping[str, Any] | None) -> pc.Look:
            return monitoring.design.monitor([fit], earlier=earlier, **options)

        look = judged(record and _trusting_the_history(record, run))
        found = look.to_dict()
        number = len(found["looks"])
        if number == len(past):
            run.say(f"These are the data of look {number}, which is shown again. No new look was taken.")
        else:
            roster = _roster(run)
            if past and not recoded:
                run.inputs.warn(roster.question(past[-1].get("sample", []), len(past)))
            _require_intent(found, monitoring.design.fractions, final, path)
            looks = [*past, found["looks"][-1] | _circumstances(run, look) | {"sample": roster.sample()}]
            kept = {key: found[key] for key in ("design", "analysis", "final")}
            longer = {"plan": fixed_settings(run.plan), **kept, "looks": looks}
            _require_readable(longer, judged)
            looks_file.write(path, longer)
            run.say(f"Recorded look {number} in {path}.")
            if number == 1 and "History" in run.inputs.sources:
                run.inputs.note(_TRAINED_AGAIN)
        run.inputs.cite("Looks", path)
    return look


def _roster(run: Run) -> Roster:
    arm, uses = run.plan.need("exposure_indicator"), column_uses([run.plan.need("formula")])
    covariates = sorted(set(uses.named) - {arm, *uses.after_baseline})
    return Roster.of(run.trial, arm, run.plan.names("participant"), covariates)


def _trusting_the_history(record: Mapping[str, Any], run: Run) -> Mapping[str, Any]:
    """A file of 0.2.0 knows a trained score only by the last digits of its parameters, which differ by processor.

    The same plan and history, byte for byte, vouch for the score in its place.
    """

    def hashes(sources: Mapping[str, str]) -> list[str]:
        return [text.rpartition("SHA-256")[2] for role, text in sources.items() if role.startswith(("Plan", "History"))]

    analysis, then, now = record.get("analysis"), record["looks"][-1:], run.inputs.sources
    if not (isinstance(analysis, dict) and then and "History" in now) or "score's predictions" in analysis:
        return record
    if hashes(then[0].get("sources", {})) != hashes(now):
        return record
    return {**record, "analysis": {name: value for name, value in analysis.items() if name != "score"}}


def _require_readable(record: Mapping[str, Any], judged: Callable[[Mapping[str, Any]], pc.Look]) -> None:
    """A record that cannot be read back would block every later look."""
    try:
        with warnings.catch_warnings(action="ignore"):
            judged(json.loads(json.dumps(record, allow_nan=False)))
    except ValueError as error:
        raise pc.PostcardError(f"The look was not taken, since its record could not be read back. {error}") from None


def _one_contrast(fit: pc.Analysis, plan: Plan) -> pc.Analysis:
    contrasts = fit.to_frame(**plan.pick(["pairs"]))
    if len(contrasts) > 1 or "adjust" in plan:
        raise pc.PostcardError(
            "The bounds are for one contrast, with no adjustment for others. Name it in the plan, as in "
            'pairs = [["High dose", "Placebo"]], and leave out adjust.'
        )
    return fit.contrast(contrasts.arm[0], contrasts.reference[0])


def _circumstances(run: Run, look: pc.Look) -> dict[str, Any]:
    return {
        "decision": look.decision,
        "taken": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "sources": dict(run.inputs.sources),
        "software": f"postcard-core {pc.__version__}",
    }


def _require_intent(found: dict[str, Any], planned: tuple[float, ...], final: bool | None, path: Path) -> None:
    """A look cannot be taken back, so one that is likely a slip must be confirmed. This shows nothing of the effect."""
    number, latest = len(found["looks"]), found["looks"][-1]
    fraction, due = float(latest["fraction"]), planned[min(number, len(planned)) - 1]
    where = (
        f"Look {number} would have {latest['information']:,.6g} {found['unit']}, which is {fraction:.0%} of "
        "max_information. It was not taken."
    )
    if final is False and found["final"]:
        raise pc.PostcardError(f"{where} A look that reaches max_information is final, so leave out --interim.")
    if final is not None:
        return
    confirm = "pass --final" if found["final"] else "pass --interim or --final"
    if fraction > _OVERRUN or fraction < due / 3:
        raise pc.PostcardError(
            f"{where} Check the data, and the unit of max_information. If both are right, {confirm}."
        )
    if number == 1 and len(planned) > 1 and fraction >= planned[1]:
        raise pc.PostcardError(
            f"{where} That is late for a first look, and there is no {path.name}. If there were earlier looks, restore "
            f"it, or name it with --looks. If not, {confirm}."
        )
    if due == 1 and not found["final"] and fraction >= (1 + (0, *planned)[-2]) / 2:
        raise pc.PostcardError(
            f"{where} Say whether the trial ends here, with --final or --interim. That must be settled before the "
            "result is seen."
        )
