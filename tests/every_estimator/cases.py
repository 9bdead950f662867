"""A trial, a history and a target for every registered estimator, all from its own `example`."""

import functools
import json

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.registry.catalogue import every

NAMES = list(every(pc.Estimator))
SCORED = [name for name in NAMES if "score" not in every(pc.Estimator)[name].declines()]
PLANNED = {"accrual": 1, "follow_up": 1.5}


@attrs.frozen(eq=False)
class Case:
    """`z` is a baseline covariate that the formula leaves out, and `sex` one that is the same within a cluster."""

    name: str
    formula: str
    trial: pd.DataFrame
    history: pd.DataFrame
    estimator: dict
    options: dict

    @property
    def settings(self):
        return {"estimator": self.estimator, **self.options}

    @property
    def prog_formula(self):
        return " + ".join([f"{self.formula.partition('~')[0]}~ z", *filter(_is_offset, self.formula.split(" + "))])

    @property
    def planning(self):
        """The options that a plan of this estimator cannot do without, and a quick score if it has covariates."""
        needed = {
            name: value for name, value in PLANNED.items() if name in every(pc.Estimator)[self.name].planning_options
        }
        return needed | ({"learners": ["glm"], "cv_prog_folds": 2} if "x" in self.trial else {})

    @property
    def blind(self):
        return self.trial.drop(columns="arm")

    def analyze(self, data=None, formula=None, **more):
        data = self.trial if data is None else data
        return pc.analyze(formula or self.formula, "arm", more.pop("share", 0.5), data, **self.settings | more)

    @functools.cached_property
    def fit(self):
        return self.analyze()

    @property
    def target(self):
        """An effect that about twice this trial's size can show."""
        return float(self.fit.test().margin + 2.2 * self.fit.std_error)

    def draw(self, n, rng):
        return draw(self.name, n, rng)[0]

    def plan_file(self, **more):
        def written(value):
            if isinstance(value, dict):
                return "{ " + ", ".join(f"{key} = {written(item)}" for key, item in value.items()) + " }"
            return json.dumps(value)

        values = {"formula": self.formula, "exposure_indicator": "arm", "exposure_prob": 0.5, **self.settings, **more}
        return "".join(f"{key} = {written(value)}\n" for key, value in values.items())


def _is_offset(term):
    return term.startswith("offset(")


def draw(name, n, rng):
    estimator = every(pc.Estimator)[name]
    example = estimator.example(n, rng)
    data, cluster = example.data, estimator.configure(**example.estimator_options).cluster_column
    person = pd.factorize(data[example.options["participant"]] if example.options else data.index)[0]
    unit = pd.factorize(data[cluster])[0] if cluster else person
    z = rng.normal(size=person.max() + 1)[person] + data.get("x", 0)
    return data.assign(z=z, sex=rng.choice(["F", "M"], unit.max() + 1)[unit], unit=unit), example


@functools.cache
def case(name):
    trial, example = draw(name, 160, np.random.default_rng(0))
    history = draw(name, 240, np.random.default_rng(1))[0].drop(columns="arm")
    return Case(
        name, example.formula, trial, history, {"name": name, **example.estimator_options}, dict(example.options)
    )
