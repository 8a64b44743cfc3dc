"""The small-time expansions, for one state and for several."""
