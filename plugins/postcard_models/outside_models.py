"""Predictions from any fitted model that a user may bring."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.training import checked_predictions, describe, predict_mean
from postcard_models.column_names import (
    BY_HAND,
    are_numbered,
    by_name,
    declared_names,
    only_column,
    reads_by_position,
)


def predict_with(model: Any, frame: pd.DataFrame, hidden: Collection[str], notes: Notes) -> Array:
    """Predictions on the outcome's scale. The model is not shown the `hidden` columns: outcome and arm."""
    if isinstance(model, PrognosticModel):
        if used := [name for name in model.columns if name in hidden]:
            raise PostcardError(
                f"The prognostic model uses {listing(used)}, but a score may use baseline covariates only. "
                "Fit it without."
            )
        return model._score(frame, notes)
    shown = frame.drop(columns=[name for name in frame.columns if name in hidden]).reset_index(drop=True)
    try:
        return _predict(model, shown)
    except PostcardError:
        raise
    except Exception as error:
        raise PostcardError(
            f"The model could not predict ({describe(error)}). It is given the data without "
            f"{listing(hidden)}, and must find its covariates there by name."
        ) from error


def _predict(model: Any, frame: pd.DataFrame) -> Array:
    if type(model).__module__.startswith("statsmodels"):
        if not hasattr(model, "params"):
            raise PostcardError("The statsmodels model is not fitted. Pass the result of its fit().")
        return checked_predictions(model.predict(_statsmodels_input(model.model, frame)), len(frame))
    if _is_a(model, "lightgbm", "Booster"):
        return checked_predictions(model.predict(_lightgbm_input(model, model, frame)), len(frame))
    if _is_a(model, "xgboost", "Booster"):
        return checked_predictions(model.predict(_xgboost_input(model, frame)), len(frame))
    if hasattr(model, "get_params"):
        return predict_mean(model, _estimator_input(model, frame))
    if hasattr(model, "predict"):
        return _predict_unknown(model, model.predict, frame)
    if inspect.ismethod(model) and model.__name__ == "predict":
        return _predict_unknown(model.__self__, model, frame)
    if callable(model):
        return checked_predictions(model(frame), len(frame))
    raise PostcardError(
        f"{type(model).__name__} is no model. Pass a prognostic model, a fitted statsmodels result or scikit-learn "
        "estimator, or a function of a data frame."
    )


def _is_a(model: Any, library: str, name: str) -> bool:
    """A library that was never imported made no model, so it is not imported to find out."""
    return isinstance(model, getattr(sys.modules.get(library), name, ()))


def _statsmodels_input(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    if getattr(model, "formula", None) is not None:
        return frame
    names = list(model.exog_names)[: model.exog.shape[1]]
    constants = {name: column[0] for name, column in zip(names, model.exog.T, strict=True) if np.ptp(column) == 0}
    covariates = [name for name in names if name not in constants]
    given = model.data.orig_exog
    had_names = hasattr(given, "columns") or getattr(given, "name", None)
    if covariates and not had_names and are_numbered([name for name in names if name != "const"], "x", 1):
        frame = only_column(model, frame, len(covariates)).set_axis(covariates, axis=1)
    return by_name(frame.assign(**constants), names)


def _lightgbm_input(model: Any, booster: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """LightGBM reads by position, and stores a name with underscores for its spaces."""
    names, had_frame = booster.feature_name(), booster.pandas_categorical is not None
    if not had_frame and are_numbered(names, "Column_", 0):
        return only_column(model, frame, len(names))
    return by_name(frame, names, lambda column: str(column).replace(" ", "_"))


def _xgboost_input(booster: Any, frame: pd.DataFrame) -> Any:
    import xgboost

    if "c" in (booster.feature_types or ()):
        raise PostcardError(
            "The XGBoost Booster has categorical columns, whose codes may differ in these data. Pass a function of a "
            "data frame that codes them as in training and calls predict."
        )
    if booster.feature_names is None:
        return xgboost.DMatrix(only_column(booster, frame, booster.num_features()).to_numpy())
    return xgboost.DMatrix(by_name(frame, booster.feature_names))


def _estimator_input(estimator: Any, frame: pd.DataFrame) -> Any:
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise PostcardError(
            f"{type(estimator).__name__} is not fitted. Fit it first, or pass it in learners= with data_hist."
        ) from None
    if _is_a(estimator, "lightgbm", "LGBMModel"):
        return _lightgbm_input(estimator, estimator.booster_, frame)
    if hasattr(estimator, "feature_names_in_"):
        return by_name(frame, list(estimator.feature_names_in_))
    return only_column(estimator, frame, getattr(estimator, "n_features_in_", None)).to_numpy()


def _predict_unknown(model: Any, method: Callable[[Any], Any], frame: pd.DataFrame) -> Array:
    """A model of no known library gets the whole frame if it finds its columns there, and else those it names."""

    def predict(data: pd.DataFrame) -> Array:
        return checked_predictions(method(data.copy()), len(data)).copy()

    names = declared_names(model)
    try:
        scores = predict(frame)
    except Exception:  # it may object in any way to columns that it does not know
        if names is None:
            raise
    else:
        if not reads_by_position(predict, frame, scores):
            return scores
    if names is None:
        raise PostcardError(
            f"{type(model).__name__}.predict reads columns by their position, so their order would have to be "
            f"guessed. To give the order, {BY_HAND}."
        )
    return predict(by_name(frame, names))
