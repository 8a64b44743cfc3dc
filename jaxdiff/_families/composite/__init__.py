"""The families of models with several states, hidden states or regimes."""
