"""Model classes from formulas."""
