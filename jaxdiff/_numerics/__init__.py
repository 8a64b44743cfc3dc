"""Numerical building blocks. Nothing here knows a model."""
