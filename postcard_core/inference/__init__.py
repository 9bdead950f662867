"""From the estimates of any estimator to contrasts, tests and intervals."""
