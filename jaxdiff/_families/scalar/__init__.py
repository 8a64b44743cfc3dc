"""The family of models with one state that is seen exactly."""
