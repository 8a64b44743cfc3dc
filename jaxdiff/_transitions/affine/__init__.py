"""Affine processes: their coefficients, their transform, and its inversion."""
