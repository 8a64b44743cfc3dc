"""Priors, NumPyro's sampler on the library's own likelihoods, and posteriors."""
