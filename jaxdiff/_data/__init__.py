"""Observations, and the steps between their dates."""
