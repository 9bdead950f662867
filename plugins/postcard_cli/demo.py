"""The files of `postcard demo`: a simulated trial, its history and its plan."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import write_atomic

_PLAN = """\
version = 1
title = "A simulated trial of a drug for blood pressure"

# The analysis
formula = "pressure ~ arm + baseline"
exposure_indicator = "arm"
reference = "Placebo"
exposure_prob = 0.5
estimator = "glm"
missing = "drop"

# The prognostic score. `postcard train` writes this file and prints a fingerprint line to add here.
prog_model = "model.json"
prog_formula = "pressure ~ baseline + age + bmi + smoker"

# The sample size
target_effect = -5
power = 0.9
dropout = 0.05
"""


def _participants(n: int, treated: float, rng: np.random.Generator) -> pd.DataFrame:
    """The drug lowers pressure by 5. Age and body mass act in ways that a linear model misses."""
    frame = pc.glm_data(
        "pressure ~ 40 + 0.6*baseline + 0.9*pmax(age - 60, 0) + 0.2*(bmi - 26)^2 + 5*(smoker == 'yes') - 5*(arm == "
        "'Drug')",
        family_args={"sd": 7},
        seed=rng,
        arm=np.where(rng.random(n) < treated, "Drug", "Placebo"),
        baseline=rng.normal(150, 12, n).round(),
        age=rng.integers(40, 81, n),
        bmi=rng.uniform(19, 36, n).round(1),
        smoker=np.where(rng.random(n) < 0.25, "yes", "no"),
    )
    return frame.assign(pressure=frame.pressure.round().mask(rng.random(n) < 0.03))


def write_demo(folder: Path) -> list[Path]:
    """Write the plan, the history and the trial. A file that someone has changed is never replaced."""
    rng = np.random.default_rng(0)
    files = {folder / "plan.toml": _PLAN}
    for name, n, treated in (("history.csv", 600, 0), ("trial.csv", 240, 0.5)):
        files[folder / name] = _participants(n, treated, rng).to_csv(index=False, lineterminator="\n")
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise pc.PostcardError(f"{path} exists and is not the demo's own. Give the demo another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        write_atomic(path, text)
    return list(files)
