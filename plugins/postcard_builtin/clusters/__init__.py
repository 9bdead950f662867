"""Cluster-randomised trials: the estimator `cluster`, and sample sizes from the clusters' sizes and correlation."""

from postcard_builtin.clusters.samplesize import ClusterSize, samplesize_cluster

__all__ = ["ClusterSize", "samplesize_cluster"]
