"""Simulated data and simulated trials."""
