"""Many fits at once: rolling fits, backtests, change points and Monte Carlo studies."""
