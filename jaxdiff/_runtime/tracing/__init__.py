"""Compiling, batching, and reading traced programs."""
