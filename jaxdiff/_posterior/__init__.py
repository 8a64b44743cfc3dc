"""Posteriors as users ask for them, and building blocks for their own NumPyro models."""
