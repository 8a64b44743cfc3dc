"""Yield curves: maturities, how they are quoted, and term-structure models."""
