"""Estimates, intervals and tests, as one analysis and a pool of analyses both offer them."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.data.arms import Arms, find_label
from postcard_core.display.base import Displayed
from postcard_core.errors import PostcardError
from postcard_core.estimation.contrast import Effects, Pair
from postcard_core.estimation.margins import OutcomeRange
from postcard_core.estimation.multiplicity import adjusted
from postcard_core.interfaces.estimand import Estimand, EstimandFunctions
from postcard_core.interfaces.scale import Scale
from postcard_core.portable import plain_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen
class Test:
    """A Wald test. `float(test)` is its p-value.

    Attributes:
        statistic: The distance from the margin in standard errors, on the log scale for a ratio.
        margin: The value under the null hypothesis: a pair for equivalence, and `None` for a no-effect value
            that is no constant.
        alternative: `"two-sided"`, `"greater"`, `"less"` or `"equivalent"`.
        df: Degrees of freedom, and infinity for the normal distribution.
    """

    __test__ = False
    p_value: float
    statistic: float
    margin: float | tuple[float, float] | None
    alternative: str
    df: float

    def __float__(self) -> float:
        return self.p_value


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Inference(Displayed, abc.ABC):
    """Contrasts between arms.

    Attributes:
        estimand: The contrast of two arm means.
        n: The number of participants analysed.
        notes: All that a reader of the result should know, warnings included.
    """

    estimand: Estimand
    n: int
    notes: tuple[str, ...]
    _arms: Arms
    _pairs: tuple[Pair, ...]
    _provenance: Mapping[str, Any]
    _outcome_range: OutcomeRange

    @abc.abstractmethod
    def _effects(self, pairs: Sequence[Pair]) -> Effects: ...

    @property
    @abc.abstractmethod
    def means_counterfactual(self) -> pd.Series:
        """The mean outcome had everyone been in each arm."""

    @property
    def _scale(self) -> Scale:
        return self._effects(self._pairs).scale

    def _only(self) -> Effects:
        if len(self._pairs) > 1:
            raise PostcardError(
                f"This trial has {len(self._arms)} arms, and so several contrasts. "
                "Use to_frame() for all of them, or contrast(arm) for one."
            )
        return self._effects(self._pairs)

    def _pair(self, arm: Any, reference: Any) -> Pair:
        names = self._arms.names
        treated, control = (names.index(find_label("The arm", value, names)) for value in (arm, reference))
        if treated == control:
            raise PostcardError(f"Arm {arm!r} cannot be compared with itself. Name two different arms.")
        return treated, control

    @property
    def arms(self) -> tuple[Any, ...]:
        """The arms' labels, the reference first."""
        return self._arms.labels

    @property
    def provenance(self) -> dict[str, Any]:
        """The components with their options and versions, the settings, and a hash of the data."""
        return plain_dict(self._provenance)

    @property
    def estimand_funs(self) -> EstimandFunctions:
        """The estimand `f` and its derivatives `d0` and `d1`."""
        return self.estimand.functions

    @property
    def estimate(self) -> float:
        """The estimated marginal effect."""
        return float(self._only().estimate[0])

    @property
    def std_error(self) -> float:
        """Its standard error, on the estimand's own scale."""
        return float(self._only().std_error[0])

    @property
    def p_value(self) -> float:
        """The two-sided p-value for no effect."""
        return self.test().p_value

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """The two-sided interval. A ratio's is made on the log scale and transformed back."""
        low, high = self._only().interval(level)
        return float(low[0]), float(high[0])

    def test(self, margin: float | None = None, alternative: str = "two-sided") -> Test:
        """Test against `margin`, by default no effect. `alternative` may also be `"greater"` or `"less"`."""
        effects = self._only()
        self._outcome_range.check_margin(margin, self.estimand, effects.scale)
        p, null = float(effects.p_value(margin, alternative)[0]), float(effects.null[0])
        shown = (None if math.isnan(null) else null) if margin is None else float(margin)
        return Test(p, float(effects.statistic(margin)[0]), shown, alternative, float(effects.df[0]))

    def test_noninferiority(self, margin: float, *, better: str) -> Test:
        """The one-sided test that the effect is better than `margin`, the worst acceptable value.

        `better` is `"higher"` or `"lower"`. The p-value is usually compared with 0.025.
        """
        higher = checks.choice("better", better, ("higher", "lower")) == "higher"
        null = float(self._only().null[0])
        if (checks.number("margin", margin) - null) * (1 if higher else -1) >= 0:
            raise PostcardError(
                f"When {better} is better, a non-inferiority margin lies {'below' if higher else 'above'} the "
                f"no-effect value {null:g}, but margin is {margin:g}. Correct it, or use test() for superiority."
            )
        return self.test(margin, "greater" if higher else "less")

    def test_equivalence(self, low: float, high: float) -> Test:
        """Two one-sided tests that the effect lies between `low` and `high`. The larger p-value counts."""
        margins = checks.number("low", low), checks.number("high", high, low)
        weaker = max(self.test(low, "greater"), self.test(high, "less"), key=float)
        return attrs.evolve(weaker, margin=margins, alternative="equivalent")

    def contrast(self, arm: Any, reference: Any = None) -> Self:
        """The same result narrowed to one pair of arms, so that `estimate`, `test` and the rest apply."""
        pair = self._pair(arm, self.arms[0] if reference is None else reference)
        self._effects([pair])
        return attrs.evolve(self, pairs=(pair,))

    def to_frame(
        self,
        level: float = 0.95,
        *,
        pairs: Sequence[Sequence[Any]] | str | None = None,
        margin: float | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """One row per contrast.

        Args:
            level: The level of the two-sided intervals.
            pairs: `"all"`, or a list of `(arm, reference)`. By default, each arm against the reference.
            margin: The value that `p_value` tests. By default, no effect.
            alternative: `"two-sided"`, `"greater"` or `"less"`.
            adjust: `"holm"` or `"dunnett"` adds `p_adjusted` and simultaneous intervals over the rows.
        """
        chosen: Sequence[Pair] = self._pairs
        if isinstance(pairs, str):
            checks.choice("pairs, if it is text,", pairs, ["all"])
            chosen = [(b, a) for a, b in itertools.combinations(range(len(self._arms)), 2)]
        elif pairs is not None:
            if not (np.iterable(pairs) and len(pairs) and all(np.shape(pair) == (2,) for pair in pairs)):
                raise PostcardError(f'pairs is {pairs!r}, but must be "all" or a list of (arm, reference) pairs.')
            chosen = list(dict.fromkeys(self._pair(*pair) for pair in pairs))
        effects = self._effects(chosen)
        self._outcome_range.check_margin(margin, self.estimand, effects.scale)
        low, high = effects.interval(level)
        columns = {
            "arm": [self.arms[arm] for arm, _ in chosen],
            "reference": [self.arms[reference] for _, reference in chosen],
            "estimate": effects.estimate,
            "std_error": effects.std_error,
            "conf_low": low,
            "conf_high": high,
            "p_value": effects.p_value(margin, alternative),
        }
        if adjust is not None:
            names = ("p_adjusted", "conf_low_adjusted", "conf_high_adjusted")
            columns |= zip(names, adjusted(effects, adjust, level, margin, alternative), strict=True)
        return pd.DataFrame(columns)

    def to_dict(self, level: float = 0.95, **test: Any) -> dict[str, Any]:
        """The result as plain JSON data. The arguments are those of `to_frame`."""
        contrasts, effects = self.to_frame(level, **test).to_dict("records"), self._effects(self._pairs)
        null, df = effects.null[0], effects.df.min()
        single = contrasts[0] if len(contrasts) == 1 else {}
        return plain_dict(
            {
                **{key: value for key, value in single.items() if key not in ("arm", "reference")},
                "estimand": {
                    "name": self.estimand.name,
                    "function": str(self.estimand_funs.f),
                    "no_effect": null if np.isfinite(null) else None,
                    "test_scale": effects.scale.name,
                },
                "n": self.n,
                "arms": self.arms,
                "means_counterfactual": self.means_counterfactual.to_dict(),
                "contrasts": contrasts,
                "inference": {"level": level, "margin": None, "alternative": "two-sided", "adjust": None}
                | test
                | {"df": df if np.isfinite(df) else None},
                "notes": self.notes,
                "provenance": self._provenance,
            }
        )

    def plot(self, level: float = 0.95, *, ax: Any = None, **test: Any) -> Figure:
        """A forest plot of the contrasts. `test` holds arguments of `to_frame`."""
        from postcard_core.display.forest import plot_forest

        return plot_forest({"": self}, level, ax=ax, **test)


def checked_effects(effects: Effects) -> Effects:
    """Contrasts with the reference are checked at fitting. Other pairs may still be undefined."""
    if not (np.isfinite(effects.value).all() and np.isfinite(effects.cov).all()):
        raise PostcardError("The estimand or its variance is undefined for that pair of arms. Use a difference.")
    return effects
