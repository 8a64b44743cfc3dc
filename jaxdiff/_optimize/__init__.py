"""The loop that minimises, and Newton's method."""
