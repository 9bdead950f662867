"""Coverage of the interval after stopping. `python -m tests.calibration.stopping` writes docs/calibration-stopping.csv.

Every trial is followed through `analyze` and `monitor`, look by look, until it stops.
"""

import sys
import warnings

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from tests.pages import ROOT


@attrs.frozen
class Cell:
    """A trial that is timed by its `events`. A risk ratio's looks come at as many expected events."""

    measure: str
    ratio: float
    events: int = 150
    fractions: tuple = (0.6, 1)
    spending: str = "obrien_fleming"
    treated: float = 0.5
    covariate: float = 0.0

    def fits(self, rng):
        """The analysis at each look, and the most information."""
        risk = 0.15 * (1 - self.treated + self.treated * self.ratio)
        n = round(self.events / risk) if self.measure == "risk ratio" else 8 * self.events
        arm, x = 1 * (rng.random(n) < self.treated), rng.normal(size=n)
        terms = "arm + x" if self.covariate else "arm"
        if self.measure == "risk ratio":
            y = rng.random(n) < 0.15 * self.ratio**arm * (1 + self.covariate * np.sign(x))
            data = pd.DataFrame({"arm": arm, "x": x, "y": 1 * y})
            options = {"family": "binomial", "estimand_fun": "risk_ratio"}
            looks = (data[: round(n * share)] for share in self.fractions)
            return (pc.analyze(f"y ~ {terms}", "arm", self.treated, look, **options) for look in looks), n
        time = rng.exponential(size=n) / self.ratio**arm
        ends = (np.sort(time)[round(self.events * share) - 1] for share in self.fractions)
        looks = (pd.DataFrame({"arm": arm, "x": x, "t": np.minimum(time, end), "y": 1 * (time <= end)}) for end in ends)
        formula = f"Surv(t, y) ~ {terms}"
        return (pc.analyze(formula, "arm", self.treated, look, estimator="hazard_ratio") for look in looks), self.events

    def run(self, trials, seed):
        design, rng = pc.sequential_design(self.fractions, spending=self.spending), np.random.default_rng(seed)
        rows = []
        for _ in range(trials):
            fits, most = self.fits(rng)
            seen = []
            for fit in fits:
                seen.append(fit)
                look = design.monitor(seen, max_information=most, alternative="less")
                if look.decision != "continue":
                    break
            try:
                low, high = look.conf_int()
            except pc.PostcardError:  # a hazard ratio with no events in an arm
                low = high = np.nan
            rows.append((len(seen) < len(self.fractions), np.isnan(low), high < self.ratio, low > self.ratio))
        early, none, below, above = np.mean(rows, axis=0)
        shares = {"stopped_early": early, "no_interval": none, "below": below / (1 - none), "above": above / (1 - none)}
        return attrs.asdict(self) | {"trials": trials} | {name: round(100 * share, 2) for name, share in shares.items()}


THREE = {"fractions": (1 / 3, 2 / 3, 1), "spending": "pocock"}
CELLS = [
    cell
    for measure in ("hazard ratio", "risk ratio")
    for cell in (
        *(Cell(measure, ratio) for ratio in (0.1, 0.2, 0.3, 0.5, 0.7)),
        *(Cell(measure, ratio, events=90, **THREE) for ratio in (0.1, 0.4, 0.7)),
        *(Cell(measure, ratio, fractions=(0.25, 0.5, 1), treated=2 / 3, covariate=0.6) for ratio in (0.15, 0.5)),
    )
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 4000
    table = pd.DataFrame([cell.run(count, seed) for seed, cell in enumerate(CELLS)])
    table["fractions"] = [" ".join(f"{share:.2g}" for share in shares) for shares in table.fractions]
    table.round({"treated": 2}).to_csv(ROOT / "docs" / "calibration-stopping.csv", index=False)
    print(table.to_string())
