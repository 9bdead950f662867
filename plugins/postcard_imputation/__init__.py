"""Analyses of multiply imputed data."""

from postcard_imputation.pooling import PooledAnalysis, pool

__all__ = ["PooledAnalysis", "pool"]
