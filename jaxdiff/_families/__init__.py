"""What differs between kinds of model. All that follows a fit sees only a `Family`."""
