"""The test that a trial is planned for: which side of which margin."""

from __future__ import annotations

import math

from scipy import special

from postcard_core import checks
from postcard_core.errors import PostcardError


def normal_critical(alpha: float) -> float:
    """`alpha` is two-sided, so the one-sided test that counts is at `alpha / 2`."""
    return -float(special.ndtri(checks.number("alpha", alpha, 0, 1) / 2))


def small_trial_cost(covariates: float, exposure_prob: float, alpha: float) -> float:
    """What the t quantile (Guenther, 1981) and the coefficients cost in participants. Unequal arms pay more."""
    balance = 4 * exposure_prob * (1 - exposure_prob)
    return (normal_critical(alpha) ** 2 / 2 + covariates) / max(balance, 0.5) ** 2


def tested_side(target: float, margin: float, no_effect: float, alternative: str | None) -> str:
    """`"greater"` or `"less"`: by default the side of the margin on which the target lies."""
    if alternative is not None:
        return checks.choice("alternative", alternative, ("greater", "less"))
    on_an_end = any(math.isclose(target, end, rel_tol=1e-12, abs_tol=1e-15) for end in (margin, no_effect))
    if (target - margin) * (target - no_effect) < 0 and not on_an_end:
        raise PostcardError(
            f"The target effect {target:g} lies between no effect ({no_effect:g}) and the margin ({margin:g}). That "
            "is either a non-inferiority trial or a superiority trial that cannot succeed. Say which side the "
            'trial must show with alternative="greater" or "less".'
        )
    return "less" if target < margin else "greater"


def required_power(power: float, alpha: float) -> float:
    """The normal quantile of `power`, which must exceed what chance alone gives."""
    if checks.number("power", power, 0, 1) <= alpha / 2:
        raise PostcardError(f"power is {power:g}, but must exceed alpha / 2 = {alpha / 2:g}.")
    return float(special.ndtri(power))


def require_signal(signal: float, target: float, margin: float, side: str) -> None:
    """Refuse a sample size where no number of participants would be enough."""
    if not signal > 1e-9:
        where = "equals" if math.isclose(target, margin, rel_tol=1e-6, abs_tol=1e-9) else f"is not {side} than"
        raise PostcardError(
            f"The target effect {target:g} {where} the margin {margin:g}, so no sample size reaches the power. "
            "Change the target, the margin or alternative."
        )
