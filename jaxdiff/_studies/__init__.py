"""Monte Carlo studies, and their tables."""
