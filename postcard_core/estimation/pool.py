"""Rubin's rules for analyses of multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.display.analysis import pooled_blocks
from postcard_core.display.base import Block, Summary
from postcard_core.errors import Notes, PostcardError
from postcard_core.estimation.analysis import Analysis
from postcard_core.estimation.contrast import Effects, Pair
from postcard_core.estimation.inference import Inference


def _combine(values: Array, covs: Array) -> tuple[Array, Array, Array]:
    """The mean, the total covariance, and the share of each variance that lies between imputations."""
    count, centred = len(values), values - values.mean(axis=0)
    between = (1 + 1 / count) * centred.T @ centred / (count - 1)
    total = covs.mean(axis=0) + between
    return values.mean(axis=0), total, np.diag(between) / np.diag(total)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PooledAnalysis(Inference):
    """Several analyses combined on the estimand's test scale.

    Attributes:
        fits: The analyses, one for each imputed data set.
    """

    fits: tuple[Analysis, ...]

    def _stacked(self, pairs: Sequence[Pair]) -> dict[str, Array]:
        each = [fit._effects(pairs) for fit in self.fits]
        return {name: np.array([getattr(one, name) for one in each]) for name in attrs.fields_dict(Effects)}

    def _effects(self, pairs: Sequence[Pair]) -> Effects:
        each = self._stacked(pairs)
        value, cov, share = _combine(each["value"], each["cov"])
        gap, gap_cov, _ = _combine(each["gap"], each["gap_cov"])
        # Barnard and Rubin (1999). With infinite complete-data degrees of freedom this is Rubin's own formula.
        complete = each["df"].min(axis=0)
        observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
        with np.errstate(divide="ignore"):
            df = 1 / (share**2 / (len(self.fits) - 1) + 1 / observed)
        return Effects(self.fits[0]._scale, value, cov, each["null"][0], gap, gap_cov, df)

    @property
    def means_counterfactual(self) -> pd.Series:
        """The counterfactual means, averaged over the imputations."""
        return sum(fit.means_counterfactual for fit in self.fits) / len(self.fits)

    @property
    def missing_share(self) -> tuple[float, ...]:
        """For each contrast, the share of its variance that is due to the missing data."""
        each = self._stacked(self._pairs)
        return tuple(_combine(each["value"], each["cov"])[2].tolist())

    def summary(self, level: float = 0.95, **test: Any) -> Summary:
        """What `print` shows, for the arguments of `to_frame`."""
        return Summary(pooled_blocks(self, level, **test))

    def _blocks(self) -> list[Block]:
        return pooled_blocks(self)


def _design(fit: Analysis) -> dict[str, Any]:
    record = fit.provenance
    return {
        **record["components"],
        **record["settings"],
        "estimand's function": repr(fit.estimand_funs.f(fit.estimand.probes[1:], fit.estimand.probes[:-1])),
        "test scale, since the means change sign": fit._scale,
        "arms": fit.arms,
        "number of participants": fit.n,
        "contrast": fit._pairs,
        "use of a prognostic score": fit.prog is None,
    }


def pool(fits: Iterable[Analysis]) -> PooledAnalysis:
    """Combine the same analysis of several imputed data sets by Rubin's rules.

    The estimate is the mean on the test scale, which is the log for a ratio. Its variance is the mean variance
    plus `1 + 1/m` times the variance between the `m` estimates.
    """
    fits = tuple(fits) if isinstance(fits, Iterable) else ()
    if len(fits) < 2 or not all(isinstance(fit, Analysis) for fit in fits):
        raise PostcardError("pool needs a list of at least two results of rctglm, one for each imputed data set.")
    first, design = fits[0], _design(fits[0])
    for position, fit in enumerate(fits):
        for key, value in _design(fit).items():
            if value != design[key]:
                raise PostcardError(
                    f"fits[{position}] differs from fits[0] in its {key}. Run the same analysis on each data set."
                )
    notes, digests = Notes(), [fit.provenance["data_sha256"] for fit in fits]
    notes.extend(note for fit in fits for note in fit.notes)
    if all(np.array_equal(fit._psi, first._psi) for fit in fits):
        notes.warn("All the analyses have the same result, so the imputations add no variance. Check that they differ.")
    return PooledAnalysis(
        estimand=first.estimand,
        n=first.n,
        notes=notes.release(),
        arms=first._arms,
        pairs=first._pairs,
        outcome_range=first._outcome_range,
        provenance=first.provenance | {"data_sha256": digests, "imputations": len(fits)},
        fits=fits,
    )
