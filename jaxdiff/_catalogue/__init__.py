"""The built-in models, each beside its closed forms and its start."""
