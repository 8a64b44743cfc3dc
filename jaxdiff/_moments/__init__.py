"""Conditional moments."""
