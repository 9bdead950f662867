"""Controls whose variance is 3. It is 2 after adjusting for x, and 1 after adjusting for x and z."""

import functools

import numpy as np
import pandas as pd

import postcard_core as pc


def controls(n, seed, level=0.0):
    x, z, w, noise = np.random.default_rng(seed).normal(size=(4, n))
    return pd.DataFrame({"x": x, "z": z, "w": w, "y": level + x + z + noise})


def trial(n, seed):
    return controls(n, seed).assign(arm=np.arange(n) % 2)


def studies(each=150, first_seed=0, levels=(-2.5, 0, 2.5)):
    parts = [controls(each, first_seed + k, level).assign(study=f"S{k}") for k, level in enumerate(levels)]
    return pd.concat(parts, ignore_index=True)


@functools.cache
def model():
    return pc.fit_best_learner("y ~ x + z + w", controls(400, 10), learners=["glm"])


def codes(result):
    return {note.code for note in result.notes}
