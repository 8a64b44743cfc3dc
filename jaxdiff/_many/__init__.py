"""Many fits at once, and what is built on them: rolling fits, backtests and change points."""
