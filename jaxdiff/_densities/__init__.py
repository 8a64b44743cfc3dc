"""Transition densities, and the likelihoods that they give."""
