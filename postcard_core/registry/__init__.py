"""Hooks, discovery, look-up and provenance of components."""
