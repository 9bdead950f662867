"""Running a plan in the current folder, and trials to run it on."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from postcard_cli.main import main

DESIGN = 'exposure_indicator = "arm"\nexposure_prob = 0.5\n'


def run(formula, more, data, *flags, design=DESIGN, command="analyze"):
    Path("plan.toml").write_text(f"formula = '{formula}'\n{design}{more}\n")
    arguments = [command, "plan.toml", "--data", data, *(flags or ["--json"])]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def result(*arguments, **options):
    done = run(*arguments, **options)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def estimate(*arguments, **options):
    return result(*arguments, **options)["contrasts"][0]["estimate"]


def refusal(*arguments, **options):
    done = run(*arguments, **options)
    assert done.exit_code == 1, done.output
    return done.stderr


def warned(*arguments, **options):
    """The warnings of a plan that runs."""
    done = run(*arguments, **options)
    assert done.exit_code == 0, done.output
    return " ".join(line for line in done.stderr.splitlines() if line.startswith("Warning"))


def people(n=60, seed=0):
    rng = np.random.default_rng(seed)
    arm, x = np.tile([0.0, 1.0], n // 2), rng.normal(size=n)
    columns = {"id": [f"S{i}" for i in range(n)], "arm": arm, "x": x, "y": x + arm + rng.normal(size=n)}
    return pd.DataFrame(columns | {"sex": rng.choice(["F", "M"], n)})


def visits(subjects, seed=1):
    """Rows for the visits 1, 2 and 3, with an effect that grows."""
    rng = np.random.default_rng(seed)
    rows = [
        subjects.assign(visit=t, y=subjects.y + t * subjects.arm + rng.normal(size=len(subjects)))
        for t in (1.0, 2.0, 3.0)
    ]
    return pd.concat(rows, ignore_index=True)


def slope(data, *covariates, outcome="y"):
    """The arm's coefficient by least squares."""
    design = pd.get_dummies(data[["arm", *covariates]], drop_first=True).assign(one=1).to_numpy(float)
    return np.linalg.lstsq(design, data[outcome].to_numpy(float), rcond=None)[0][0]
