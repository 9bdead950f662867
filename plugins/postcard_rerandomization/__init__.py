"""Tests and intervals by re-randomisation, as the inference method `"rerandomization"`."""

import postcard_core as pc
from postcard_rerandomization.method import Rerandomization

POSTCARD_API_VERSION = 1
__all__ = ["Rerandomization"]


@pc.hookimpl
def postcard_inference_methods() -> list[Rerandomization]:
    return [Rerandomization(name="rerandomization", description="A studentised statistic under other allocations")]
