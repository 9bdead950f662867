"""Trials with a binary outcome in many strata."""

import attrs
import numpy as np
import pandas as pd


@attrs.frozen
class Population:
    """The strata's risks run evenly between `risks`. Their effects are `effect`, and by turns `swing` more and less."""

    strata: int = 30
    risks: tuple = (0.25, 0.65)
    effect: float = 0
    swing: float = 0
    odds_ratio: float = 1
    treated: float = 0.5
    unequal: bool = False

    def _strata(self):
        """Each stratum's share, and its risk in each arm."""
        place, control = np.arange(self.strata), np.linspace(*self.risks, self.strata)
        shares = 1 / (1 + place * 7 % self.strata) if self.unequal else np.ones(self.strata)
        treated = self.odds_ratio * control / (1 + (self.odds_ratio - 1) * control)
        return shares / shares.sum(), np.array([control, treated + self.effect + self.swing * (-1) ** place])

    def __call__(self, n, rng):
        shares, risks = self._strata()
        site, arm = rng.choice(self.strata, n, p=shares), (rng.random(n) < self.treated).astype(int)
        return pd.DataFrame({"y": (rng.random(n) < risks[arm, site]).astype(int), "arm": arm, "site": site})

    def truth(self):
        shares, risks = self._strata()
        return float(shares @ (risks[1] - risks[0]))
