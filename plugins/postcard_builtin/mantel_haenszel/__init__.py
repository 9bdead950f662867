"""A binary outcome in strata that are too many to model: the Mantel-Haenszel risk difference."""

from postcard_builtin.mantel_haenszel.estimator import MantelHaenszel

MANTEL_HAENSZEL = MantelHaenszel(
    name="mantel_haenszel", description="The Mantel-Haenszel risk difference, for a binary outcome in many strata"
)
