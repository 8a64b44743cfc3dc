"""The labelled layer: checked input in, pandas objects out."""
