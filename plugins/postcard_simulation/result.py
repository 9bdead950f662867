"""The operating characteristics of a simulated design, each with its Monte Carlo error."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.specification import model_facts
from postcard_core.arrays import Array
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Grid, Heading, number, percent
from postcard_core.errors import PostcardError
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, plain_dict
from postcard_simulation.engine import FIGURES, Engine, Replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {
    "rejection_rate": "Rejection rate",
    "coverage": "Coverage",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "estimated_se": "Estimated SE",
}


def _share(hits: Array) -> tuple[float, float]:
    share = float(hits.mean())
    return share, math.sqrt(share * (1 - share) / len(hits))


def _root_mean(squares: Array) -> tuple[float, float]:
    """The root of a mean, with its error by the delta method, which assumes no normality."""
    root = math.sqrt(squares.mean())
    return root, float(squares.std(ddof=1) / math.sqrt(len(squares)) / (2 * root)) if root else 0.0


def measure(figures: Array, level: float, truth: float | None) -> dict[str, float | None]:
    """One contrast's measures from `(trials, len(FIGURES))`. A failed trial counts as one that does not reject."""
    estimate, error, low, high, _ = figures[~np.isnan(figures[:, 2])].T
    found: dict[str, tuple[float, float]] = {"rejection_rate": _share(figures[:, -1] < level)}
    if truth is not None and len(low) > 1:
        found["coverage"] = _share((low <= truth) & (truth <= high))
    estimate, error = estimate[~np.isnan(error)], error[~np.isnan(error)]
    count = len(estimate)
    if count > 1:
        found["empirical_se"] = _root_mean((estimate - estimate.mean()) ** 2 * count / (count - 1))
        found["estimated_se"] = _root_mean(error**2)
        if truth is not None:
            found["bias"] = float(estimate.mean() - truth), found["empirical_se"][0] / math.sqrt(count)
    return {
        name + suffix: found[name][side] if name in found else None
        for name in MEASURES
        for side, suffix in enumerate(("", "_mcse"))
    }


def _measure(name: str, meaning: str) -> Any:
    return property(lambda self: self._only()[name], doc=meaning)


@attrs.frozen(eq=False, repr=False)
class Simulation(Displayed):
    """What happened in many simulated trials.

    Attributes:
        notes: What a reader of the figures should know.
    """

    _engine: Engine
    _replicates: Replicates
    _rows: list[dict[str, Any]]
    notes: tuple[str, ...]
    _provenance: Provenance

    rejection_rate = _measure("rejection_rate", "The share of all trials that reject. A failed one does not.")
    coverage = _measure("coverage", "The share of fitted trials whose interval holds the truth, if that is known.")
    bias = _measure("bias", "The mean estimate less the truth, if that is known.")
    empirical_se = _measure("empirical_se", "The standard deviation of the estimates.")
    estimated_se = _measure("estimated_se", "The root mean square of the reported standard errors.")

    @classmethod
    def of(
        cls, engine: Engine, replicates: Replicates, truths: Array | None, notes: tuple[str, ...], record: Provenance
    ) -> Simulation:
        """Measure each contrast. Users call `simulate_trials`."""
        reference, *arms = engine.arms.labels
        rows = []
        for position, arm in enumerate(arms):
            truth = None if truths is None else float(truths[position])
            measures = measure(replicates.figures[:, position], engine.test.level, truth)
            rows.append({"arm": arm, "reference": reference, "truth": truth, **measures})
        return cls(engine, replicates, rows, notes, record)

    def _only(self) -> dict[str, Any]:
        if len(self._rows) > 1:
            raise PostcardError("This design has several contrasts. Use to_frame().")
        return self._rows[0]

    @property
    def mc_errors(self) -> dict[str, float | None]:
        """The Monte Carlo standard error of each measure."""
        return {name: self._only()[f"{name}_mcse"] for name in MEASURES}

    @property
    def n(self) -> int:
        """Participants per trial, or clusters if those are randomised."""
        return self._engine.n

    @property
    def n_sim(self) -> int:
        """The number of trials."""
        return len(self._replicates.separated)

    @property
    def n_failed(self) -> int:
        """The number of trials that gave no result."""
        return len(self._replicates.failures)

    @property
    def failures(self) -> dict[str, int]:
        """How many trials failed for each reason."""
        return dict(Counter(self._replicates.failures.values()).most_common())

    @property
    def provenance(self) -> dict[str, Any]:
        """The components, settings, seed and library versions."""
        return self._provenance.to_dict()

    @property
    def replicates(self) -> pd.DataFrame:
        """One row per trial and contrast. A failed trial has NaN figures and its reason in `failure`.

        `warned` says whether its analysis would warn that the test may not hold its level.
        """
        figures, contrasts = self._replicates.figures, len(self._rows)
        reasons = np.full(self.n_sim, "", dtype=object)
        reasons[list(self._replicates.failures)] = list(self._replicates.failures.values())
        return pd.DataFrame(
            {
                "replicate": np.repeat(np.arange(self.n_sim), contrasts),
                "arm": np.tile(self._engine.arms.labels[1:], self.n_sim),
                **{name: figures[..., column].ravel() for column, name in enumerate(FIGURES)},
                "rejected": figures[..., -1].ravel() < self._engine.test.level,
                "separated": np.repeat(self._replicates.separated, contrasts),
                "failure": pd.Categorical(np.repeat(reasons, contrasts)),
                "warned": np.repeat(self._replicates.warned, contrasts),
            }
        )

    def replicate_data(self, replicate: int) -> pd.DataFrame:
        """One trial's data, drawn again. The same analysis with the same seed gives that replicate's figures."""
        return self._engine.trial(checks.whole("replicate", replicate, 0, self.n_sim - 1))

    def to_frame(self) -> pd.DataFrame:
        """One row per contrast, with each measure and its Monte Carlo error (`_mcse`)."""
        return pd.DataFrame(self._rows)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain JSON data, without the replicates."""
        names = ("n", "n_sim", "n_failed", "failures", "provenance")
        return plain_dict(
            {"contrasts": self._rows} | {name: getattr(self, name) for name in names} | json_notes(self.notes)
        )

    def plot(self) -> Figure:
        """The estimates beside the truth, and the share of trials that reject at each level."""
        from postcard_simulation.plot import draw_simulation

        engine = self._engine
        return draw_simulation(self.replicates, self.to_frame(), engine.test.level, engine.spec.method.estimand.text)

    def _blocks(self) -> list[Block]:
        rows, test = [], self._engine.test
        for row in self._rows:
            for name, label in MEASURES.items():
                value, error = row[name], row[f"{name}_mcse"]
                if value is None:
                    continue
                is_share = name in ("rejection_rate", "coverage")
                shown = [percent(value, 2), percent(error, 2)] if is_share else [number(value), number(error, 2)]
                rows.append([f"{row['arm']} vs {row['reference']}", label, *shown])
        null = "no effect" if test.margin is None else f"{test.margin:g}"
        facts = {
            "Test": f"against {null}, {test.alternative}, at level {test.level:g}",
            "Failed trials": f"{self.n_failed:,}",
        }
        return [
            Heading(f"{self.n_sim:,} simulated trials of {self.n:,} {self._engine.spec.counted}"),
            Facts(model_facts(self._provenance) | facts),
            Grid(["Contrast", "Measure", "Value", "Monte Carlo SE"], rows, labels=2),
            Bullets("Failures", [f"{count:,}: {reason}" for reason, count in list(self.failures.items())[:5]]),
            Bullets("Notes", self.notes),
        ]
