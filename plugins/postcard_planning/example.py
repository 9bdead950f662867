"""The paper's running example, which the power curves use for a first look."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from postcard_core.prognostic.selection import fit_best_learner
from postcard_simulation.generating import glm_data


def example_controls(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return glm_data("Y ~ 1 + 3*log(X)", X=rng.uniform(1, 50, n), seed=rng)


def example_models(seed: int, linear: str = "glm") -> dict[str, Any]:
    train = example_controls(2000, np.random.default_rng(seed))
    return {
        "ANCOVA": fit_best_learner("Y ~ X", train, learners=linear, seed=seed),
        "ANCOVA with prognostic score": fit_best_learner("Y ~ X", train, seed=seed),
    }
