"""Where searches begin. Each part of a model proposes values for its own parameters."""
