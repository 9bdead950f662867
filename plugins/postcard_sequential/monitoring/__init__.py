"""Interim looks: group-sequential designs, and the monitoring of a running trial."""
