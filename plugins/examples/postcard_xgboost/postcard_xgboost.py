"""XGBoost as a learner that respects the family and can be saved in a frozen model."""

import math
from typing import Any

import postcard_core as pc
from postcard_core.toolkit import check_number, check_whole

POSTCARD_API_VERSION = 1
_OBJECTIVES = {(0.0, 1.0): "reg:logistic", (0.0, math.inf): "count:poisson"}


def make(family: pc.Family, n_estimators: int = 100, max_depth: int = 3, learning_rate: float = 0.1) -> Any:
    from xgboost import XGBRegressor

    # Options may come from anyone's plan file, so none goes to the library unchecked.
    return XGBRegressor(
        objective=_OBJECTIVES.get(family.mean_bounds, "reg:squarederror"),
        n_estimators=check_whole("n_estimators", n_estimators, 1),
        max_depth=check_whole("max_depth", max_depth),
        learning_rate=check_number("learning_rate", learning_rate, 0),
        n_jobs=1,
    )


def dump(estimator: Any) -> str:
    """XGBoost's own JSON, which its later versions keep reading."""
    return str(estimator.get_booster().save_raw("json").decode())


def load(text: str) -> Any:
    from xgboost import XGBRegressor

    estimator = XGBRegressor(n_jobs=1)
    estimator.load_model(bytearray(text.encode()))
    return estimator


@pc.hookimpl
def postcard_learners() -> list[pc.Learner]:
    return [
        pc.Learner(
            name="xgboost",
            description="XGBoost's boosted trees",
            factory=make,
            grid={"n_estimators": [50, 200]},
            uses_family=True,
            dump=dump,
            load=load,
        )
    ]
