"""Sequential designs beside R's rpact, by CPU time: `python -m tests.benchmarks.sequential`. It needs Rscript.

Each side finds the efficacy and futility bounds, the inflation and the expected information, and the two must agree.
"""

import subprocess

import numpy as np

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table

RPACT = """
suppressMessages(library(rpact))
make <- function() {{
  design <- getDesignGroupSequential(kMax = {looks}, alpha = 0.025, beta = 0.1, typeOfDesign = "as{kind}",
    typeBetaSpending = "bs{kind}", bindingFutility = FALSE)
  c(design$criticalValues, design$futilityBounds, getDesignCharacteristics(design)$inflationFactor)
}}
values <- make()
cat(format(c(min(replicate(3, sum(system.time(make())[1:2]))), values), digits = 10))
"""
KINDS = {"obrien_fleming": "OF", "pocock": "P"}


def row(looks, spending):
    def ours():
        design = pc.sequential_design(np.arange(1, looks + 1) / looks, spending=spending, futility=spending)
        return [*design.efficacy, *design.futility, design.inflation], design.expected_information

    script = RPACT.format(looks=looks, kind=KINDS[spending])
    printed = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True, text=True).stdout
    their_time, *theirs = map(float, printed.split())
    difference, our_time = np.abs(np.subtract(ours()[0], theirs)).max(), cpu_seconds(ours, 20)
    assert difference < 1e-3, difference
    times = [f"{1000 * our_time:.1f} ms", f"{1000 * their_time:,.0f} ms", f"{their_time / our_time:.3g}"]
    return [f"{looks} looks, `{spending}`", *times, f"{difference:.0e}"]


if __name__ == "__main__":
    header = ["Design with futility by spending", "postcard-core", "rpact", "Times as fast", "Largest difference"]
    print_table(header, [row(5, spending) for spending in KINDS])
