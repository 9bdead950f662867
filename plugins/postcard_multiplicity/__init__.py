"""Control of the family-wise error rate, as the adjustments `"holm"` and `"dunnett"`."""

import postcard_core as pc
from postcard_core.toolkit import Adjustment
from postcard_multiplicity.adjustments import bonferroni_critical, dunnett, dunnett_critical, holm

POSTCARD_API_VERSION = 1


@pc.hookimpl
def postcard_adjustments() -> list[Adjustment]:
    return [
        Adjustment(
            name="holm",
            description="Holm's step-down test, with Bonferroni's intervals",
            p_values=holm,
            critical_value=bonferroni_critical,
        ),
        Adjustment(
            name="dunnett",
            description="Dunnett's test, from the contrasts' correlation",
            p_values=dunnett,
            critical_value=dunnett_critical,
        ),
    ]
