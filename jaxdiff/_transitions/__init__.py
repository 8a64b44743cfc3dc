"""The law of the next value."""
