"""The power, size and both tails of adaptive trials: `python -m tests.calibration.adaptive [part of a name ...]`.

It writes `docs/calibration-adaptive.csv` a scenario at a time, and the table of `docs/reestimation.md`.
"""

import re
import sys
import warnings
from pathlib import Path

import pandas as pd
from scipy import special

import postcard_core as pc
from tests.calibration.adaptive_trials import DEVELOPMENT, FURTHER, LIMITS

DOCS = Path(__file__).parents[2] / "docs"
FOR_POWER, FOR_LEVEL = 10_000, 20_000
LOOKS = pc.sequential_design([1 / 3, 2 / 3, 1])
CELLS = [
    *(("development", *cell) for cell in DEVELOPMENT.items()),
    *(("further", *cell) for cell in FURTHER.items()),
    *(("looks", f"{name}, three looks", DEVELOPMENT[name]) for name in DEVELOPMENT if name.endswith(", decayed")),
    *(("limit", *cell) for cell in LIMITS.items()),
]


def true_need(scenario, seed):
    """Simulate a fixed size, and go from its power to 90% as the normal curve would. The second step is a short one."""
    n, critical = scenario.planned, special.ndtri(0.975)
    for trials in (FOR_POWER // 10, FOR_POWER):
        power = scenario.fixed(n, trials, seed + trials).rejection_rate
        n = round(n * ((critical + special.ndtri(0.9)) / (critical + special.ndtri(power))) ** 2)
    return n


def calibrate(seed, group, name, scenario):
    need = scenario.need or true_need(scenario, seed)
    more = {"design": LOOKS} if group == "looks" else {}
    effect = scenario.adaptive(scenario.target, int(2.5 * need), FOR_POWER, seed, **more)
    null = scenario.adaptive(scenario.margin, int(2.5 * need), FOR_LEVEL, 1000 + seed, **more)
    figures = {"power": effect.rejection_rate, "size": effect.mean_size / need}
    tails = {"type_1_error": null.rejection_rate, "other_tail": null.other_tail}
    return {"group": group, "scenario": name, "planned": scenario.planned, "need": need, **figures, **tails}


def write_table(results):
    def cell(text, is_missed):
        return f"**{text}**" if is_missed else text

    lines = ["| Scenario | Planned | True need | Power, % | Mean size / need | Type I error, % | Other tail, % |"]
    lines.append("| --- |" + " ---: |" * 6)
    titles = {
        "development": "Developed on",
        "further": "Not developed on",
        "looks": "With looks",
        "limit": "Known limits",
    }
    for group, part in results.groupby("group", sort=False):
        lines.append(f"| *{titles[group]}* |" + " |" * 6)
        for row in part.itertuples():
            figures = [cell(f"{100 * row.power:.1f}", row.power < 0.89), cell(f"{row.size:.2f}", row.size > 1.1)]
            figures += [cell(f"{100 * tail:.2f}", tail > 0.028) for tail in (row.type_1_error, row.other_tail)]
            lines.append(f"| {row.scenario} | {row.planned} | {row.need} | {' | '.join(figures)} |")
    page = DOCS / "reestimation.md"
    text = re.sub(r"^\| Scenario \|.*?\n\n", "\n".join(lines) + "\n\n", page.read_text("utf-8"), flags=re.M | re.S)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    path = DOCS / "calibration-adaptive.csv"
    rows = {row["scenario"]: row for row in pd.read_csv(path).to_dict("records")} if path.exists() else {}
    for seed, (group, name, scenario) in enumerate(CELLS):
        if any(part in name for part in sys.argv[1:] or [""]):
            rows[name] = calibrate(seed, group, name, scenario)
            print(rows[name], flush=True)
            pd.DataFrame([rows[name] for _, name, _ in CELLS if name in rows]).round(5).to_csv(path, index=False)
    write_table(pd.read_csv(path))
