"""Tests, intervals, diagnostics and forecasts."""
