"""Affine processes: their coefficients, read off the model, and their transform."""
