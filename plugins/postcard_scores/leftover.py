"""What an analysis leaves of each control's outcome: with no covariate, with the formula's, and with the score too.

For a plain mean these are the residuals of three regressions. Clusters, censoring, visits, ranks and follow-up times
each shape the variance in their own way, so there they are the estimator's own influence values. It gives them for a
trial in which every control stands in both arms, which needs no randomness. That device is our own.
"""

from __future__ import annotations

import warnings
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.analyze import analyze
from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_labels
from postcard_core.data.formula import unused_name
from postcard_core.data.participants import people_of
from postcard_core.errors import PostcardWarning
from postcard_scores.new_controls import NewControls
from postcard_scores.refit import Controls


@attrs.frozen(eq=False)
class Leftover:
    """For the three analyses, a value for each independent unit, and the degrees of freedom that they have."""

    values: tuple[Array, ...]
    dfs: tuple[float, ...]

    @classmethod
    def by_regression(cls, controls: Controls, linked: Array) -> Leftover:
        fits, units = (controls.by_study(), controls.adjusted(), controls.scored(linked)), controls.units
        values = tuple(units.total(controls.residuals(fit)) for fit in fits)
        return cls(values, tuple(fit.df * len(units.sizes) / len(linked) for fit in fits))

    @property
    def variances(self) -> list[float]:
        return [float(own @ own / df) if df > 0 else np.nan for own, df in zip(self.values, self.dfs, strict=True)]

    def with_values(self, values: tuple[Array, ...]) -> Leftover:
        """Coefficients cost these units the same share as they cost the regressions."""
        return Leftover(values, tuple(df * len(values[0]) / len(self.values[0]) for df in self.dfs))


def is_a_plain_mean(new: NewControls) -> bool:
    has_own_variance = new.method.estimator.supplies("planning_model")
    return not has_own_variance and new.formula.form is None and new.history.time is None


def influence_values(new: NewControls, study: str | None) -> tuple[Array, ...]:
    """Those of one study's controls, or of all with a term for the study. An analysis that fails raises its error."""
    frame, estimator = new.rows.frame, new.method.estimator
    arm, person, term = (unused_name(name, frame.columns) for name in ("arm", "participant", "study"))
    frame = frame.assign(
        **{person: people_of(frame, new.rows.participant) if new.rows.participant else range(len(frame))}
    )
    if new.names and new.groups:
        studies = as_labels(Table.read(frame, [new.groups])[new.groups]).recoded(new.names)
        frame = frame.assign(**{term: studies.astype(str)})
        frame = frame[studies >= 0 if study is None else studies == new.names.index(study)]
    unit = estimator.cluster_column or person
    codes = {name: as_labels(Table.read(frame, [name])[name]).codes for name in {person, unit}}
    copies = [
        frame.assign(**{arm: copy}, **{name: np.where(own < 0, np.nan, 2 * own + copy) for name, own in codes.items()})
        for copy in (0, 1)
    ]
    terms = [arm, term] if new.names and study is None else [arm]
    plain, adjusted = str(attrs.evolve(new.formula, terms=()).adding(terms)), str(new.formula.adding(terms))
    options: dict[str, Any] = new.analysis | {"estimator": estimator, "participant": person, "verbose": 0}
    data = pd.concat(copies, ignore_index=True)
    with warnings.catch_warnings():  # they would be about a trial that does not exist
        warnings.simplefilter("ignore", PostcardWarning)
        scored = analyze(adjusted, arm, 0.5, data, prog_model=new.score.model, **options)
        fits = analyze(plain, arm, 0.5, data, **options), scored.without_score(), scored
        columns = [fit.influence.iloc[:, 0] for fit in fits]
    return tuple(column[column.index % 2 == 0].to_numpy() for column in columns)
