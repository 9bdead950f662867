"""What each estimator can do, from its own `declines`."""

from __future__ import annotations

import pandas as pd

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_core.interfaces.estimator import TASKS, Estimator
from postcard_core.registry.catalogue import every


def require(estimator: Estimator, task: str) -> None:
    """Refuse a task that the estimator declines, with its own reason. Call it before any data are read."""
    if reason := estimator.declines().get(checks.choice("task", task, TASKS)):
        raise PostcardError(reason, code="declined")


def capability_table() -> pd.DataFrame:
    """A row for each installed estimator and a column for each task, which says whether the estimator does it."""
    estimators = every(Estimator)  # type: ignore[type-abstract]
    rows = [[task not in estimator.declines() for task in TASKS] for estimator in estimators.values()]
    return pd.DataFrame(rows, pd.Index(estimators, name="estimator"), TASKS)
