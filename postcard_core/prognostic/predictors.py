"""Predictions from any fitted model that a user may bring."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.errors import Notes, PostcardError, listing, suggest
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.training import checked_predictions, describe, predict_mean


def predict_with(model: Any, frame: pd.DataFrame, hidden: Collection[str], notes: Notes) -> Array:
    """Predictions on the outcome's scale. The model is not shown the `hidden` columns: outcome and arm."""
    if isinstance(model, PrognosticModel):
        if used := [name for name in model.columns if name in hidden]:
            raise PostcardError(
                f"The prognostic model uses {listing(used)}, but a score may use baseline covariates only. "
                "Fit it without."
            )
        return model._score(frame, notes)
    if type(model).__module__.startswith("statsmodels") and not hasattr(model, "params"):
        raise PostcardError("The statsmodels model is not fitted. Pass the result of its fit().")
    shown = frame.drop(columns=[name for name in frame.columns if name in hidden]).reset_index(drop=True)
    try:
        if type(model).__module__.startswith("statsmodels") and hasattr(model, "params"):
            return checked_predictions(model.predict(_exog(model.model, shown)), len(frame))
        if hasattr(model, "get_params"):
            return predict_mean(model, _features(model, shown))
        if hasattr(model, "predict") or callable(model):
            return checked_predictions(getattr(model, "predict", model)(shown), len(frame))
    except PostcardError:
        raise
    except Exception as error:
        raise PostcardError(
            f"The model could not predict ({describe(error)}). It is given the data without "
            f"{listing(hidden)}, and must find its covariates there by name."
        ) from error
    raise PostcardError(
        f"{type(model).__name__} is no model. Pass a prognostic model, a fitted statsmodels result or scikit-learn "
        "estimator, or a function of a data frame."
    )


def _by_name(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    for name in names:
        if name not in frame.columns:
            raise PostcardError(
                f"The model needs the column {name!r}, which is not among the baseline covariates."
                f"{suggest(name, frame.columns)} Fit it on a data frame whose columns have the data's names."
            )
    return frame[list(names)]


def _exog(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    if getattr(model, "formula", None) is not None:
        return frame
    names = list(model.exog_names)[: model.exog.shape[1]]
    constants = {name: column[0] for name, column in zip(names, model.exog.T, strict=True) if np.ptp(column) == 0}
    return _by_name(frame.assign(**constants), names)


def _features(estimator: Any, frame: pd.DataFrame) -> Any:
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise PostcardError(
            f"{type(estimator).__name__} is not fitted. Fit it first, or pass it in learners= with data_hist."
        ) from None
    if hasattr(estimator, "feature_names_in_"):
        return _by_name(frame, list(estimator.feature_names_in_))
    if getattr(estimator, "n_features_in_", None) == frame.shape[1] == 1:
        return frame.to_numpy()
    raise PostcardError(
        f"{type(estimator).__name__} was fitted without column names, so its columns would have to be guessed. Fit it "
        "on a data frame, or pass a function such as lambda frame: model.predict(frame[[...]].to_numpy())."
    )
