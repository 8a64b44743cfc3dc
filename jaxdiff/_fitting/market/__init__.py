"""Calibration to one day's quotes."""
