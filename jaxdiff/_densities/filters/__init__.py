"""Likelihoods of what is seen of a state that is hidden."""
