"""Trials with an ordinal outcome, made by cutting a latent variable."""

import attrs
import numpy as np
import pandas as pd

EVEN = (-2.2, -1, 0, 1, 2.2)


@attrs.frozen
class Population:
    """`cuts` of `None` leave the outcome continuous. `bend` adds a term that no analysis has."""

    effect: float = 0
    treated: float = 0.5
    cuts: tuple | None = EVEN
    spreads: tuple = (1, 1)
    slopes: tuple = (1.2, 1.2)
    bend: float = 0
    sites: int = 4
    site_effect: float = 0

    def __call__(self, n, rng):
        (x, u, v), w = rng.normal(size=(3, n)), rng.integers(0, 2, n)
        arm, site = (rng.random(n) < self.treated).astype(int), rng.integers(0, self.sites, n)
        mean = np.take(self.slopes, arm) * x + (w - 0.5) * (0.8 + 2 * self.bend * x**2) + self.effect * arm
        mean += self.site_effect * np.linspace(-1, 1, self.sites)[site]
        latent = mean + np.take(self.spreads, arm) * rng.logistic(size=n)
        y = np.exp(latent.round(2) / 2) if self.cuts is None else np.digitize(latent, self.cuts)
        return pd.DataFrame({"y": y, "arm": arm, "x": x, "w": w, "u": u, "v": v, "site": site})

    def truth(self, n=2_000_000):
        """Exactly a half without an effect, as the cuts are then symmetric or the arms alike."""
        if not self.effect:
            return 0.5
        control, treated = (attrs.evolve(self, treated=arm)(n, np.random.default_rng(0)).y for arm in (0, 1))
        control = np.sort(control)
        return float(np.mean([np.searchsorted(control, np.sort(treated), side) for side in ("left", "right")]) / n)
