"""`fit`, `compare` and all that follows from a fit: checked input in, pandas objects out."""
