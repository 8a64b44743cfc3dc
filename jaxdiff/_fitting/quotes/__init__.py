"""Prices as tables: from a fit or a yield curve, with checks and intervals."""
