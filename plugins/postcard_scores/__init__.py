"""How well a prognostic score predicts, and whether a trial looks like its history."""

from postcard_scores.diagnostics import Diagnostics, compare

__all__ = ["Diagnostics", "compare"]
