"""Power and sample size for a difference in means under a correct linear model.

Throughout, `r = n1 / n0`, `d = ate - margin`, `z = z(1 - alpha/2)`, and `n` is the total sample size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.data.cohort import Cohort, Roles
from postcard_core.data.columns import Table, as_frame
from postcard_core.data.encoding import Encoding, refuse_unfit_text
from postcard_core.data.formula import parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.screening import note_doubts, refuse_unknown_labels
from postcard_core.data.selection import Selection
from postcard_core.errors import Notes, PostcardError
from postcard_core.glm.basis import orthonormalise
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.planning.power_and_size import Power, SampleSize, checked_dropout
from postcard_core.registry.method import require_outcome_form
from postcard_core.registry.provenance import Provenance


def ancova(
    formula: str, data: Any, inflation: float, deflation: float, selection: Selection, notes: Notes
) -> tuple[float, int]:
    """The variance of `variance_ancova`, and the model's number of coefficients."""
    rows = selection.choose(as_frame(data), notes, parse_formula(formula).outcome_columns)
    rows.warn_of_repeats(notes)
    frame = rows.frame
    parsed = parse_formula(formula, list(frame.columns), selection.participant)
    require_outcome_form(parsed, None)
    if parsed.follow_up is not None:
        raise PostcardError("A linear model takes no offset. For rates, use plan_trial.")
    table = Table.read(frame, parsed.columns)
    refuse_unknown_labels(parsed.all_factors, rows.source)
    for name, gaps in find_gaps(table, parsed.all_factors).items():
        raise PostcardError(f"Column {name!r} is missing in {table.rows(gaps)}. Leave those rows out, or fill them in.")
    refuse_unfit_text(parsed, table)
    y, _ = Cohort(Roles(formula=parsed), table).outcome_columns(None, notes).events_or_numbers()
    encoding, values = Encoding.learn(parsed, table)
    if encoding.size >= len(y) or np.ptp(y) == 0:
        raise PostcardError(
            f"The outcome must vary, and there must be more rows ({len(y):,}) than coefficients ({encoding.size:,})."
        )
    basis, centred = orthonormalise(encoding.matrix(values, len(y))[None], None), y - y.mean()
    residual = centred
    for _ in range(2):  # the basis is orthonormal only to some digits, so refine once
        residual = residual - (basis.z[0] @ residual / len(y)) @ basis.z[0]
    r_squared = 1 - (residual @ residual) / (centred @ centred)
    share = checks.number("inflation", inflation, 0) - checks.number("deflation", deflation, 0, closed=True) * r_squared
    if share <= 1e-14:
        raise PostcardError(
            f"inflation - deflation * R^2 is {share:.3g} (R^2 is {r_squared:.3g}), but a variance must be positive. "
            "Raise inflation, lower deflation, or remove a covariate that copies the outcome."
        )
    note_doubts(parsed, table, notes)
    coefficients = int((~basis.aliased).sum())
    unbiased_share = (1 - r_squared) * (len(y) - 1) / (len(y) - coefficients)
    if unbiased_share > 1.1 * share:
        notes.warn(
            f"With {coefficients - 1} covariate columns for {len(y):,} rows, R-squared ({r_squared:.2f}) flatters "
            f"them: adjusted, it is {1 - unbiased_share:.2f}. A trial sized by this variance would be too small. Use "
            f"the residual variance, {y.var(ddof=1) * unbiased_share:.4g}, or fewer covariates.",
            code="optimistic_r_squared",
        )
    return float(y.var(ddof=1) * share), coefficients


def variance_ancova(
    formula: str,
    data: Any,
    *,
    inflation: float = 1,
    deflation: float = 1,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
) -> float:
    """`var(Y) * (inflation - deflation * R^2)`: the variance that is left after adjusting for the formula's terms.

    Args:
        formula: The outcome on baseline covariates.
        data: Historical controls.
        inflation: A factor on the outcome's variance, for caution.
        deflation: A factor on `R^2`, for caution.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, as for `rctglm`.
    """
    notes = Notes()
    variance, _ = ancova(formula, data, inflation, deflation, Selection.of(participant, subset), notes)
    notes.release()
    return variance


@attrs.frozen
class MeanComparison:
    """A difference in means, with its test."""

    variance: float
    ate: float
    r: float
    margin: float
    alpha: float
    alternative: str

    @classmethod
    def checked(
        cls, variance: float, ate: float, r: float, margin: float, alpha: float, side: str | None
    ) -> MeanComparison:
        ate, margin = checks.number("ate", ate), checks.number("margin", margin)
        variance, r = checks.number("variance", variance, 0), checks.number("r", r, 0)
        hypothesis = Hypothesis(margin, Hypothesis.side_of(ate, margin, 0, side), checks.number("alpha", alpha, 0, 1))
        return cls(variance, ate, r, margin, hypothesis.alpha, hypothesis.alternative)

    @property
    def _normal(self) -> PowerFunction:
        """With Guenther and Schouten's allowance for the t quantile."""
        hypothesis = Hypothesis(self.margin, self.alternative, self.alpha)
        return PowerFunction(
            hypothesis, (1 + self.r) ** 2 / self.r * self.variance, allowance=hypothesis.critical**2 / 2
        )

    def normal_power(self, n: float) -> float:
        normal = self._normal
        return float(normal.power(checks.number("n", n, normal.allowance), self.ate))

    def normal_size(self, power: float) -> float:
        normal = self._normal
        normal.hypothesis.require_beyond(self.ate, math.sqrt(normal.variance))
        return float(normal.size(power, self.ate))

    def t_power(self, n: float, df: float) -> float:
        from scipy.stats import nct

        critical, normal = -special.stdtrit(df, self.alpha / 2), self._normal
        shift = float(normal.hypothesis.distance(self.ate)) * math.sqrt(n / normal.variance)
        power = float(nct.sf(critical, df, shift)) if abs(shift) < 1e3 else math.nan
        if math.isnan(power):  # far in a tail SciPy gives up, and there the normal part no longer matters
            power = float(special.chdtr(df, df * (shift / critical) ** 2)) if shift > 0 else 0.0
        return min(max(power, 0), 1)

    def notes(self) -> Notes:
        """These functions do not know the outcome's range, but a margin in the wrong unit is far beyond its spread."""
        notes = Notes()
        if (distance := abs(self.margin) / math.sqrt(self.variance)) > 5:
            notes.warn(
                f"The margin {self.margin:g} is {distance:.3g} standard deviations. Check its unit: a difference of "
                "10 percentage points between risks is 0.1.",
                code="margin_unit",
            )
        return notes

    def power(self, value: float, **more: Any) -> Power:
        return Power(value, {**more, **attrs.asdict(self)}, self.notes().release(), Provenance().to_dict())

    def size(self, value: float, power: float, dropout: float, **more: Any) -> SampleSize:
        assumptions = {"power": power, "dropout": checked_dropout(dropout), **attrs.asdict(self), **more}
        return SampleSize(
            value / (1 - dropout),
            assumptions | {"exposure_prob": self.r / (1 + self.r)},
            self.notes().release(),
            Provenance().to_dict(),
        )


def power_gs(
    variance: float,
    ate: float,
    n: float,
    *,
    r: float = 1,
    margin: float = 0,
    alpha: float = 0.05,
    alternative: str | None = None,
) -> Power:
    """The Guenther-Schouten approximation of the t-test's power: `samplesize_gs` solved for the power.

    Args:
        variance: The residual variance, as from `variance_ancova`.
        ate: The true difference in means.
        n: The total sample size.
        r: Treated participants per control.
        margin: The difference under the null hypothesis.
        alpha: The two-sided level.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which `ate` lies.
    """
    test = MeanComparison.checked(variance, ate, r, margin, alpha, alternative)
    return test.power(test.normal_power(n), n=checks.number("n", n))


def samplesize_gs(
    variance: float,
    ate: float,
    *,
    r: float = 1,
    margin: float = 0,
    power: float = 0.9,
    alpha: float = 0.05,
    alternative: str | None = None,
    dropout: float = 0,
) -> SampleSize:
    """`(1 + r)^2 / r * (z + z(power))^2 * variance / d^2 + z^2 / 2`, over `1 - dropout`. See `power_gs`."""
    test = MeanComparison.checked(variance, ate, r, margin, alpha, alternative)
    return test.size(test.normal_size(power), power, dropout)


def power_nc(
    variance: float,
    df: float,
    ate: float,
    n: float,
    *,
    r: float = 1,
    margin: float = 0,
    alpha: float = 0.05,
    alternative: str | None = None,
) -> Power:
    """The t-test's power on `df` degrees of freedom, from the non-central t distribution. See `power_gs`."""
    test = MeanComparison.checked(variance, ate, r, margin, alpha, alternative)
    n, df = checks.number("n", n, 0), checks.number("df", df, 1, closed=True)
    return test.power(test.t_power(n, df), n=n, df=df)


def samplesize_nc(
    variance: float,
    ate: float,
    *,
    n_coefficients: int = 2,
    r: float = 1,
    margin: float = 0,
    power: float = 0.9,
    alpha: float = 0.05,
    alternative: str | None = None,
    dropout: float = 0,
) -> SampleSize:
    """The `n` at which `power_nc` reaches `power`, with `df = n - n_coefficients`.

    `n_coefficients` counts the intercept, the arm and each covariate. See `power_gs` for the rest.
    """
    from scipy.optimize import brentq

    test = MeanComparison.checked(variance, ate, r, margin, alpha, alternative)
    used = checks.whole("n_coefficients", n_coefficients, 2)

    def shortfall(n: float) -> float:
        return test.t_power(n, n - used) - power

    least, plenty = used + 1.0, 2 * test.normal_size(power) + used + 100
    size = least if shortfall(least) >= 0 else brentq(shortfall, least, plenty, xtol=1e-10)
    return test.size(size, power, dropout, n_coefficients=used)
