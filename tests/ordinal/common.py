import warnings

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.ordinal.populations import Population

WORDS = ["None", "mild", "moderate", "severe", "critical", "dead"]


def draw(n=150, seed=0, **population):
    return Population(**{"effect": 0.6, **population})(n, np.random.default_rng(seed))


def in_words(data, ordered=True):
    words = pd.Categorical.from_codes(data.y, WORDS, ordered=True)
    return data.assign(y=words if ordered else words.astype(str))


def analyze(data, formula="y ~ arm + x + w", exposure_prob="observed", **options):
    own = {name: options.pop(name) for name in ("better", "levels") if name in options}
    return pc.analyze(formula, "arm", exposure_prob, data, estimator={"name": "mann_whitney", **own}, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        return analyze(*arguments, **options)
