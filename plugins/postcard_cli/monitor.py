"""Taking a look at a running trial. A look is recorded before anything of its result is shown."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import postcard_core as pc
from postcard_cli import looks_file
from postcard_cli.monitoring_plan import Monitoring, fixed_settings, require_unchanged
from postcard_cli.plan_file import Plan
from postcard_cli.steps import Run

#: A look this far beyond max_information more likely has it in another unit.
_OVERRUN = 1.5


def take_look(run: Run, data: Path, path: Path, final: bool | None) -> pc.Look:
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
        side = monitoring.side(fit)
        look = monitoring.design.monitor([fit], earlier=record, final=bool(final), alternative=side, **options)
        found = look.to_dict()
        number = len(found["looks"])
        if number == len(past):
            run.say(f"These are the data of look {number}, which is shown again. No new look was taken.")
        else:
            _require_intent(found, monitoring.design.fractions, final, path)
            looks = [*past, found["looks"][-1] | _circumstances(run, look)]
            kept = {key: found[key] for key in ("design", "analysis", "final")}
            looks_file.write(path, {"plan": fixed_settings(run.plan), **kept, "looks": looks})
            run.say(f"Recorded look {number} in {path}.")
        run.inputs.cite("Looks", path)
    return look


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
