"""Likelihoods that sum over hidden states, and the choice among all densities."""
