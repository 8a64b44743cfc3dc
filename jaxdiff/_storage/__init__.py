"""Saved fits: JSON and arrays in a zip archive. docs/saving.md describes the format."""
