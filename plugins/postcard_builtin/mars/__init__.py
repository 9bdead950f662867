"""Multivariate adaptive regression splines (MARS) in NumPy and SciPy.

Source: J. H. Friedman (1991), Multivariate adaptive regression splines, The Annals of Statistics 19(1), 1-67.
"""

from postcard_builtin.mars.estimator import MARS

__all__ = ["MARS"]
