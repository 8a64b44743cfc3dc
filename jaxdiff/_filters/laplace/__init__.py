"""Laplace's method: the hidden path's mode, its curvature, and particles that measure the error."""
