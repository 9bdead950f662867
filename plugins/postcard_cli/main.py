"""The commands. Results go to standard output, and progress, warnings and errors to standard error."""

from __future__ import annotations

import json
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

import postcard_core as pc
from postcard_cli import looks_file
from postcard_cli.demo import write_demo
from postcard_cli.monitor import take_look
from postcard_cli.monitoring_plan import Monitoring
from postcard_cli.plan_file import FILES, Plan
from postcard_cli.reestimate import advise_on_looks, reestimate_size
from postcard_cli.steps import Run
from postcard_core.toolkit import Command, check_output, resolve_component

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
_plan = click.argument("plan_file", metavar="PLAN.toml", type=_INPUT)
_history = click.option("--data", type=_INPUT, help="The historical controls. By default the plan's data_hist.")
_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
_report = click.option("--report", type=_OUTPUT, metavar="OUT.html", help="Also write a self-contained HTML report.")


def _say(message: object) -> None:
    click.echo(message, err=True)


def _broken(name: str, found: object) -> click.Command:
    def refuse() -> None:
        raise click.ClickException(f"The command {name} did not load: its load gave {found!r}. Tell its author.")

    anything = {"ignore_unknown_options": True, "allow_extra_args": True}
    return click.Command(name, anything, refuse, help="A plugin's command that did not load.")


class _Commands(click.Group):
    """The built-in commands, and those of plugins. A plugin cannot replace a built-in one."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        table = pc.list_plugins()
        added = table.name[(table.kind == Command.kind) & (table.status == "loaded")]
        return sorted({*super().list_commands(ctx), *(name.replace("_", "-") for name in added)})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in self.commands or cmd_name not in self.list_commands(ctx):
            return super().get_command(ctx, cmd_name)
        try:
            command = resolve_component(Command, cmd_name.replace("-", "_")).load()
        except Exception as error:  # a plugin may fail in any way, and must not take the help of all commands with it
            command = error
        return command if isinstance(command, click.Command) else _broken(cmd_name, command)

    def invoke(self, ctx: click.Context) -> Any:
        """A user's mistake is a message and exit code 1, never a traceback."""
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("default", pc.PostcardWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except pc.PostcardError as error:
                raise click.ClickException(str(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                raise click.ClickException(f"{error.filename or 'A file'}: {error.strerror}. Check the path.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pc.__version__, prog_name="postcard")
def main() -> None:
    """Analyse and plan randomised trials from a plan file.

    One plan serves every command. Run `postcard demo` for a worked example with all its files.
    """


def _check_output(output: Path | None, plan: Plan, inputs: Iterable[Path | None], kind: str | None = "report") -> None:
    """Refuse, before any work, an output that cannot be written, or would replace an input or another kind of file."""
    if output is None:
        return
    if not output.parent.is_dir():
        raise pc.PostcardError(f"The folder {str(output.parent)!r} does not exist. Create it, or choose another path.")
    named = [plan.file(key) for key in FILES if key in plan]
    for path in filter(None, (plan.path, *named, *inputs)):
        both_exist = path.exists() and output.exists()
        if output.samefile(path) if both_exist else os.path.realpath(output) == os.path.realpath(path):
            raise pc.PostcardError(f"The output would replace the input {path.name}. Choose another name.")
    if kind:
        check_output(output, kind)


def _deliver(run: Run, result: Any, text: object, as_json: bool, report: Path | None, **test: Any) -> None:
    """The result is shown first, so that a report which fails cannot hide a look that was spent."""
    of_the_files = {"reading_notes": run.inputs.notes, "sources": run.inputs.sources}
    click.echo(json.dumps(result.to_dict(**test) | of_the_files, indent=2) if as_json else text)
    if report:
        result.report(report, sources=run.inputs.sources, notes=run.inputs.notes, **run.plan.pick(["title"]), **test)
        _say(f"Wrote {report}.")


@main.command()
@_plan
@click.option(
    "--data", type=_INPUT, required=True, help="The trial: CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or Dataset-JSON."
)
@_json
@_report
@click.option("--dry-run", is_flag=True, help="Check the plan and the data while blinded. Nothing is estimated.")
def analyze(plan_file: Path, data: Path, as_json: bool, report: Path | None, dry_run: bool) -> None:
    """Run the plan's analysis on a trial.

    \b
    The smallest plan:
      formula = "y ~ arm + age"
      exposure_indicator = "arm"
      exposure_prob = 0.5
    """
    run = Run(Plan.load(plan_file), _say)
    if dry_run:
        if as_json or report:
            raise click.UsageError("A dry run has no result, so it takes neither --json nor --report.")
        click.echo(run.dry_run(data))
        return
    _check_output(report, run.plan, [data, *run.plan.model_files])
    fit, test = run.analyse(data), run.plan.test
    if "monitoring" in run.plan:
        run.inputs.warn(
            pc.Note(
                "The plan has interim looks, which this p-value and interval do not allow for. The trial's result is "
                "that of postcard monitor.",
                "looks_not_allowed_for",
            )
        )
    _deliver(run, fit, fit.summary(**test), as_json, report, **test)


@main.command()
@_plan
@_history
@click.option("--out", type=_OUTPUT, metavar="MODEL.json", help="Where to save. By default the plan's prog_model.")
@click.option("--force", is_flag=True, help="Replace a different model that is saved there.")
def train(plan_file: Path, data: Path | None, out: Path | None, force: bool) -> None:
    """Train a prognostic model on historical controls, and freeze it.

    Put the printed fingerprint in the plan before unblinding. Any other model then stops the analysis.
    """
    run = Run(Plan.load(plan_file), _say)
    out = out or run.plan.model_file
    if out is None:
        raise pc.PostcardError(
            "There is nowhere to save the model. Pass --out, or give the plan a prog_model that ends in .json."
        )
    _check_output(out, run.plan, [data], "model")
    model = run.train(data)
    if out.exists() and not force:
        try:
            pc.load_prognostic_model(out, fingerprint=model.fingerprint or "")
        except pc.PostcardError:
            raise pc.PostcardError(
                f"{out} exists and is not this model. Pass --out with a new name, or --force."
            ) from None
    fingerprint = model.save(out)
    click.echo(f'{model}\n\nTo pin this model, put this line in the plan:\nfingerprint = "{fingerprint}"')
    _say(f"Wrote {out}.")


@main.command()
@_plan
@click.option("--data", type=_INPUT, required=True, help="Controls that the model has not seen, with their outcomes.")
@_json
@_report
def assess(plan_file: Path, data: Path, as_json: bool, report: Path | None) -> None:
    """Validate the plan's frozen prog_model on new controls.

    The score is judged beside the covariates of the plan's formula, and within each of its groups.
    """
    run = Run(Plan.load(plan_file), _say)
    _check_output(report, run.plan, [data, *run.plan.model_files])
    judged = run.assess(data)
    _deliver(run, judged, judged, as_json, report)


@main.command()
@_plan
@_history
@_json
@_report
@click.option("--held-out", is_flag=True, help="Judge the plan's frozen prog_model on controls that it has not seen.")
def plan(plan_file: Path, data: Path | None, as_json: bool, report: Path | None, held_out: bool) -> None:
    """Work out sample sizes from historical controls, or from assumptions.

    The plan needs formula, exposure_prob and target_effect. With simulate = true, each size is simulated.
    The recommended cap keeps to the plan's n_max, or a warning says that this is too low.
    Without a history, it needs control_risk, control_rate or sd in place of formula.
    """
    run = Run(Plan.load(plan_file), _say)
    _check_output(report, run.plan, [data, *run.plan.model_files])
    design = Monitoring.of(run.plan).design if "monitoring" in run.plan else None
    sizes = run.size(data, held_out)
    if design:
        advise_on_looks(run, sizes, design)
    _deliver(run, sizes, sizes, as_json, report)


@main.command()
@_plan
@click.option("--data", type=_INPUT, required=True, help="Everyone enrolled so far, without the arm's column.")
@click.option(
    "--earlier-looks",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="How many re-estimations came before, or in a plan with [monitoring] how many looks. By default 0.",
)
@click.option("--enrolled", type=click.IntRange(1), metavar="N", help="How many are enrolled, if some have no row yet.")
@_json
@_report
def reestimate(
    plan_file: Path, data: Path, earlier_looks: int, enrolled: int | None, as_json: bool, report: Path | None
) -> None:
    """Correct a running trial's size, while still blinded.

    The plan needs target_effect. Its n_max caps the size.
    """
    run = Run(Plan.load(plan_file), _say)
    _check_output(report, run.plan, [data, *run.plan.model_files, looks_file.default_path(plan_file)])
    size = reestimate_size(run, data, earlier_looks, enrolled)
    _deliver(run, size, str(size).replace("earlier_looks=", "--earlier-looks "), as_json, report)


@main.command()
@_plan
@click.option("--data", type=_INPUT, required=True, help="All of the trial so far, with the arms.")
@click.option(
    "--final/--interim", default=None, help="Whether the trial ends here. Reaching max_information ends it anyway."
)
@click.option("--looks", type=_OUTPUT, metavar="LOOKS.json", help="The file of looks. By default PLAN.looks.json.")
@click.option("--recoded", is_flag=True, help="The identifiers or the arms were rightly changed since the look before.")
@_json
@_report
def monitor(
    plan_file: Path,
    data: Path,
    final: bool | None,
    looks: Path | None,
    as_json: bool,
    report: Path | None,
    recoded: bool = False,
) -> None:
    """Take an interim or final look at a trial, and record it.

    A look cannot be taken back. Running again on the same data shows the same look.

    \b
    The plan needs, at its end:
      [monitoring]
      fractions = [0.5, 1]
      max_information = 400
    """
    run = Run(Plan.load(plan_file), _say)
    looks = looks or looks_file.default_path(plan_file)
    _check_output(looks, run.plan, [data, *run.plan.model_files], kind=None)  # reading it checks its kind
    _check_output(report, run.plan, [data, *run.plan.model_files, looks])
    look = take_look(run, data, looks, final, recoded)
    _deliver(run, look, look, as_json, report)


@main.command()
@_json
def plugins(as_json: bool) -> None:
    """List the installed components, and plugins that did not load.

    The exit code is 1 if a plugin failed.
    """
    table = pc.list_plugins()
    lines = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    click.echo(json.dumps(table.to_dict("records"), indent=2) if as_json else text)
    if (table.status == "failed").any():
        raise click.ClickException("A plugin failed to load. Mend or uninstall it.")


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="postcard-demo")
@click.pass_context
def demo(ctx: click.Context, folder: Path) -> None:
    """Train, plan and analyse a simulated trial.

    The data, the plan, the model and two reports are written to FOLDER (by default postcard-demo).
    """
    plan_file, history, trial = write_demo(folder)
    for command, options in (
        (train, {"data": history}),
        (plan, {"data": history, "report": folder / "sample-size.html"}),
        (analyze, {"data": trial, "report": folder / "analysis.html"}),
    ):
        flags = " ".join(f"--{name} {value}" for name, value in options.items())
        click.echo(f"\n$ postcard {command.name} {plan_file} {flags}\n")
        ctx.invoke(command, plan_file=plan_file, **options)
