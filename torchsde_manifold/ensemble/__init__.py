"""Averages over ensembles too large to keep."""
