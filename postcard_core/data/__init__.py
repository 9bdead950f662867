"""Frames and formulas in, checked float64 arrays out."""
