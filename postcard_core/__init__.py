"""Analyse and plan randomised trials."""

from postcard_core.errors import PostcardError, PostcardWarning

__all__ = ["PostcardError", "PostcardWarning"]
