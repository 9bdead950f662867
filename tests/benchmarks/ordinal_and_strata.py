"""Speed and growth of `mann_whitney` and `mantel_haenszel`: `python -m tests.benchmarks.ordinal_and_strata`."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from statsmodels.miscmodels.ordinal_model import OrderedModel

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table
from tests.ordinal.populations import Population as Ordinal
from tests.sparse_strata.populations import Population as Sparse

FORMULA, STRATIFIED = "y ~ arm + x + w + u + v", {"name": "mantel_haenszel", "stratify": "site"}


def ordinal(n, cuts):
    data = Ordinal(cuts=cuts)(n, np.random.default_rng(0))
    data = data if cuts else data.assign(y=data.y + np.random.default_rng(1).random(n))
    return data, partial(pc.analyze, FORMULA, "arm", 0.5, data, estimator="mann_whitney")


def stratified(n):
    data = Sparse(n // 10)(n, np.random.default_rng(0))
    return data, partial(pc.analyze, "y ~ arm", "arm", 0.5, data, estimator=STRATIFIED)


def proportional_odds(data):
    return OrderedModel(data.y, data[["arm", "x", "w", "u", "v"]], distr="logit").fit(method="bfgs", disp=0).bse


def time_and_memory(function):
    start = time.process_time()
    function()
    seconds = time.process_time() - start
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s, {peak / 1e6:.0f} MB"


CASES = {
    "6 levels": (partial(ordinal, cuts=Ordinal().cuts), proportional_odds),
    "30 levels": (partial(ordinal, cuts=tuple(np.linspace(-4, 4, 29))), None),
    "No ties": (partial(ordinal, cuts=None), None),
    "10 a stratum": (stratified, None),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, (case, peer) in CASES.items():
        data, ours = case(5000)
        ratio = f"{cpu_seconds(partial(peer, data), 2) / cpu_seconds(ours, 5):.3g}" if peer else ""
        rows.append([name, ratio, *(time_and_memory(case(n)[1]) for n in (100_000, 1_000_000))])
    print_table(["Case", "Times as fast as statsmodels, n = 5,000", "n = 100,000", "n = 1,000,000"], rows)
