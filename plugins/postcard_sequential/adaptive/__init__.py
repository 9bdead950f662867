"""Trials that correct their own size: blinded re-estimation, and the simulation of a whole adaptive design."""
