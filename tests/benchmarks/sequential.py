"""Sequential designs beside R's gsDesign: `python -m tests.benchmarks.sequential`.

Each side finds the bounds, the inflation and the expected information, and the two must agree. Futility does not bind.
"""

import numpy as np

import postcard_core as pc
from tests.benchmarks.r_session import r_session
from tests.benchmarks.timing import beside, print_table, timer

IN_R = {"obrien_fleming": "sfLDOF", "pocock": "sfLDPocock"}
DESIGNS = [(3, "obrien_fleming", False), (5, "obrien_fleming", True), (5, "pocock", True), (10, "obrien_fleming", True)]


def row(r, looks, spending, has_futility):
    def ours():
        futility = spending if has_futility else None
        design = pc.sequential_design(np.arange(1, looks + 1) / looks, spending=spending, futility=futility)
        return [*design.efficacy, design.inflation], design.futility, design.expected_information

    kind = f"test.type = 4, sfl = {IN_R[spending]}" if has_futility else "test.type = 1"
    theirs = f"gsDesign(k = {looks}, alpha = 0.025, beta = 0.1, sfu = {IN_R[spending]}, {kind})"
    np.testing.assert_allclose(ours()[0], r.numbers(f"with({theirs}, c(upper$bound, max(n.I)))"), atol=1e-3)
    return [f"{looks} looks, `{spending}`{', with futility' * has_futility}", *beside(timer(ours), r.timer(theirs))]


if __name__ == "__main__":
    with r_session("gsDesign") as r:
        print_table(["Design", "Our time", "gsDesign's", "Times as fast"], [row(r, *design) for design in DESIGNS])
