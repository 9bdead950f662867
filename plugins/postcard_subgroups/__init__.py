"""Effects in subgroups and tests of interaction, as the subgroup method that `by` uses."""

import postcard_core as pc
from postcard_subgroups.method import Subgroups
from postcard_subgroups.result import SubgroupAnalysis

POSTCARD_API_VERSION = 1
__all__ = ["SubgroupAnalysis"]


@pc.hookimpl
def postcard_subgroup_methods() -> list[Subgroups]:
    return [Subgroups(name="subgroups", description="A model in each subgroup, and tests of interaction")]
