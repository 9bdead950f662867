"""The fitted GLM of one analysis, as its result keeps it."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table
from postcard_core.data.trial import Trials
from postcard_core.errors import PostcardError, warn
from postcard_core.glm.means import ArmMeans, own_arm
from postcard_core.interfaces.family import Family
from postcard_core.quiet import recorded_warnings


@attrs.frozen(eq=False)
class WorkingModel:
    """`family` has any estimated parameter filled in, and `eta` is each participant's own linear predictor."""

    trials: Trials
    family: Family
    coef: Array
    aliased: Array
    eta: Array
    counterfactual: Array

    @classmethod
    def of(cls, fit: ArmMeans) -> WorkingModel:
        parameter = None if fit.glm.parameter is None else float(fit.glm.parameter[0, 0])
        family = fit.plug_in.family.with_parameter(parameter)
        eta = own_arm(fit.eta[0], fit.trials.arm[0])
        return cls(fit.trials, family, fit.glm.coef[0], fit.glm.basis.aliased[0], eta, fit.predictions[0])

    @property
    def follow_up(self) -> Array | None:
        return None if self.trials.follow_up is None else self.trials.follow_up[0]

    @property
    def coefficients(self) -> pd.Series:
        return pd.Series(self.coef, self.trials.column_names, name="coef")[~self.aliased]

    def predictions(self, eta: Array, follow_up: Array | None, index: pd.Index, scale: str) -> pd.Series:
        """From linear predictors, on the `"response"` or `"link"` scale."""
        eta = eta if follow_up is None else eta + np.log(follow_up)
        with np.errstate(all="ignore"):
            values = eta if scale == "link" else self.family.link.inverse(eta)
        if not np.isfinite(values).all():
            rows = Table({}, index).rows(~np.isfinite(values))
            raise PostcardError(f'The prediction is outside the link\'s domain in {rows}. Use type="link".')
        return pd.Series(values, index, name="prediction", copy=True)

    def to_statsmodels(self, index: pd.Index) -> Any:
        from statsmodels.genmod.generalized_linear_model import GLM

        trials, coefficients = self.trials, self.coefficients
        outcome = pd.Series(trials.y[0], index, name=trials.layout.formula.response.label)
        design = pd.DataFrame(trials.x[0][~self.aliased].T, index, coefficients.index)
        with recorded_warnings():  # the notes already cover separation and the link's domain
            model = GLM(outcome, design, self.family.to_statsmodels(), exposure=self.follow_up)
            result = model.fit(start_params=coefficients.to_numpy())
        ours = self.predictions(self.eta, self.follow_up, index, "response").to_numpy()
        if not np.allclose(result.fittedvalues, ours, rtol=0, atol=1e-4 * np.ptp(ours) + 1e-9 * np.abs(ours).max()):
            warn(
                "statsmodels did not reproduce this fit, so do not rely on fit.glm. Centre and rescale the covariates."
            )
        return result
