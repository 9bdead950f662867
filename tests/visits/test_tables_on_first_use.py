"""The tables are made on first use, and are the same whenever and wherever that is."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from tests.visits.populations import Population


@pytest.mark.parametrize("name", ["mmrm", "doubly_robust", "conditional_mean"])
def test_the_tables_outlive_pickling_threads_and_a_change_of_the_data(name):
    data = Population(missed=0.02)(150, np.random.default_rng(0))
    options = {"estimator": {"name": name, "visit": "visit"}, "participant": "id"}
    at_once, later = (pc.analyze("y ~ arm + x", "arm", 0.5, data, **options) for _ in range(2))
    expected, stored = at_once.details, pickle.dumps(later)
    data.loc[:, ["y", "x", "arm"]] = 0
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda fit: fit.details, [later, later, later, pickle.loads(stored)]))
    for tables in found:
        assert list(tables) == list(expected)
        for title, table in expected.items():
            pd.testing.assert_frame_equal(tables[title], table)
