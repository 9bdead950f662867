"""Power, sample size and power curves."""
