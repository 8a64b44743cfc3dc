"""Observations, the steps between dates, and file readers."""
