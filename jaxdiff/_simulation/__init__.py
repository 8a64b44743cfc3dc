"""Paths and bridges."""
